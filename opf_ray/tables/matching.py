"""Matches a table's columns to a grid's inputs once, then converts block after block."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa

from opf_ray.common.arrays import Floats
from opf_ray.common.errors import InputError, log, some
from opf_ray.grid.variations import IN_SERVICE, varying
from opf_ray.tables import columns
from opf_ray.tables.blocks import Block
from opf_ray.tables.cells import NumberReader, is_numeric
from opf_ray.tables.headers import IN_MW, NO_HEADER, Power, Vocabulary, measure, plain

SUSPICIOUS_RATIO = 200  # times nominal


class Matching:
    def __init__(self, vocabulary: Vocabulary, first: Block) -> None:
        self._vocabulary, self._header = vocabulary, first.table.column_names
        self._numbers, self._warned_of_units = NumberReader(vocabulary.options.decimal), False
        header, powers = self._header, self._powers()
        others = [k for k in range(len(header)) if k not in powers]
        inputs = {
            k for k in others if vocabulary.is_input(header[k]) and not vocabulary.power(header[k])
        }
        varied = {k: name for k in sorted(inputs) if (name := vocabulary.variation(header[k]))}
        self._scales = {
            k: vocabulary.scaled_loads(header[k]) for k in sorted(inputs - varied.keys())
        }
        self.passed = [k for k in others if k not in inputs]
        self._refuse_repeats(powers, varied)
        for k in self.passed:
            if not vocabulary.is_input(header[k]) and (fault := vocabulary.fault(header[k])):
                raise InputError(f"column {header[k]} {fault}")
        if not powers and not inputs:
            raise InputError(NO_HEADER)

        self.grid = grid = varying(vocabulary.grid, list(varied.values()))
        self._nominal = grid.nominal * grid.input_unit
        entry = {name: len(grid.loads.nominal) + k for k, name in enumerate(grid.varied)}
        targets = [target for k, power in powers.items() for target in self._targets(k, power)]
        targets += [(k, entry[name], 1.0) for k, name in varied.items()]
        self._positions = [*powers, *varied, *self._scales]
        self._truths = {k for k, name in varied.items() if name.endswith(IN_SERVICE)}
        place = {position: k for k, position in enumerate(self._positions)}
        self._sources = np.array([place[k] for k, _, _ in targets], np.intp)
        self._entries = np.array([entry for _, entry, _ in targets], np.intp)
        self._factors = np.array([factor for _, _, factor in targets])
        self._note_absent()
        self._note_unused(first)

    def _powers(self) -> dict[int, Power]:
        vocabulary, header = self._vocabulary, self._header
        found = {k: vocabulary.power(name) for k, name in enumerate(header)}
        powers = {k: p for k, p in found.items() if p and vocabulary.loads_of(p.element)}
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

    def _refuse_repeats(self, powers: dict[int, Power], varied: dict[int, str]) -> None:
        names, header = self._vocabulary.grid.names.loads, self._header
        spelled = [
            f"{names[load]}_{'p_mw' if power.quantity == 'p' else 'q_mvar'}"
            for power in powers.values()
            for load in self._vocabulary.loads_of(power.element)
        ]
        spelled += [
            *varied.values(),
            *(plain(header[k]) for k in self._scales),
            *(header[k] for k in self.passed),
        ]
        if repeated := [name for name, count in Counter(spelled).items() if count > 1]:
            raise InputError(f"column {some(repeated)} appears more than once")

    def _note_absent(self) -> None:
        grid, names = self.grid, columns.inputs(self.grid).names
        given = np.isin(np.arange(len(grid.loads.nominal)), self._entries).reshape(-1, 2)
        follows = given[:, 0] & ~given[:, 1] & (grid.loads.nominal[0::2] != 0)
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
        notes = []
        if staying.any():
            notes.append(f"absent, so nominal: {some(names[k] for k in np.flatnonzero(staying))}")
        if len(self._followers):
            listed = some(names[k + 1] for k in self._followers)
            notes.append(f"absent, so at the nominal power factor: {listed}")
        if notes:
            log.warning("; ".join(notes))

    def _note_unused(self, first: Block) -> None:
        header = self._header
        unused = [
            header[k]
            for k in self.passed
            if header[k] not in first.index_columns and is_numeric(first.table.column(k))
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
                raise InputError(
                    f"row {row}, column {self._header[position]}: a scale cannot be negative"
                )
            inputs[:, entries] *= scale[:, None]
        count = len(grid.loads.nominal)
        if grid.varied:
            grid.variations.refuse_faults(
                inputs[:, count:] / grid.variations.unit, block.row_numbers
            )
        self._warn_of_units(inputs[:, :count], np.abs(nominal[:count]))
        return inputs, block.table.select(self.passed) if self.passed else None

    def _warn_of_units(self, loads: Floats, nominal: Floats) -> None:
        large = (np.abs(loads).max(0, initial=0) > SUSPICIOUS_RATIO * nominal) & (nominal > 0)
        if large.any() and not self._warned_of_units:
            self._warned_of_units = True
            names = some(columns.inputs(self.grid).names[k] for k in np.flatnonzero(large))
            log.warning("%s: hundreds of times nominal. In kW? Name that unit in the header", names)
