"""What a run publishes through Ray's Prometheus endpoint."""

from ray.util.metrics import Counter, Gauge

from opf_ray.learning.rounds import Record


class PoolMetrics:
    def __init__(self) -> None:
        self.labels = Counter("opf_labels", "Loads that came back from a labeler.")
        self.rate = Gauge("opf_labels_per_second", "Recent speed of the labeler pool.")
        self.failures = Counter("opf_labeler_failures", "Chunks lost to a dead or hung labeler.")
        self.labelers = Gauge("opf_labelers", "Labelers that are running.")


class RoundMetrics:
    def __init__(self) -> None:
        self._round = Gauge("opf_round", "The last finished round.")
        self._violation = Gauge("opf_violation_mw", "Mean violation on the validation loads.")

    def publish(self, record: Record) -> None:
        self._round.set(record.round)
        self._violation.set(float(record.violation_mw_mean))
