"""Compiles MATPOWER case data to a Grid."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from opf_ray.common.arrays import Complexes, Floats, Indices, Mask
from opf_ray.common.errors import InputError, some
from opf_ray.grid import Grid, model
from opf_ray.grid.checks import check, check_size, refuse
from opf_ray.grid.costs import CostBuilder
from opf_ray.grid.extensions import ControlRanges
from opf_ray.grid.operation import anywhere, energised, operated, power_factors
from opf_ray.grid.stores import with_converters, with_stores
from opf_ray.readers.balance import with_file_balance
from opf_ray.readers.matlab import FORMAT_1
from opf_ray.readers.reading import NO_COSTS, USUAL, Reading

COLUMNS = {
    "bus": "number kind pd qd gs bs area vm va base_kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin pc1 pc2 qc1min qc1max qc2min qc2max "
    "ramp_agc ramp_10 ramp_30",
    "branch": "source target r x b rate rate_b rate_c tap shift status angmin angmax",
    "dcline": "source target status pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt "
    "loss0 loss1",
    "storage": "bus ps qs energy energy_rating charge discharge charge_efficiency "
    "discharge_efficiency thermal qmin qmax r x p_loss q_loss status",
}
REQUIRED_WIDTH = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17, "storage": 17}
UNUSED_COLUMNS = {"area", "vm", "base_kv", "zone", "pg", "qg", "vg", "mbase", "rate_b", "rate_c"}
UNUSED_COLUMNS |= {"ps", "qs", "pf", "pt", "qf", "qt", "vf", "vt", "ramp_agc", "ramp_10", "ramp_30"}
SOLVED_BRANCH_WIDTH = 17
REFERENCE, ISOLATED = 3, 4
PIECEWISE, POLYNOMIAL = 1, 2
UNMODELLED = {
    "A": "user-defined constraints",
    "N": "user-defined costs",
    "user_constraints": "user-defined constraints",
    "userfcn": "callbacks",
    "if": "interface flow limits",
    "reserves": "reserve requirements",
    "softlims": "soft limits",
    "busdc": "DC grids",
    "dcbus": "DC grids",
    "bus3p": "three-phase buses",
}
KNOWN = {*COLUMNS, "version", "baseMVA", "gencost", "dclinecost", "areas"}
DESCRIPTIVE = re.compile(
    r"names?$|^gen(type|fuel)$|coord|geo|^(lat|lon)|source|descri|comment|_?ids?$"
)
# What MATPOWER adds to a case that it has solved.
RESULTS = {
    "f",
    "x",
    "mu",
    "om",
    "raw",
    "var",
    "lin",
    "nle",
    "nli",
    "nln",
    "qdc",
    "nlc",
    "cost",
    "order",
}
DC_LINES_MODELLED = (
    "DC lines are modelled; MATPOWER by default leaves them out, as --no-dc-lines does"
)


def read_mat(path: Path) -> dict[str, Any]:
    """The fields of the case in a `.mat` file."""
    from scipy.io import loadmat

    try:
        variables = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError("MAT version 7.3 is not read; save the case with -v7") from None
    except Exception as error:
        raise InputError(f"not a readable MAT file ({error})") from None
    cases = [v for v in (*variables.values(), variables) if isinstance(v, dict) and "bus" in v]
    if len(cases) != 1:
        raise InputError(f"expected one MATPOWER case, found {len(cases)}")
    case = {
        k: v
        for k, v in cases[0].items()
        if not k.startswith("__") and (np.size(v) or k == "branch")
    }
    # Format 1 has separate variables and no version.
    if str(case.get("version", "1" if cases[0] is variables else "2")).strip() in ("1", "1.0"):
        raise InputError(FORMAT_1)
    return case_of_dict(case)


def case_of_dict(given: dict[str, Any]) -> dict[str, Any]:
    """With its names as lists. RTS-GMLC's `gen_name` holds a name, a type and a fuel."""
    case = dict(given)
    if np.ndim(names := np.array(case.get("gen_name"), object)) == 2:
        case["gen_name"] = names[:, 0]
        case = ({"genfuel": names[:, 2]} if names.shape[1] == 3 else {}) | case
    for field in ("bus_name", "gen_name", "genfuel"):
        if np.ndim(np.array(case.get(field), object)) == 1:
            case[field] = [str(text) for text in case[field]]
    return case


