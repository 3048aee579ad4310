"""A user's network in the place of our hidden layers."""

import copy
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from safetensors.torch import load, save
from torch import Tensor, nn

from opf_ray.common.arrays import Bytes, Floats
from opf_ray.common.errors import InputError, warn
from opf_ray.grid import Grid
from opf_ray.grid.checks import bus_names
from opf_ray.grid.equations import flat_start
from opf_ray.inference.model import Head, Layout, Model, UserNetwork
from opf_ray.learning.factories import Factory, described
from opf_ray.learning.layout import choose_layout

TRIED_ROWS, ROWS_TIMES_BUSES = 3, 30_000


@dataclass(frozen=True, eq=False)
class Shape:
    """What a factory is told. Buses count from 0, and admittances are in p.u."""

    inputs: int
    outputs: int
    buses: int
    bus_names: tuple[str, ...]
    input_bus: Tensor
    output_bus: Tensor
    input_kind: tuple[str, ...]  # the end of its column's name, such as "p_mw"
    output_kind: tuple[str, ...]
    branches: Tensor  # [2, branches]: the bus at each end
    admittance: Tensor  # [branches, 2]: g and b in series

    @classmethod
    def of(cls, grid: Grid, layout: Layout) -> "Shape":
        buses, branches = np.arange(grid.n_bus), grid.branches
        bus = np.r_[buses, buses, grid.generators.bus, grid.generators.bus]
        sizes = [grid.n_bus, grid.n_bus, grid.n_gen, grid.n_gen]
        kind = np.repeat(["vm_pu", "va_degree", "p_mw", "q_mvar"], sizes)
        series = 1 / branches.z_source
        return cls(
            inputs=grid.n_input,
            outputs=len(layout.predicted),
            buses=grid.n_bus,
            bus_names=tuple(bus_names(grid)),
            input_bus=torch.tensor(np.r_[grid.loads.bus.repeat(2), grid.variations.bus]),
            output_bus=torch.tensor(bus[layout.predicted]),
            input_kind=("p_mw", "q_mvar") * len(grid.loads.bus) + (*grid.variations.kind.tolist(),),
            output_kind=tuple(kind[layout.predicted].tolist()),
            branches=torch.tensor(np.stack([branches.source, branches.target])),
            admittance=torch.tensor(np.c_[series.real, series.imag], dtype=torch.float32),
        )


class Architecture:
    def __init__(self, factory: Factory, shape: Shape) -> None:
        self._factory, self._shape = factory, shape
        self._built: tuple[Bytes, nn.Module] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Architecture, (self._factory, self._shape)

    def new(self, seed: int) -> nn.Module:
        make = self._factory.load()
        try:
            with torch.random.fork_rng([]):
                torch.manual_seed(seed)
                module = make(copy.deepcopy(self._shape))
        except Exception as error:
            raise self._fault(f"fails with {described(error)}") from error
        if not isinstance(module, nn.Module):
            raise self._fault(f"must return a torch.nn.Module, not {type(module).__name__}")
        return module.cpu()

    def first_weights(self, seed: int) -> Bytes:
        """After a trial: the module must give the right shape, and be trainable."""
        module, shape = self.new(seed), self._shape
        inputs = torch.linspace(-1, 1, TRIED_ROWS * shape.inputs).view(TRIED_ROWS, shape.inputs)
        try:
            with torch.random.fork_rng([]), torch.enable_grad():
                torch.manual_seed(seed)  # a lazy module draws its weights now
                outputs = module.eval()(inputs.to(dtype_of(module)))
        except Exception as error:
            given = tuple(inputs.shape)
            raise self._fault(
                f"fails on inputs of shape {given} with {described(error)}"
            ) from error
        found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        if found != (wanted := (TRIED_ROWS, shape.outputs)):
            raise self._fault(f"gives {found} for {TRIED_ROWS} rows, and must give {wanted}")
        if not outputs.isfinite().all():
            raise self._fault("gives numbers that are not finite")
        if not outputs.requires_grad:
            raise self._fault("has no parameter to train")
        return weights_of(module)

    def built(self, weights: Bytes) -> nn.Module:
        module = self.new(0)
        try:
            module.load_state_dict(load(weights.tobytes()))
        except RuntimeError as error:
            raise self._fault(f"does not fit the run's weights: {described(error)}") from None
        return module

    def run(self, weights: Bytes, inputs: Floats) -> Floats:
        size, found = (
            1 + ROWS_TIMES_BUSES // self._shape.buses,
            [np.zeros((0, self._shape.outputs))],
        )
        with self._lock, torch.no_grad():
            if self._built is None or self._built[0] is not weights:
                self._built = weights, self.built(weights).eval()
            module = self._built[1]
            for first in range(0, len(inputs), size):
                batch = torch.tensor(inputs[first : first + size], dtype=dtype_of(module))
                found.append(module(batch).double().numpy())
        return np.vstack(found)

    def _fault(self, text: str) -> InputError:
        return InputError(f"the network of {self._factory.name} {text}")


def dtype_of(module: nn.Module) -> torch.dtype:
    return next((part.dtype for part in module.parameters()), torch.float32)


def weights_of(module: nn.Module) -> Bytes:
    tensors = {name: part.cpu().contiguous().clone() for name, part in module.state_dict().items()}
    return np.frombuffer(save(tensors), np.uint8)


def first_network(grid: Grid, layout: Layout, factory: Factory, seed: int) -> UserNetwork:
    architecture = Architecture(factory, Shape.of(grid, layout))
    return UserNetwork(factory.name, architecture.first_weights(seed), architecture)


def try_factory(grid: Grid, head: Head, factory: Factory) -> None:
    """Before there are labels, which may choose a few other outputs."""
    first_network(grid, choose_layout(grid, head, flat_start(grid)[None]), factory, 0)


def with_factory(grid: Grid, model: Model, factory: Factory) -> Model:
    """A stored model, made ready to run."""
    stored = model.user_network
    assert stored is not None
    architecture = Architecture(factory, Shape.of(grid, model.layout))
    architecture.built(stored.weights)
    if stored.name.rpartition(":")[2] != factory.name.rpartition(":")[2]:
        warn("this run was trained with the network %s, not %s", stored.name, factory.name)
    return replace(model, user_network=replace(stored, architecture=architecture))
