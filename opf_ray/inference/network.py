"""The network's predictions for one block of scenarios: set-points, multipliers and a start."""

from typing import Any

import numpy as np

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid import Grid
from opf_ray.inference import dense
from opf_ray.inference.dense import TILE, Activations, Layer, Layers, make_layers, tiled
from opf_ray.inference.model import Guide, Model
from opf_ray.kernels.check import Block, scatter
from opf_ray.kernels.compiling import inline, kernel
from opf_ray.kernels.lanes import lane_of, larger, root, smaller
from opf_ray.kernels.records import Ints, Reals, Record
from opf_ray.kernels.spans import fill, width

RANGE_SLACK = 1e-9
LEAST_WEIGHT = 0.02


class Network(Record):
    """Activations lie as [hidden layers, features, inputs, outputs]: a layer reads one stretch."""

    layers: Layers  # the trunk, then the three layers that read it out
    trunk: int
    first_input: int
    first_output: int
    size: int  # of the activations
    low: Reals
    high: Reals
    centre: Reals
    gain: Reals
    base: Reals
    predicted: Ints
    output_mean: Reals
    output_scale: Reals
    limit: Ints  # where each limit of the guide lies in `Block.excess`
    sign: Reals
    doubt: Reals


SET_POINTS, LIMITS, POINT = range(3)  # the layers after the trunk


def make_network(grid: Grid, model: Model, guide: Guide) -> Network:
    box, widths = model.box, model.widths
    starts = np.cumsum([0, *map(tiled, widths)]).tolist()
    first_input = starts[-1] + tiled(len(model.features))
    first_output = first_input + tiled(len(box.low))
    layers = []
    if len(model.features):
        layers.append(Layer(model.features, np.zeros(len(model.features)), first_input, starts[-1]))
    *hidden, last = model.layers()
    for index, (weight, bias) in enumerate(hidden):
        layers.append(Layer(weight, bias, starts[index - 1], starts[index], is_hidden=True))
    trunk = len(layers)
    for weight, bias in (last, *guide.layers()):
        if weight.shape[1]:
            weight = np.insert(weight, [widths[-1]] * (-widths[-1] % TILE), 0, axis=1)
        layers.append(Layer(weight, bias, starts[-2], first_output))
    return Network(
        layers=make_layers(layers),
        trunk=trunk,
        first_input=first_input,
        first_output=first_output,
        size=first_output + max(len(layer.bias) for layer in layers[trunk:]),
        low=box.low - RANGE_SLACK,
        high=box.high + RANGE_SLACK,
        centre=box.centre,
        gain=box.gain,
        base=model.layout.base,
        predicted=model.layout.predicted,
        output_mean=model.output_mean,
        output_scale=model.output_scale,
        limit=grid.inequalities[guide.column],
        sign=guide.sign,
        doubt=guide.doubt,
    )


@kernel
def take_hidden(hidden: Floats, rows: Indices, activations: Activations) -> None:
    """The outputs of a user's network. Without one, the table has no rows."""
    for lane in range(width(activations.values) if len(hidden) else 0):
        row = hidden[rows[min(lane, len(rows) - 1)]]
        for i in range(len(row)):
            activations.values[i, lane] = row[i]


@kernel
def read_inputs(network: Network, block: Block, activations: Activations, reach: float) -> Any:
    """Run the trunk on inputs scaled to [-1, 1] and cut at `reach`. Returns their excess."""
    outside = fill(block.loads, 0.0)
    for i in range(len(network.gain)):
        load = block.loads[i]
        outside += larger(larger(load - network.high[i], network.low[i] - load), 0.0)
        scaled = (load - network.centre[i]) * network.gain[i]
        activations.values[network.first_input + i] = smaller(larger(scaled, -reach), reach)
    for layer in range(network.trunk):
        dense.apply(network.layers, layer, activations)
    return outside


@kernel
def predict(network: Network, block: Block, activations: Activations) -> None:
    """The set-points, after dRe. The other entries of the state start from the base."""
    dense.apply(network.layers, network.trunk + SET_POINTS, activations)
    state, n = block.state, len(block.real)
    for i in range(len(state)):
        state[i] = network.base[i]
    for k in range(len(network.predicted)):
        i = network.predicted[k]
        state[i] = activations.values[network.first_output + k]
        value = state[i] * network.output_scale[k] + network.output_mean[k]
        if not n <= i < 2 * n:
            value = smaller(larger(value, _bound(block, i, False)), _bound(block, i, True))
        state[i] = value


@inline
def _bound(block: Block, entry: int, is_upper: bool) -> Any:
    """Of any entry of the state but an angle."""
    supply = entry - len(block.lack)
    further = supply - len(block.lower)
    if supply < 0:
        return block.vm_max[entry] if is_upper else block.vm_min[entry]
    if further < 0:
        return block.upper[supply] if is_upper else block.lower[supply]
    return block.further_upper[further] if is_upper else block.further_lower[further]


@inline
def _multiplier(network: Network, activations: Activations, k: int, doubt: float) -> Any:
    """The positive part of a limit's activity, with its corner rounded by the doubt."""
    activity = activations.values[network.first_output + k]
    return (root(activity * activity + doubt * doubt) + activity) * 0.5


@inline
def _weight(network: Network, activations: Activations) -> Any:
    weight = activations.values[network.first_output + len(network.limit)]
    return smaller(larger(weight, LEAST_WEIGHT), 1.0)


@kernel
def estimate_gap(network: Network, block: Block, activations: Activations) -> Any:
    """Multipliers times slacks: to first order, how much more than the optimum the state costs."""
    dense.apply(network.layers, network.trunk + LIMITS, activations)
    gap = fill(block.state, 0.0)
    for k in range(len(network.limit)):
        i, is_upper = network.limit[k], network.sign[k] > 0
        if i < len(block.state):
            slack = block.state[i] - _bound(block, i, is_upper)
        else:
            slack = block.excess[i]
        gap += abs(slack) * _multiplier(network, activations, k, 0.0)
    return gap / _weight(network, activations)


@kernel
def store_start(
    network: Network,
    activations: Activations,
    rows: Indices,
    state: Floats,
    price: Floats,
    multiplier: Floats,
    weight: Floats,
) -> None:
    values, first = activations.values, network.first_output
    dense.apply(network.layers, network.trunk + LIMITS, activations)
    for k in range(len(network.limit)):
        values[first + k] = _multiplier(network, activations, k, network.doubt[k]) * network.sign[k]
    scatter(values, first, rows, multiplier)
    for lane in range(len(rows)):
        weight[rows[lane]] = lane_of(_weight(network, activations), lane)
    dense.apply(network.layers, network.trunk + POINT, activations)
    scatter(values, first, rows, state)
    scatter(values, first + state.shape[1], rows, price)
