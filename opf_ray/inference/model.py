"""A trained network as plain arrays: what is stored, shipped between actors and compiled."""

from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from opf_ray.common.arrays import NOT_STORED, Bytes, Floats, Indices

Head = Literal["voltage", "completion"]
LARGEST_TRUSTED_GAP = 2e-4  # as estimated, of an answer that takes no steps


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
class Guide:
    """What the interior-point steps start from. It reads what the network's last layer reads.

    A limit's activity is its multiplier where it binds, and falls with its slack where it does not.
    That is nearly linear in the loads, where a multiplier has a corner. Activities and prices
    are times the cost's weight: see `InteriorPoint.weight_for`.
    """

    weights: (
        Floats  # [activities, the cost's weight, state, prices] x [last hidden layer, inputs, 1]
    )
    column: Indices  # of each limit that ever binds, among the grid's inequalities
    sign: Floats  # -1 for a lower limit
    doubt: Floats  # the error of its activity
    barrier: float
    push: float
    damping: float
    trusted_gap: (
        float  # a larger estimate of the relative gap asks for steps; if negative, all rows do
    )

    @classmethod
    def none(cls) -> "Guide":
        """That of a model of format 1."""
        return cls(np.zeros((0, 1), "f4"), np.zeros(0, np.intp), *np.zeros((2, 0)), 0, 0, 0, 0)  # type: ignore[call-arg]

    def layers(self) -> list[tuple[Floats, Floats]]:
        parts = np.split(self.weights, [len(self.column) + 1])
        return [(part[:, :-1], part[:, -1]) for part in parts]


@dataclass(frozen=True, eq=False)
class OutageGuide:
    """What a secure dispatch starts from, beside the `Guide`. It reads what that one reads."""

    # [each outage's activity, its log odds of being set aside, each pair's weighted multiplier]
    weights: Floats
    outage: Indices  # those that ever come near, among the task's
    pair: Indices  # [outage, limit] of those that ever bind
    margin: Floats  # by which each pair is usually tightened

    @classmethod
    def none(cls) -> "OutageGuide":
        nothing = np.zeros(0, np.intp)
        return cls(np.zeros((0, 1), "f4"), nothing, nothing.reshape(0, 2), np.zeros(0))


class Architecture(Protocol):
    """Code that a user gave: see `learning.architecture`."""

    def run(self, weights: Bytes, inputs: Floats) -> Floats:
        """From scaled inputs to scaled outputs."""


@dataclass(frozen=True, eq=False)
class UserNetwork:
    name: str  # of its factory; only ever shown
    weights: Bytes  # its `state_dict`, as a safetensors file
    architecture: Architecture | None = field(default=None, metadata=NOT_STORED)


@dataclass(frozen=True, eq=False)
class Model:
    """Hard-swish layers of `widths`; a last linear layer reads the last of them and the input.

    A user's network takes the place of the hidden layers, and the last one passes its outputs on.
    """

    layout: Layout
    box: Box
    features: Floats  # [features, inputs], read in place of the scaled inputs; may have no rows
    widths: tuple[int, ...]
    parameters: Floats  # each layer's weight [out, in] and bias, flattened in turn
    output_mean: Floats
    output_scale: Floats
    output_error: Floats  # typical error of each output
    margin: Floats  # how far inside each limit the network was trained to stay
    guide: Guide
    outages: OutageGuide = field(default_factory=OutageGuide.none)
    user_network: UserNetwork | None = None

    def scaled(self, loads: Floats) -> Floats:
        return (loads[:, : len(self.box.low)] - self.box.centre) * self.box.gain

    def user_outputs(self, scaled: Floats) -> Floats:
        network = self.user_network
        assert network is not None and network.architecture is not None
        return network.architecture.run(network.weights, scaled)

    def trunk(self, loads: Floats) -> Floats:
        """What the last layer reads in each row. The kernels keep theirs to themselves."""
        scaled = self.scaled(loads)
        inputs = scaled @ self.features.T if len(self.features) else scaled
        hidden = inputs if self.user_network is None else self.user_outputs(scaled)
        for weight, bias in self.layers()[:-1]:
            hidden = hidden @ weight.T + bias
            hidden *= (hidden / 6 + 0.5).clip(0, 1)
        return np.hstack([hidden, inputs])

    def layers(self) -> list[tuple[Floats, Floats]]:
        layers, at, inputs = [], 0, len(self.features) or len(self.box.low)
        if self.user_network is not None:
            (outputs,) = self.widths
            return [(np.eye(outputs, outputs + inputs, dtype="f4"), np.zeros(outputs, "f4"))]
        for rows, columns in layer_shapes(inputs, self.widths, len(self.output_mean)):
            weight, bias = np.split(
                self.parameters[at : at + rows * (columns + 1)], [rows * columns]
            )
            layers.append((weight.reshape(rows, columns), bias))
            at += rows * (columns + 1)
        return layers


def layer_shapes(inputs: int, widths: tuple[int, ...], outputs: int) -> list[tuple[int, int]]:
    return list(zip((*widths, outputs), (inputs, *widths[:-1], widths[-1] + inputs), strict=True))
