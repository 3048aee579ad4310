"""What a study's page shows row by row. A long study keeps every so many rows, and the extreme
ones.
"""

import base64
import io
from dataclasses import dataclass, field

import numpy as np

from opf_ray.common.arrays import Floats, Indices, Mask
from opf_ray.grid.changes import RowValues, edits_of
from opf_ray.grid.relief import demand_buses, demands
from opf_ray.tables.analytics.figures import Figures
from opf_ray.tables.columns import limit_prices
from opf_ray.tables.reading.times import Labelled, counter, readings
from opf_ray.tables.writing.answered import AnsweredTable
from opf_ray.tables.writing.binding import forcing

MOST_ROWS, MAP_BYTES, MOST_MAPS = 100_000, 5_000_000, 2000
MOST_KINDS, MOST_STORES, MOST_CONSTRAINTS = 10, 8, 50
LEAST_PEAKS = 2 * 366  # a year keeps those of each day, however large the grid
AT_LIMIT = 0.999
EXTREMES = {
    "load_mw": "highest load",
    "cost": "highest cost",
    "highest_price": "highest price",
    "loading": "highest loading",
    "curtailed_mw": "most curtailed",
    "shed_mw": "most load shed",
}
PLANT, STORE, RESERVE, RUNNING = "plant:", "store:", "reserve:", "running:"
MOST_EXPLAINED = 2000
VALUE, LEAST, MOST = "value:", "least:", "most:"  # of a constraint
Columns = dict[str, np.ndarray]


def _plant_columns(table: AnsweredTable, power: Floats) -> Columns:
    """By kind. Where all are alike, the largest plants are shown one by one."""
    plants, grid = table.plants, table.grid
    labels = np.array(plants.kinds, object)
    fixed = np.flatnonzero(grid.loads.renewable)
    size = np.r_[
        np.maximum(grid.generators.upper, -grid.generators.lower)[: grid.n_gen].clip(0, 1e6),
        np.abs(grid.loads.nominal[2 * fixed]),
    ]
    if {*labels} - {"", "storage"} == {"generators"}:
        labels = np.where(labels == "generators", np.array(plants.names, object), labels)
    sizes = {
        label: size[labels == label].sum() + 1e9 * (label == "storage")
        for label in dict.fromkeys(labels)
        if label
    }
    ranked = sorted(sizes, key=lambda label: -sizes[label])
    if len(ranked) > MOST_KINDS:
        labels[np.isin(labels, ranked[MOST_KINDS - 1 :])] = "others"
        ranked = [*ranked[: MOST_KINDS - 1], "others"]
    return {PLANT + label: power[:, labels == label].sum(1) for label in ranked}


def _extension_columns(table: AnsweredTable) -> Columns:
    grid, added = table.grid, table.grid.extensions
    if not added:
        return {}
    entries = table.shown(table.found.state)[:, grid.in_state.further]
    unit = grid.base_mva * added.constraints.scale
    values = entries[:, grid.further.constraints] * grid.further.hours
    limits = RowValues(grid, table.scenarios.per_unit).constraint_limits
    found = {
        prefix + name: some[:, k] * unit[k]
        for k, name in enumerate(added.constraints.names[:MOST_CONSTRAINTS])
        for prefix, some in zip((VALUE, LEAST, MOST), (values, *limits), strict=True)
    }
    if table.found.price.size:
        of_limits = limit_prices(grid)
        prices = (table.limit_prices[:, of_limits.index] * of_limits.factor)[:, len(unit) :]
        found |= {RESERVE + name: prices[:, k] for k, name in enumerate(added.reserves.names)}
    return found


def time_columns(rows: Labelled) -> Columns:
    """Up to two readings, as a day and a month may be either way round."""
    found = list(readings(rows)) or list(counter(rows, None))
    if not found:
        return {}
    kind = (
        "zoned"
        if found[0].has_date and found[0].has_zone
        else "dated"
        if found[0].has_date
        else "counted"
    )
    return {f"time:{kind}:{found[0].column}": np.stack([found[0].hours, found[-1].hours], 1)}


