"""The input feasible set module: loads, with a state that shows that they can be served.

Each class holds the variables that the miner moves, and maps them to (loads, excess). Vio_ifs is
the violation of that witness state, so loads with Vio_ifs = 0 have a solution.
"""

import numpy as np
import torch
from torch import Tensor, nn

from opf_ray.grid import Grid
from opf_ray.grid.equations import parameters_of, scatter, state_bounds
from opf_ray.inference.model import Box, Layout
from opf_ray.labeling.labels import Labels
from opf_ray.learning.heads import CompletionHead
from opf_ray.learning.layout import choose_layout
from opf_ray.learning.physics import Physics
from opf_ray.learning.sampling import is_status
from opf_ray.learning.tensors import Constants, columns

# How far set-points move for each width of the load range that the loads move.
VOLTAGE_STRIDE, POWER_STRIDE = 0.004, 0.05


class VoltageSpace(Constants):
    """The paper's module: voltages and generation are the variables; the loads follow.

    On a bus without load, generation follows instead, as no step size keeps it in balance.
    """

    def __init__(self, grid: Grid, box: Box, starts: Labels) -> None:
        super().__init__()
        self.physics = Physics(grid)
        self.state = nn.Parameter(columns(starts.state))
        # Inputs on one bus share a change of its demand in proportion to their ranges.
        reach = box.width * np.abs(grid.demand_weight)
        by_row = scatter(grid.demand_row, grid.n_balance) @ reach
        total, share = by_row[grid.demand_row], choose_layout(grid, "voltage", starts.state).share
        self.keep(
            lower=grid.lower,
            upper=grid.upper,
            low=box.low,
            high=box.high,
            start=starts.loads.T,
            response=np.sign(grid.demand_weight) * box.width / np.where(total > 0, total, 1),
            share=share * (by_row[grid.generation_row] == 0),
        )

    def forward(self) -> tuple[Tensor, Tensor]:
        physics = self.physics
        lack = physics.shortfall(self.start, self.state)
        loads = self.start - self.response * lack[physics.demand_row]
        loads = loads.clamp(self.low, self.high)  # what is cut off shows as imbalance
        voltages, generation = self.state.tensor_split([physics.in_state.voltages.stop])
        generation = generation + self.share * lack[physics.generation_row]
        return loads, physics.excess(loads, torch.cat([voltages, generation]))

    @torch.no_grad()
    def project(self) -> None:
        """dRe, applied to the variables themselves so that they can leave a bound again."""
        self.state.clamp_(self.lower, self.upper)


class LoadSpace(Constants):
    """Loads and set-points are the variables; a power flow gives the voltages.

    Power balance then holds by construction, and tens of steps do the work of thousands.
    `radius` keeps each row within that share of the load range from its start.
    """

    witness: Tensor

    def __init__(
        self, grid: Grid, box: Box, starts: Labels, layout: Layout, radius: np.ndarray
    ) -> None:
        super().__init__()
        self.head = CompletionHead(grid, layout)
        n, predicted = grid.n_bus, layout.predicted
        setpoints = starts.state[:, predicted]
        span = np.minimum(
            grid.upper - grid.lower, np.abs(starts.state[:, grid.in_state.generation]).max()
        )[predicted]
        is_pg = np.isin(predicted, np.r_[grid.in_state.pg])
        self.move = nn.Parameter(torch.zeros(grid.n_input, len(starts), dtype=torch.float64))
        self.adjust = nn.Parameter(torch.zeros(len(predicted), len(starts), dtype=torch.float64))
        width = np.where(box.width > 0, box.width, 1)
        radius = radius[:, None] * ~is_status(grid)
        lower, upper = state_bounds(grid, parameters_of(grid, starts.loads))
        self.keep(
            start=starts.loads.T,
            width=box.width,
            least=np.maximum((box.low - starts.loads) / width, -radius).clip(max=0).T,
            most=np.minimum((box.high - starts.loads) / width, radius).clip(min=0).T,
            setpoints=setpoints.T,
            stride=np.where(predicted < n, VOLTAGE_STRIDE, POWER_STRIDE * span + 1e-9),
            active_weight=grid.demand_weight * (grid.demand_row < n),
            witness=starts.state.T,
        )
        # Generators follow total load by their headroom, or the slack would take all of it.
        slack = grid.in_state.of_generation(np.flatnonzero(layout.share[: grid.n_gen]))
        for name, headroom in (("up", upper - starts.state), ("down", starts.state - lower)):
            headroom = headroom.clip(0, 1e3)
            total = headroom[:, predicted] @ is_pg + headroom[:, slack].sum(1) + 1e-9
            self.keep(**{name: (headroom[:, predicted] * is_pg).T / total})

    def forward(self) -> tuple[Tensor, Tensor]:
        head, change = self.head, self.width * self.move
        loads = self.start + change
        setpoints = self._followed(change) + self.stride * self.adjust
        state = head.solve(loads, head.place(setpoints), start=self.witness, steps=2)
        state, excess = head.balance(loads, state)
        self.witness = torch.where(excess.amax(0) < 1e2, state.detach(), self.witness)
        return loads, excess

    @torch.no_grad()
    def project(self) -> None:
        self.move.clamp_(self.least, self.most)
        change = self.width * self.move
        followed = self._followed(change)
        lower, upper = (
            (bound - followed) / self.stride for bound in self.head.bounds(self.start + change)
        )
        self.adjust.clamp_(lower, upper)

    def _followed(self, change: Tensor) -> Tensor:
        total = (self.active_weight * change).sum(0)
        return self.setpoints + torch.where(total > 0, self.up, self.down) * total
