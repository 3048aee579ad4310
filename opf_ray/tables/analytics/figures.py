"""A study's figures for each row, and their sums."""

from functools import cached_property

import numpy as np

from opf_ray.common.arrays import Floats, Mask
from opf_ray.common.errors import InputError
from opf_ray.grid.areas import areas_of_buses
from opf_ray.grid.changes import edits_of
from opf_ray.grid.commitment import Schedule
from opf_ray.grid.relief import demand_buses, demands
from opf_ray.pipeline import answers
from opf_ray.tables import columns
from opf_ray.tables.writing.answered import AnsweredTable
from opf_ray.tables.writing.flows import Flows, flows_of
from opf_ray.tables.writing.plants import NO_PLANTS

CURTAILED = 1e-3  # p.u.
MOST_GROUPS = 20_000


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
        if grid.emissions.generators:
            figures["co2_t"] = table.co2_t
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
        drawn = self._drawn(loads)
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

    def sums(self, *, with_flows: bool, chosen: Mask | None = None) -> dict[str, float]:
        """Of all rows or the `chosen` ones. They add up over the parts of a table."""
        table, plants, verdicts = self.table, self.table.plants, self.table.verdicts
        chosen = np.ones(len(table), bool) if chosen is None else chosen
        rows = chosen & self._is_summed
        weight = self._weights[rows]
        figures = self.of_rows if with_flows else self._without_flows
        sums = {name: float(np.nansum(values[rows] * weight)) for name, values in figures.items()}
        counts = np.bincount(table.found.status[chosen], minlength=len(answers.STATUSES))
        sums |= dict(zip(answers.STATUSES, counts.tolist(), strict=True))
        sums |= {"rows": int(chosen.sum()), "summed_rows": int(rows.sum())}
        sums["summed_weight"] = float(weight.sum())
        sums["weighted_rows"] = int(chosen.sum()) * (table.scenarios.weights is not None)
        sums["shedding"] = float((table.shed_mw[rows] > 0) @ weight)
        if verdicts is not None:
            sums["secure"] = int(verdicts.is_secure[chosen].sum())
            sums["unstudied_outages"] = int(np.nansum(verdicts.unstudied[chosen]))
            judged = (verdicts.rows[row] for row in np.flatnonzero(chosen))
            sums["reference_overruns"] = sum(row.broken.overruns_reference for row in judged if row)
        if table.schedule is not None:
            sums |= self._of_schedule(table.schedule, rows, chosen)
        if plants.lacks_costs and len(plants.renewable):
            dispatched = table.curtailed[rows][:, plants.renewable < table.grid.n_gen]
            sums["curtailed_for_losses"] = int((dispatched > CURTAILED).any())
        return sums

    @cached_property
    def _is_summed(self) -> Mask:
        return self.table.is_intact & (self.table.found.status != answers.UNSOLVED)

    @cached_property
    def _weights(self) -> Floats:
        weights = self.table.scenarios.weights
        return np.ones(len(self.table)) if weights is None else weights

    def _of_schedule(self, schedule: Schedule, rows: Mask, chosen: Mask) -> dict[str, float]:
        """A row that stands for several steps also stands for their starts."""
        scenarios = self.table.scenarios
        assert scenarios.timeline is not None
        steps = self._weights / (1.0 if scenarios.weights is None else scenarios.timeline.hours)
        return {
            "starts": float(schedule.starts[rows] @ steps[rows]),
            "start_cost": float(schedule.start_cost[rows] @ steps[rows]),
            "integer_gap": float(np.fmax.reduce(schedule.gap[rows], initial=0.0)),
            "rows_at_time_limit": int(schedule.is_cut_short[chosen].sum()),
            "rows_without_schedule": int(
                (chosen & ~schedule.holds & ~rows & self.table.is_intact).sum()
            ),
        }

    def sums_by(self, column: str) -> dict[str, dict[str, float]]:
        """For each value of one of the user's columns, in the order in which they first come."""
        cells = self.table.scenarios.column(column, "--by")
        group, values = cells.astype(object).where(cells.notna(), "").astype(str).factorize()
        if len(values) > MOST_GROUPS:
            raise InputError(f"--by: column {column} has more than {MOST_GROUPS:,} values")
        return {
            value: self.sums(with_flows=True, chosen=group == k) for k, value in enumerate(values)
        }

    def sums_by_area(self) -> dict[str, dict[str, float]]:
        """An export is what leaves over branches and DC lines, measured within the area."""
        table, grid, plants = self.table, self.table.grid, self.table.plants
        areas, weight = areas_of_buses(grid), self._weights * self._is_summed
        loads, links = table.dispatch[0], np.r_[grid.links.source, grid.links.target]
        plant_bus = np.r_[grid.generators.bus, grid.loads.bus[grid.loads.renewable]]
        generation = (
            weight @ np.nan_to_num(self.plant_power.clip(0)) * ~np.isin(plants.kinds, NO_PLANTS)
        )
        drawn, demand_bus = self._drawn(loads), demand_buses(grid)
        near = np.r_[grid.ends.near, grid.generators.bus[links]]
        far = np.r_[grid.ends.far, grid.generators.bus[np.roll(links, len(links) // 2)]]
        sent = np.c_[self.flows.power.real / grid.base_mva, -self.plant_power[:, links]]
        sent = weight @ np.nan_to_num(sent) * (areas[near] != areas[far])
        parts = {"load_mw": (weight @ drawn, demand_bus), "generation_mw": (generation, plant_bus)}
        parts["export_mw"] = sent, near
        if table.found.price.size:
            price = table.prices[:, demand_bus] / grid.base_mva
            parts["payment"] = weight @ np.nan_to_num(price * drawn.clip(0)), demand_bus
            parts["priced_mw"] = weight @ (np.isfinite(price) * drawn.clip(0)), demand_bus
        return {
            area: {
                name: float(values[areas[bus] == area].sum() * grid.base_mva)
                for name, (values, bus) in parts.items()
            }
            for area in sorted({*areas} - {""}, key=lambda area: (len(area), area))
        }

    def _drawn(self, loads: Floats) -> Floats:
        """By each demand. A fixed renewable draws nothing."""
        grid = self.table.grid
        drawn = demands(grid, loads, edits_of(grid, loads))[0]
        drawn[:, : len(grid.loads.bus)] *= ~grid.loads.renewable
        return drawn
