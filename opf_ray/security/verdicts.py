"""What the screen found for the rows of a table."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.exact.limits import SMOOTHING
from opf_ray.security.contingencies import Contingencies
from opf_ray.security.controls import RowControls
from opf_ray.security.copies import Watched
from opf_ray.security.findings import findings_of
from opf_ray.security.reserves import RESERVE
from opf_ray.security.rounds import Secured
from opf_ray.security.screen import Screened

LEAST_LOST = 1e-6  # p.u.


class Binds(NamedTuple):
    limit: int  # as `Screened` counts them
    bound: float
    multiplier: float


def _binding(copy: Watched, row: RowControls) -> list[Binds]:
    """A copy's multipliers are those of a rounded flow, and of log vm."""
    bounds, ends = row.after(copy.outage).bounds, len(row.model.rate)
    found = [
        Binds(k, bounds[k], value / (np.hypot(1, SMOOTHING) if k < ends else bounds[k]))
        for k, value in copy.multiplier.items()
    ]
    return found + [Binds(RESERVE, 0.0, abs(copy.reserve_price))] * bool(copy.reserve_price)


class Verdict(NamedTuple):
    """Of one row."""

    insecure: Indices  # outages, the worst first
    unstudied: Indices  # as they split the grid, or are not modelled
    broken: Screened  # without its severities and states
    lost_load: dict[int, float]  # of each outage that loses any
    aside: dict[int, int] = {}  # noqa: RUF012  # this and the following: of a secure dispatch
    binding: dict[int, list[Binds]] = {}  # noqa: RUF012  # of each outage
    plain_cost: float = np.nan
    attempts: int = 0  # joint solves and trials
    findings: Floats | None = None

    @classmethod
    def of(cls, screened: Screened) -> "Verdict":
        insecure, nothing = np.flatnonzero(screened.is_insecure), np.zeros(0)
        insecure = insecure[np.argsort(-screened.severity[insecure], kind="stable")]
        broken = replace(screened, severity=nothing, state=nothing, lost_load=nothing)
        losing = np.flatnonzero(screened.lost_load > LEAST_LOST)
        lost_load = dict(zip(losing.tolist(), screened.lost_load[losing].tolist(), strict=True))
        return cls(insecure, np.flatnonzero(np.isnan(screened.severity)), broken, lost_load)

    @classmethod
    def of_secured(cls, found: Secured, plain_cost: float) -> "Verdict":
        binding = {
            copy.outage: _binding(copy, found.outages.screen.controls)
            for copy in found.outages.watched
            if copy.binds
        }
        return cls.of(found.screened)._replace(
            aside=found.outages.aside,
            binding=binding,
            plain_cost=plain_cost,
            attempts=found.attempts,
            findings=findings_of(found),
        )


@dataclass(frozen=True, eq=False)
class Verdicts:
    listed: Contingencies
    rows: list[Verdict | None]  # None for a row without a dispatch
    is_enforced: bool  # by `--secure`

    @property
    def counts(self) -> Floats:
        """Of each row's insecure outages."""
        return np.array(
            [np.nan if verdict is None else len(verdict.insecure) for verdict in self.rows]
        )

    @property
    def unstudied(self) -> Floats:
        """How many outages were left out in each row."""
        return np.array([np.nan if row is None else len(row.unstudied) for row in self.rows])

    @property
    def is_secure(self) -> Mask:
        """A row for which no outage was studied is not."""
        return (self.counts == 0) & (self.unstudied < len(self.listed))

    @property
    def may_lose_load(self) -> bool:
        listed = self.listed
        named = listed.loads[1][~listed.grid.loads.renewable[listed.loads[1]]]
        return listed.emergency.splitting or len(named) + len(listed.buses[0]) > 0

    @property
    def lost_load(self) -> Floats:
        """Of each row, under its worst outage."""
        return np.array(
            [np.nan if row is None else max(row.lost_load.values(), default=0) for row in self.rows]
        )


def with_unreached(verdicts: list[Verdict | None], penalties: Floats) -> list[Verdict | None]:
    """What no power reaches is paid for with or without security."""
    return [
        verdict and verdict._replace(plain_cost=verdict.plain_cost + penalty)
        for verdict, penalty in zip(verdicts, penalties, strict=True)
    ]