@dataclass(frozen=True)
class Additions:
    """What another format holds beyond a MATPOWER case, by the rows of that case's tables."""

    end_shunts: Complexes  # [branches, 2], behind the tap
    is_current: Mask
    first_star: int  # buses from this row on have no number in the user's file
    end_share: Floats | None = None  # as that of `Branches`
    q_per_p: Floats | None = None
    emergency_band: Floats | None = None  # [buses, 2]
    dependent_load: Complexes | None = None  # [buses, 2]: the parts that follow vm and vm^2
    controls: ControlRanges = ControlRanges()  # noqa: RUF009
    keys: tuple[str, ...] | None = None
    titles: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def compile_case(
    case: dict[str, Any],
    name: str,
    flow_limit: model.FlowLimit,
    reading: Reading = USUAL,
    more: Additions | None = None,
) -> Grid:
    notes = [*_check_fields(case, reading), *(more.notes if more else ())]
    base = _base_mva(case)
    bus, gen, branch, dcline, storage = (_table(case, field) for field in COLUMNS)
    check_size(len(bus.number))
    numbers = _bus_numbers(bus)
    gen_bus = _find_buses(numbers, gen.bus, "gen")
    source, target = (_find_buses(numbers, at, "branch") for at in (branch.source, branch.target))
    terminals = np.stack(
        [_find_buses(numbers, at, "dcline") for at in (dcline.source, dcline.target)]
    )

    live = bus.kind != ISOLATED
    running = (gen.status > 0) & live[gen_bus]
    closed = (branch.status > 0) & live[source] & live[target]
    linked = (dcline.status > 0) & live[terminals].all(0)
    if linked.any() and not (reading.dc_lines and more):
        notes.append(DC_LINES_MODELLED if reading.dc_lines else "DC lines are left out")
    linked &= reading.dc_lines
    loaded = (bus.pd != 0) | (bus.qd != 0)
    if (loaded & ~live).any():
        notes.append(_left_out(numbers, bus, loaded & ~live, "isolated bus {}"))
    island = model.islands(len(numbers), source[closed], target[closed])
    sources = np.r_[gen_bus[running], terminals[:, linked].ravel()]
    supplied = np.isin(island, island[sources])
    if not reading.is_before_format_3:
        p_range = np.r_[np.c_[gen.pmin, gen.pmax][running], _terminal_ranges(_rows(dcline, linked))]
        supplied &= _has_purpose(bus, island, sources, *p_range.T)
    bus_labels = [f"bus {number}" for number in numbers]
    if (unreached := live & loaded & ~supplied).any() and more:
        notes.append(_left_out(numbers, bus, unreached, "bus {}, which no generator reaches,"))
    else:
        refuse(bus_labels, unreached, "load that no generator in service can reach")
    first_star = more.first_star if more else len(numbers)
    if (empty := (live & ~supplied & ~loaded)[:first_star]).any():
        notes.append(f"bus {some(numbers[:first_star][empty])}: no load and no supply, left out")
    live &= supplied
    closed &= live[source]
    running &= live[gen_bus]
    loaded &= live
    index = np.cumsum(live) - 1

    def units(chosen: Mask, lines: Mask) -> Units:
        at = np.r_[gen_bus[chosen], terminals[:, lines].ravel()]
        found = _units(case, gen, chosen, dcline, lines, index[at], np.radians(bus.va[at]), reading)
        if more and more.q_per_p is not None:
            q_per_p = np.r_[more.q_per_p[chosen], found.generators.q_per_p[chosen.sum() :]]
            found = found._replace(generators=replace(found.generators, q_per_p=q_per_p))
        return found

    def branches(chosen: Mask) -> tuple[model.Branches, tuple[str, ...]]:
        ends = source[chosen], target[chosen]
        far = (numbers[k] if k < first_star else "its star point" for k in ends[1])
        labels = zip(np.flatnonzero(chosen) + 1, numbers[ends[0]], far, strict=True)
        found = _branches(_rows(branch, chosen), index[ends[0]], index[ends[1]], base)
        if more:
            y_source, y_target = more.end_shunts[chosen].T.copy()
            found = replace(
                found, y_source=y_source, y_target=y_target, is_current=more.is_current[chosen]
            )
        if more and more.end_share is not None:
            found = replace(found, end_share=more.end_share[chosen])
        return found, tuple(f"branch {row} (bus {a} to {b})" for row, a, b in labels)

    buses = model.Buses(
        vm_min=np.maximum(bus.vmin[live], 0),
        vm_max=bus.vmax[live],
        shunt=(bus.gs + 1j * bus.bs)[live] / base,
        fixed_demand=np.zeros(live.sum(), complex),
        reference_angle=np.where(bus.kind == REFERENCE, np.radians(bus.va), np.nan)[live],
    )
    loads = model.Loads(
        bus=index[loaded],
        nominal=np.c_[bus.pd, bus.qd][loaded].ravel() / base,
        weight=np.ones(loaded.sum()),
        renewable=np.zeros(loaded.sum(), bool),
    )
    own, (own_branches, branch_names) = units(running, linked), branches(closed)
    titles = case.get("bus_name")
    bus_titles = zip(numbers, titles if isinstance(titles, list) else [], strict=False)
    names = model.Names(
        grid=name,
        buses=tuple(
            f"bus_{numbers[k]}" if k < first_star else f"aux_{k - first_star}"
            for k in np.flatnonzero(live)
        ),
        bus_index=np.arange(live.sum()),
        generators=own.names,
        generator_sign=own.sign,
        loads=tuple(f"load_{number}" for number in numbers[loaded]),
        branches=branch_names,
        notes=tuple(notes),
        areas=tuple(f"area_{area:g}" for area in bus.area[loaded]),
        bus_areas=tuple(
            f"bus_{numbers[k]}=area_{bus.area[k]:g}" for k in np.flatnonzero(live[:first_star])
        ),
        zones=tuple(f"zone_{zone:g}" for zone in bus.zone[loaded]),
        plants=tuple(_of_generators(case, "genfuel")),
        titles=(
            *(f"bus_{n}={title.strip()}" for n, title in bus_titles if title.strip()),
            *_of_generators(case, "gen_name"),
            *(more.titles if more else ()),
        ),
        keys=(more and more.keys) or _keys(numbers, source, target, gen_bus),
        kilovolts=tuple(np.nan_to_num(bus.base_kv[live]).tolist()),
    )

    # A spare with faulty data is no reason to refuse the grid.
    idle = ~running & live[gen_bus] & (gen.pmin <= gen.pmax) & (gen.qmin <= gen.qmax)
    for row in np.flatnonzero(idle):
        try:
            units(np.arange(len(idle)) == row, linked & False)
        except InputError:
            idle[row] = False
    sound = ((branch.r != 0) | (branch.x != 0)) & (branch.tap >= 0) & (branch.rate >= 0)
    spare = units(idle, linked & False)
    open_branches = branches(~closed & live[source] & live[target] & sound)
    spares = model.Spares(
        spare.generators, spare.costs, spare.controls, spare.names, spare.sign, *open_branches
    )
    bare = live & ~loaded & (np.arange(len(numbers)) < first_star)
    spare_loads = model.SpareLoads(
        tuple(f"load_{number}" for number in numbers[bare]),
        index[bare],
        np.zeros(bare.sum(), complex),
        np.ones(bare.sum()),
    )
    bands = model.Bands.of(buses.vm_min, buses.vm_max, buses.reference_angle)
    if more and more.emergency_band is not None:
        least, most = more.emergency_band[live].T.copy()
        bands = replace(bands, emergency_min=least, emergency_max=most)
    parts = buses, own_branches, own.generators, own.costs, loads, names, own.controls, bands
    grid = Grid(base, flow_limit, *parts, own.links, spares=spares, spare_loads=spare_loads)
    grid = replace(grid, declared_controls=more.controls if more else ControlRanges())
    grid = replace(grid, shunts=_shunts(grid), **_switching_costs(case))
    if more and more.dependent_load is not None:
        grid = replace(grid, dependence=_dependence(_rows(bus, live), more.dependent_load[live]))
    at = _find_buses(numbers, storage.bus, "storage")
    if (stored := (storage.status > 0) & live[at]).any():
        store_names = [f"storage_{row + 1}" for row in np.flatnonzero(stored)]
        grid = _with_storage(grid, _rows(storage, stored), store_names, index[at[stored]])
    grid = check(operated(grid))
    # MATPOWER's own cases keep voltages of long ago. One that it has solved also has its flows.
    is_solved = more is not None or _matrix(case, "branch").shape[1] >= SOLVED_BRANCH_WIDTH
    if not is_solved or stored.any():
        return grid
    ends = np.full(2 * linked.sum(), np.nan)
    generation = np.r_[gen.pg[running], ends, gen.qg[running], ends] / base
    with np.errstate(all="ignore"):
        return with_file_balance(grid, (bus.vm * np.exp(1j * np.radians(bus.va)))[live], generation)


