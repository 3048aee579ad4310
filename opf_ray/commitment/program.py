"""A mixed-integer linear program that grows by blocks of arrays, solved by HiGHS."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.interrupts import interruptible
from opf_ray.kernels.threads import is_stopped, raise_if_stopped

Term = tuple[Any, Indices]  # factors, and the variables that they multiply
NEGLIGIBLE = 1e-9
# One thread and a fixed seed give the same result on every run.
OPTIONS: dict[str, Any] = {"output_flag": False, "threads": 1, "random_seed": 0}
# Of HiGHS's heuristics only RENS pays here. The others take most of the time, and find little.
UNUSED = "rins", "root_reduced_cost", "feasibility_jump"
OPTIONS |= {f"mip_heuristic_run_{name}": False for name in UNUSED}


class Solution(NamedTuple):
    values: Floats
    objective: float
    bound: float


class Program:
    def __init__(self) -> None:
        self._highs: Any = highspy.Highs()
        for name, value in OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._integers = np.zeros(0, np.int32)
        self._abandoned = threading.Event()
        self._highs.cbMipInterrupt += self._heed_interruption
        self._highs.cbSimplexInterrupt += self._heed_interruption

    def _heed_interruption(self, event: Any) -> None:
        if self._abandoned.is_set() or is_stopped():
            event.interrupt()

    def variables(self, lower: Any, upper: Any, cost: Any = 0.0, *, whole: bool = False) -> Indices:
        """In the shape to which the arguments broadcast."""
        arrays = np.broadcast_arrays(cost, lower, upper)
        count, first = arrays[0].size, self._highs.getNumCol()
        none = np.zeros(0, np.int32)
        flat = (np.array(values, float).ravel() for values in arrays)
        self._highs.addCols(count, *flat, 0, none, none, np.zeros(0))
        places = np.arange(first, first + count)
        if whole:
            self._integers = np.r_[self._integers, places].astype(np.int32)
        return places.reshape(arrays[0].shape)

    def require(
        self, terms: Sequence[Term], lower: Any = -np.inf, upper: Any = np.inf, where: Any = True
    ) -> None:
        """lower <= the sum of the terms <= upper, for each entry of the first term's shape.

        A later term may have one axis more, over which it is summed.
        """
        shape = np.broadcast(*terms[0]).shape
        lower, upper, where = (np.broadcast_to(a, shape).ravel() for a in (lower, upper, where))
        kept = np.flatnonzero(where & (np.isfinite(lower) | np.isfinite(upper)))
        if not len(kept):
            return
        factors, places = [], []
        for term in terms:
            is_summed = np.broadcast(*term).ndim > len(shape)
            full = (*shape, np.broadcast(*term).shape[-1]) if is_summed else shape
            factors.append(np.broadcast_to(term[0], full).reshape(len(lower), -1)[kept])
            places.append(np.broadcast_to(term[1], full).reshape(len(lower), -1)[kept])
        factor, place = np.hstack(factors).astype(float), np.hstack(places)
        row, k = np.nonzero(np.abs(factor) > NEGLIGIBLE)
        size = len(kept), self._highs.getNumCol()
        rows = sparse.csr_array((factor[row, k], (row, place[row, k])), size)
        limits = lower[kept].astype(float), upper[kept].astype(float)
        self._highs.addRows(len(kept), *limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def bound(self, places: Indices, lower: Floats | Mask, upper: Floats | Mask) -> None:
        limits = (np.array(limit, float).ravel() for limit in (lower, upper))
        self._highs.changeColsBounds(places.size, places.ravel().astype(np.int32), *limits)

    def relaxed(self) -> Solution | None:
        """The optimum at which whole numbers may be fractions."""
        self._highs.setOptionValue("time_limit", np.inf)
        self._mark_integers(highspy.HighsVarType.kContinuous)
        found = self._run()
        return found and found._replace(bound=found.objective)

    def solved(
        self, gap: float, seconds: float, start: Solution | None = None, **options: Any
    ) -> Solution | None:
        """None if it found no solution in time."""
        for name, value in (options | {"mip_rel_gap": gap, "time_limit": seconds}).items():
            self._highs.setOptionValue(name, value)
        self._mark_integers(highspy.HighsVarType.kInteger)
        if start is not None:
            places = np.arange(len(start.values), dtype=np.int32)
            self._highs.setSolution(len(places), places, start.values)
        return self._run()

    def _mark_integers(self, kind: Any) -> None:
        kinds = np.full(len(self._integers), int(kind), np.uint8)
        self._highs.changeColsIntegrality(len(kinds), self._integers, kinds)

    def _run(self) -> Solution | None:
        try:
            interruptible(self._highs.run)
        except BaseException:
            self._abandoned.set()
            raise
        raise_if_stopped()
        info = self._highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        values = np.array(self._highs.getSolution().col_value)
        return Solution(values, info.objective_function_value, info.mip_dual_bound)
