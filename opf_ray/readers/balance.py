"""How well our equations hold at the solved state that a grid's file gives."""

from dataclasses import replace

import numpy as np

from opf_ray.common.arrays import Complexes, Floats
from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.grid.model import FileBalance, islands

SHORTED = 2e3  # p.u.; the flow through such an admittance is lost in any file's digits
FINEST_DIGIT = 1e-5
USUAL_MISMATCH, MOST_MISMATCH_MVA = 0.01, 5.0  # a share of the load, which a solved case may leave


def with_file_balance(grid: Grid, voltage: Complexes, generation: Floats) -> Grid:
    """`voltage` is that of each bus, and `generation` is [pg, qg]. NaN is not known."""
    is_known = np.abs(np.nan_to_num(voltage)) > 0
    angles = np.angle(voltage[is_known])
    if not len(angles) or min(np.ptp(angles), np.ptp(np.abs(voltage[is_known]))) < 1e-9:
        return grid  # a flat start, or the angles of a DC power flow
    voltage = np.where(is_known, voltage, np.nan)
    branches, ends = grid.branches, grid.ends
    is_shorted = np.abs(ends.y_mutual[: len(branches.rate)]) > SHORTED
    group = islands(grid.n_bus, branches.source[is_shorted], branches.target[is_shorted])
    is_counted = np.tile(~is_shorted, 2)

    near, far = voltage[ends.near], voltage[ends.far]
    flows = near * (ends.y_self * near + ends.y_mutual * far).conj()
    at_buses = np.abs(voltage) ** 2 * grid.buses.shunt.conj()
    np.add.at(at_buses, ends.near[is_counted], flows[is_counted])
    demand = grid.demand(grid.nominal) + grid.fixed_demand
    lack = np.r_[at_buses.real, at_buses.imag] + demand * grid.dependence.factor(np.abs(voltage))
    np.subtract.at(lack, grid.generation_row, generation)
    p, q = (np.bincount(group, part) for part in lack.reshape(2, -1))
    if np.isnan(p).all() and np.isnan(q).all():
        return grid
    imbalance = np.hypot(np.nan_to_num(p), np.nan_to_num(q))

    admittance = np.bincount(group[ends.near], np.abs(ends.y_mutual) * is_counted, len(p))
    usual = min(USUAL_MISMATCH * grid.nominal_load, MOST_MISMATCH_MVA / grid.base_mva)
    explained = usual + _rounding(grid, voltage) * admittance
    is_poor = bool((imbalance > explained).any())
    worst = np.argmax(imbalance * (imbalance > explained) if is_poor else imbalance)
    bus = bus_names(grid)[int(np.argmax(group == worst))]
    found = FileBalance(float(imbalance[worst] * grid.base_mva), bus, is_poor)
    return replace(grid, file_balance=found)


def _rounding(grid: Grid, voltage: Complexes) -> float:
    """By how much the file's last digits may have moved two voltages apart, in p.u."""
    kilovolts = np.ones(grid.n_bus)
    kilovolts[grid.names.bus_index] = grid.names.kilovolts or 1
    magnitude = np.abs(voltage)
    in_kilovolts = _last_digit(magnitude * kilovolts) / max(np.median(kilovolts), 1)
    of_angle = np.radians(_last_digit(np.degrees(np.angle(voltage))))
    return float(max(_last_digit(magnitude), in_kilovolts, FINEST_DIGIT) + of_angle)


def _last_digit(values: Floats) -> float:
    values = values[np.isfinite(values)]
    for digit in 10.0 ** -np.arange(2, 6):
        if np.abs(values / digit - np.round(values / digit)).max() < 1e-4:
            return float(digit)
    return 0.0