def _switching_costs(case: dict[str, Any]) -> dict[str, Any]:
    """STARTUP and SHUTDOWN of each generator that has any."""
    if not np.size(case.get("gencost", [])):
        return {}
    table = _matrix(case, "gencost")[: len(_matrix(case, "gen"))]
    return {
        name: model.UnitFigures.of(
            {f"gen_{k + 1}": cost[k] for k in np.flatnonzero(np.nan_to_num(cost))}
        )
        for name, cost in (("start_costs", table[:, 1]), ("stop_costs", table[:, 2]))
    }


def _shunts(grid: Grid) -> model.Shunts:
    """All that lies at one bus is one shunt, with the number of that bus."""
    is_numbered = np.char.startswith(grid.names.buses, "bus")
    controlled = [
        name.replace("shunt", "bus").removesuffix("_q_mvar")
        for name in grid.declared_controls.columns
    ]
    buses = np.flatnonzero(
        ((grid.buses.shunt != 0) & is_numbered) | np.isin(grid.names.buses, controlled)
    )
    names = tuple(grid.names.buses[bus].replace("bus", "shunt") for bus in buses)
    return model.Shunts(names, buses, grid.buses.shunt[buses], np.ones(len(buses)))


def _with_storage(grid: Grid, own: SimpleNamespace, names: list[str], bus: Indices) -> Grid:
    """PowerModels' table, whose Q counts as consumption."""
    base, nodes, demand = (
        grid.base_mva,
        grid.n_bus + np.arange(len(bus)),
        grid.buses.fixed_demand.copy(),
    )
    np.add.at(demand, bus, (own.p_loss + 1j * own.q_loss) / base)
    grid = replace(grid, buses=replace(grid.buses, fixed_demand=demand))
    rating = np.where(own.thermal == 0, np.inf, own.thermal / base)
    return with_stores(
        with_converters(grid, names, bus, own.r + 1j * own.x, rating),
        *(
            names,
            nodes,
            -np.r_[own.charge, own.qmax] / base,
            np.r_[own.discharge, -own.qmin] / base,
        ),
        most_energy=own.energy_rating / base,
        initial_energy=own.energy / base,
        charge_efficiency=own.charge_efficiency,
        discharge_efficiency=own.discharge_efficiency,
    )


