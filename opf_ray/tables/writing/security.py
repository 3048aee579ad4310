"""The verdicts on outages, in the user's own words."""

from functools import cached_property

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats, Indices
from opf_ray.grid.checks import bus_names
from opf_ray.security.reserves import RESERVE
from opf_ray.security.verdicts import Verdict, Verdicts
from opf_ray.security.watchlist import NOT_CONVERGED, PREDICTED, UNSURVIVABLE
from opf_ray.tables.columns import Columns, numbers
from opf_ray.tables.writing.binding import NO_RESERVE
from opf_ray.tables.writing.listings import ACTIONS, VIOLATIONS
from opf_ray.tables.writing.reasons import SHOWN, branch_labels, rounded_up

NO_POWER_FLOW = "no power flow"
WHY_ASIDE = {
    UNSURVIVABLE: "no dispatch survives it",
    NOT_CONVERGED: "the solver did not converge, so it may be survivable",
    PREDICTED: "given up as in the labels; --optimal tries it",
}


def _whole(counts: Floats) -> pa.Array:
    return pa.array(np.nan_to_num(counts).astype(np.int64), mask=np.isnan(counts))


class SecurityColumns:
    def __init__(self, verdicts: Verdicts) -> None:
        self._verdicts, self._grid = verdicts, verdicts.listed.grid
        self.names = [outage.name for outage in verdicts.listed.outages]

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Of each limit, and last of `RESERVE`: its element, kind, unit, and the size of a p.u."""
        grid, ends = self._grid, self._grid.ends
        buses, rating = 2 * grid.n_bus, (grid.branches.rating * grid.branches.end_share.T).ravel()
        return (
            np.array([*branch_labels(grid) * 2, *[*bus_names(grid)] * 2, ""], object),
            np.array(["flow"] * len(rating) + ["voltage"] * buses + [NO_RESERVE], object),
            np.array(
                [*np.where(ends.is_current, "%", "MVA").tolist(), *["p.u."] * buses, "MW"], object
            ),
            np.r_[
                np.where(ends.is_current, 100 / rating, grid.base_mva),
                np.ones(buses),
                grid.base_mva,
            ],
        )

    def columns(self) -> Columns:
        verdicts = self._verdicts
        worst = [
            own and (self.names[own.insecure[0]] if len(own.insecure) else "")
            for own in self._verdicts.rows
        ]
        found = {
            "secure": pa.array(verdicts.is_secure),
            "insecure_outages": _whole(verdicts.counts),
            "worst_outage": pa.array(worst, pa.string()),
            "unstudied_outages": _whole(verdicts.unstudied),
        }
        if verdicts.may_lose_load:
            found["lost_load_mw"] = numbers(verdicts.lost_load * self._grid.base_mva)
        return found

    @cached_property
    def _element_number(self) -> Indices:
        return np.unique(self._limits[0].astype(str), return_inverse=True)[1]

    def _worst_first(self, own: Verdict) -> Indices:
        """Of the broken limits: by outage, and of each element only the worst."""
        broken, rank = own.broken, np.zeros(len(self.names), np.intp)
        rank[own.insecure] = np.arange(len(own.insecure))
        excess = np.abs(broken.value - broken.bound) / np.where(broken.bound > 0, broken.bound, 1)
        order = np.lexsort((broken.limit, -excess, rank[broken.outage]))
        keys = broken.outage * len(self._element_number) + self._element_number[broken.limit]
        return order[np.sort(np.unique(keys[order], return_index=True)[1])]

    def actions(self, first_row: int) -> pa.Table:
        """Also of an outage that stays insecure, as its violations are those after its moves."""
        names, cells = self._grid.names, []
        for row, verdict in enumerate(self._verdicts.rows, first_row + 1):
            for outage, moves in sorted(verdict.broken.moves.items()) if verdict else ():
                for unit in np.flatnonzero(moves).tolist():
                    change = moves[unit] * names.generator_sign[unit] * self._grid.base_mva
                    cells.append((row, self.names[outage], names.generators[unit], change))
        return pa.Table.from_pylist(
            [dict(zip(ACTIONS.names, row, strict=True)) for row in cells], ACTIONS
        )

    def violations(self, first_row: int) -> pa.Table:
        parts = [np.zeros((6, 0))]
        for row, own in enumerate(self._verdicts.rows, first_row + 1):
            if own is not None and len(own.insecure):
                broken, kept = own.broken, self._worst_first(own)
                unsolved = own.insecure[~np.isin(own.insecure, broken.outage)]
                parts.append(np.stack(np.broadcast_arrays(row, unsolved, *[np.nan] * 4)))
                columns = broken.outage, broken.limit, broken.value, broken.bound, broken.share
                parts.append(np.stack(np.broadcast_arrays(row, *(own[kept] for own in columns))))
        row, outage, limit, value, bound, share = np.hstack(parts)
        is_unsolved, limit = np.isnan(limit), np.nan_to_num(limit, nan=RESERVE).astype(np.intp)
        element, kind, unit, size = (own[limit] for own in self._limits)
        # As in the column of a loading, 100% is the row's rating of the circuits that are left.
        size = size / np.where(unit == "%", share, 1)
        kind[is_unsolved], unit[is_unsolved] = NO_POWER_FLOW, ""
        names = np.array(self.names, object)[outage.astype(np.intp)]
        cells = row.astype(np.int64), names, element, value * size, bound * size, kind, unit
        return pa.table(
            [
                pa.array(own, field.type, from_pandas=True)
                for own, field in zip(cells, VIOLATIONS, strict=True)
            ],
            schema=VIOLATIONS,
        )

    def remaining(self, own: Verdict) -> list[str]:
        """The outages that a secure dispatch leaves insecure, each with its worst limit."""
        broken, kept, texts = own.broken, self._worst_first(own), []
        for outage in own.insecure[:SHOWN].tolist():
            what = NO_POWER_FLOW
            for k in kept[broken.outage[kept] == outage][:1]:
                what = self._broken(broken.limit[k], broken.value[k], broken.bound[k])
            why = WHY_ASIDE.get(own.aside.get(outage, 0), "not with the others")
            texts.append(f"after {self.names[outage]}, {what} ({why})")
        rest = ", ".join(self.names[outage] for outage in own.insecure[SHOWN:])
        return texts + [f"also insecure: {rest}"] * bool(rest)

    def _broken(self, limit: int, value: float, bound: float) -> str:
        element, kind, unit, size = (own[limit] for own in self._limits)
        if kind == NO_RESERVE:
            return f"the other generators fall short {rounded_up(value * size, unit)}"
        if kind == "flow":
            return f"{element} flow above its limit {rounded_up(100 * (value / bound - 1), '%')}"
        side = "above its maximum" if value > bound else "below its minimum"
        return f"{element} voltage {side} {rounded_up(abs(value - bound), unit)}"
