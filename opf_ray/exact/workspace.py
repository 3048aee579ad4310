"""What one thread's lanes hold while they iterate."""

import numpy as np

from opf_ray.exact.problem import Problem
from opf_ray.kernels.factors import SIDE, Factors, make_factors
from opf_ray.kernels.records import Ints, Lanes, Record
from opf_ray.kernels.spans import lanes

IDLE = -1


class Scenario(Record):
    """All but `demand` are parts of `parameters`: see `grid.edits.Parameters`."""

    demand: Lanes
    parameters: Lanes
    bound: Lanes  # the lower and the upper one of each log vm, pg and qg
    admittance_scale: Lanes
    rate: Lanes
    cost_scale: Lanes
    reference_angle: Lanes
    energised: Lanes


class Limits(Record):
    """excess(x) + slack - violation = 0, where a unit of violation has a price.

    The multiplier and its `room` add up to that price. A lane leaves a limit out until it comes
    near; until then all of these are zero.
    """

    watched: Lanes
    active: Ints  # the limits that some lane watches, ascending
    counts: Ints  # of those: the bounds and kinks, and all
    place: Ints  # of a bound's or kink's variable in a point
    excess: Lanes
    slack: Lanes
    violation: Lanes
    multiplier: Lanes
    room: Lanes
    scale: Lanes  # 1 / (slack room + violation multiplier)
    slack_step: Lanes
    violation_step: Lanes
    multiplier_step: Lanes
    gradient: Lanes  # of an end's limit: by its angle, its own log vm and the other's


class Standing(Record):
    """One number for each lane."""

    row: Ints
    steps: Lanes
    busy: Lanes
    barrier: Lanes
    cost_weight: Lanes  # falls where the price of violation is to rise
    damping: Lanes  # added to the Hessian's diagonal
    dual_left: Lanes  # the share of the start's dual residual that the steps have left
    cost: Lanes
    cost_range: Lanes  # how much dearer any other dispatch could be
    gap: Lanes  # the sum of the complementary products
    products: Lanes  # their number
    violation: Lanes  # summed over the limits
    worst_excess: Lanes
    infeasibility: Lanes  # the largest residual of a balance or of a limit's equation
    unearned: Lanes  # what the imbalance and the violations are worth, at their prices
    stationarity: Lanes
    stranded: Lanes  # the largest demand at a bus that no power reaches


class Workspace(Record):
    scenario: Scenario
    limits: Limits
    standing: Standing
    factors: Factors
    point: Lanes
    residual: Lanes  # of stationarity and of the balance, laid out like a point
    step: Lanes
    curvature: Lanes  # what bounds and costs add to the diagonal; 1 / that for pg and qg
    magnitude: Lanes
    real: Lanes
    imag: Lanes


def make_workspace(problem: Problem, width: int) -> Workspace:
    n, entries = len(problem.exchange.bus), len(problem.supply.row)
    branches, count = len(problem.circuit.between), len(problem.exchange.column)

    parameters = lanes(len(problem.exchange.parameters), width)
    parameters[:] = problem.exchange.parameters[:, None]
    parts = np.split(parameters, np.cumsum([problem.first_kink, branches, branches, entries, n]))
    names = ("bound", "admittance_scale", "rate", "cost_scale", "reference_angle", "energised")
    scenario = Scenario(
        demand=lanes(2 * n, width), parameters=parameters, **dict(zip(names, parts, strict=True))
    )

    places = np.r_[SIDE * np.arange(n) + 1, SIDE * n + np.arange(entries)]
    limits = {name: lanes(count, width) for name in Limits.__annotations__} | {
        "watched": lanes(count, width, bool),
        "active": np.zeros(count),
        "counts": np.zeros(2),
        "place": np.r_[places.repeat(2), SIDE * n + problem.supply.kink_entry],
        "gradient": lanes(3 * (count - problem.first_end), width),
    }
    standing = {name: lanes(1, width) for name in Standing.__annotations__}
    standing |= {"row": np.full(width, IDLE), "busy": lanes(1, width, bool)}
    size = SIDE * n + entries
    return Workspace(
        scenario=scenario,
        limits=Limits(**limits),
        standing=Standing(**standing),
        factors=make_factors(problem.pattern, width),
        point=lanes(size, width),
        residual=lanes(size, width),
        step=lanes(size, width),
        curvature=lanes(size, width),
        magnitude=lanes(n, width),
        real=lanes(n, width),
        imag=lanes(n, width),
    )