def _left_out(numbers: Indices, bus: SimpleNamespace, chosen: Mask, where: str) -> str:
    return (
        f"the load at {where.format(some(numbers[chosen]))} is left "
        f"out: {bus.pd[chosen].sum():.6g} MW"
    )


def _dependence(bus: SimpleNamespace, parts: Complexes) -> model.Dependence:
    total, parts = np.r_[bus.pd, bus.qd], np.r_[parts.real, parts.imag].T
    names = [f"bus {number:g}" for number in np.tile(bus.number, 2)]
    refuse(
        names,
        (total == 0) & parts.any(0),
        "the parts of its load cancel at 1 p.u., which is not modelled",
    )
    return model.Dependence.of(
        *np.divide(parts, total, out=np.zeros(parts.shape), where=total != 0)
    )


def _of_generators(case: dict[str, Any], field: str) -> list[str]:
    titles = case.get(field)
    if not isinstance(titles, list) or len(titles) != len(_matrix(case, "gen")):
        return []
    stripped = (str(title).strip() for title in titles)
    return [f"gen_{row}={title}" for row, title in enumerate(stripped, 1) if title]


def least_generation(case: dict[str, Any], reading: Reading, notes: list[str]) -> None:
    """Give a case from a format without costs the same cost for every MW."""
    if "gencost" not in case and reading.needs_costs:
        notes.append(NO_COSTS)
        case["gencost"] = np.tile([2, 0, 0, 2, 1, 0], (len(case["gen"]), 1))


