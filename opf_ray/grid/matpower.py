"""Compiles MATPOWER case data to a Grid."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.common.errors import InputError, some
from opf_ray.grid import model
from opf_ray.grid.checks import check, check_size, refuse
from opf_ray.grid.costs import CostBuilder

COLUMNS = {
    "bus": "number kind pd qd gs bs area vm va base_kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin pc1 pc2 qc1min qc1max qc2min qc2max",
    "branch": "source target r x b rate rate_b rate_c tap shift status angmin angmax",
}
REQUIRED_WIDTH = {"bus": 13, "gen": 10, "branch": 11}
UNUSED_COLUMNS = {"area", "vm", "base_kv", "zone", "pg", "qg", "vg", "mbase", "rate_b", "rate_c"}
REFERENCE, ISOLATED = 3, 4
PIECEWISE, POLYNOMIAL = 1, 2
DCLINE_STATUS = 2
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
    "storage": "storage units",
    "bus3p": "three-phase buses",
}
KNOWN = {*COLUMNS, "version", "baseMVA", "gencost", "dcline", "dclinecost", "areas"}
DESCRIPTIVE = {"bus_name", "gen_name", "branch_name", "gentype", "genfuel"}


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
    return {k: v for k, v in cases[0].items() if not k.startswith("__") and np.size(v)}


def compile_case(
    case: dict[str, Any], name: str, flow_limit: model.FlowLimit, *, ties_loads: bool = True
) -> model.Grid:
    """With `ties_loads`, a generator that can only consume keeps its power factor."""
    notes = _check_fields(case)
    base = _base_mva(case)
    bus, gen, branch = (_table(case, field) for field in COLUMNS)
    check_size(len(bus.number))
    numbers = _bus_numbers(bus)
    gen_bus = _find_buses(numbers, gen.bus, "gen")
    source = _find_buses(numbers, branch.source, "branch")
    target = _find_buses(numbers, branch.target, "branch")

    live = bus.kind != ISOLATED
    running = (gen.status > 0) & live[gen_bus]
    closed = (branch.status > 0) & live[source] & live[target]
    loaded = (bus.pd != 0) | (bus.qd != 0)
    if (loaded & ~live).any():
        notes.append(f"the load at isolated bus {some(numbers[loaded & ~live])} is left out")
    island = model.islands(len(numbers), source[closed], target[closed])
    supplied = np.isin(island, island[gen_bus[running]])
    bus_labels = [f"bus {number}" for number in numbers]
    refuse(bus_labels, live & loaded & ~supplied, "load that no generator in service can reach")
    if (live & ~supplied).any():
        notes.append(f"bus {some(numbers[live & ~supplied])}: no load and no supply, left out")
    live &= supplied
    closed &= live[source]
    loaded &= live
    index = np.cumsum(live) - 1
    gen_names = tuple(f"gen_{row + 1}" for row in np.flatnonzero(running))

    buses = model.Buses(
        vm_min=np.maximum(bus.vmin[live], 0),
        vm_max=bus.vmax[live],
        shunt=(bus.gs + 1j * bus.bs)[live] / base,
        fixed_demand=np.zeros(live.sum(), complex),
        reference_angle=_reference_angles(bus, island, gen_bus[running])[live],
    )
    loads = model.Loads(
        bus=index[loaded],
        nominal=np.c_[bus.pd, bus.qd][loaded].ravel() / base,
        weight=np.ones(loaded.sum()),
        renewable=np.zeros(loaded.sum(), bool),
    )
    names = model.Names(
        grid=name,
        buses=tuple(f"bus_{number}" for number in numbers[live]),
        bus_index=np.arange(live.sum()),
        generators=gen_names,
        generator_sign=np.ones(running.sum()),
        loads=tuple(f"load_{number}" for number in numbers[loaded]),
        branches=tuple(
            f"branch {row + 1} (bus {numbers[source[row]]} to {numbers[target[row]]})"
            for row in np.flatnonzero(closed)
        ),
        notes=tuple(notes),
    )
    branches = _branches(_rows(branch, closed), index[source[closed]], index[target[closed]], base)
    generators = _generators(_rows(gen, running), index[gen_bus[running]], gen_names, base, ties_loads)
    costs = _costs(case, running, base)
    return check(model.Grid(base, flow_limit, buses, branches, generators, costs, loads, names))


def _check_fields(case: dict[str, Any]) -> list[str]:
    for field in ("baseMVA", *COLUMNS):
        if field not in case:
            raise InputError(f"not a MATPOWER case: mpc.{field} is missing")
    for field, meaning in UNMODELLED.items():
        if field in case:
            raise InputError(f"{meaning} (mpc.{field}) are not modelled")
    if "dcline" in case and _matrix(case, "dcline")[:, DCLINE_STATUS : DCLINE_STATUS + 1].any():
        raise InputError("DC lines (mpc.dcline) are not modelled")
    if not np.size(case.get("gencost", [])):
        raise InputError("the case has no generator costs (mpc.gencost), so it has no optimum")
    unknown = sorted(set(case) - KNOWN - DESCRIPTIVE)
    return [f"not used: {some(f'mpc.{field}' for field in unknown)}"] if unknown else []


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
    matrix, names = _matrix(case, field), COLUMNS[field].split()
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


def _reference_angles(bus: SimpleNamespace, island: Indices, gen_bus: Indices) -> Floats:
    """An island with no reference bus takes the bus of its first generator."""
    reference = bus.kind == REFERENCE
    for candidate in gen_bus[np.unique(island[gen_bus], return_index=True)[1]]:
        reference[candidate] |= not reference[island == island[candidate]].any()
    return np.where(reference, np.radians(bus.va), np.nan)


def _branches(
    branch: SimpleNamespace, source: Indices, target: Indices, base: float
) -> model.Branches:
    impedance, charging = branch.r + 1j * branch.x, 0.5j * branch.b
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
        rate=np.where(branch.rate == 0, np.inf, branch.rate / base),
        angle_min=np.where(free | (branch.angmin <= -360), -np.inf, np.radians(branch.angmin)),
        angle_max=np.where(free | (branch.angmax >= 360), np.inf, np.radians(branch.angmax)),
    )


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
        # MATPOWER's dispatchable load keeps the power factor of its limits.
        tied = ties_loads & (gen.pmin < 0) & (gen.pmax == 0) & ((gen.qmin != 0) | (gen.qmax != 0))
        q_per_p = np.where(tied, (gen.qmin + gen.qmax) / gen.pmin, np.nan)
    unclear = tied & (((gen.qmin != 0) & (gen.qmax != 0)) | ~np.isfinite(q_per_p))
    refuse(names, unclear, "a dispatchable load needs finite limits, with Qmin or Qmax zero")
    lower, upper = np.r_[gen.pmin, gen.qmin] / base, np.r_[gen.pmax, gen.qmax] / base
    return model.Generators(bus, lower, upper, q_per_p)


def _costs(case: dict[str, Any], running: Mask, base: float) -> model.Costs:
    table, count = _matrix(case, "gencost"), len(running)
    if len(table) not in (count, 2 * count) or table.shape[1] < 4:
        raise InputError(
            f"mpc.gencost has {len(table)} rows of {table.shape[1]} values; "
            f"{count} generators need {count} or {2 * count} rows of 4 or more"
        )
    builder = CostBuilder(int(running.sum()), base)
    for entry, row in enumerate(np.flatnonzero(np.tile(running, len(table) // count))):
        kind, size, values = table[row, 0], table[row, 3], table[row, 4:]
        name = f"gen_{row % count + 1} (row {row + 1} of mpc.gencost)"
        needed = size * (2 if kind == PIECEWISE else 1)
        if kind not in (PIECEWISE, POLYNOMIAL):
            raise InputError(f"{name}: the cost model is {kind:g}, not 1 or 2")
        if not 0 <= needed <= np.isfinite(values).sum() or size != int(size):
            raise InputError(f"{name}: the row announces {needed:g} values and has fewer")
        values = values[: int(needed)]
        if kind == PIECEWISE:
            builder.add_piecewise(entry, values[0::2], values[1::2], name)
        else:
            builder.add_polynomial(entry, values[::-1], name)
    return builder.build()
