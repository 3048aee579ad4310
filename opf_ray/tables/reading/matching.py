"""Matches a table's columns to a grid's inputs once, then converts block after block."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, log, some, warn
from opf_ray.grid import Grid
from opf_ray.grid import variations as kinds
from opf_ray.grid.changes import RowValues, drop_lost_loads, refuse_faults
from opf_ray.grid.inputs import switchable_branches, varying
from opf_ray.grid.outages import ALL, outage_columns, outage_elements, outage_entries
from opf_ray.grid.variations import IN_SERVICE
from opf_ray.tables import columns
from opf_ray.tables.reading.blocks import Block
from opf_ray.tables.reading.cells import NumberReader, is_numeric
from opf_ray.tables.reading.headers import (
    AREA_LOAD,
    IN_MW,
    NO_HEADER,
    OF_ALL,
    OUTAGE,
    PERCENT,
    WEIGHT,
    Power,
    Vocabulary,
    measure,
    plain,
    without_percent,
)
from opf_ray.tables.reading.outage_column import OutageColumn

SUSPICIOUS_RATIO = 200  # times nominal


class Matching:
    def __init__(
        self, vocabulary: Vocabulary, first: Block, every_block: Callable[[], Iterable[Block]]
    ) -> None:
        """`every_block` reads the table anew, as its outages may call for inputs of their own."""
        self._vocabulary, self._header = vocabulary, first.table.column_names
        self._numbers, self._warned_of_units = NumberReader(vocabulary.options.decimal), False
        header = self._header
        extras = {k: extra for k, name in enumerate(header) if (extra := vocabulary.extra(name))}
        powers = self._with_spare_loads(self._powers() | extras)
        powers = {k: power for k, power in powers.items() if k not in extras}
        vocabulary = self._vocabulary
        others = [k for k in range(len(header)) if k not in powers and k not in extras]
        inputs = {
            k for k in others if vocabulary.is_input(header[k]) and not vocabulary.power(header[k])
        }
        varied = {k: name for k in sorted(inputs) if (name := vocabulary.variation(header[k]))}
        of_all = {k: name for k in sorted(inputs) if (name := without_percent(header[k])) in OF_ALL}
        outages = [k for k in sorted(inputs) if without_percent(header[k]) == OUTAGE]
        scales = sorted(inputs - {*varied, *of_all, *outages})
        self.passed = [k for k in others if k not in inputs or k in outages]
        self._refuse_repeats(powers, varied | of_all | dict.fromkeys(outages, OUTAGE), scales)
        for k in self.passed:
            if not vocabulary.is_input(header[k]) and (fault := vocabulary.fault(header[k])):
                raise InputError(f"column {header[k]} {fault}")

        grid = varying(vocabulary.grid, varied.values())
        self._outage = {k: OutageColumn(grid, header[k]) for k in outages}
        has_outages = any(not own.is_note(first.table.column(k)) for k, own in self._outage.items())
        if not (powers or extras or has_outages or inputs - {*outages}):
            raise InputError(NO_HEADER)
        columns_of = {k: [name] for k, name in varied.items()}
        columns_of |= {k: _each(grid, kind, {*varied.values()}) for k, kind in of_all.items()}
        statuses = [f"{name}_{IN_SERVICE}" for name in outage_elements(grid, ALL) if has_outages]
        named: list[str] = []
        for k, column in self._outage.items() if has_outages else ():
            named += column.named_in(block.table.column(k) for block in every_block())
        statuses += outage_columns(grid, named)
        self.grid = grid = varying(
            grid, [*(n for own in columns_of.values() for n in own), *statuses]
        )
        self._outage_entry = dict(zip(named, outage_entries(grid, named), strict=True))
        self._nominal = grid.nominal * grid.input_unit
        self._entry = {name: len(grid.loads.nominal) + k for k, name in enumerate(grid.varied)}
        widened = Vocabulary(grid, vocabulary.options)  # a store with a status is now a load
        self._scales = {k: widened.scaled_loads(header[k]) for k in scales}
        self._positions = [*powers, *columns_of, *self._scales]
        self._extras = self._extra_targets(widened, extras)
        self._weights = [k for k in self.passed if plain(header[k]) == WEIGHT]
        self._shares = {k: self._share(k) for k in self._positions}
        targets = [target for k, power in powers.items() for target in self._targets(k, power)]
        targets += [
            (k, self._entry[n], self._shares[k]) for k, own in columns_of.items() for n in own
        ]
        self._truths = {k for k, name in varied.items() if name.endswith(IN_SERVICE)}
        place = {position: k for k, position in enumerate(self._positions)}
        self._sources = np.array([place[k] for k, _, _ in targets], np.intp)
        self._entries = np.array([entry for _, entry, _ in targets], np.intp)
        self._factors = np.array([factor for _, _, factor in targets])
        self._headers = {
            name: header[k] for k, own in columns_of.items() for name in own if k in of_all
        }
        self._note_absent()
        self._spread_totals()
        self._note_unused(first, varied)

    def _with_spare_loads(self, powers: dict[int, Power]) -> dict[int, Power]:
        """The grid takes in the demands that only these columns give it."""
        vocabulary = self._vocabulary
        spares = {k: name for k, p in powers.items() if (name := vocabulary.spare_load(p.element))}
        if spares:
            grid = varying(vocabulary.grid, (f"{name}_p_mw" for name in spares.values()))
            self._vocabulary = Vocabulary(grid, vocabulary.options)
        return powers | {k: replace(powers[k], element=name) for k, name in spares.items()}

    def _extra_targets(
        self, vocabulary: Vocabulary, extras: dict[int, Power]
    ) -> dict[int, tuple[int, float]]:
        """Each column's entry of the inputs, and its factor."""
        targets = {}
        for position, extra in extras.items():
            load = vocabulary.load_at(extra.element)
            entry = 2 * load + (extra.quantity == "q")
            targets[position] = entry, (extra.in_mw or 1.0) / self.grid.loads.weight[load]
        if len({(extra.element, extra.quantity) for extra in extras.values()}) < len(extras):
            raise InputError("a bus has two columns for the same extra load")
        return targets

    def _spread_totals(self) -> None:
        """An area's total is a scale, whose 1 is the load that the grid's file has there."""
        for (position, loads), entries in zip(self._scales.items(), self._scaled, strict=True):
            header = self._header[position]
            if loads is None or (match := AREA_LOAD.fullmatch(plain(header))) is None:
                continue
            of_p = 2 * np.flatnonzero(loads)
            others = (other for k, other in self._scales.items() if k != position)
            if not np.isin(of_p, entries).all() or any((other & loads).any() for other in others):
                raise InputError(
                    f"column {header} is a total, but another column sets or scales one of its "
                    "loads; to add to a bus, use bus_<id>_extra_p_mw"
                )
            if (total := self._nominal[of_p] @ self.grid.loads.weight[loads]) <= 0:
                raise InputError(f"column {header}: the file has no load there to spread it by")
            self._shares[position] = IN_MW[match[3]] / total

    def _share(self, position: int) -> float:
        """What a number of this column stands for: a hundredth, if its header says percent."""
        header = self._header[position]
        if "%" not in header and not PERCENT.search(header):
            return 1.0
        if not without_percent(header).endswith(("_scale", "_vm_pu", "_ratio")):
            raise InputError(
                f"column {header} cannot be in percent; only a scale, a ratio or a voltage can"
            )
        return 0.01

    def _powers(self) -> dict[int, Power]:
        vocabulary, header = self._vocabulary, self._header
        found = {k: vocabulary.power(name) for k, name in enumerate(header)}
        powers = {k: p for k, p in found.items() if p and vocabulary.takes(p)}
        # A units row puts its unit behind the number.
        parts = [re.fullmatch(r"(.*?)(?: \[(.*)\])?", name, re.DOTALL) for name in header]
        numbered = vocabulary.numbered([part[1] if part else "" for part in parts])
        for k, power in numbered.items():
            powers[k] = Power(power.element, *measure(plain(parts[k][2] or "")) or (None, None))  # type: ignore[index]
        unit = vocabulary.options.unit or "MW"
        if guessed := [k for k, p in powers.items() if not p.in_mw or not p.quantity]:
            names = (
                f"{header[k]} as {(powers[k].quantity or 'p').upper()} of {powers[k].element}"
                for k in guessed
            )
            how = "" if vocabulary.options.unit else "; --unit names another"
            log.warning("read column %s, in %s%s", some(names, 3), unit, how)
        size = IN_MW[unit.lower()]
        return {
            k: Power(p.element, p.quantity or "p", p.in_mw or size)
            for k, p in sorted(powers.items())
        }

    def _targets(self, position: int, power: Power) -> list[tuple[int, int, float]]:
        """The column, each entry of the inputs that it sets, and the factor."""
        assert power.in_mw is not None
        loads = np.array(self._vocabulary.loads_of(power.element))
        entries = 2 * loads + (power.quantity == "q")
        shares = np.ones(1)
        if power.element.startswith("bus"):  # it gives the power that flows, after any scaling
            given = self.grid.loads
            nominal = (
                given.nominal[entries] if given.nominal[entries].any() else np.ones(len(loads))
            )
            if not (total := nominal @ given.weight[loads]):
                raise InputError(
                    f"the loads at {power.element} add up to 0; give each its own column"
                )
            shares = nominal / total
        return [
            (position, int(e), float(s * power.in_mw)) for e, s in zip(entries, shares, strict=True)
        ]

    def _refuse_repeats(
        self, powers: dict[int, Power], varied: dict[int, str], scales: list[int]
    ) -> None:
        names, header = self._vocabulary.grid.names.loads, self._header
        spelled = [
            f"{names[load]}_{'p_mw' if power.quantity == 'p' else 'q_mvar'}"
            for power in powers.values()
            for load in self._vocabulary.loads_of(power.element)
        ]
        spelled += [
            *varied.values(),
            *(without_percent(header[k]) for k in scales),
            *(header[k] for k in self.passed if k not in varied),
        ]
        if repeated := [name for name, count in Counter(spelled).items() if count > 1]:
            raise InputError(f"column {some(repeated)} appears more than once")

    def _note_absent(self) -> None:
        grid, names = self.grid, columns.inputs(self.grid).names
        given = np.isin(np.arange(len(grid.loads.nominal)), self._entries).reshape(-1, 2)
        follows = given[:, 0] & ~given[:, 1] & (grid.loads.nominal[0::2] != 0)
        follows &= np.array([not name.startswith("storage") for name in grid.names.loads], bool)
        self._followers = 2 * np.flatnonzero(follows)
        self._absent = np.setdiff1d(np.arange(grid.n_input), self._entries)
        staying = ~given
        staying[follows, 1] = False
        self._scaled = [np.flatnonzero(staying & loads[:, None]) for loads in self._scales.values()]  # type: ignore[index]
        for position, entries in zip(self._scales, self._scaled, strict=True):
            staying.ravel()[entries] = False
            if not len(entries):
                log.warning(
                    "column %s: not used, as its loads have columns of their own",
                    self._header[position],
                )
        staying[np.isin(grid.names.loads, grid.added_loads)] = False
        notes = []
        if staying.any():
            notes.append(f"absent, so nominal: {some(names[k] for k in np.flatnonzero(staying))}")
        if len(self._followers):
            listed = some(names[k + 1] for k in self._followers)
            notes.append(f"absent, so at the nominal power factor: {listed}")
        if notes:
            log.warning("; ".join(notes))

    def _note_unused(self, first: Block, varied: dict[int, str]) -> None:
        header, grid, variations = self._header, self.grid, self.grid.variations
        passed = [
            k
            for k in self.passed
            if header[k] not in first.index_columns and k not in (*self._outage, *self._weights)
        ]
        advice = {k: text for k in passed if (text := self._vocabulary.advice(header[k]))}
        never_on = {name for name in grid.idle if f"{name}_{IN_SERVICE}" not in varied.values()}
        prices = variations.is_above | variations.is_below
        prices[variations.hinges(prices)[0]] = False
        for k, name in varied.items():
            if variations.is_ignored[own := self._entry[name] - len(grid.loads.nominal)]:
                advice[k] = "a gen that is not controllable keeps its p_mw"
            elif (unit := name.removesuffix(f"_{variations.kind[own]}")) in never_on:
                advice[k] = f"{unit} is out of service, until {unit}_{IN_SERVICE} switches it on"
            elif prices[own]:
                advice[k] = "the price of a move needs the generator's schedule_p_mw"
        groups = defaultdict(list)
        for k, text in advice.items():
            groups[re.sub(r"\w+?_\d+", "", text)].append(k)
        for own_columns in groups.values():
            warn(
                "NOT USED: column %s; %s",
                some(header[k] for k in own_columns),
                advice[own_columns[0]],
            )
        unused = [
            header[k] for k in passed if k not in advice and is_numeric(first.table.column(k))
        ]
        if unused:
            is_scale = any(re.search("scal|factor|profile|multipl", plain(name)) for name in unused)
            hint = "; a factor on all loads is named load_scale" if is_scale else ""
            log.warning("not inputs, so only copied to the output: %s%s", some(unused, 50), hint)

    def read(self, block: Block) -> tuple[Floats, pa.Table | None]:
        """The inputs in the user's units, and the user's other columns."""
        grid, nominal = self.grid, self._nominal
        values = self._numbers.read(block, self._positions, self._truths)
        inputs = np.empty((len(block.table), len(nominal)))
        inputs[:, self._entries] = (values[self._sources] * self._factors[:, None]).T
        inputs[:, self._absent] = nominal[self._absent]
        p = self._followers
        inputs[:, p + 1] = inputs[:, p] * (nominal[p + 1] / nominal[p])
        scales = values[len(values) - len(self._scales) :]
        for position, entries, scale in zip(self._scales, self._scaled, scales, strict=True):
            if (scale < 0).any():
                row = block.row_numbers[int(np.argmax(scale < 0))]
                header = self._header[position]
                what = "a total" if AREA_LOAD.fullmatch(plain(header)) else "a scale"
                raise InputError(f"row {row}, column {header}: {what} cannot be negative")
            inputs[:, entries] *= scale[:, None] * self._shares[position]
        for position, column in self._outage.items():
            for row, out in enumerate(column.read(block.table.column(position), block.row_numbers)):
                for name in out:
                    entry = self._outage_entry[name]
                    inputs[row, entry] = max(inputs[row, entry] - 1, 0)
        count = len(grid.loads.nominal)
        if grid.varied:
            refuse_faults(grid, inputs / grid.input_unit, block.row_numbers, self._headers)
            drop_lost_loads(grid, inputs)
        self._warn_of_units(inputs[:, :count], np.abs(nominal[:count]))
        self._add_extras(block, inputs)
        return inputs, self._passed_of(block)

    def _add_extras(self, block: Block, inputs: Floats) -> None:
        """They come last, so that no scale acts on them. A bus out of service draws nothing."""
        if not self._extras:
            return
        grid = self.grid
        is_lost = RowValues(grid, inputs / grid.input_unit).lost_buses
        values = self._numbers.read(block, list(self._extras))
        for (entry, factor), added in zip(self._extras.values(), values, strict=True):
            inputs[:, entry] += factor * added * ~is_lost[:, grid.loads.bus[entry // 2]]

    def _passed_of(self, block: Block) -> pa.Table | None:
        """Weights become numbers, however they were written."""
        table = block.table
        for position in self._weights:
            (weights,) = self._numbers.read(block, [position])
            if (weights < 0).any():
                row = block.row_numbers[int(np.argmax(weights < 0))]
                raise InputError(f"row {row}, column {WEIGHT}: a weight cannot be negative")
            table = table.set_column(position, self._header[position], pa.array(weights))
        return table.select(self.passed) if self.passed else None

    def _warn_of_units(self, loads: Floats, nominal: Floats) -> None:
        large = (np.abs(loads).max(0, initial=0) > SUSPICIOUS_RATIO * nominal) & (nominal > 0)
        if large.any() and not self._warned_of_units:
            self._warned_of_units = True
            names = some(columns.inputs(self.grid).names[k] for k in np.flatnonzero(large))
            log.warning("%s: hundreds of times nominal. In kW? Name that unit in the header", names)


def _each(grid: Grid, kind: str, own: set[str]) -> list[str]:
    """The columns that one for all elements stands for."""
    rated = {
        name
        for name, rate in zip(grid.branch_ids, grid.branches.rate, strict=True)
        if rate < np.inf
    }
    elements = [
        name
        for name in switchable_branches(grid)
        if name in rated or not name.startswith("impedance")
    ]
    if kind != kinds.RATE_SCALE:
        elements = [name for name in grid.names.buses if name.startswith("bus")]
    return [column for name in elements if (column := f"{name}_{kind}") not in own]
