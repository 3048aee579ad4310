"""The interior-point loop. A lane that has finished its row takes the next one."""

from opf_ray.exact import conditions, control, newton
from opf_ray.exact.arrival import arrival
from opf_ray.exact.problem import Problem
from opf_ray.exact.rows import Batch, empty_lanes, fill_lanes
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import entry
from opf_ray.kernels.factors import backward, clear, factor, forward
from opf_ray.kernels.lanes import any_lane


@entry
def iterate(
    problem: Problem, work: Workspace, settings: Settings, batch: Batch, rounds: int
) -> int:
    """Take up to `rounds` steps in every lane, and return how many rows were finished."""
    finished = 0
    for _ in range(rounds):
        fill_lanes(problem, work, batch)
        if not any_lane(work.standing.busy[0]):
            break

        conditions.at_buses(problem, work)
        conditions.at_generators(problem, work)
        conditions.at_bounds(problem, work, settings)
        conditions.at_branches(problem, work, settings)
        conditions.at_branch_limits(problem, work, settings)
        conditions.condense(problem, work, settings)
        newton.measure_limits(problem, work)

        verdict, dearer = control.judge(problem, work, settings)
        finished += empty_lanes(problem, work, settings, batch, verdict)
        if not any_lane(work.standing.busy[0]):
            clear(work.factors)
            continue

        # The predictor aims at the optimum itself, to see how far the barrier may fall.
        newton.right_side(problem, work, verdict, False)
        factor(work.factors, work.step)
        backward(work.factors, work.step, False)
        newton.follow(problem, work)
        gap, length = newton.predict(problem, work)
        correction = control.lower_barrier(problem, work, settings, gap, length)

        # The corrector aims at the central path.
        newton.right_side(problem, work, correction, True)
        forward(work.factors, work.step)
        backward(work.factors, work.step, True)
        newton.follow(problem, work)
        primal, dual, of_limits = newton.correct(problem, work, correction)
        largest, curvature = newton.extent(problem, work)

        primal, dual = control.safeguard(
            work, settings, primal, dual, curvature + of_limits, largest
        )
        newton.advance(work, primal, dual)
        control.raise_price(problem, work, dearer)
        finished += empty_lanes(problem, work, settings, batch, arrival(problem, work, settings))
    return finished
