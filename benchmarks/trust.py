"""The builtin solver's verdicts and costs against Ipopt's, from light loads to unsolvable ones.

python benchmarks/trust.py [GRID ...]
"""

import sys

import numpy as np
import pandapower.networks

from opf_ray import Grid, load_grid
from opf_ray.grid.equations import excess
from opf_ray.labeling.labeler import ExactLabeler

PGLIB = ("24_ieee_rts", "39_epri", "73_ieee_rts", "118_ieee", "200_activ")
GRIDS = ("case14", "case30", "case39", "case57", "case118", "feeder")
ROWS = 300


def feeder() -> Grid:
    net = pandapower.networks.create_cigre_network_mv("pv_wind")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.sgen["controllable"], net.sgen["max_p_mw"], net.sgen["min_p_mw"] = True, net.sgen.p_mw, 0.0
    net.sgen["max_q_mvar"], net.sgen["min_q_mvar"] = net.sgen.p_mw / 3, -net.sgen.p_mw / 3
    return load_grid(net)


def compare(name: str) -> None:
    grid, random = feeder() if name == "feeder" else load_grid(name), np.random.default_rng(1220)
    builtin, scales = ExactLabeler(grid), np.arange(0.5, 6, 0.05)
    edge = scales[builtin.label(grid.nominal * scales[:, None]).is_solved].max()
    noise = random.uniform(0.9, 1.1, (ROWS, grid.n_input // 2)).repeat(2, 1)
    loads = grid.nominal * random.uniform(0.3, 1.2 * edge, (ROWS, 1)) * noise
    ours, theirs = builtin.label(loads), ExactLabeler(grid, "ipopt").label(loads)
    solved, costlier = ours.solved(), (ours.cost - theirs.cost) / np.abs(theirs.cost)
    print(
        f"{name}, 30 to {120 * edge:.0f}%: Ipopt solves {theirs.is_solved.sum()}, builtin "
        f"{len(solved)} ({ours.to_ipopt.sum()} to Ipopt); given up "
        f"{(theirs.is_solved & ~ours.is_solved).sum()}; false optimal "
        f"{(excess(grid, solved.loads, solved.state).max(1) > 1e-6).sum()}; costlier than 1e-6 "
        f"{(costlier > 1e-6).sum()}, at most {np.nanmax(costlier):.0e}; "
        f"cheaper {(costlier < -1e-6).sum()}, at most {-np.nanmin(costlier):.0e}",
        flush=True,
    )


if __name__ == "__main__":
    for each in sys.argv[1:] or (*GRIDS, *(f"pglib_opf_case{n}" for n in PGLIB)):
        compare(each)
