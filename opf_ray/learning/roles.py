"""The three roles of Algorithm 1. Plain objects play them, and so do teams of Ray actors."""

from concurrent.futures import Future
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from opf_ray.common.arrays import Floats
from opf_ray.inference.model import Model
from opf_ray.labeling.labels import Labels

if TYPE_CHECKING:
    from opf_ray.learning.miner import Mined


@dataclass(frozen=True)
class Quest:
    most: int  # loads
    seed: int


class Trainer(Protocol):
    def fit(
        self, model: Model, data: Labels, validation: Labels, steps: int, seed: int
    ) -> Model: ...


class Miner(Protocol):
    def find_worth_learning(self, model: Model, data: Labels, quest: Quest) -> "Mined": ...


class Labeler(Protocol):
    def label(self, loads: Floats) -> Labels: ...

    def submit(self, loads: Floats) -> Future[Labels]: ...
