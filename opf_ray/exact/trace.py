"""`--trace`: a line for each step of one row, in the manner of Ipopt's log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from opf_ray.exact.control import GOING
from opf_ray.exact.kinds import COUNT, KINDS
from opf_ray.exact.problem import Problem
from opf_ray.exact.settings import Settings
from opf_ray.exact.workspace import Workspace

HEADER = (
    "iter      objective   inf_pr   inf_du lg(mu) lg(rg) alpha_du alpha_pr"
    "  penalty limits violation"
)
VERDICTS = ("", "not settled", "optimal", "no solution: this is the least violation")


class Trace:
    def __init__(self, say: Callable[[str], None]) -> None:
        self.say, self.attempts, self._step = say, 0, 0

    def note(
        self, problem: Problem, work: Workspace, how: Settings, verdict: int, linked: str = ""
    ) -> None:
        """After each round. The measures are those of the point that the step started from."""
        if not self._step:
            self.attempts += 1
            soft = ", with soft limits" * bool(problem.is_soft)
            others = f", with {linked}" * bool(linked)
            self.say(f"attempt {self.attempts}{soft}{others}\n{HEADER}")
        now = {
            name: float(np.ravel(v)[0]) for name, v in vars(work.progress).items() if name[0] != "_"
        }
        active = work.limits.active[: work.limits.listed[COUNT]]
        excess = work.limits.excess[active, 0] * problem.limits.is_firm[active]
        worst = ""
        if now["worst_excess"] > how.tolerance:
            kind = KINDS[problem.limits.kind[active[excess.argmax()]]]
            is_here = excess.max() == now["worst_excess"]  # and not in a row that is linked to it
            worst = f" {now['worst_excess']:.2e} {kind.name * bool(is_here)}"
        lengths = f"{now['dual_length']:8.2e} {now['primal_length']:8.2e}"
        damping = f"{np.log10(now['damping']):.1f}" if now["damping"] else "-"
        self.say(
            f"{self._step:4d} {now['cost'] * problem.cost_unit:14.7e} {now['infeasibility']:8.2e} "
            f"{now['stationarity']:8.2e} {np.log10(now['barrier']):6.1f} {damping:>6} "
            f"{lengths if now['steps'] > self._step else '':17} "
            f"{how.penalty / now['cost_weight']:8.1e} {now['products'] / 2:6.0f}{worst}"
        )
        self._step += 1
        if verdict != GOING:
            self.say(f"{VERDICTS[verdict]} after {now['steps']:.0f} steps")
            self._step = 0


_CURRENT: ContextVar[Trace | None] = ContextVar("trace", default=None)
current_trace = _CURRENT.get


@contextmanager
def traced(trace: Trace | None) -> Iterator[None]:
    """Follow the attempts that this thread makes, which must be at one row or one horizon."""
    token = _CURRENT.set(trace)
    try:
        yield
    finally:
        _CURRENT.reset(token)
