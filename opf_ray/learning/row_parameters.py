"""The numbers of each scenario's own grid, in torch."""

from types import SimpleNamespace

import torch
from torch import Tensor

from opf_ray.grid import Grid
from opf_ray.grid.changes import edits_of
from opf_ray.grid.edits import Parameters
from opf_ray.grid.slopes import parameter_slopes
from opf_ray.learning.tensors import Constants, columns, rows


class RowParameters(Constants):
    """Gives the parts of `Parameters`, by name. A status has no gradient."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self._grid, self._at = grid, Parameters.of(grid)
        self._sizes = {name: len(places) for name, places in self._at.parts().items()}
        self.keep(defaults=self._at.defaults)
        self._last: tuple[Tensor, SimpleNamespace] | None = None

    def forward(self, loads: Tensor | None) -> SimpleNamespace:
        """Without `loads`, or without further inputs, one column serves all scenarios."""
        if loads is None or not self._grid.varied:
            return self._named(self.defaults)
        if self._last is None or self._last[0] is not loads:  # one step asks several times
            with torch.enable_grad():
                self._last = loads, self._named(self._of(loads))
        return self._last[1]

    def _named(self, parameters: Tensor) -> SimpleNamespace:
        parts = parameters.split(list(self._sizes.values()))
        return SimpleNamespace(**dict(zip(self._sizes, parts, strict=True)))

    def _of(self, loads: Tensor) -> Tensor:
        inputs, device = rows(loads), loads.device
        values = edits_of(self._grid, inputs).applied(self._at.defaults)
        parameters = columns(values, device)
        for slopes in parameter_slopes(self._grid, inputs, values) if loads.requires_grad else ():
            moved = loads[torch.tensor(slopes.input, device=device)]
            change = columns(slopes.value, device) * (moved - moved.detach())
            parameters = parameters.index_add(0, torch.tensor(slopes.place, device=device), change)
        return parameters