def _terminal_ranges(lines: SimpleNamespace) -> Floats:
    """The least and the largest P of the from ends, and then of the to ends."""
    return np.r_[np.c_[-lines.pmax, -lines.pmin], np.tile([-np.inf, np.inf], (len(lines.pmin), 1))]


def _has_purpose(
    bus: SimpleNamespace, island: Indices, sources: Indices, p_min: Floats, p_max: Floats
) -> Mask:
    """Buses that are energised, or whose island has a demand for which it should be."""
    islands, every = island[None], np.ones((1, len(sources)), bool)
    demands = anywhere(islands, slice(None), ((bus.pd != 0) | (bus.qd != 0))[None])
    demands |= anywhere(islands, sources, (np.clip(0, p_min, p_max) != 0)[None])
    injects, draws = (bus.pd < 0)[None], demands | (bus.gs != 0)
    return (energised(islands, sources, every, (p_max > 0)[None], injects, draws) | demands)[0]


def _keys(numbers: Indices, source: Indices, target: Indices, gen_bus: Indices) -> tuple[str, ...]:
    """Parallel branches, and the generators of one bus, count from 1 in the file's order."""
    seen, keys = Counter[tuple[int, ...]](), []
    for kind, places in (("branch", np.c_[source, target]), ("gen", gen_bus[:, None])):
        for row, at in enumerate(numbers[places].tolist(), 1):
            seen[key := tuple(sorted(at))] += 1
            keys.append(f"{kind}_{row}={'_'.join(map(str, (*at, seen[key])))}")
    return tuple(keys)


class Units(NamedTuple):
    generators: model.Generators
    costs: model.Costs
    controls: model.Controls
    links: model.Links
    names: tuple[str, ...]
    sign: Floats


def _units(
    case: dict[str, Any],
    gen: SimpleNamespace,
    running: Mask,
    dcline: SimpleNamespace,
    linked: Mask,
    bus: Indices,
    angle: Floats,
    reading: Reading,
) -> Units:
    """The generators, then the from ends and the to ends of the DC lines."""
    base, count, lines = _base_mva(case), int(running.sum()), _rows(dcline, linked)
    names = tuple(f"gen_{row + 1}" for row in np.flatnonzero(running))
    own = _generators(_rows(gen, running), bus[:count], names, base, reading.ties_loads)
    (p_min, q_min), (p_max, q_max) = own.lower.reshape(2, -1), own.upper.reshape(2, -1)
    free, first = np.full(linked.sum(), np.inf), count + np.arange(linked.sum())
    generators = model.Generators(
        bus=bus,
        lower=np.r_[
            p_min, -lines.pmax / base, -free, q_min, lines.qminf / base, lines.qmint / base
        ],
        upper=np.r_[p_max, -lines.pmin / base, free, q_max, lines.qmaxf / base, lines.qmaxt / base],
        q_per_p=np.r_[own.q_per_p, np.full(2 * len(free), np.nan)],
    )
    rows = np.flatnonzero(linked)
    ends = (f"dcline_{row + 1}_{end}" for end in ("from", "to") for row in rows)
    return Units(
        generators,
        _costs(case, running, linked, base),
        model.Controls.usual(
            len(bus),
            angle=angle,
            ties_q=reading.ties_loads & (np.arange(len(bus)) < count),
            ramp=np.r_[_hourly_ramps(_rows(gen, running)) / base, free, free],
        ),
        model.Links(first, first + len(first), lines.loss1 - 1, -lines.loss0 / base),
        (*names, *ends),
        np.repeat([1.0, -1.0], [count, 2 * len(rows)]),
    )


def _hourly_ramps(gen: SimpleNamespace) -> Floats:
    """From the longest span for which the file gives one."""
    rates = [2 * gen.ramp_30, 6 * gen.ramp_10, 60 * gen.ramp_agc]
    return np.select([rate > 0 for rate in rates], rates, np.inf)