def _shed_at_buses(table: AnsweredTable) -> Floats:
    grid, (loads, _, lost) = table.grid, table.dispatch
    shed = (demands(grid, loads, edits_of(grid, loads))[0] * lost).clip(0)
    at_buses = np.zeros((len(table), grid.n_bus))
    np.add.at(at_buses.T, demand_buses(grid), shed.T)
    return at_buses * grid.base_mva


def _dearest_limits(table: AnsweredTable, maps: Columns, first_row: int) -> np.ndarray:
    """Naming them is slow, so a long table has them only for its peaks and its extremes."""
    texts = np.full(len(maps["row"]), "", object)
    chosen = np.arange(len(texts))
    if len(texts) > MOST_EXPLAINED:
        chosen = np.union1d(np.flatnonzero(_peaks(maps, 1)), list(extreme_rows(maps).values()))
    chosen = chosen.astype(np.intp)
    for k, limits in zip(
        chosen, table.priced_limits(maps["row"][chosen] - first_row - 1), strict=True
    ):
        texts[k] = "; ".join(map(str, forcing(limits)))
    return texts.astype(str)


def _peaks(maps: Columns, days: int) -> Mask:
    """The highest load and the most shedding of each so many days, or of each 24 rows."""
    dated = [maps[name] for name in maps if name.startswith(("time:dated", "time:zoned"))]
    hours = np.nan_to_num(dated[0][:, 0]) if dated else maps["number"]
    period, is_peak = hours // (24 * days), np.zeros(len(hours), bool)
    for name in {"load_mw", "shed_mw"} & maps.keys():
        order = np.lexsort((-maps[name], period))
        firsts = order[np.unique(period[order], return_index=True)[1]]
        is_peak[firsts[maps[name][firsts] > 0]] = True
    return is_peak


