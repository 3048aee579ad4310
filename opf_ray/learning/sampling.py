"""Ways to draw load scenarios."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from opf_ray.common.arrays import Floats, Mask
from opf_ray.grid import Grid
from opf_ray.grid.changes import drop_lost_loads
from opf_ray.grid.outages import outage_columns, outage_elements, outage_entries
from opf_ray.grid.variations import COST_SCALE, MAX_P
from opf_ray.inference.model import Box

Sampler = Literal["mixed", "independent"]
SAMPLES, STARTS, VALIDATION, BATCHES, TESTS, ATTACK, SHARDS = range(7)
NEAR = 0.04  # of an input's range
HOPELESS, EVIDENCE = 0.005, 50  # the share with a solution, among at least so many scenarios


def stream(seed: int, purpose: int, index: int = 0) -> np.random.Generator:
    """Each purpose has its own random numbers, so test loads never repeat training loads."""
    return np.random.default_rng([seed, purpose, index])


def load_box(
    grid: Grid,
    load_range: tuple[float, float],
    sgen_range: tuple[float, float],
    availability_range: tuple[float, float] | None = None,
    cost_range: tuple[float, float] | None = None,
) -> Box:
    """A further input without a range stays nominal, but an element in service may be out."""
    renewable = np.repeat(grid.loads.renewable, 2)[:, None]
    ends = grid.loads.nominal[:, None] * np.where(renewable, sgen_range, load_range)
    variations = grid.variations
    further = variations.nominal[:, None] * np.ones(2)
    further[variations.is_status, 0] = (variations.nominal[variations.is_status] - 1).clip(0)
    if availability_range:
        columns, units = variations.generators(variations.is_upper & ~variations.is_reactive)
        further[columns] = np.maximum(
            further[columns] * availability_range, grid.generators.lower[units, None]
        )
    if cost_range:
        further[variations.kind == COST_SCALE] = cost_range
    ends = np.vstack([ends, further])
    return Box(ends.min(1), ends.max(1))


def drawn_columns(
    grid: Grid, outages: Iterable[str], *, availability: bool, costs: bool
) -> list[str]:
    """The further inputs that sampling is to vary. `outages` are the elements that may fail."""
    number = {name: k for k, name in enumerate(grid.names.generators)}
    units = [
        name
        for name in outage_elements(grid, "generators")
        if grid.names.generator_sign[number[name]] > 0
    ]
    lower, upper = grid.generators.lower, grid.generators.upper
    limited = [name for name in units if max(lower[number[name]], 0) < upper[number[name]] < np.inf]
    return [
        *outage_columns(grid, outages),
        *(f"{name}_{MAX_P}" for name in limited if availability),
        *(f"{name}_{COST_SCALE}" for name in units if costs),
    ]


def is_status(grid: Grid) -> Mask:
    return np.r_[np.zeros(len(grid.loads.nominal), bool), grid.variations.is_status]


def sample_near(
    grid: Grid, box: Box, known: Floats, count: int, random: np.random.Generator
) -> Floats:
    """Known scenarios with some noise, because real ones fill very little of their box."""
    rows = known[random.integers(len(known), size=count)]
    level = random.normal(size=(count, 1)) * (grid.demand_weight > 0) * np.sign(box.centre)
    noise = NEAR * (random.normal(size=rows.shape) + level) * box.width * ~is_status(grid)
    return consistent(grid, np.clip(rows + noise, box.low, box.high))


def at_corners(grid: Grid, box: Box, rows: Floats, random: np.random.Generator) -> Floats:
    """Each load goes to one end of its range, and the total stays about the same."""
    position = (rows - box.low) / np.where(box.width > 0, box.width, 1)
    corners = np.where(random.random(rows.shape) < position, box.high, box.low)
    is_load = np.arange(grid.n_input) < len(grid.loads.nominal)
    return consistent(grid, np.where(is_load, corners, rows))


def consistent(grid: Grid, rows: Floats) -> Floats:
    """No generator's least P or Q above its largest, and no power to a load that is out."""
    variations, further = grid.variations, rows[:, len(grid.loads.nominal) :]
    lower = np.tile(grid.generators.lower, (len(rows), 1)) if grid.varied else rows[:, :0]
    upper = np.tile(grid.generators.upper, (len(rows), 1)) if grid.varied else rows[:, :0]
    (low_columns, low_units), (high_columns, high_units) = (
        variations.entries(chosen) for chosen in (variations.is_lower, variations.is_upper)
    )
    upper[:, high_units] = further[:, high_columns]
    lower[:, low_units] = further[:, low_columns] = np.minimum(
        further[:, low_columns], upper[:, low_units]
    )
    further[:, high_columns] = np.maximum(further[:, high_columns], lower[:, high_units])
    drop_lost_loads(grid, rows)
    return rows


