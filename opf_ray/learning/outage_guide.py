"""Fits which outages bind in a secure dispatch, their multipliers, and which are set aside."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from opf_ray.common.arrays import Floats, Indices
from opf_ray.inference.model import OutageGuide
from opf_ray.labeling.labels import Labels
from opf_ray.security.findings import ASIDE, MARGIN, MULTIPLIER, NEARNESS, Findings
from opf_ray.security.watchlist import CLOSE, FAR

ERROR_SCALE = 1.0  # of an outage's activity: this error counts like a typical limit's spread
BINDING = 0.3  # the least activity of an outage that binds
ODDS_RIDGE, BIAS_RIDGE, NEVER = 0.1, 1e-3, -10.0
NEWTON_STEPS, PLAIN_STEPS, LONGEST_STEP = 40, 9, 5.0
LEAST_ASIDE = 10  # labels; fewer say too little of where an outage is set aside
USUAL_MARGIN, MARGIN_COST = 0.9, 1e-5  # a quantile; the share of the cost that each may take


@dataclass(frozen=True)
class OutageTargets:
    """An outage's activity is -1 far from its limits, 0 at them, and more if it binds."""

    findings: Findings
    outage: Indices
    pair: Indices
    multiplier: Floats  # [labels, pairs]
    weight: Floats  # of each label's cost

    @classmethod
    def of(cls, data: Labels, weight: Floats) -> "OutageTargets":
        findings = Findings(data.findings)
        pair, near = findings.occurring(MULTIPLIER), findings.occurring(NEARNESS)[:, 0]
        near = near[findings.values(NEARNESS, near).max(0) > FAR - CLOSE]
        outage = np.unique(np.r_[near, pair[:, 0], findings.occurring(ASIDE)[:, 0]])
        return cls(findings, outage, pair, findings.values(MULTIPLIER, *pair.T), weight)

    def values(self) -> Floats:
        """The outages' activities, and then the pairs' weighted multipliers."""
        weighted = self.multiplier * self.weight
        total = weighted @ (self.pair[:, :1] == self.outage)
        binds = (total > 0) | (self.findings.values(ASIDE, self.outage) > 0)
        typical = np.median(total[total > 0]) if total.any() else 1.0
        nearness = self.findings.values(NEARNESS, self.outage) / -CLOSE - 1
        activity = np.where(binds, BINDING + total / (total + typical), nearness)
        return np.hstack([activity, weighted], dtype="f4")

    def scales(self, values: Floats) -> Floats:
        """What counts as the same error in each."""
        sizes = values[:, len(self.outage) :].max(0, initial=0) + 1e-12
        return np.r_[np.full(len(self.outage), ERROR_SCALE), sizes].astype("f4")

    def guide(self, readout: Floats, hidden: Floats, inputs: int, cost: Floats) -> OutageGuide:
        """`readout` gives `values` from `hidden`, whose last columns are the network's `inputs`."""
        odds = np.zeros((len(self.outage), readout.shape[1]))
        odds[:, -1] = NEVER
        for k, is_aside in enumerate((self.findings.values(ASIDE, self.outage) > 0).T):
            if is_aside.sum() >= LEAST_ASIDE:
                odds[k, -inputs - 1 :] = log_odds(hidden[:, -inputs:], is_aside)
        activity, multiplier = np.split(readout, [len(self.outage)])
        weights = np.vstack([activity, odds, multiplier], dtype="f4")
        return OutageGuide(weights, self.outage, self.pair, self._margins(cost))

    def _margins(self, cost: Floats) -> Floats:
        """Those that are common and cost next to nothing: each would otherwise take a round."""
        margins = self.findings.values(MARGIN, *self.pair.T).clip(0)
        usual = np.array(
            [
                np.quantile(own[binds > 0], USUAL_MARGIN)
                for own, binds in zip(margins.T, self.multiplier.T, strict=True)
            ]
        )
        share = (self.multiplier / np.abs(cost[:, None]).clip(1e-9)).max(0) * usual
        return usual * (share < MARGIN_COST)


def log_odds(inputs: Floats, is_true: Floats) -> Floats:
    """Logistic regression: the weights, and then the bias.

    An edge of survival is nearly flat in the loads, and lies across few features. So each weight
    has a ridge of its own, from the evidence for it (MacKay). Read from the hidden layer, the odds
    would be sure of themselves where no label is.
    """
    inputs = np.c_[inputs, np.ones(len(inputs))].astype(float)
    weights, ridge = np.zeros(inputs.shape[1]), np.full(inputs.shape[1], ODDS_RIDGE)
    for count in range(NEWTON_STEPS):
        chance, ridge[-1] = expit(inputs @ weights), BIAS_RIDGE
        spread = np.linalg.inv((inputs.T * (chance * (1 - chance))) @ inputs + np.diag(ridge))
        step = spread @ (inputs.T @ (chance - is_true) + ridge * weights)
        weights -= step / max(1.0, float(np.linalg.norm(step)) / LONGEST_STEP)
        if count >= PLAIN_STEPS:
            ridge = ((1 - ridge * spread.diagonal()) / (weights**2 + 1e-9)).clip(1e-3, 1e5)
    return weights