@dataclass
class Timeline:
    """Of the rows with the grid intact. Each set of columns has `number`, which counts those rows
    from 0.
    """

    rows: Columns = field(default_factory=dict)
    maps: Columns = field(default_factory=dict)  # with each branch's loading and each bus's price
    extremes: Columns = field(default_factory=dict)  # like `maps`
    at_limit: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # rows, for each branch
    most_loading: Floats = field(default_factory=lambda: np.zeros(0))
    count: int = 0
    row_stride: int = 1
    map_stride: int = 1
    peak_days: int = 1  # of so many, the peaks are among the maps

    @classmethod
    def of(cls, figures: Figures, first_row: int) -> "Timeline":
        table = figures.table
        grid, kept = table.grid, table.is_intact
        loading, share = (own[kept] for own in (figures.flows.loading, figures.flows.use))
        price = np.full((len(table), grid.n_bus), np.nan)
        if table.found.price.size:
            price = table.prices[:, : grid.n_bus] / grid.base_mva
        weight = grid.demand(table.scenarios.per_unit)[:, : grid.n_bus].clip(0) * np.isfinite(price)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(price * weight, 1) / weight.sum(1)
        rows: Columns = figures.of_rows | {
            "row": first_row + 1 + np.arange(len(table)),
            "status": table.found.status,
        }
        rows |= {
            "lowest_price": np.fmin.reduce(price, 1),
            "mean_price": mean,
            "highest_price": np.fmax.reduce(price, 1),
        }
        rows |= time_columns(table.scenarios) | _plant_columns(
            table, figures.plant_power * grid.base_mva
        )
        rows |= _extension_columns(table)
        if (schedule := table.schedule) is not None:
            rows |= {
                RUNNING + name: schedule.running[:, k] for k, name in enumerate(schedule.units)
            }
        if table.verdicts is not None:
            rows["insecure_outages"] = table.verdicts.counts
        if table.linked is not None and len(grid.stores):
            energy, names = (
                table.shown(table.linked.energy) * grid.base_mva,
                [grid.names.generators[k] for k in grid.stores],
            )
            own = (
                dict(zip(names, energy.T, strict=True))
                if len(names) <= MOST_STORES
                else {"all stores": energy.sum(1)}
            )
            rows |= {STORE + name: values for name, values in own.items()}
        rows = _taken(rows, kept) | {
            "number": np.arange(kept.sum()),
            "loading": np.fmax.reduce(loading, 1, initial=np.nan),
        }
        maps = {
            name: own
            for name, own in rows.items()
            if name in ("number", "row", "status", *EXTREMES) or name.startswith("time:")
        }
        maps |= {"loadings": loading.astype("f4"), "prices": price[kept].astype("f4")}
        if table.found.relief.shape[1]:
            maps["shed"] = _shed_at_buses(table)[kept].astype("f4")
        maps = _taken(maps, np.isfinite(rows["cost"]))
        maps["dearest"] = _dearest_limits(table, maps, first_row)
        return cls(
            rows,
            maps,
            {},
            (share >= AT_LIMIT).sum(0),
            np.fmax.reduce(loading, 0, initial=np.nan),
            int(kept.sum()),
        )

    def add(self, part: "Timeline") -> None:
        """Parts come in the order of their rows."""
        if not part.count:
            return
        rows, maps = (
            own | {"number": own["number"] + self.count} for own in (part.rows, part.maps)
        )
        if self.count:
            self.at_limit, self.most_loading = (
                self.at_limit + part.at_limit,
                np.fmax(self.most_loading, part.most_loading),
            )
        else:
            self.at_limit, self.most_loading = part.at_limit, part.most_loading
        self.count += part.count
        candidates = _joined(self.extremes, maps)
        self.extremes = _taken(
            candidates, np.unique(np.array(list(extreme_rows(candidates).values()), np.intp))
        )
        size = maps["loadings"].shape[1] + 2 * maps["prices"].shape[1]
        rows, maps = _joined(self.rows, rows), _joined(self.maps, maps)
        self.row_stride = _stride(rows, self.row_stride, MOST_ROWS)
        self.rows = _taken(rows, rows["number"] % self.row_stride == 0)
        most = min(MOST_MAPS, max(MAP_BYTES // size, 4))
        while (is_peak := _peaks(maps, self.peak_days)).sum() > max(0.75 * most, LEAST_PEAKS):
            self.peak_days *= 5
        is_whole = self.map_stride == 1 and len(is_peak) <= most
        left = most if is_whole else max(most - is_peak.sum(), most // 4)
        self.map_stride = _stride(maps, self.map_stride, left)
        self.maps = _taken(maps, is_peak | (maps["number"] % self.map_stride == 0))

    def all_maps(self) -> Columns:
        maps = _joined(self.maps, self.extremes)
        return _taken(maps, np.unique(maps["number"], return_index=True)[1])

    def to_text(self) -> str:
        """Of one part."""
        arrays = {
            f"{kind} {name}": own
            for kind in ("rows", "maps")
            for name, own in getattr(self, kind).items()
        }
        names, buffer = np.array(list(arrays)), io.BytesIO()
        np.savez(
            buffer,
            *arrays.values(),
            names=names,
            at_limit=self.at_limit,
            most_loading=self.most_loading,
        )
        return base64.b64encode(buffer.getvalue()).decode()

    @classmethod
    def from_text(cls, text: str) -> "Timeline":
        arrays = np.load(io.BytesIO(base64.b64decode(text)))
        found = cls(at_limit=arrays["at_limit"], most_loading=arrays["most_loading"])
        for k, key in enumerate(arrays["names"].tolist()):
            kind, _, name = key.partition(" ")
            getattr(found, kind)[name] = arrays[f"arr_{k}"]
        found.count = len(found.rows["number"])
        return found


def extreme_rows(columns: Columns) -> dict[str, int]:
    return {
        label: int(np.nanargmax(columns[name]))
        for name, label in EXTREMES.items()
        if name in columns and (columns[name] > 1e-3).any()
    }


def _taken(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: own[rows] for name, own in columns.items()}


def _joined(first: Columns, second: Columns) -> Columns:
    """A column that only some parts have, such as times that stop being times, is dropped."""
    return (
        {name: np.concatenate([own, second[name]]) for name, own in first.items() if name in second}
        if first
        else second
    )


def _stride(columns: Columns, stride: int, most: int) -> int:
    """An odd factor, so that the rows kept do not all fall on the same hours of the day."""
    while (columns["number"] % stride == 0).sum() > most:
        stride *= 5
    return stride