def _with_further(grid: Grid, box: Box, position: Floats, random: np.random.Generator) -> Floats:
    """Limits and costs are uniform, and one of the elements that may be out is out."""
    if not grid.varied:
        return _place(box, position)
    further = random.random((len(position), len(grid.varied)))
    first, status = len(grid.loads.nominal), np.flatnonzero(grid.variations.is_status)
    further[:, status] = grid.variations.nominal[status] > 0
    if grid.drawn_outages:
        elements = [name for outage in grid.drawn_outages for name in outage.split("+")]
        entry = dict(zip(elements, outage_entries(grid, elements), strict=True))
        for row, outage in zip(
            further, random.choice(grid.drawn_outages, len(further)), strict=True
        ):
            row[[entry[name] - first for name in outage.split("+")]] = 0
    elif len(
        may_fail := status[(box.width[first + status] > 0) & (grid.variations.nominal[status] > 0)]
    ):
        further[np.arange(len(further)), random.choice(may_fail, len(further))] = 0
    return consistent(grid, _place(box, np.hstack([position, further])))


def sample(
    grid: Grid, box: Box, count: int, sampler: Sampler, random: np.random.Generator
) -> Floats:
    """`independent` is the paper's: uniform in the box, so total load hardly varies.

    `mixed` adds noise of a random strength to a level that all loads share. Renewables share a
    level of their own. A quarter of the rows vary q apart from p.
    """
    shape = (count, len(grid.loads.nominal))
    if sampler == "independent":
        return _with_further(grid, box, random.random(shape), random)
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
    return _with_further(
        grid, box, np.where(strays, anywhere, position).clip(edge, 1 - edge), random
    )


def likely_solvable(grid: Grid, loads: Floats, known: Floats, is_solved: Mask) -> Floats:
    """Without those whose total lies where hardly any known scenario had a solution."""
    total = grid.total_load(known)
    heaviest_first = np.argsort(-total)
    count = np.arange(1, len(total) + 1)
    hopeless = (np.cumsum(is_solved[heaviest_first]) <= HOPELESS * count) & (count >= EVIDENCE)
    return loads[grid.total_load(loads) < total[heaviest_first[hopeless]].min(initial=np.inf)]


def fresh_loads(grid: Grid, box: Box, count: int, random: np.random.Generator) -> Floats:
    """Test loads: a common scale over the whole range times noise of a quarter of it per load."""
    noise = np.repeat(random.uniform(-0.25, 0.25, (count, len(grid.loads.bus))), 2, axis=1)
    level = _levels(grid, count, 0, random)
    own = Box(box.low[: level.shape[1]], box.high[: level.shape[1]])
    relative = np.abs(_place(own, level)) / (np.abs(own.centre) + 1e-12)
    return _with_further(grid, box, level + noise * np.minimum(relative, 2), random)


def paper_test_set(grid: Grid) -> Floats:
    """The largest load swept over 80 to 120% in 200 points, the rest at 80, 100 and 120%."""
    scale = np.repeat([0.8, 1.0, 1.2], 200)[:, None] * np.ones(grid.n_input)
    largest = np.argmax(grid.loads.nominal[0::2] * grid.loads.weight)
    scale[:, 2 * largest : 2 * largest + 2] = np.tile(np.linspace(0.8, 1.2, 200), 3)[:, None]
    scale[:, len(grid.loads.nominal) :] = 1
    return scale * grid.nominal


def _levels(grid: Grid, count: int, overshoot: float, random: np.random.Generator) -> Floats:
    levels = random.uniform(-overshoot, 1 + overshoot, (count, 2))
    return levels[:, np.repeat(grid.loads.renewable, 2).astype(int)]


def _place(box: Box, position: Floats) -> Floats:
    """Position 0 is the light end of each input's range and 1 the heavy end."""
    position = position.clip(0, 1)
    return box.low + box.width * np.where(box.centre < 0, 1 - position, position)
