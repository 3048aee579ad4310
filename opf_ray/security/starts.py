"""Where a copy starts, and how its limits tighten where the screen is stricter than it."""

from dataclasses import replace

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.security.copies import Watched
from opf_ray.security.reserves import RESERVE
from opf_ray.security.screen import RowScreen, Screened

# Where the screen finds no power flow and the program does: p.u., and a share of a binding rating.
VOLTAGE_RISE, FLOW_FALL = 0.01, 0.03


def started(screen: RowScreen, loads: Floats, state: Floats, outages: list[int]) -> list[Watched]:
    """Each from its power flow, or for want of one from the intact state."""
    grid = screen.model.grid
    q = state[grid.in_state.qg] * screen.model.regulates
    intact = np.r_[state[grid.in_state.voltages], np.bincount(grid.generators.bus, q, grid.n_bus)]
    flows = screen.run(loads, state, np.inf, np.array(outages, np.intp), states=True).state
    return [
        Watched(outage, flow if np.isfinite(flow).all() else intact)
        for outage, flow in zip(outages, flows, strict=True)
    ]


def tightened(screen: RowScreen, copy: Watched, screened: Screened, times: float = 1.0) -> Watched:
    """By so many `times` the screen's excess."""
    assert copy.slack is not None
    grid, margin = screen.model.grid, dict(copy.margin)
    broken = screened.outage == copy.outage
    amounts = np.abs(screened.value - screened.bound)[broken]
    excess = dict(zip(screened.limit[broken].tolist(), amounts, strict=True))
    if not excess:
        is_reference = screen.controls.after(copy.outage).is_reference
        lowest = np.where(is_reference, np.inf, copy.state[: grid.n_bus]).argmin()
        excess = {len(grid.ends.rate) + int(lowest): VOLTAGE_RISE}
        bounds = screen.controls.after(copy.outage).bounds
        flows = (limit for limit in copy.multiplier if limit < len(grid.ends.rate))
        excess |= {limit: FLOW_FALL * bounds[limit] for limit in flows}
    for limit, amount in excess.items():
        slack = 0.0 if limit == RESERVE else max(copy.slack[limit], 0.0)
        margin[limit] = margin.get(limit, 0.0) + times * amount + slack
    return replace(copy, margin=margin)
