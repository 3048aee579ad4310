"""What a pool is asked to do: numbered units of work, which it hands out in chunks."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

from opf_ray.common.arrays import Floats
from opf_ray.common.progress import Advance
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels

CHUNK_BYTES = 2**24  # the driver holds a few chunks for each worker
Task = Callable[[Any], tuple[int, Any]]  # a worker's solver -> units done, and their outcome


class Request:
    """A task may finish only the first units of its chunk; the rest are handed out again."""

    rows_per_unit = 1.0

    def __init__(self, size: int, most: int) -> None:
        self.size, self.most, self.done = size, most, 0
        self.future: Future[Any] = Future()

    def task(self, start: int, stop: int) -> Task:
        raise NotImplementedError

    def receive(self, start: int, outcome: Any) -> int:
        """Returns the number of rows."""
        raise NotImplementedError

    def give_up(self, unit: int) -> int | None:
        """Of a unit that ends every worker. Returns its row, if it is one."""
        raise NotImplementedError

    def result(self) -> Any:
        return None


def rows_per_chunk(grid: Grid) -> int:
    return max(8, CHUNK_BYTES // (8 * (grid.n_input + grid.n_state + grid.n_balance)))


class LoadsRequest(Request):
    """Each row is a unit. The labels come back in the order of the loads."""

    def __init__(self, grid: Grid, loads: Floats, first_row: int, advance: Advance) -> None:
        super().__init__(len(loads), rows_per_chunk(grid))
        self._grid, self._loads, self._first_row, self._advance = grid, loads, first_row, advance
        self._parts: dict[int, Labels] = {}

    def task(self, start: int, stop: int) -> Task:
        return partial(_label, self._loads[start:stop])

    def receive(self, start: int, outcome: Labels) -> int:
        self._parts[start] = outcome
        self._advance(len(outcome))
        return len(outcome)

    def give_up(self, unit: int) -> int:
        self.receive(unit, Labels.unsolved(self._grid, self._loads[unit, None]))
        return self._first_row + unit + 1

    def result(self) -> Labels:
        parts, self._parts = [self._parts[k] for k in sorted(self._parts)], {}
        return Labels.join(parts) if parts else Labels.unsolved(self._grid, self._loads)


def _label(loads: Floats, labeler: Any) -> tuple[int, Labels]:
    return len(loads), labeler.label(loads)
