"""The rows that have a solution without any addition."""

from dataclasses import dataclass, replace

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.common.errors import InputError
from opf_ray.pipeline.answers import UNSOLVED
from opf_ray.request import Request
from opf_ray.tables.reading.scenarios import Scenarios
from opf_ray.tables.writing.answered import AnsweredTable


@dataclass(frozen=True)
class Base:
    scenarios: Scenarios
    request: Request
    numbers: Indices  # in the table, from 1
    weights: Floats
    insecure: list[frozenset[str]]  # the outages that fail in each
    rows_set_aside: int
    unstudied_outages: int  # the most in any row
    optima: tuple[Floats, Floats, Floats]  # states, prices and multipliers

    @classmethod
    def of(cls, answered: AnsweredTable, request: Request) -> "Base":
        found, weights = answered.found, answered.scenarios.weights
        verdicts = answered.verdicts
        rows = np.flatnonzero(found.status != UNSOLVED)
        weights = np.ones(len(rows)) if weights is None else weights[rows]
        if not weights.sum():
            raise InputError("no row has a solution even without an addition; `solve` says why")
        return cls(
            Scenarios(answered.grid, answered.scenarios.inputs[rows]),
            request,
            numbers=rows + 1,
            weights=weights,
            insecure=[insecure_in(answered, row) for row in rows.tolist()],
            rows_set_aside=len(answered) - len(rows),
            unstudied_outages=int(np.nanmax(verdicts.unstudied[rows])) if verdicts else 0,
            optima=(found.state[rows], found.price[rows], found.multiplier[rows]),
        )

    @property
    def outages_set_aside(self) -> frozenset[str]:
        """In any row."""
        return frozenset[str]().union(*set(self.insecure))

    @property
    def always_insecure(self) -> frozenset[str]:
        return frozenset.intersection(*set(self.insecure))

    def request_without(self, outages: frozenset[str]) -> Request:
        if (security := self.request.security) is None:
            return self.request
        kept = tuple(outage for outage in security.secured if outage.name not in outages)
        return replace(self.request, security=replace(security, secured=kept) if kept else None)


def insecure_in(answered: AnsweredTable, row: int) -> frozenset[str]:
    verdicts = answered.verdicts
    if verdicts is None or (verdict := verdicts.rows[row]) is None:
        return frozenset()
    return frozenset(verdicts.listed.outages[k].name for k in verdict.insecure)
