"""Carries on where the ascent stops: random changes that make a load worse and keep it solvable.

Near the edge of solvability the optimum moves faster than the ascent's witness can follow, and
there the network is at its worst. The exact solver needs no witness.
"""

import numpy as np

from opf_ray.common.arrays import Floats, Mask
from opf_ray.inference.model import Box
from opf_ray.kernels.check import VIOLATION
from opf_ray.learning.sampling import consistent, is_status
from opf_ray.pipeline.answering import Answerer, SolveOptions
from opf_ray.pipeline.answers import FEASIBLE

CHILDREN = 4
MOVED = (0.02, 0.3)  # the share of a child's inputs that differ from its parent's
STRIDE = 1.5  # times an input's range, so most moves end at a bound
# Every so many generations, the best of a few lines replaces their weakest. Among more rivals, all
# lines would end in one place and teach one thing.
RIVALS, RIVALRY_EVERY = 4, 5
# As strict as a label, or the lines would end just beyond the edge.
STRICT = SolveOptions(tolerance=1e-6, fallback=False, is_search=True)


def violation_alone(answerer: Answerer, loads: Floats) -> Floats:
    """Vio_phm, in p.u."""
    found = answerer.answer(loads, SolveOptions(repair=False, fallback=False))
    return np.nan_to_num(found.summary[:, VIOLATION], nan=np.inf, posinf=np.inf)


def mutate(
    answerer: Answerer, box: Box, loads: Floats, starts: Floats, generations: int, seed: int
) -> Floats:
    """Each load's descendant halfway, and then each one's last.

    A line whose load has no solution begins at its start, which must have one.
    """
    random, lines = np.random.default_rng(seed), np.arange(len(loads))
    loads = np.where(_is_solvable(answerer, loads)[:, None], loads, starts)
    harm, halfway = violation_alone(answerer, loads), loads
    for generation in range(1, generations + 1):
        children = _children(answerer, box, loads, random)
        found = violation_alone(answerer, children)
        worst = lines * CHILDREN + found.reshape(-1, CHILDREN).argmax(1)
        children, found = children[worst], found[worst]
        worse = np.flatnonzero(found > harm)
        worse = worse[_is_solvable(answerer, children[worse])]
        loads[worse], harm[worse] = children[worse], found[worse]
        if generation == generations // 2:
            halfway = loads.copy()
        if generation % RIVALRY_EVERY == 0 and generation <= generations - 2 * RIVALRY_EVERY:
            for rivals in np.array_split(lines, max(1, len(lines) // RIVALS)):
                best, weakest = rivals[harm[rivals].argmax()], rivals[harm[rivals].argmin()]
                loads[weakest], harm[weakest] = loads[best], harm[best]
    return np.vstack([halfway, loads])


def _children(answerer: Answerer, box: Box, loads: Floats, random: np.random.Generator) -> Floats:
    grid, children = answerer.exact.grid, loads.repeat(CHILDREN, 0)
    share = np.exp(random.uniform(np.log(MOVED[0]), np.log(MOVED[1]), (len(children), 1)))
    share = np.maximum(share, 1 / max(1, int(np.count_nonzero(box.width))))
    row, column = np.nonzero(random.random(children.shape, np.float32) < share)
    stride = STRIDE * box.width * ~is_status(grid)
    children[row, column] += random.standard_normal(len(row)) * stride[column]
    return consistent(grid, children.clip(box.low, box.high))


def _is_solvable(answerer: Answerer, loads: Floats) -> Mask:
    """By the repair alone, as a doubtful load is simply not taken."""
    return answerer.answer(loads, STRICT).status == FEASIBLE
