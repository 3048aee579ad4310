"""The exact solver of this checkout against another's, on the rows of `exact.py` and `outages.py`.

python benchmarks/exact_releases.py OTHER_CHECKOUT [GRID ...]

Ipopt's time drifts otherwise than ours, so ratios to it from two runs cannot show a slowdown of a
third. Here two processes take short turns on one core.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from opf_ray import Solver, load_grid
from opf_ray.labeling.labeler import ExactLabeler

from timing import use_one_core

TURNS, MOST_BUSES_FOR_OUTAGES = 7, 1500


def serve(name: str, folder: str) -> None:
    """Times the work that each line of input names."""
    use_one_core()
    solver = Solver.exact(name, threads=1)
    labeler = ExactLabeler(solver.grid)
    works: dict[str, Callable[[], object]] = {
        path.stem: partial(labeler.label, np.load(path)) for path in Path(folder).iterdir()
    }
    works["outages"] = partial(solver.solve, {"load_scale": 1.0}, outages="branches")
    for line in sys.stdin:
        began = time.perf_counter()
        works[line.strip()]()
        print(time.perf_counter() - began, flush=True)


def ask(server: "subprocess.Popen[str]", work: str) -> float:
    assert server.stdin
    assert server.stdout
    print(work, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def compare(other: str, names: list[str]) -> None:
    from exact import GRIDS, draw

    for name in names or GRIDS:
        grid = load_grid(name)
        sets = draw(grid, ExactLabeler(grid))
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            for kind, loads in sets.items():
                np.save(Path(folder, kind), loads)
            servers = [
                stack.enter_context(
                    subprocess.Popen(
                        [sys.executable, __file__, "--serve", name, folder],
                        env=os.environ | {"PYTHONPATH": checkout},
                        stdin=subprocess.PIPE,
                        stdout=subprocess.PIPE,
                        text=True,
                    )
                )
                for checkout in (str(Path(__file__).parents[1]), other)
            ]
            for work in [*sets, *["outages"] * (grid.n_bus <= MOST_BUSES_FOR_OUTAGES)]:
                ours, theirs = np.transpose(
                    [[ask(server, work) for server in servers] for _ in range(1 + TURNS)][1:]
                )
                least, median, most = np.quantile(ours / theirs, [0, 0.5, 1])
                print(
                    f"{name}, {work}: {median:.2f} of the other's {np.median(theirs):.3f} s "
                    f"({least:.2f} to {most:.2f})",
                    flush=True,
                )


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1] == "--serve" else compare(sys.argv[1], sys.argv[2:])
