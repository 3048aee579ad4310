"""Dense layers in single precision, with sums in the same order for any number of lanes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.kernels.compiling import kernel
from opf_ray.kernels.lanes import larger, smaller
from opf_ray.kernels.records import Ints, Lanes, Record
from opf_ray.kernels.spans import fill, lanes, width

TILE = 16  # outputs whose weights lie side by side


class Layer(NamedTuple):
    weight: Floats
    bias: Floats
    read: int  # where its inputs begin among the activations
    write: int
    is_hidden: bool = False  # hard-swish follows


class Layers(Record):
    tiles: Lanes  # for each tile of outputs: the biases, then the weights of each input
    first_tile: Ints
    read: Ints
    inputs: Ints
    write: Ints
    outputs: Ints
    is_hidden: Ints


class Activations(Record):
    values: Lanes
    tiles: Lanes  # the same memory, for a single scenario


def tiled(size: int) -> int:
    return size + -size % TILE


def make_layers(layers: Sequence[Layer]) -> Layers:
    parts = []
    for layer in layers:
        matrix = np.pad(np.c_[layer.bias, layer.weight], ((0, -len(layer.bias) % TILE), (0, 0)))
        parts.append(matrix.reshape(-1, TILE, matrix.shape[1]).transpose(0, 2, 1).reshape(-1, TILE))
    starts = np.cumsum([0, *map(len, parts)])
    tiles = lanes(starts[-1], TILE, np.float32)
    np.concatenate(parts, out=tiles, casting="same_kind")
    return Layers(
        tiles=tiles,
        first_tile=starts,
        read=np.array([layer.read for layer in layers]),
        inputs=np.array([layer.weight.shape[1] for layer in layers]),
        write=np.array([layer.write for layer in layers]),
        outputs=np.array([tiled(len(layer.bias)) for layer in layers]),
        is_hidden=np.array([layer.is_hidden for layer in layers]),
    )


def make_activations(size: int, width: int) -> Activations:
    values = lanes(tiled(size), width, np.float32)
    return Activations(values=values, tiles=values.reshape(-1, TILE))


@kernel
def apply(layers: Layers, layer: int, activations: Activations) -> None:
    values, tiles = activations.values, layers.tiles
    read, inputs, write = layers.read[layer], layers.inputs[layer], layers.write[layer]
    for out in range(0, layers.outputs[layer], TILE):
        at = layers.first_tile[layer] + out // TILE * (inputs + 1)
        if width(values) == 1:  # the lanes take the outputs
            total = tiles[at]
            for i in range(inputs):
                total += tiles[at + 1 + i] * values[read + i, 0]
            activations.tiles[(write + out) // TILE] = total
            continue
        for k in range(0, TILE, 4):  # four sums hide the latency; more would not fit in AVX2
            a, b = fill(values, tiles[at, k]), fill(values, tiles[at, k + 1])
            c, d = fill(values, tiles[at, k + 2]), fill(values, tiles[at, k + 3])
            for i in range(inputs):
                x, row = values[read + i], at + 1 + i
                a, b = a + x * tiles[row, k], b + x * tiles[row, k + 1]
                c, d = c + x * tiles[row, k + 2], d + x * tiles[row, k + 3]
            to = write + out + k
            values[to], values[to + 1], values[to + 2], values[to + 3] = a, b, c, d
    if layers.is_hidden[layer]:
        for i in range(write, write + layers.outputs[layer]):
            x = values[i]
            values[i] = x * smaller(larger(x * (1 / 6) + 0.5, 0.0), 1.0)
