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
from opf_ray.learning.features import choose_features
from opf_ray.learning.heads import CompletionHead, VoltageHead, dre
from opf_ray.learning.layout import choose_layout
from opf_ray.learning.physics import Constants

MIN_OUTPUT_SCALE = 1e-3


def initial_model(grid: Grid, config: TrainConfig, box: Box, data: Labels) -> Model:
    """Random hidden layers and a zero last one: it starts by answering the labels' mean."""
    layout, widths = choose_layout(grid, config.head, data.state), config.widths
    features: Floats = np.zeros((0, grid.n_input))
    if config.features:
        features = choose_features(grid, layout, box, data, config.features)
    targets = data.state[:, layout.predicted]
    random = np.random.default_rng(config.seed)
    inputs = len(features) or grid.n_input
    *hidden, (outputs, read) = layer_shapes(inputs, widths, len(layout.predicted))
    parameters = [random.normal(0, max(n, 1) ** -0.5, rows * (n + 1)) for rows, n in hidden]
    scale = np.maximum(targets.std(0), MIN_OUTPUT_SCALE)
    return Model(
        layout=layout,
        box=box,
        features=features,
        widths=widths,
        parameters=np.concatenate([*parameters, np.zeros(outputs * (read + 1))], dtype="f4"),
        output_mean=targets.mean(0),
        output_scale=scale,
        output_error=scale,
        margin=np.zeros(grid.n_limit),
        guide=Guide.none(),
    )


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
        *hidden, last = (Layer(*layer) for layer in model.layers())
        self.hidden, self.last = nn.ModuleList(hidden), last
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
        return self.trunk_of(self.inputs(loads))

    def inputs(self, loads: Tensor) -> Tensor:
        inputs = (loads - self.centre) * self.gain
        if len(self.features):
            inputs = self.features @ inputs
        return inputs.to(self.last.weight.dtype)

    def trunk_of(self, inputs: Tensor) -> Tensor:
        hidden = inputs
        for layer in self.hidden:
            hidden = hardswish(layer(hidden))
        return torch.cat([hidden, inputs])

    def predict(self, loads: Tensor) -> Tensor:
        outputs = self.output_mean + self.output_scale * self.last(self.trunk(loads)).double()
        return dre(outputs, *self.head.bounds(loads), recover=self.training)

    def to_model(self) -> Model:
        parameters = nn.utils.parameters_to_vector(self.parameters())
        return replace(self.model, parameters=parameters.detach().cpu().numpy())
