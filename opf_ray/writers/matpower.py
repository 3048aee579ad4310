"""Writes a solved scenario as a MATPOWER case."""

import re
from dataclasses import replace

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid import Grid
from opf_ray.grid.changes import RowValues
from opf_ray.grid.checks import bus_names, refuse
from opf_ray.grid.edited import with_parameters
from opf_ray.grid.marginal_costs import marginal_costs
from opf_ray.grid.operation import power_factors
from opf_ray.grid.relief import demand_buses
from opf_ray.grid.spares import with_all_spares
from opf_ray.writers.solved_row import SolvedRow

NOT_QUITE_ZERO = 1e-9  # MW; a largest P of 0 would tie a consumer's Q to its P


def case_text(name: str, row: SolvedRow) -> str:
    """A MATPOWER grid keeps its numbers. Of a pandapower net, comments name the elements."""
    own, values = with_parameters(row.grid, row.parameters), RowValues(row.grid, row.inputs[None])
    running, live = values.running[0], row.part("energised") > 0
    # What is out of service keeps its limits and its costs.
    usual, is_off = row.grid.generators, np.tile(~running, 2)
    lower, upper = (
        np.where(is_off, *pair)
        for pair in ((usual.lower, own.generators.lower), (usual.upper, own.generators.upper))
    )
    own = replace(own, generators=replace(own.generators, lower=lower, upper=upper))
    grid = replace(with_all_spares(own), buses=own.buses)
    closed = np.pad(
        row.part("admittance_scale") > 0, (0, len(grid.branches.rate) - len(own.branches.rate))
    )
    running = np.pad(running & live[own.generators.bus], (0, grid.n_gen - own.n_gen))
    generation = np.pad(row.generation, (0, grid.n_gen - own.n_gen))
    numbers = _bus_numbers(grid)
    branches, shunt = _branches(grid, numbers, closed)
    units = np.setdiff1d(np.arange(grid.n_gen), np.r_[row.grid.links.source, row.grid.links.target])
    names = [grid.names.generators[k] for k in units]
    costs = _costs(grid)
    tables = {
        "bus": _lines(_buses(grid, row, numbers, shunt, running), bus_names(grid)),
        "gen": _in_order(_generators(grid, row, numbers, generation, running)[units], names),
        "branch": _in_order(branches, [name or "other" for name in grid.branch_ids]),
        "gencost": _in_order(costs[units], names, [2]),
    }
    if (costs[grid.n_gen + units, 4:] != 0).any():
        tables["gencost"] += _in_order(costs[grid.n_gen + units], names, [2])
    if len(row.grid.links.source):
        tables |= _dc_lines(row, own, numbers, generation)
    limit = (
        "currents at 1 p.u.; solve it with --flow-limit current"
        if grid.ends.is_current.any()
        else "apparent powers"
    )
    head = [
        f"function mpc = {re.sub(r'^(?![A-Za-z])', 'case_', re.sub(r'[^A-Za-z0-9]', '_', name))}",
        "% A scenario solved by opf-ray, less the load that was shed.",
        f"% Ratings are {limit}.",
        "mpc.version = '2';",
        f"mpc.baseMVA = {grid.base_mva!r};",
    ]
    body = (line for key, lines in tables.items() for line in (f"mpc.{key} = [", *lines, "];"))
    return "\n".join([*head, *body, ""])


def _lines(table: Floats, names: list[str]) -> list[str]:
    cells = ("\t".join(f"{value + 0:.15g}".replace("inf", "Inf") for value in own) for own in table)
    return [f"\t{text};\t% {name}" for text, name in zip(cells, names, strict=True)]


def _in_order(table: Floats, names: list[str], filler: list[float] | None = None) -> list[str]:
    """Row k is `gen_k` or `branch_k`. One that the grid left out is a copy, out of service."""
    rows = [int(m[1]) if (m := re.fullmatch(r"(?:gen|branch)_([1-9]\d*)", n)) else 0 for n in names]
    if not all(rows):
        return _lines(table, names)
    absent = table[0].copy()
    if filler is None:
        absent[7 if names[0].startswith("gen") else 10] = 0
    whole, labels = np.tile(absent, (max(rows), 1)), ["left out"] * max(rows)
    for at, own, name in zip(rows, table, names, strict=True):
        whole[at - 1], labels[at - 1] = own, name
    return _lines(whole, labels)


def _bus_numbers(grid: Grid) -> Indices:
    """MATPOWER counts from 1, so a net with a bus 0 has all its numbers raised by one."""
    kinds, numbers = zip(*(name.split("_") for name in bus_names(grid)), strict=True)
    number, is_own = np.array(numbers, np.intp), np.array(kinds) == "bus"
    number[is_own] += "bus_0" in grid.names.buses
    number[~is_own] += number[is_own].max() + 1
    return number


def _buses(
    grid: Grid, row: SolvedRow, numbers: Indices, shunt: np.ndarray, running: Mask
) -> Floats:
    n, base, buses = grid.n_bus, grid.base_mva, grid.buses
    demand = np.zeros(n, complex)
    np.add.at(demand, demand_buses(row.grid), row.served * base)
    demand = demand.real * row.voltage_factor.real + 1j * demand.imag * row.voltage_factor.imag
    kind = np.where(np.isin(np.arange(n), grid.generators.bus[running]), 2, 1)
    kind = np.where(row.state[:n] == 0, 4, np.where(np.isnan(buses.reference_angle), kind, 3))
    kilovolts, groups = np.zeros(n), np.ones((2, n))
    kilovolts[grid.names.bus_index] = grid.names.kilovolts or 0
    for group, names in zip(groups, (grid.names.areas, grid.names.zones), strict=True):
        for bus, name in zip(grid.loads.bus, names, strict=False):
            group[bus] = int(own) if (own := name.partition("_")[2]).isdecimal() else group[bus]
    shunt, angle = (buses.shunt + shunt) * base, np.degrees(row.state[row.grid.in_state.va])
    parts = demand.real, demand.imag, shunt.real, shunt.imag, groups[0], row.state[:n], angle
    return np.c_[numbers, kind, *parts, kilovolts, groups[1], buses.vm_max, buses.vm_min]


