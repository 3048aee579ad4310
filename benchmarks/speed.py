"""Speed on case118 against pandapower's `runopp`, in one run on one core.

python benchmarks/speed.py RUN      # a solver for case118
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks
import torch

from opf_ray import Solver
from opf_ray.common.config import TrainConfig
from opf_ray.labeling.dc import DcSolver
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning import tensors
from opf_ray.learning.miner import Miner, worth_learning
from opf_ray.learning.network import Network
from opf_ray.learning.sampling import fresh_loads
from opf_ray.storage.model_file import find_model

from timing import seconds, use_one_core

BATCH, EXACT_ROWS = 8000, 5
BATCH_SECONDS = 3  # long enough to outlast a short disturbance


def one_by_one(solve: Callable[[np.ndarray], object], rows: np.ndarray, repeats: int = 3) -> float:
    return seconds(lambda: [solve(row) for row in rows], repeats) / len(rows)


def batched(run: str, rows: int, **options: bool) -> float:
    grid, model = find_model(run)
    loads = fresh_loads(grid, model.box, rows, np.random.default_rng(1)) * grid.base_mva
    solve = partial(Solver(grid, model, threads=1).solve, loads, **options)
    repeats = 1 + 2 * int(BATCH_SECONDS / seconds(solve, 1) / 2)
    return seconds(solve, repeats) / rows


def main(run: str) -> None:
    use_one_core()
    grid, model = find_model(run)
    net = pandapower.networks.case118()
    if grid.n_bus != len(net.bus):
        sys.exit("RUN must be a solver for case118")
    loads = fresh_loads(grid, model.box, 500, np.random.default_rng(1))
    solver, network = (
        Solver(grid, model, threads=1),
        Network(grid, model).requires_grad_(False).eval(),
    )
    ipopt = ExactLabeler(grid, "ipopt")
    starts, config = ipopt.label(loads[:128]).solved(), TrainConfig()
    nominal = net.load[["p_mw", "q_mvar"]].to_numpy()

    def runopp(row: np.ndarray) -> None:
        net.load[["p_mw", "q_mvar"]] = nominal * (row[0::2] / grid.loads.nominal[0::2])[:, None]
        pp.runopp(net)

    def mine() -> int:
        found = Miner(grid, config).ascend(model, starts, 0)
        return len(
            worth_learning(found, config.xi / grid.base_mva, model.box, starts.loads, 256).loads
        )

    few = loads[:EXACT_ROWS]
    times = {
        "runopp": one_by_one(runopp, few, 1),
        "pandapower labeler": one_by_one(ExactLabeler(grid, "pandapower").label, few[:, None]),
        "Ipopt labeler, warm": one_by_one(ipopt.label, loads[:30, None]),
        "builtin, batched": seconds(partial(ExactLabeler(grid).label, loads)) / len(loads),
        "builtin, single": one_by_one(ExactLabeler(grid).label, loads[:50, None]),
        "DC OPF, by Ipopt": one_by_one(DcSolver(grid).solve, loads[:30]),
        "one mined load": seconds(mine, 1) / mine(),
        "eager torch, batched": seconds(partial(network, tensors.columns(loads))) / len(loads),
        "eager torch, single": one_by_one(lambda x: network(tensors.columns(x)), loads[:50, None]),
        "solve, single": one_by_one(
            partial(solver.solve, fallback=False), loads[:, None] * grid.base_mva, 5
        ),
        "solve, batched": batched(run, BATCH, fallback=False),
        "solve, batched, with fallback": batched(run, BATCH),
        "solve, batched, no repair": batched(run, BATCH, fallback=False, repair=False),
    }
    for name, time in times.items():
        print(f"{name:<32}{1e6 * time:>12,.1f} µs{times['runopp'] / time:>12,.1f} x runopp")

    square = torch.randn(1024, 1024)
    peak = 2 * 1024**3 / min(seconds(lambda m=m: m @ m) for m in (square, square.numpy()))
    reached = 2 * len(model.parameters) / times["solve, batched"]
    print(f"network arithmetic over solve time: {reached / peak:.0%} of {peak / 1e9:.0f} GFLOP/s")


if __name__ == "__main__":
    main(*sys.argv[1:])
