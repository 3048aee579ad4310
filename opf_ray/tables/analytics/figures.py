"""A study's figures for each row, and their sums."""

from functools import cached_property

import numpy as np

from opf_ray.common.arrays import Floats
from opf_ray.grid.changes import edits_of
from opf_ray.grid.relief import demands
from opf_ray.pipeline import answers
from opf_ray.tables import columns
from opf_ray.tables.writing.answered import AnsweredTable
from opf_ray.tables.writing.flows import Flows, flows_of
from opf_ray.tables.writing.plants import NO_PLANTS

CURTAILED = 1e-3  # p.u.


class Figures:
    """Each is for an hour."""

    def __init__(self, table: AnsweredTable) -> None:
        self.table = table

    @cached_property
    def plant_power(self) -> Floats:
        table = self.table
        return table.shown(table.plants.power(*table.dispatch))

    @cached_property
    def flows(self) -> Flows:
        return flows_of(self.table.grid, *self.table.dispatch[:2])

    @cached_property
    def _without_flows(self) -> dict[str, Floats]:
        """Those that take next to no time."""
        table, grid = self.table, self.table.grid
        figures = {"cost": table.cost}
        if table.found.relief.shape[1]:
            figures |= {name: getattr(table, name) for name in ("penalty", "shed_mw", "spilled_mw")}
        if len(grid.hinges.generator):
            moved = columns.redispatch(grid, *table.dispatch[:2])["redispatch_mw"]
            figures["redispatch_mw"] = table.shown(np.asarray(moved, float)[:, None])[:, 0]
        if table.verdicts is not None and table.verdicts.is_enforced:
            plain = [np.nan if row is None else row.plain_cost for row in table.verdicts.rows]
            figures["security_cost"] = table.cost + table.penalty - plain
        return figures

    @cached_property
    def of_rows(self) -> dict[str, Floats]:
        table, grid, plants = self.table, self.table.grid, self.table.plants
        loads = table.dispatch[0]
        power = self.plant_power * grid.base_mva
        drawn = demands(grid, loads, edits_of(grid, loads))[0]
        drawn[:, : len(grid.loads.bus)] *= ~grid.loads.renewable
        is_plant = ~np.isin(plants.kinds, NO_PLANTS)
        blank_if_unsolved = 0 * table.cost
        figures = {
            "generation_mw": power[:, is_plant].clip(0).sum(1) + blank_if_unsolved,
            "load_mw": drawn.sum(1) * grid.base_mva + blank_if_unsolved,
            "losses_mw": self.flows.losses,
        }
        if len(plants.renewable):
            figures["curtailed_mw"] = curtailed = table.curtailed.sum(1) * grid.base_mva
            figures["renewable_mw"] = power[:, plants.renewable].clip(0).sum(1) + curtailed
        return self._without_flows | figures

    def sums(self, *, with_flows: bool) -> dict[str, float]:
        """Which add up over the parts of a table."""
        table, plants, verdicts = self.table, self.table.plants, self.table.verdicts
        rows = table.is_intact & (table.found.status != answers.UNSOLVED)
        figures = self.of_rows if with_flows else self._without_flows
        sums = {name: float(np.nansum(values[rows])) for name, values in figures.items()}
        sums |= table.counts | {"rows": len(table), "summed_rows": int(rows.sum())}
        sums["shedding"] = int((table.shed_mw[rows] > 0).sum())
        if verdicts is not None:
            sums["secure"] = int(verdicts.is_secure.sum())
            sums["unstudied_outages"] = int(np.nansum(verdicts.unstudied))
            overruns = (row.broken.overruns_reference for row in verdicts.rows if row)
            sums["reference_overruns"] = sum(overruns)
        if plants.lacks_costs and len(plants.renewable):
            dispatched = table.curtailed[rows][:, plants.renewable < table.grid.n_gen]
            sums["curtailed_for_losses"] = int((dispatched > CURTAILED).any())
        return sums