def _generators(
    grid: Grid, row: SolvedRow, numbers: Indices, generation: np.ndarray, running: Mask
) -> Floats:
    own, base = grid.generators, grid.base_mva
    (p_min, q_min), (p_max, q_max) = (
        own.lower.reshape(2, -1) * base,
        own.upper.reshape(2, -1) * base,
    )
    ratio, unclear = power_factors(own.lower, own.upper, np.ones(grid.n_gen, bool))
    p_max = np.where((unclear | ~np.isnan(ratio)) & ~grid.controls.ties_q, NOT_QUITE_ZERO, p_max)
    vm, power = np.where(row.state[own.bus] > 0, row.state[own.bus], 1.0), generation * base
    is_tied = ~np.isnan(own.q_per_p) & ~grid.controls.ties_q  # MATPOWER has no such generator
    q_min, q_max = np.where(is_tied, power.imag, [q_min, q_max])
    parts = (
        power.real,
        power.imag,
        q_max,
        q_min,
        vm,
        np.full(grid.n_gen, base),
        running,
        p_max,
        p_min,
    )
    return np.pad(np.c_[numbers[own.bus], *parts], ((0, 0), (0, 11)))


def _branches(grid: Grid, numbers: Indices, closed: Mask) -> tuple[Floats, np.ndarray]:
    """And bus shunts for what a MATPOWER branch cannot hold: iron losses, uneven charging."""
    own = grid.branches
    uneven = closed & ~np.isclose(own.z_source, own.z_target, 1e-9, 0)
    refuse(
        grid.names.branches,
        uneven,
        "its impedance differs by direction, which MATPOWER cannot hold",
    )
    charging, shunt = (own.y_source + own.y_target).imag, np.zeros(grid.n_bus, complex)
    np.add.at(shunt, own.source, closed * (own.y_source - 0.5j * charging) / own.tap**2)
    np.add.at(shunt, own.target, closed * (own.y_target - 0.5j * charging))
    shunt[np.abs(shunt) < 1e-12] = 0
    rate = np.nan_to_num(own.rate * own.end_share.min(1), posinf=0) * grid.base_mva
    angles = np.degrees([own.angle_min, own.angle_max]).clip(-360, 360)
    emergency = np.nan_to_num(own.emergency_rate * own.end_share.min(1), posinf=0) * grid.base_mva
    ends = numbers[own.source], numbers[own.target]
    tap = np.where((own.tap == 1) & (own.shift == 0), 0, own.tap)
    series = own.z_source.real, own.z_source.imag, charging
    table = np.c_[
        *ends, *series, rate, emergency, emergency, tap, np.degrees(own.shift), closed, *angles
    ]
    return table, shunt


def _costs(grid: Grid, sign: float = 1.0) -> Floats:
    """A row for each entry of [pg, qg], over `sign` times its generation."""
    costs, hinges, base, rows = marginal_costs(grid), grid.hinges, grid.base_mva * sign, []
    for entry, polynomial in enumerate(costs.polynomial):
        is_hinged, own = hinges.generator == entry, costs.entry == entry
        if not (bends := np.r_[costs.power[own], hinges.power[is_hinged]]).size:
            terms = (polynomial / base ** np.arange(len(polynomial)))[::-1]
            rows.append([2, 0, 0, len(terms), *terms])
            continue
        limits = grid.generators.lower[entry], grid.generators.upper[entry]
        first, last = np.nan_to_num(limits, posinf=0, neginf=0)
        power = np.r_[min(first, bends[0] - 0.01), bends, max(last, bends[-1] + 0.01)]
        move = power[:, None] - hinges.power[is_hinged]
        cost = np.polynomial.polynomial.polyval(power, polynomial)
        cost += (power[:, None] - costs.power[own]).clip(0) @ costs.rise[own]
        cost += np.maximum(move * hinges.above[is_hinged], -move * hinges.below[is_hinged]).sum(1)
        rows.append([1, 0, 0, len(power), *np.c_[power * base, cost][:: int(sign)].ravel()])
    width = max(map(len, rows))
    return np.array([np.pad(np.array(own, float), (0, width - len(own))) for own in rows])


def _dc_lines(
    row: SolvedRow, own: Grid, numbers: Indices, generation: np.ndarray
) -> dict[str, list[str]]:
    links, base, count = row.grid.links, own.base_mva, own.n_gen
    a, b, bus = links.source, links.target, own.generators.bus
    lower, upper, power = (
        own.generators.lower * base,
        own.generators.upper * base,
        generation * base,
    )
    flows = -power[a].real, power[b].real, power[a].imag, power[b].imag
    limits = (
        -upper[a],
        -lower[a],
        lower[count + a],
        upper[count + a],
        lower[count + b],
        upper[count + b],
    )
    ends = numbers[bus[a]], numbers[bus[b]], np.isin(a, own.links.source)
    table = np.c_[
        *ends,
        *flows,
        row.state[bus[a]],
        row.state[bus[b]],
        *limits,
        -links.offset * base,
        1 + links.ratio,
    ]
    names = [own.names.generators[k].rsplit("_", 1)[0] for k in a]
    return {"dcline": _lines(table, names), "dclinecost": _lines(_costs(own, -1.0)[a], names)}
