"""A trained network as plain arrays: what is stored, shipped between actors and compiled."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from opf_ray.common.arrays import Floats, Indices

Head = Literal["voltage", "completion"]


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each entry of the state comes from.

    The network gives `predicted`, a power flow gives `unknown`, and the rest is `base`. Then each
    of [pg, qg] adds its `share` of what its bus still lacks.
    """

    head: Head
    predicted: Indices
    unknown: Indices
    equations: Indices  # rows of the balance that no generator closes
    share: Floats
    base: Floats  # also the point at which the power flow's Jacobian is fixed


@dataclass(frozen=True, eq=False)
class Box:
    """The range of each input that training covers."""

    low: Floats
    high: Floats

    @property
    def centre(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def width(self) -> Floats:
        return self.high - self.low

    @property
    def gain(self) -> Floats:
        """Maps the range to [-1, 1]. The network does not see an input that never varied."""
        return np.divide(2, self.width, out=np.zeros(len(self.low)), where=self.width > 0)


@dataclass(frozen=True, eq=False)
class Model:
    """Hard-swish layers of `widths`; a last linear layer reads the last of them and the input."""

    layout: Layout
    box: Box
    features: Floats  # [features, inputs], read in place of the scaled inputs; may have no rows
    widths: tuple[int, ...]
    parameters: Floats  # each layer's weight [out, in] and bias, flattened in turn
    output_mean: Floats
    output_scale: Floats
    output_error: Floats  # typical error of each output: repairs move the least certain most
    margin: Floats  # how far inside each limit the network was trained to stay

    def layers(self) -> list[tuple[Floats, Floats]]:
        layers, at, inputs = [], 0, len(self.features) or len(self.box.low)
        for rows, columns in layer_shapes(inputs, self.widths, len(self.output_mean)):
            weight, bias = np.split(
                self.parameters[at : at + rows * (columns + 1)], [rows * columns]
            )
            layers.append((weight.reshape(rows, columns), bias))
            at += rows * (columns + 1)
        return layers


def layer_shapes(inputs: int, widths: tuple[int, ...], outputs: int) -> list[tuple[int, int]]:
    return list(zip((*widths, outputs), (inputs, *widths[:-1], widths[-1] + inputs), strict=True))