def _check_fields(case: dict[str, Any], reading: Reading) -> list[str]:
    for field in ("baseMVA", "bus", "gen", "branch"):
        if field not in case:
            raise InputError(f"not a MATPOWER case: mpc.{field} is missing")
    for field, meaning in UNMODELLED.items():
        if field in case:
            raise InputError(f"{meaning} (mpc.{field}) are not modelled")
    if not np.size(case.get("gencost", [])) and reading.needs_costs:
        raise InputError(
            "the case has no generator costs (mpc.gencost), so it has no optimum; give --costs"
        )
    unknown = sorted(set(case) - KNOWN)
    if tables := [f"mpc.{field}" for field in unknown if _could_matter(field, case[field])]:
        raise InputError(
            f"{some(tables)}: not modelled, and could change the optimum; delete it to do without"
        )
    unused = [f"mpc.{field}" for field in unknown if not DESCRIPTIVE.search(field)]
    return [f"not used: {some(unused)}"] if unused else []


def _could_matter(field: str, value: Any) -> bool:
    """Any table of numbers could, unless it is a result or is known to describe something else."""
    is_text = (
        isinstance(value, str | list) or getattr(value, "dtype", np.dtype(float)).kind in "OUS"
    )
    is_scalar = isinstance(value, int | float) and value is not True
    return not (is_text or is_scalar or field in RESULTS or DESCRIPTIVE.search(field))


def _matrix(case: dict[str, Any], field: str) -> Floats:
    try:
        matrix = np.array(case[field], dtype=float, ndmin=2)
    except (ValueError, TypeError):
        raise InputError(f"mpc.{field} is not numeric") from None
    if matrix.ndim != 2:
        raise InputError(f"mpc.{field} is not a matrix")
    return matrix


