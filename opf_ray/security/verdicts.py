"""What the screen found for the rows of a table."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.security.findings import findings_of
from opf_ray.security.model import Contingencies
from opf_ray.security.rounds import Secured
from opf_ray.security.screen import Screened


class Verdict(NamedTuple):
    """Of one row."""

    insecure: Indices  # outages, the worst first
    splitting: Indices
    broken: Screened  # without its severities and states
    aside: dict[int, int] = {}  # noqa: RUF012  # this and the following: of a secure dispatch
    binding: dict[int, list[int]] = {}  # noqa: RUF012  # the limits of each outage
    plain_cost: float = np.nan
    attempts: int = 0  # joint solves and trials
    findings: Floats | None = None

    @classmethod
    def of(cls, screened: Screened) -> "Verdict":
        insecure, nothing = np.flatnonzero(screened.is_insecure), np.zeros(0)
        insecure = insecure[np.argsort(-screened.severity[insecure], kind="stable")]
        broken = Screened(
            nothing, screened.outage, screened.limit, screened.value, screened.bound, nothing
        )
        return cls(insecure, np.flatnonzero(np.isnan(screened.severity)), broken)

    @classmethod
    def of_secured(cls, found: Secured, plain_cost: float) -> "Verdict":
        binding = {own.outage: list(own.multiplier) for own in found.watched if own.multiplier}
        return cls.of(found.screened)._replace(
            aside=found.aside,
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
        return np.array([np.nan if own is None else len(own.insecure) for own in self.rows])
