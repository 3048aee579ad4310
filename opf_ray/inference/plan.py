"""A grid and a model, laid out as the arrays that the kernels read."""

from typing import Any

import numpy as np
from numba import njit, types
from numba.experimental import structref
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from opf_ray.common.arrays import Floats
from opf_ray.grid import Grid, equations
from opf_ray.inference import power_flow
from opf_ray.inference.lanes import buffer
from opf_ray.inference.model import Layout, Model

TILE = 4  # outputs that the dense kernel computes at once
MAX_SENSITIVITIES = 200_000_000  # a larger grid goes without repairs
MAX_WATCHED, MAX_HELD = 2000, 400  # limits that a repair step watches, and holds at once
RANGE_SLACK = 1e-9

PLAN_FIELDS = """
    base_mva limits_current completes repairs low high centre gain layers weights biases
    output_mean output_scale output_error predicted base lower upper share bounded spread
    tied q_per_p fixed_demand demand_row demand_weight generation_row y_start y_bus y_real
    y_imag near far end_admittance rate angled_source angled_target angle_min angle_max
    polynomial line_owner line_slope line_intercept equations unknown l_start l_index l_value
    u_start u_index u_value u_scale sensitivity
""".split()
WORK_FIELDS = """
    activations loads outside demand state real imag lack step excess flow_p flow_q summary
    normals room normal free least most basis triangle multipliers move scale dual
""".split()


# A struct reaches a kernel as one pointer; fifty separate arrays would cost more than the solve.
@structref.register
class PlanType(types.StructRef):
    pass


@structref.register
class WorkType(types.StructRef):
    pass


class Plan(structref.StructRefProxy):
    """Read-only, and shared by all threads."""


class Work(structref.StructRefProxy):
    """The buffers of one thread."""


structref.define_proxy(Plan, PlanType, PLAN_FIELDS)
structref.define_proxy(Work, WorkType, WORK_FIELDS)


@njit(cache=True)
def _new_plan(fields: Any) -> Plan:
    return Plan(*fields)


@njit(cache=True)
def _new_work(fields: Any) -> Work:
    return Work(*fields)


def make_plan(grid: Grid, model: Model) -> Plan:
    layout, box, ends, branches = model.layout, model.box, grid.ends, grid.branches
    admittance, rated, angled = equations.bus_admittance(grid), grid.rated, grid.angled
    y_self, y_mutual = ends.y_self[rated], ends.y_mutual[rated]
    error = model.output_error + 0.1 * np.median(np.r_[model.output_error, 0]) + 1e-9
    fields = {
        "base_mva": float(grid.base_mva),
        "limits_current": grid.flow_limit == "current",
        "completes": layout.head == "completion",
        "repairs": _repairs(grid, layout),
        "low": box.low - RANGE_SLACK,
        "high": box.high + RANGE_SLACK,
        "centre": box.centre,
        "gain": box.gain,
        "output_mean": model.output_mean,
        "output_scale": model.output_scale,
        "output_error": error,
        "predicted": layout.predicted,
        "base": layout.base,
        "share": layout.share,
        "q_per_p": grid.generators.q_per_p[grid.tied],
        "y_start": admittance.indptr,
        "y_bus": admittance.indices,
        "y_real": admittance.data.real,
        "y_imag": admittance.data.imag,
        "near": ends.near[rated],
        "far": ends.far[rated],
        "end_admittance": np.c_[y_self.real, y_self.imag, y_mutual.real, y_mutual.imag],
        "rate": ends.rate[rated],
        "angled_source": grid.n_bus + branches.source[angled],
        "angled_target": grid.n_bus + branches.target[angled],
        "angle_min": branches.angle_min[angled],
        "angle_max": branches.angle_max[angled],
        **vars(grid.costs),
        **_layers(grid, model),
        **_power_flow(grid, layout),
    }
    fields["spread"] = _spread(grid, layout, fields["sensitivity"], error)
    values = (fields[name] if name in fields else getattr(grid, name) for name in PLAN_FIELDS)
    return _new_plan(tuple(map(_uniform, values)))


def make_work(grid: Grid, model: Model, width: int) -> Work:
    n, outputs = grid.n_bus, len(model.output_mean)
    sizes = {
        "loads": grid.n_input,
        "outside": 1,
        "demand": 2 * n,
        "state": grid.n_state,
        "real": n,
        "imag": n,
        "lack": 2 * n,
        "step": len(model.layout.unknown),
        "excess": grid.n_limit,
        "flow_p": len(grid.rated),
        "flow_q": len(grid.rated),
        "summary": 3,
    }
    fields = {name: buffer(size, "f8", width) for name, size in sizes.items()}
    activations = sum(map(_tiled, (*model.widths, len(model.features), outputs))) + grid.n_input
    held = min(outputs, MAX_HELD) + 1
    fields |= {
        "activations": buffer(activations, "f4", width),
        "normals": np.zeros((min(grid.n_limit, MAX_WATCHED), outputs)),
        "room": np.zeros(min(grid.n_limit, MAX_WATCHED)),
        "free": np.zeros(outputs, np.uint32),
        "basis": np.zeros((held, outputs)),
        "triangle": np.zeros((held, held)),
        "multipliers": np.zeros(held),
        "dual": np.zeros(held),
        **{name: np.zeros(outputs) for name in ("move", "scale", "normal", "least", "most")},
    }
    return _new_work(tuple(fields[name] for name in WORK_FIELDS))


