"""What is kept of a table's answers, part by part: enough for its summary and its report."""

import json
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.inference import answers
from opf_ray.security.rounds import UNSURVIVABLE
from opf_ray.security.verdicts import Verdicts
from opf_ray.tables.columns import redispatch
from opf_ray.tables.reasons import FLOW
from opf_ray.tables.result import Result

MOST_POINTS = 4000  # of the curves; beyond, neighbouring rows are merged
COST_LOW, COST_HIGH, PRICE_LOW, PRICE_HIGH, UNSOLVED, ROWS = range(6)


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0
    reasons: Counter[str] = field(default_factory=Counter)
    binding: Counter[str] = field(default_factory=Counter)
    gave_way: Counter[str] = field(default_factory=Counter)  # rows, for each limit
    # Sums over the intact rows, and over those of each outage the MW that were shed.
    totals: Counter[str] = field(default_factory=Counter)
    shed_by_outage: Counter[str] = field(default_factory=Counter)
    # For each outage: rows, the unsolved ones, those compared with an intact row, the sum and the
    # largest of their rises in cost.
    outages: dict[str, list[float]] = field(default_factory=dict)
    outage_reasons: dict[str, str] = field(default_factory=dict)
    # Rows, for each outage: it is insecure, binds, cannot be survived, was given up, splits the
    # grid.
    insecure: Counter[str] = field(default_factory=Counter)
    binding_outages: Counter[str] = field(default_factory=Counter)
    unsurvivable: Counter[str] = field(default_factory=Counter)
    in_conflict: Counter[str] = field(default_factory=Counter)
    splitting: Counter[str] = field(default_factory=Counter)
    points: list[list[float]] = field(default_factory=list)  # of the intact rows
    # One part's own rows, until `add` compares them: an intact row may lie in an earlier part.
    pending: list[tuple[str, float]] = field(default_factory=list)
    intact_cost: float = np.nan

    @classmethod
    def of(cls, result: Result, seconds: float, *, is_studied: bool) -> "Tally":
        found, outage, cost = result._found, result._scenarios.outage, result.cost + result.penalty
        tally = cls(Counter(result.counts), seconds)
        tally.counts.update(
            rows=len(result),
            outside=int(found.outside.sum()),
            repaired=int(result.repaired.sum()),
            unaided=int(
                ((found.origin == answers.NETWORK) & (found.status == answers.FEASIBLE)).sum()
            ),
            to_ipopt=int(found.to_ipopt.sum()),
        )
        reasons = {row: cause.in_brief for row, cause in result._causes.items()}
        tally.reasons.update(reasons.values())
        intact = np.ones(len(result), bool)
        if outage is not None:
            names = outage.to_pylist()
            tally.pending, intact = (
                list(zip(names, cost.tolist(), strict=True)),
                np.array(names) == "",
            )
            tally.outage_reasons = {names[row]: reason for row, reason in reasons.items()}
            for name, shed in zip(names, result.shed_mw.tolist(), strict=True):
                if name and shed > 0:
                    tally.shed_by_outage[name] += shed
        sums = {
            name: getattr(result, name)[intact]
            for name in ("cost", "penalty", "shed_mw", "spilled_mw")
        }
        sums |= {"rows": intact[intact], "shedding": sums["shed_mw"] > 0}
        tally.totals.update({name: float(np.nansum(own)) for name, own in sums.items()})
        if found.relief.shape[1]:
            tally.gave_way.update(limit.subject for own in result._broken.values() for limit in own)
        if result._verdicts is not None:
            tally._count_verdicts(result._verdicts, cost)
        if len(result._grid.hinges.generator):
            moved = redispatch(result._grid, result._scenarios.per_unit, result._shown(found.state))
            tally.totals["redispatch_mw"] = float(
                np.nansum(np.asarray(moved["redispatch_mw"])[intact])
            )
        if is_studied:
            limits = (limit for own in result._binding.values() for limit in own)
            tally.binding.update(limit.element for limit in limits if limit.kind == FLOW)
            price = np.full((len(result), 1), np.nan)
            if found.price.size:
                price = result._prices[:, : result._grid.n_bus] / result._grid.base_mva
            ends = cost, cost, np.fmin.reduce(price, 1), np.fmax.reduce(price, 1)
            tally.points = np.c_[*ends, np.isnan(cost), np.ones(len(cost))][intact].tolist()
        return tally

    def _count_verdicts(self, verdicts: Verdicts, cost: Floats) -> None:
        names = np.array([outage.name for outage in verdicts.listed.outages], object)
        for own, paid in zip(verdicts.rows, cost.tolist(), strict=True):
            if own is None:
                continue
            self.counts.update(
                screened=1, secure=int(not len(own.insecure)), secured=int(verdicts.is_enforced)
            )
            self.insecure.update(names[own.insecure])
            self.splitting.update(names[own.splitting])
            self.binding_outages.update(names[list(own.binding)])
            if verdicts.is_enforced:
                self.totals.update(
                    plain_cost=float(own.plain_cost), security_cost=paid - float(own.plain_cost)
                )
                for outage in own.insecure.tolist():
                    (
                        self.unsurvivable
                        if own.aside.get(outage) == UNSURVIVABLE
                        else self.in_conflict
                    )[names[outage]] += 1

    def add(self, part: "Tally") -> None:
        """Parts come in the order of their rows."""
        self.seconds += part.seconds
        for name, own in vars(self).items():
            if isinstance(own, Counter):
                own.update(getattr(part, name))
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
        self.points += part.points
        if len(self.points) > 2 * MOST_POINTS:
            self.points = _merged(np.array(self.points)).tolist()

    def to_json(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def from_json(cls, text: bytes) -> "Tally":
        return cls(**json.loads(text))

    def unsolvable_outages(self) -> list[tuple[str, int, int]]:
        """Each with the rows that it makes unsolvable, and all its rows. The worst comes first."""
        found = [(name, int(own[1]), int(own[0])) for name, own in self.outages.items() if own[1]]
        return sorted(found, key=lambda outage: -outage[1])

    def costly_outages(self) -> list[tuple[str, float, float]]:
        """Each with its mean and its largest rise in cost."""
        found = [(name, own[3] / own[2], own[4]) for name, own in self.outages.items() if own[2]]
        return sorted(found, key=lambda outage: -outage[1])


def _merged(points: np.ndarray) -> np.ndarray:
    """About `MOST_POINTS` stretches of equal length, each with its lowest and highest values."""
    before = np.cumsum(points[:, ROWS]) - points[:, ROWS]
    first = np.unique(before * MOST_POINTS // points[:, ROWS].sum(), return_index=True)[1]
    ways = np.fmin, np.fmax, np.fmin, np.fmax, np.add, np.add
    return np.column_stack([way.reduceat(points[:, k], first) for k, way in enumerate(ways)])