def _base_mva(case: dict[str, Any]) -> float:
    base = _matrix(case, "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError("mpc.baseMVA must be one positive number")
    return base.item()


def _table(case: dict[str, Any], field: str) -> SimpleNamespace:
    names = COLUMNS[field].split()
    is_absent = field in ("branch", "dcline", "storage") and not np.size(case.get(field, []))
    matrix = np.zeros((0, len(names))) if is_absent else _matrix(case, field)
    if matrix.shape[1] < REQUIRED_WIDTH[field]:
        raise InputError(
            f"mpc.{field} has {matrix.shape[1]} columns and needs {REQUIRED_WIDTH[field]}"
        )
    matrix = np.pad(matrix, ((0, 0), (0, max(0, len(names) - matrix.shape[1]))))
    columns = dict(zip(names, matrix.T, strict=False))
    for name, column in columns.items():
        if name not in UNUSED_COLUMNS and np.isnan(column).any():
            raise InputError(f"row {np.isnan(column).argmax() + 1} of mpc.{field}: {name} is NaN")
    return SimpleNamespace(**columns)


def _rows(table: SimpleNamespace, keep: Mask) -> SimpleNamespace:
    return SimpleNamespace(**{name: column[keep] for name, column in vars(table).items()})


def _bus_numbers(bus: SimpleNamespace) -> Indices:
    rows = [f"row {row + 1} of mpc.bus" for row in range(len(bus.number))]
    whole = (bus.number == np.round(bus.number)) & (bus.number >= 0) & (bus.number < 2**53)
    refuse(rows, ~whole, "the bus number is not a whole number")
    refuse(rows, ~np.isin(bus.kind, (1, 2, REFERENCE, ISOLATED)), "the bus type is not 1 to 4")
    refuse(rows, np.isinf(bus.va), "the angle is infinite")
    numbers, count = np.unique(bus.number.astype(np.intp), return_counts=True)
    if (count > 1).any():
        raise InputError(f"bus {some(numbers[count > 1])} is in mpc.bus more than once")
    return bus.number.astype(np.intp)


def _find_buses(numbers: Indices, wanted: Floats, field: str) -> Indices:
    position = {number: row for row, number in enumerate(numbers.tolist())}
    for row, number in enumerate(wanted, 1):
        if number not in position:
            raise InputError(f"row {row} of mpc.{field} names bus {number:g}, not in mpc.bus")
    return np.array([position[number] for number in wanted], np.intp)


def _branches(
    branch: SimpleNamespace, source: Indices, target: Indices, base: float
) -> model.Branches:
    impedance, charging = branch.r + 1j * branch.x, 0.5j * branch.b
    rate = np.where(branch.rate == 0, np.inf, branch.rate / base)
    free = (branch.angmin == 0) & (branch.angmax == 0)
    return model.Branches(
        source=source,
        target=target,
        z_source=impedance,
        z_target=impedance,
        y_source=charging,
        y_target=charging,
        tap=np.where(branch.tap == 0, 1.0, branch.tap),
        shift=np.radians(branch.shift),
        rate=rate,
        angle_min=np.where(free | (branch.angmin <= -360), -np.inf, np.radians(branch.angmin)),
        angle_max=np.where(free | (branch.angmax >= 360), np.inf, np.radians(branch.angmax)),
        end_share=np.ones((len(rate), 2)),
        rating=rate,
        emergency_rate=_emergency_rate(branch, base, rate),
        is_current=np.zeros(len(rate), bool),
        circuits=np.ones(len(rate)),
    )


def _emergency_rate(branch: SimpleNamespace, base: float, rate: Floats) -> Floats:
    """RATE_C is the emergency rating, and RATE_B the short-term one."""
    given = np.where(branch.rate_c > 0, branch.rate_c, np.nan_to_num(branch.rate_b))
    return np.where(given > 0, given / base, rate)


def _generators(
    gen: SimpleNamespace, bus: Indices, names: tuple[str, ...], base: float, ties_loads: bool
) -> model.Generators:
    with np.errstate(all="ignore"):
        for p in (gen.pmin, gen.pmax):
            along = (p - gen.pc1) / (gen.pc2 - gen.pc1)
            top = gen.qc1max + along * (gen.qc2max - gen.qc1max)
            bottom = gen.qc1min + along * (gen.qc2min - gen.qc1min)
            cuts = (gen.pc1 != gen.pc2) & ((top < gen.qmax) | (bottom > gen.qmin))
            refuse(names, cuts, "PQ capability curves are not modelled")
    lower, upper = np.r_[gen.pmin, gen.qmin], np.r_[gen.pmax, gen.qmax]
    q_per_p, unclear = power_factors(lower, upper, np.full(len(bus), ties_loads))
    refuse(names, unclear, "a dispatchable load needs finite limits, with Qmin or Qmax zero")
    return model.Generators(bus, lower / base, upper / base, q_per_p)


def _costs(case: dict[str, Any], running: Mask, linked: Mask, base: float) -> model.Costs:
    count, units = len(running), int(running.sum())
    builder = CostBuilder(size := units + 2 * int(linked.sum()), base)
    if np.size(case.get("gencost", [])):
        table = _matrix(case, "gencost")
        if len(table) not in (count, 2 * count) or table.shape[1] < 4:
            raise InputError(
                f"mpc.gencost has {len(table)} rows of {table.shape[1]} values; "
                f"{count} generators need {count} or {2 * count} rows of 4 or more"
            )
        for at, row in enumerate(np.flatnonzero(np.tile(running, len(table) // count))):
            name = f"gen_{row % count + 1} (row {row + 1} of mpc.gencost)"
            _add_cost(builder, at % units + size * (at // units), table[row], 1, name)
    if linked.any() and np.size(case.get("dclinecost", [])):
        table = _matrix(case, "dclinecost")
        if len(table) != len(linked) or table.shape[1] < 4:
            raise InputError("mpc.dclinecost needs a row of 4 or more values for each DC line")
        for at, row in enumerate(np.flatnonzero(linked)):
            _add_cost(builder, units + at, table[row], -1, f"row {row + 1} of mpc.dclinecost")
    return builder.build()


def _add_cost(builder: CostBuilder, entry: int, row: Floats, sign: int, name: str) -> None:
    """The curve is over `sign` times the generation."""
    kind, size, values = row[0], row[3], row[4:]
    needed = size * (2 if kind == PIECEWISE else 1)
    if kind not in (PIECEWISE, POLYNOMIAL):
        raise InputError(f"{name}: the cost model is {kind:g}, not 1 or 2")
    if not 0 <= needed <= np.isfinite(values).sum() or size != int(size):
        raise InputError(f"{name}: the row announces {needed:g} values and has fewer")
    values = values[: int(needed)]
    if kind == PIECEWISE:
        builder.add_piecewise(entry, sign * values[0::2][::sign], values[1::2][::sign], name)
    else:
        builder.add_polynomial(entry, values[::-1] * sign ** np.arange(len(values)), name)
