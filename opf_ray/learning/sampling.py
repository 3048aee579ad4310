"""Ways to draw load scenarios."""

from typing import Literal

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid
from opf_ray.inference.model import Box

Sampler = Literal["mixed", "independent"]
SAMPLES, STARTS, VALIDATION, BATCHES, TESTS, ATTACK, SHARDS = range(7)


def stream(seed: int, purpose: int, index: int = 0) -> np.random.Generator:
    """Each purpose has its own random numbers, so test loads never repeat training loads."""
    return np.random.default_rng([seed, purpose, index])


def load_box(grid: Grid, load_range: tuple[float, float], sgen_range: tuple[float, float]) -> Box:
    renewable = np.repeat(grid.loads.renewable, 2)[:, None]
    ends = grid.loads.nominal[:, None] * np.where(renewable, sgen_range, load_range)
    return Box(ends.min(1), ends.max(1))


def sample(
    grid: Grid, box: Box, count: int, sampler: Sampler, random: np.random.Generator
) -> Floats:
    """`independent` is the paper's: uniform in the box, so total load hardly varies.

    `mixed` adds noise of a random strength to a level that all loads share. Renewables share a
    level of their own. A quarter of the rows vary q apart from p.
    """
    shape = (count, grid.n_input)
    if sampler == "independent":
        return _place(grid, box, random.random(shape))
    noise = random.uniform(-1, 1, shape)
    together = random.random(count) < 0.75
    noise[together, 1::2] = noise[together, 0::2]
    strength = random.uniform(0, 0.6, (count, 1))
    # In half of the rows a few loads stray as far as they like.
    strays = random.random((count, len(grid.loads.bus))) < 2 / max(len(grid.loads.bus), 8)
    strays = np.repeat(strays & (random.random((count, 1)) < 0.5), 2, axis=1)
    position = _levels(grid, count, 0.08, random) + strength * noise
    anywhere = (noise + 1) / 2
    edge = 1e-3 * anywhere  # rows clipped to one corner of the box would be equal
    return _place(grid, box, np.where(strays, anywhere, position).clip(edge, 1 - edge))


def fresh_loads(grid: Grid, box: Box, count: int, random: np.random.Generator) -> Floats:
    """Test loads: a common scale over the whole range times noise of a quarter of it per load."""
    noise = np.repeat(random.uniform(-0.25, 0.25, (count, len(grid.loads.bus))), 2, axis=1)
    level = _levels(grid, count, 0, random)
    middle = np.abs(box.centre) + 1e-12
    relative = np.abs(_place(grid, box, level)) / middle
    return _place(grid, box, level + noise * np.minimum(relative, 2))


def paper_test_set(grid: Grid) -> Floats:
    """The largest load swept over 80 to 120% in 200 points, the rest at 80, 100 and 120%."""
    scale = np.repeat([0.8, 1.0, 1.2], 200)[:, None] * np.ones(grid.n_input)
    largest = np.argmax(grid.loads.nominal[0::2] * grid.loads.weight)
    scale[:, 2 * largest : 2 * largest + 2] = np.tile(np.linspace(0.8, 1.2, 200), 3)[:, None]
    return scale * grid.loads.nominal


def _levels(grid: Grid, count: int, overshoot: float, random: np.random.Generator) -> Floats:
    levels = random.uniform(-overshoot, 1 + overshoot, (count, 2))
    return levels[:, np.repeat(grid.loads.renewable, 2).astype(int)]


def _place(grid: Grid, box: Box, position: Floats) -> Floats:
    """Position 0 is the light end of each input's range and 1 the heavy end."""
    position = position.clip(0, 1)
    return box.low + box.width * np.where(box.centre < 0, 1 - position, position)
