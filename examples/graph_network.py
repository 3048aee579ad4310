"""Two networks in plain torch, for `--network`.

opf-ray train case57 --network examples/graph_network.py:make --out runs/graph
opf-ray evaluate runs/graph --network examples/graph_network.py:make
"""

from typing import Any

import torch
from torch import Tensor, nn


class GraphNetwork(nn.Module):
    """Each bus hears its neighbours, weighted by admittance, and a summary of the whole grid."""

    def __init__(self, shape: Any, width: int = 16, rounds: int = 2) -> None:
        super().__init__()
        weight = torch.zeros(shape.buses, shape.buses)
        weight.index_put_(tuple(shape.branches), shape.admittance.norm(dim=1), accumulate=True)
        weight = weight + weight.T
        self.register_buffer("neighbours", weight / weight.sum(1, keepdim=True).clamp(min=1e-9))
        self.register_buffer("input_bus", shape.input_bus)
        self.register_buffer("output_bus", shape.output_bus)
        self.of_input = nn.Parameter(torch.randn(shape.inputs, width) / 2)
        self.of_bus = nn.Parameter(torch.randn(shape.buses, width) / 2)
        self.pool = nn.Parameter(torch.full([shape.buses], 1 / shape.buses))
        self.local = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(rounds))
        self.whole = nn.ModuleList(nn.Linear(width, width) for _ in range(rounds))
        self.of_output = nn.Parameter(torch.zeros(shape.outputs, 1, width))

    def forward(self, inputs: Tensor) -> Tensor:
        embedded = inputs.T[:, :, None] * self.of_input[:, None]
        buses = self.of_bus[:, None].expand(-1, len(inputs), -1)  # buses x rows x width
        buses = buses.index_add(0, self.input_bus, embedded)
        for local, whole in zip(self.local, self.whole, strict=True):
            heard = torch.tensordot(self.neighbours, buses, 1)
            summary = whole(torch.tensordot(self.pool, buses, 1))
            buses = buses + torch.relu(local(torch.cat([buses, heard], 2)) + summary)
        return (buses.index_select(0, self.output_bus) * self.of_output).sum(2).T


def make(shape: Any) -> nn.Module:
    return GraphNetwork(shape)


def mlp(shape: Any) -> nn.Module:
    """A plain one, to compare with."""
    layers = nn.Linear(shape.inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(128, shape.outputs))