def _uniform(value: Any) -> Any:
    """The same types for every grid, so that one compilation serves all."""
    if not isinstance(value, np.ndarray):
        return value
    return np.array(value, np.uint32 if value.dtype.kind in "iu" else value.dtype, order="C")


def _tiled(size: int) -> int:
    return size + -size % TILE


def _spread(grid: Grid, layout: Layout, sensitivity: Any, error: Floats) -> Floats:
    """How far the network's typical error moves each limit; 0 where dRe holds the limit."""
    if not sensitivity.size:
        return np.zeros(grid.n_limit)
    state, p, q = np.split(sensitivity * error, [grid.n_state, grid.n_state + len(grid.rated)])
    va, branches = state[grid.n_bus :], grid.branches
    angle = va[branches.source[grid.angled]] - va[branches.target[grid.angled]]
    state[layout.predicted] = 0
    return np.linalg.norm(np.vstack([state[grid.bounded], np.hypot(p, q), angle]), axis=1)


def _repairs(grid: Grid, layout: Layout) -> bool:
    size = (grid.n_state + 2 * len(grid.rated)) * len(layout.predicted)
    return layout.head == "completion" and 0 < size <= MAX_SENSITIVITIES


def _layers(grid: Grid, model: Model) -> dict[str, np.ndarray]:
    """Activations lie as [hidden layers, features, inputs, outputs]: a layer reads one stretch.

    A row of the table holds where a layer reads and how much, where it writes and how much, and
    whether hard-swish follows.
    """
    starts = np.cumsum([0, *map(_tiled, model.widths)])
    inputs, depth = starts[-1] + _tiled(len(model.features)), len(model.widths)
    table, weights, biases = [], [], []

    def add(weight: Floats, bias: Floats, read: int, write: int, *, hidden: bool) -> None:
        weights.append(np.pad(weight, ((0, -len(bias) % TILE), (0, 0))))
        biases.append(np.pad(bias, (0, -len(bias) % TILE)))
        table.append((read, weight.shape[1], write, len(biases[-1]), hidden))

    if len(model.features):
        add(model.features, np.zeros(len(model.features)), inputs, starts[-1], hidden=False)
    for index, (weight, bias) in enumerate(model.layers()):
        if index:
            size = model.widths[index - 1]
            weight = np.insert(weight, [size] * (-size % TILE), 0, axis=1)
        write = starts[index] if index < depth else inputs + grid.n_input
        add(weight, bias, starts[index - 1], write, hidden=index < depth)
    return {
        "layers": np.array(table),
        "weights": np.concatenate([weight.ravel() for weight in weights], dtype="f4"),
        "biases": np.concatenate(biases, dtype="f4"),
    }


def _power_flow(grid: Grid, layout: Layout) -> dict[str, np.ndarray]:
    sensitivity: Floats = np.zeros((0, 0))
    rows = unknown = np.zeros(0, int)
    lower = upper = sparse.csr_array((0, 0))
    if layout.head == "completion":
        factors = power_flow.fixed_jacobian(grid, layout)[1]
        rows, unknown = (
            layout.equations[np.argsort(factors.perm_r)],
            layout.unknown[np.argsort(factors.perm_c)],
        )
        lower, upper = factors.L, factors.U
        if _repairs(grid, layout):
            sensitivity = _sensitivity(grid, layout, factors)
    fields = {"equations": rows, "unknown": unknown, "u_scale": 1 / upper.diagonal()}
    for name, factor in (("l", sparse.tril(lower, -1)), ("u", sparse.triu(upper, 1))):
        matrix = factor.tocsr()
        matrix.eliminate_zeros()
        fields |= {f"{name}_start": matrix.indptr, f"{name}_index": matrix.indices}
        fields[f"{name}_value"] = matrix.data
    return fields | {"sensitivity": sensitivity.astype("f4")}


def _sensitivity(grid: Grid, layout: Layout, factors: SuperLU) -> Floats:
    """d[state, P and Q of the rated ends] / d(predicted), at the base state."""
    n = grid.n_bus
    state = equations.scatter(layout.predicted, grid.n_state).toarray()
    tied_p = 2 * n + grid.tied
    state[tied_p + grid.n_gen] = grid.generators.q_per_p[grid.tied, None] * state[tied_p]
    jacobian = equations.balance_jacobian(grid, layout.base)
    state[layout.unknown] = -factors.solve(jacobian[layout.equations] @ state)
    state[2 * n :] += layout.share[:, None] * (jacobian[grid.generation_row] @ state)
    ends = equations.end_admittance(grid)[grid.rated]
    v = equations.voltage(grid, layout.base)
    flows = equations.power_derivative(v, ends, grid.ends.near[grid.rated])
    return np.vstack([state, flows @ state[: 2 * n]])
