"""What one thread's lanes hold while they iterate."""

import numpy as np

from opf_ray.exact.kinds import COUNT, LAST_ON_BRANCHES, LINKED, OVERLOAD
from opf_ray.exact.problem import Problem
from opf_ray.kernels.factors import SIDE, Factors, make_factors
from opf_ray.kernels.records import Ints, Lanes, Record
from opf_ray.kernels.spans import lanes, lanes_together

IDLE = -1
BY_ANGLE, BY_NEAR, BY_FAR, BY_OVERLOAD = range(GRADIENT := 4)


class Scenario(Record):
    """All but `demand` are parts of `parameters`: see `grid.edits.Parameters`."""

    demand: Lanes  # [P, Q] of each bus in turn, like `fixed_demand` and `shunt`
    parameters: Lanes
    lower: Lanes  # of each log vm, entry of the supply and linked variable
    upper: Lanes
    cost_scale: Lanes
    admittance_scale: Lanes
    rate: Lanes
    reference_angle: Lanes
    is_rigid: Lanes
    energised: Lanes
    fixed_demand: Lanes
    shunt: Lanes
    tie_ratio: Lanes
    breakpoint: Lanes
    slope_above: Lanes  # the cost of a unit above the breakpoint, and of one below
    slope_below: Lanes
    setting: Lanes
    origin: Lanes  # of each mirror


class Limits(Record):
    """excess(x) + slack - violation = 0, where a unit of violation has a penalty.

    `multiplier` belongs to the slack and `violation_multiplier` to the violation; they add up to
    that penalty. A lane leaves a limit out until it comes near; until then all of these are zero.
    """

    watched: Lanes
    active: Ints  # the limits that some lane watches, ascending
    listed: Ints  # where each kind starts among those, and where the last one ends
    excess: Lanes
    slack: Lanes
    violation: Lanes
    multiplier: Lanes
    violation_multiplier: Lanes
    scale: Lanes  # 1 / (slack violation_multiplier + violation multiplier)
    slack_step: Lanes
    violation_step: Lanes
    multiplier_step: Lanes
    gradient: Lanes  # of an end's limit: by its angle, its own log vm, the other's, the overload
    coupling: Lanes  # the Hessian between a branch's overload and the first three of those
    # After all branches, `coupling` has two more for each that controls act on.


class Progress(Record):
    """One number for each lane."""

    row: Ints
    steps: Lanes
    busy: Lanes
    barrier: Lanes
    cost_weight: Lanes  # falls where the penalty is to rise
    damping: Lanes  # added to the Hessian's diagonal
    dual_left: Lanes  # the share of the start's dual residual that the steps have left
    cost: Lanes
    cost_range: Lanes  # how much more any other dispatch could cost
    gap: Lanes  # the sum of the complementary products
    products: Lanes  # their number
    violation: Lanes  # summed over the firm limits
    worst_excess: Lanes
    infeasibility: Lanes  # the largest residual of a balance or of a limit's equation
    residual_cost: Lanes  # the imbalance and the violations, times their multipliers
    stationarity: Lanes
    price_level: Lanes  # the mean size of the prices of P
    first_price_level: Lanes
    stranded: Lanes  # the largest demand at a bus that no power reaches
    primal_length: Lanes  # of the last step
    dual_length: Lanes


class Workspace(Record):
    scenario: Scenario
    limits: Limits
    progress: Progress
    factors: Factors
    point: Lanes
    residual: Lanes  # of stationarity and of the balance, laid out like a point
    step: Lanes
    curvature: Lanes  # what bounds and costs add to the diagonal; 1 / that once condensed
    link_gradient: Lanes  # of links, on [pg, qg] and their own variables; empty without links
    magnitude: Lanes
    real: Lanes
    imag: Lanes


def make_workspace(problem: Problem, sizes: dict[str, int], width: int) -> Workspace:
    n, start = len(problem.numbering.bus), problem.limits.start
    count, overloads = start[-1], start[OVERLOAD + 1] - start[OVERLOAD]

    size, of_limits = problem.circuit.first_overload + overloads, list(Limits.__annotations__)[3:]
    couplings = BY_OVERLOAD * overloads + len(problem.extension.windings.end) * bool(overloads)
    arrays = lanes_together(
        dict.fromkeys(of_limits, count)
        | {"gradient": GRADIENT * start[LAST_ON_BRANCHES + 1], "coupling": couplings}
        | dict.fromkeys(("point", "residual", "step", "curvature"), size)
        | dict.fromkeys(("magnitude", "real", "imag"), n)
        | {
            "link_gradient": (problem.circuit.first_overload - SIDE * n)
            * (start[LINKED] < start[LINKED + 1])
        }
        | {"demand": 2 * n, "parameters": len(problem.numbering.parameters)},
        width,
    )
    parameters = arrays.pop("parameters")
    parameters[:] = problem.numbering.parameters[:, None]
    parts = dict(zip(sizes, np.split(parameters, np.cumsum(list(sizes.values()))), strict=False))
    progress = {name: lanes(1, width) for name in Progress.__annotations__}
    progress |= {"row": np.full(width, IDLE), "busy": lanes(1, width, bool)}
    return Workspace(
        scenario=Scenario(demand=arrays.pop("demand"), parameters=parameters, **parts),
        limits=Limits(
            watched=lanes(count, width, bool),
            active=np.zeros(count),
            listed=np.zeros(COUNT + 1),
            **{name: arrays.pop(name) for name in of_limits},
        ),
        progress=Progress(**progress),
        factors=make_factors(problem.pattern, width),
        **arrays,
    )


def move_row(problem: Problem, source: Workspace, lane: int, target: Workspace) -> None:
    """Between two steps, to an idle workspace of one lane."""
    for given, taken in zip(_carried(source), _carried(target), strict=True):
        taken[:, 0] = given[:, lane]
    for table in (*_of_limits(source.limits), source.progress.busy):
        table[:, lane] = 0
    source.scenario.parameters[:, lane] = problem.numbering.parameters
    target.progress.row[0], source.progress.row[lane] = source.progress.row[lane], IDLE


def _carried(work: Workspace) -> list[Lanes]:
    """What a step leaves to the next."""
    numbers = [getattr(work.progress, name) for name in Progress.__annotations__ if name != "row"]
    scenario = work.scenario.demand, work.scenario.parameters
    return [work.point, *scenario, *_of_limits(work.limits), *numbers]


def _of_limits(limits: Limits) -> list[Lanes]:
    multipliers = limits.multiplier, limits.violation_multiplier
    return [limits.watched, limits.slack, limits.violation, *multipliers]
