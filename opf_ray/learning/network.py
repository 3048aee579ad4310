"""The physical-model-integrated network: an MLP, dRe, then a head that applies the physics."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish

from opf_ray.common.arrays import Floats
from opf_ray.common.config import TrainConfig
from opf_ray.grid import Grid
from opf_ray.inference.model import Box, Guide, Model, layer_shapes
from opf_ray.labeling.labels import Labels
from opf_ray.learning.architecture import Architecture, dtype_of, first_network, weights_of
from opf_ray.learning.factories import Factory
from opf_ray.learning.features import choose_features
from opf_ray.learning.heads import CompletionHead, VoltageHead, dre
from opf_ray.learning.layout import choose_layout
from opf_ray.learning.tensors import Constants

MIN_OUTPUT_SCALE = 1e-3


def initial_model(
    grid: Grid, config: TrainConfig, box: Box, data: Labels, factory: Factory | None = None
) -> Model:
    layout = choose_layout(grid, config.head, data.state)
    features: Floats = np.zeros((0, grid.n_input))
    if config.features:
        features = choose_features(grid, layout, box, data, config.features)
    targets = data.state[:, layout.predicted]
    scale = np.maximum(targets.std(0), MIN_OUTPUT_SCALE)
    model = Model(
        layout=layout,
        box=box,
        features=features,
        widths=config.widths,
        parameters=np.zeros(0, "f4"),
        output_mean=targets.mean(0),
        output_scale=scale,
        output_error=scale,
        margin=np.zeros(grid.n_limit),
        guide=Guide.none(),
    )
    if factory is None:
        return replace(model, parameters=_first_parameters(model, config.seed))
    network = first_network(grid, layout, factory, config.seed)
    return replace(model, widths=(len(scale),), user_network=network)


def _first_parameters(model: Model, seed: int) -> Floats:
    """Random hidden layers and a zero last one: it starts by answering the labels' mean."""
    random, inputs = np.random.default_rng(seed), len(model.features) or len(model.box.low)
    *hidden, (outputs, read) = layer_shapes(inputs, model.widths, len(model.output_mean))
    parameters = [random.normal(0, max(n, 1) ** -0.5, rows * (n + 1)) for rows, n in hidden]
    return np.concatenate([*parameters, np.zeros(outputs * (read + 1))], dtype="f4")


def with_features(model: Model, features: Floats) -> Model:
    """Its layers read of the new features what comes nearest to the old ones."""
    if model.user_network is not None:
        return replace(model, features=features)
    old_by_new, layers = model.features @ np.linalg.pinv(features), model.layers()
    (first, first_bias), (last, last_bias) = layers[0], layers[-1]
    of_hidden, of_features = np.split(last, [model.widths[-1]], axis=1)
    layers[0] = first @ old_by_new, first_bias
    layers[-1] = np.hstack([of_hidden, of_features @ old_by_new]), last_bias
    parameters = np.concatenate([part.ravel() for layer in layers for part in layer], dtype="f4")
    return replace(model, features=features, parameters=parameters)


class Layer(nn.Module):
    def __init__(self, weight: np.ndarray, bias: np.ndarray) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(np.array(weight)))
        self.bias = nn.Parameter(torch.tensor(np.array(bias[:, None])))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self.bias, self.weight, inputs)


class Network(Constants):
    def __init__(self, grid: Grid, model: Model, *, dense: bool = False) -> None:
        super().__init__()
        self.model = model
        self.user: nn.Module | None = None
        if model.user_network is None:
            *hidden, last = (Layer(*layer) for layer in model.layers())
            self.hidden, self.last = nn.ModuleList(hidden), last
        else:
            architecture = model.user_network.architecture
            assert isinstance(architecture, Architecture)
            self.user = architecture.built(model.user_network.weights)
        completes = model.layout.head == "completion"
        self.head: VoltageHead = (
            CompletionHead(grid, model.layout, dense=dense)
            if completes
            else VoltageHead(grid, model.layout)
        )
        self.keep(
            centre=model.box.centre,
            gain=model.box.gain,
            features=model.features,
            output_mean=model.output_mean,
            output_scale=model.output_scale,
        )

    def forward(self, loads: Tensor, near: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The state and each constraint's excess, for loads of shape [inputs, scenarios]."""
        return self.head(loads, self.predict(loads), near)

    def trunk(self, loads: Tensor) -> Tensor:
        """What the last layer reads: the last hidden layer, and the inputs."""
        inputs = self.inputs(loads)
        if self.user is None:
            return self.trunk_of(inputs)
        return torch.cat([self._of_user(self.user, loads), inputs])

    def _of_user(self, user: nn.Module, loads: Tensor) -> Tensor:
        scaled = (loads - self.centre) * self.gain
        return user(scaled.T.to(dtype_of(user)).contiguous()).T

    def inputs(self, loads: Tensor) -> Tensor:
        inputs = (loads - self.centre) * self.gain
        if len(self.features):
            inputs = self.features @ inputs
        return inputs.to(dtype_of(self))

    def trunk_of(self, inputs: Tensor) -> Tensor:
        hidden = inputs
        for layer in self.hidden:
            hidden = hardswish(layer(hidden))
        return torch.cat([hidden, inputs])

    def predict(self, loads: Tensor) -> Tensor:
        scaled = (
            self.last(self.trunk(loads)) if self.user is None else self._of_user(self.user, loads)
        )
        outputs = self.output_mean + self.output_scale * scaled.double()
        return dre(outputs, *self.head.bounds(loads), recover=self.training)

    def to_model(self) -> Model:
        if self.user is not None and (before := self.model.user_network) is not None:
            return replace(self.model, user_network=replace(before, weights=weights_of(self.user)))
        parameters = nn.utils.parameters_to_vector(self.parameters())
        return replace(self.model, parameters=parameters.detach().cpu().numpy())
