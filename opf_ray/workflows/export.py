"""`export`: one ONNX file, from loads in MW to dispatch and violation, before any repair."""

import json
import logging
import warnings

import torch
from torch import Tensor

from opf_ray.common.errors import InputError, import_extra, some
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.inference import power_flow
from opf_ray.inference.model import Model
from opf_ray.learning.heads import CompletionHead
from opf_ray.learning.network import Network
from opf_ray.learning.tensors import Constants
from opf_ray.storage.model_file import find_model
from opf_ray.storage.outputs import check_outputs
from opf_ray.storage.versions import FORMAT
from opf_ray.tables import columns

OUTPUTS = ["dispatch", "cost", "violation_mw", "max_violation_pu"]
MAX_UNKNOWNS = 12_000  # the dense inverse must fit in a 2 GiB file


class Exported(Constants):
    def __init__(self, grid: Grid, model: Model) -> None:
        super().__init__()
        self.network, self.base_mva = Network(grid, model, dense=True), grid.base_mva
        outputs = columns.outputs(grid)
        self.keep(shown=outputs.index, factor=outputs.factor)

    def forward(self, loads_mw: Tensor) -> tuple[Tensor, ...]:
        loads, physics = loads_mw.T / self.base_mva, self.network.head.physics
        state = self.network(loads)[0]
        violations = physics.excess(loads, state).clamp(min=0)
        cost = physics.cost(loads, state)
        total = violations.sum(0)
        # A maximum may skip NaN; this sum makes a diverged row show.
        worst = violations.amax(0) + (total - total)
        return (
            (state.index_select(0, self.shown) * self.factor).T,
            cost,
            total * self.base_mva,
            worst,
        )


def export(run: Location, out: Location) -> None:
    folder, name = Folder.of_file(out)
    if not name.lower().endswith(".onnx"):
        raise InputError(f"{folder / name}: the name must end in .onnx")
    check_outputs({"--out": out}, {"solver": run})
    import_extra("onnxscript", "onnx")
    grid, model = find_model(run)
    if model.user_network is not None:
        raise InputError("a run with a --network of your own cannot be exported")
    if grid.extensions:
        raise InputError("a run with controls, constraints or reserves cannot be exported")
    if grid.varied:
        raise InputError(
            f"ONNX takes only loads, and this solver also takes {some(grid.varied, 2)}"
        )
    if len(model.layout.unknown) > MAX_UNKNOWNS:
        raise InputError(f"the grid is too large for ONNX: over {MAX_UNKNOWNS:,} unknown voltages")
    module = Exported(grid, model).eval().requires_grad_(False)
    if isinstance(module.network.head, CompletionHead):
        module.network.head.fixed_steps = _steps_needed(module.network, module.network.head)
    example = torch.tensor(grid.loads.nominal * grid.base_mva).repeat(3, 1)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            module,
            (example,),
            input_names=["loads"],
            output_names=OUTPUTS,
            dynamic_shapes=({0: "rows"},),
            verbose=False,
            optimize=False,
        )
    assert program is not None
    proto = program.model_proto
    for node in proto.graph.node:  # stack traces, which hold local paths
        del node.metadata_props[:]
    about = {
        "opf_ray_format": FORMAT,
        "input_columns": columns.inputs(grid).names,
        "dispatch_columns": columns.outputs(grid).names,
    }
    for key, value in about.items():
        proto.metadata_props.add(key=key, value=json.dumps(value))
    folder.write(name, proto.SerializeToString())


def _steps_needed(network: Network, head: CompletionHead) -> int:
    """A graph cannot stop when it has converged: take what the box's ends need, and half again."""
    box = network.model.box
    loads = torch.stack([torch.tensor(end) for end in (box.low, box.centre, box.high)], 1)
    for steps in range(1, power_flow.MAX_STEPS):
        head.fixed_steps = steps
        if network(loads)[1][head.physics.n_limit :].max() < power_flow.RESIDUAL:
            return min(power_flow.MAX_STEPS, steps + 2 + steps // 2)
    return power_flow.MAX_STEPS
