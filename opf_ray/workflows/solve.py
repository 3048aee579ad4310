"""`solve`: streams a table through a solver."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Display
from opf_ray.solver import Solver
from opf_ray.tables.columns import STATUSES
from opf_ray.tables.scenarios import stream_scenarios
from opf_ray.tables.writer import check_table_path, write_tables


def solve_file(
    run: Location,
    loads: Location,
    out: Location,
    display: Display,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    **options: Any,
) -> str:
    """Returns the summary."""
    check_table_path(out)
    if Folder(out).is_same(Folder(loads)):
        raise InputError(f"--out would overwrite the loads in {Folder(loads)}")
    solver, counts = Solver.load(run), Counter[str]()
    began, solving = time.perf_counter(), 0.0

    def answers() -> Iterator[pa.Table]:
        nonlocal began, solving
        with display.bar("solving", None) as advance:
            for scenarios in stream_scenarios(solver.grid, loads, encoding, decimal):
                if not counts:  # only now, so that a bad file is refused before any compiling
                    began += _load_kernels(solver)
                solving -= time.perf_counter()
                result = solver.solve(scenarios, **options)
                solving += time.perf_counter()
                counts.update(result.counts, rows=len(result))
                counts.update(
                    outside=int(result.outside_range.sum()), repaired=int(result.repaired.sum())
                )
                advance(len(result))
                yield result.to_arrow()

    write_tables(out, answers())
    seconds, rows = time.perf_counter() - began, counts["rows"]
    shares = ", ".join(f"{counts[s]:,} {s} ({counts[s] / rows:.1%})" for s in STATUSES if counts[s])
    return (
        f"{rows:,} rows: {shares}\n"
        f"{counts['repaired']:,} repaired; {counts['outside']:,} outside the trained load range\n"
        f"{1e6 * solving / rows:,.1f} µs a row, fallbacks included; "
        f"{1e6 * seconds / rows:,.1f} µs with reading and writing"
    )


def _load_kernels(solver: Solver) -> float:
    """Returns the seconds that it took, which are no part of the speed."""
    began, nominal = time.perf_counter(), solver.grid.loads.nominal[None] * solver.grid.base_mva
    for rows in (1, 16):
        solver.solve(nominal.repeat(rows, 0), fallback=False)
    return time.perf_counter() - began
