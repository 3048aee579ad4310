"""The three roles of Algorithm 1. Plain objects play them, and so do teams of Ray actors."""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.inference.model import Model
from opf_ray.labeling.labels import Labels


@dataclass(frozen=True)
class MiningRequest:
    most: int  # loads
    seed: int


@dataclass(frozen=True, eq=False)
class Mined:
    """The best loads found from each start. Violations are in p.u."""

    loads: Floats
    violation: Floats  # Vio_phm
    infeasibility: Floats  # Vio_ifs
    start_violation: Floats
    worth: Floats  # what the load costs a user: Vio_phm, or the steps that its repair takes
    curve: Floats  # Vio_phm at each step, averaged over all starts
    seconds: float

    @classmethod
    def none(cls, grid: Grid) -> "Mined":
        return cls(np.zeros((0, grid.n_input)), *np.zeros((5, 0)), 0.0)  # type: ignore[call-arg]

    @classmethod
    def join(cls, parts: Sequence["Mined"]) -> "Mined":
        steps = max(len(part.curve) for part in parts)
        curves = [np.pad(part.curve, (0, steps - len(part.curve)), "edge") for part in parts]
        names = ("loads", "violation", "infeasibility", "start_violation", "worth")
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**joined, curve=np.mean(curves, 0), seconds=sum(part.seconds for part in parts))

    def __getitem__(self, keep: Indices) -> "Mined":
        return Mined(
            self.loads[keep],
            self.violation[keep],
            self.infeasibility[keep],
            self.start_violation[keep],
            self.worth[keep],
            self.curve,
            self.seconds,
        )


class Trainer(Protocol):
    def fit(
        self, model: Model, data: Labels, validation: Labels, steps: int, seed: int
    ) -> Model: ...


class Miner(Protocol):
    def find_worth_learning(self, model: Model, data: Labels, request: MiningRequest) -> Mined: ...


class Labeler(Protocol):
    def label(self, loads: Floats) -> Labels: ...

    def submit(self, loads: Floats) -> Future[Labels]: ...
