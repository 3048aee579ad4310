"""The interior-point loop. A lane that has finished its row takes the next one."""

from opf_ray.exact import condensing, conditions, control, newton
from opf_ray.exact.convergence import converged
from opf_ray.exact.problem import Problem
from opf_ray.exact.rows import Batch, empty_lanes, fill_lanes
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace
from opf_ray.kernels.compiling import entry
from opf_ray.kernels.factors import backward, clear, factor, forward
from opf_ray.kernels.lanes import any_lane


@entry
def iterate(
    problem: Problem, work: Workspace, settings: Settings, batch: Batch, rounds: int, few: int
) -> int:
    """Take up to `rounds` steps in every lane, and return how many rows were finished.

    It returns early once only `few` rows are left.
    """
    finished = 0
    for _ in range(rounds):
        if fill_lanes(problem, work, batch) <= few:
            break

        conditions.evaluate(problem, work, settings)
        verdict, rises = control.judge(problem, work, settings)
        finished += empty_lanes(problem, work, settings, batch, verdict)
        if not any_lane(work.progress.busy[0]):
            clear(work.factors)
            continue

        # The predictor aims at the optimum itself, to see how far the barrier may fall.
        newton.right_side(problem, work, verdict, False)
        factor(work.factors, work.step)
        backward(work.factors, work.step, False)
        condensing.expand(problem, work)
        gap, length = newton.predicted_gap(work, newton.predict(problem, work))
        correction = control.lower_barrier(problem, work, settings, gap, length)

        # The corrector aims at the central path.
        newton.right_side(problem, work, correction, True)
        forward(work.factors, work.step)
        backward(work.factors, work.step, True)
        condensing.expand(problem, work)
        primal, dual, of_limits = newton.correct(problem, work, correction)
        largest, curvature = newton.extent(problem, work)

        primal, dual = control.safeguard(
            work, settings, primal, dual, curvature + of_limits, largest
        )
        newton.advance(work, primal, dual)
        control.raise_penalty(problem, work, rises)
        finished += empty_lanes(problem, work, settings, batch, converged(problem, work, settings))
    return finished
