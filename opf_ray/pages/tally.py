"""What is kept of a table's answers, part by part: enough for its summary and its report."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from opf_ray.pages.timeline import Timeline
from opf_ray.pipeline import answers
from opf_ray.security.verdicts import Verdicts
from opf_ray.security.watchlist import NOT_CONVERGED, UNSURVIVABLE
from opf_ray.tables.analytics.figures import Figures
from opf_ray.tables.analytics.totals import add_sums
from opf_ray.tables.writing.answered import AnsweredTable
from opf_ray.tables.writing.binding import forcing


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0
    reasons: Counter[str] = field(default_factory=Counter)
    gave_way: Counter[str] = field(default_factory=Counter)  # rows, for each limit
    totals: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    shed_by_outage: Counter[str] = field(default_factory=Counter)  # MW, summed over its rows
    # For each outage: rows, the unsolved ones, those compared with an intact row, the sum and the
    # largest of their rises in cost.
    outages: dict[str, list[float]] = field(default_factory=dict)
    outage_reasons: dict[str, str] = field(default_factory=dict)
    # Rows, for each outage: it is insecure, binds, cannot be survived, was given up, left the
    # solver without a verdict, splits the grid, is not modelled.
    insecure: Counter[str] = field(default_factory=Counter)
    binding_outages: Counter[str] = field(default_factory=Counter)
    unsurvivable: Counter[str] = field(default_factory=Counter)
    in_conflict: Counter[str] = field(default_factory=Counter)
    not_converged: Counter[str] = field(default_factory=Counter)
    splitting: Counter[str] = field(default_factory=Counter)
    not_modelled: Counter[str] = field(default_factory=Counter)
    lost_load: dict[str, float] = field(default_factory=dict)  # the most MW, for each outage
    listed_outages: int = 0
    forcing: Counter[str] = field(default_factory=Counter)  # rows, for each cause of shedding
    groups: dict[str, dict[str, float]] = field(default_factory=dict)  # this and the next: sums
    areas: dict[str, dict[str, float]] = field(default_factory=dict)
    timeline: Timeline = field(default_factory=Timeline)
    # One part's own rows, until `add` compares them: an intact row may lie in an earlier part.
    pending: list[tuple[str, float]] = field(default_factory=list)
    intact_cost: float = np.nan

    @classmethod
    def of(
        cls,
        table: AnsweredTable,
        seconds: float,
        first_row: int,
        *,
        is_studied: bool,
        by: str | None = None,
    ) -> "Tally":
        found, outage, cost = table.found, table.scenarios.outage, table.cost + table.penalty
        figures = Figures(table)
        tally = cls(Counter(table.counts), seconds)
        tally.counts.update(
            rows=len(table),
            outside=int(found.outside.sum()),
            repaired=int((found.origin == answers.REPAIRED).sum()),
            unaided=int(
                ((found.origin == answers.NETWORK) & (found.status == answers.FEASIBLE)).sum()
            ),
            to_ipopt=int(found.to_ipopt.sum()),
        )
        reasons = {row: cause.in_brief for row, cause in table.causes.items()}
        tally.reasons.update(reasons.values())
        if outage is not None:
            names = outage.to_pylist()
            tally.pending = list(zip(names, cost.tolist(), strict=True))
            tally.outage_reasons = {names[row]: reason for row, reason in reasons.items()}
            for name, shed in zip(names, table.shed_mw.tolist(), strict=True):
                if name and shed > 0:
                    tally.shed_by_outage[name] += shed
        tally.totals.update(figures.sums(with_flows=is_studied))
        if found.relief.shape[1] or (found.origin == answers.GIVEN).any():
            tally.gave_way.update(limit.subject for own in table.broken.values() for limit in own)
        if table.verdicts is not None:
            tally._count_verdicts(table.verdicts)
        if by is not None:
            tally.groups = figures.sums_by(by)
        if is_studied:
            tally.timeline = Timeline.of(figures, first_row)
            tally.areas = figures.sums_by_area()
            shedding = table.priced_limits(np.flatnonzero(table.shed_mw > 0))
            tally.forcing.update(str(limit) for limits in shedding for limit in forcing(limits)[:1])
        return tally

    def _count_verdicts(self, verdicts: Verdicts) -> None:
        names = np.array([outage.name for outage in verdicts.listed.outages], object)
        self.listed_outages = len(names)
        base = verdicts.listed.grid.base_mva
        by_cause = {UNSURVIVABLE: self.unsurvivable, NOT_CONVERGED: self.not_converged}
        for own in filter(None, verdicts.rows):
            self.counts.update(screened=1, secured=int(verdicts.is_enforced))
            self.insecure.update(names[own.insecure])
            is_modelled = verdicts.listed.is_modelled[own.unstudied]
            self.splitting.update(names[own.unstudied[is_modelled]])
            self.not_modelled.update(names[own.unstudied[~is_modelled]])
            self.binding_outages.update(names[list(own.binding)])
            self._note_lost_load({names[k]: lost * base for k, lost in own.lost_load.items()})
            for outage in own.insecure.tolist() if verdicts.is_enforced else ():
                by_cause.get(own.aside.get(outage, 0), self.in_conflict)[names[outage]] += 1

    def _note_lost_load(self, lost_load: dict[str, float]) -> None:
        for name, lost in lost_load.items():
            self.lost_load[name] = max(lost, self.lost_load.get(name, 0.0))

    def add(self, part: "Tally") -> None:
        """Parts come in the order of their rows."""
        self.seconds += part.seconds
        for name, own in vars(self).items():
            if isinstance(own, Counter):
                own.update(getattr(part, name))
        add_sums(self.totals, part.totals)
        for ours, theirs in ((self.groups, part.groups), (self.areas, part.areas)):
            for name, sums in theirs.items():
                add_sums(ours.setdefault(name, {}), sums)
        self.listed_outages = max(self.listed_outages, part.listed_outages)
        self._note_lost_load(part.lost_load)
        self.outage_reasons = part.outage_reasons | self.outage_reasons
        for name, cost in part.pending:
            if not name:
                self.intact_cost = cost
                continue
            own, rise = (
                self.outages.setdefault(name, [0, 0, 0, 0.0, -np.inf]),
                cost - self.intact_cost,
            )
            own[0] += 1
            own[1] += cost != cost and self.intact_cost == self.intact_cost
            if rise == rise:
                own[2:] = own[2] + 1, own[3] + rise, max(own[4], rise)
        self.timeline.add(part.timeline)

    def to_json(self) -> str:
        return json.dumps(
            vars(self) | {"timeline": self.timeline.count and self.timeline.to_text()}
        )

    @classmethod
    def from_json(cls, text: bytes) -> "Tally":
        fields = json.loads(text)
        timeline = fields.pop("timeline")
        return cls(**fields, timeline=Timeline.from_text(timeline) if timeline else Timeline())

    @property
    def is_curtailed_for_losses(self) -> bool:
        return bool(self.totals.get("curtailed_for_losses"))

    def commitment_notes(self) -> Iterator[str]:
        if (gap := self.totals.get("integer_gap")) is None:
            return
        yield f"the integer gap is at most {gap:.2%}; that proves no AC optimum"
        if rows := self.totals["rows_at_time_limit"]:
            yield f"the time limit was reached: {rows:,.0f} rows have the best schedule so far"
        if rows := self.totals["rows_without_schedule"]:
            yield f"no schedule that holds was found for {rows:,.0f} rows; they show the nearest"

    def unsolvable_outages(self) -> list[tuple[str, int, int]]:
        """Each with the rows that it makes unsolvable, and all its rows. The worst comes first."""
        found = [(name, int(own[1]), int(own[0])) for name, own in self.outages.items() if own[1]]
        return sorted(found, key=lambda outage: -outage[1])

    def costly_outages(self) -> list[tuple[str, float, float]]:
        """Each with its mean and its largest rise in cost."""
        found = [(name, own[3] / own[2], own[4]) for name, own in self.outages.items() if own[2]]
        return sorted(found, key=lambda outage: -outage[1])
