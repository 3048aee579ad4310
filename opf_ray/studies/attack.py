"""An attack whose settings are fixed, so that it judges every network alike."""

from typing import Any

import numpy as np

from opf_ray.common.config import TrainConfig, validate
from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.inference.model import Model
from opf_ray.labeling.builtin import BuiltinSolver
from opf_ray.labeling.labels import Labels
from opf_ray.learning.miner import Miner
from opf_ray.learning.mutation import mutate, violation_alone
from opf_ray.learning.roles import Labeler, Mined
from opf_ray.learning.sampling import ATTACK, stream
from opf_ray.pipeline.answering import Answerer

STARTS, CONFIRMED, FULL_BUSES = 96, 24, 500  # a larger grid gets fewer starts
LAMBDAS, GENERATIONS = (0.3, 10.0), 30


def search(grid: Grid, model: Model, starts: Labels, seed: int) -> Mined:
    """Ascend and mutate from loads that the network has not seen, across the whole range."""
    count = max(8, min(STARTS, STARTS * FULL_BUSES // grid.n_bus))
    picked = starts[stream(seed, ATTACK).permutation(len(starts))[:count]]
    found = []
    for weight in LAMBDAS:
        options: dict[str, Any] = {
            "lambda": weight,
            "zeta": 1e-4 * grid.base_mva,
            "min_radius": 1.0,
            "generations": GENERATIONS,
        }
        try:
            found.append(Miner(grid, validate(TrainConfig, options)).ascend(model, picked, seed))
        except InputError:  # this grid has no power flow to ascend through
            options |= {"ascent": "voltage", "ascent_steps": 500, "zeta": 1e-2 * grid.base_mva}
            found.append(Miner(grid, validate(TrainConfig, options)).ascend(model, picked, seed))
    return Mined.join(found)


def attack(grid: Grid, model: Model, starts: Labels, labeler: Labeler, seed: int) -> Labels:
    """The worst loads found that an exact solver confirms to be solvable, and the starts."""
    if grid.extensions:  # the ascent's physics does not state them
        answerer, first = Answerer(BuiltinSolver(grid), model), starts.loads[:STARTS]
        loads = mutate(answerer, model.box, first, first, GENERATIONS, seed)
        violation = violation_alone(answerer, loads)
    else:
        found = search(grid, model, starts, seed)
        loads, violation = found.loads, found.violation
    worst = loads[np.argsort(-violation)[:CONFIRMED]]
    return Labels.join([labeler.label(worst).solved(), starts])
