"""Makes a table wide and plain: units into the header, totals out, and long tables pivoted."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from opf_ray.common.errors import InputError, log, some
from opf_ray.tables.reading.blocks import Block
from opf_ray.tables.reading.cells import NumberReader, is_text
from opf_ray.tables.reading.header_row import check_columns
from opf_ray.tables.reading.headers import UNITS, Power, Vocabulary, plain
from opf_ray.tables.reading.unit_row import with_units

TOTAL = r"^\W*(grand |sub ?)?(totals?|totale?|totaal|sums?|summe|gesamt|somme|suma)\W*$"
MOMENT = re.compile(
    r"time|date|hour|scenario|step|snapshot|period|year|month|day|week|case|^t$|minute"
)
MAX_LONG_ROWS = 50_000_000


def tidy(blocks: Iterable[Block], vocabulary: Vocabulary) -> Iterator[Block]:
    remaining = _without_totals(with_units(iter(blocks), vocabulary))
    for first in remaining:
        everything = itertools.chain([first], remaining)
        if (found := vocabulary.long_columns(first.table.column_names)) is None:
            yield from everything
        else:
            yield _pivot(everything, vocabulary, *found)


def tidy_list(blocks: Iterable[Block], vocabulary: Vocabulary) -> Iterator[Block]:
    """Of a table with a row for each store or generator."""
    return _without_totals(with_units(iter(blocks), vocabulary))


def _without_totals(blocks: Iterator[Block]) -> Iterator[Block]:
    left_out: list[object] = []
    seen = 0
    for block in blocks:
        table, is_total = block.table, np.zeros(len(block.table), bool)
        labels = [
            column for column in table.columns[:4] + table.columns[4:][-2:] if is_text(column)
        ]
        if getattr(block.row_numbers, "dtype", None) == object:  # noqa: E721
            labels.append(pa.array([str(label) for label in block.row_numbers]))
        for column in labels:
            named = pc.match_substring_regex(
                column.cast(pa.string()), TOTAL, ignore_case=True
            ).fill_null(False)
            count = pc.sum(named).as_py()
            is_last_alone = count == 1 and len(table) > 1 and named[-1].as_py()
            if 2 * count < seen + len(table) or is_last_alone:  # else it is somebody's name
                is_total |= named.to_numpy(zero_copy_only=False)
        is_total[-1:] |= seen == 0 and _ends_with_sums(table)
        seen += len(table)
        if is_total.any():
            left_out += [block.row_numbers[k] for k in np.flatnonzero(is_total).tolist()]
            block = block.take(np.flatnonzero(~is_total))
        if len(block.table):
            yield block
    if left_out:
        log.warning("row %s: a total, so left out", some(left_out))


def _ends_with_sums(table: pa.Table) -> bool:
    """Whether the last row has no label, unlike the others, and holds their sums."""
    first = table.column(0)
    if (
        len(table) < 4
        or not is_text(first)
        or (first[-1].as_py() or "").strip()
        or not first[-2].as_py()
    ):
        return False
    verdicts = []
    for column in table.columns[1:50]:
        try:
            values = (
                pc.replace_substring(column.cast(pa.string()), ",", ".")
                .cast(pa.float64())
                .to_numpy()
            )
        except pa.ArrowException:
            continue
        verdicts.append(np.isclose(values[:-1].sum(), values[-1], 1e-3))
    return bool(verdicts) and all(verdicts)


def _pivot(
    blocks: Iterable[Block],
    vocabulary: Vocabulary,
    element: int,
    kind: str,
    powers: dict[int, Power],
) -> Block:
    numbers, tables, values, rows = NumberReader(vocabulary.options.decimal), [], [], list[object]()
    for block in blocks:
        values.append(numbers.read(block, list(powers)))
        tables.append(block.table.drop_columns([block.table.column_names[k] for k in powers]))
        rows += block.row_numbers
        if len(rows) > MAX_LONG_ROWS:
            raise InputError(
                f"a long table may have {MAX_LONG_ROWS:,} rows; give each load a column"
            )
    table, name = pa.concat_tables(tables), block.table.column_names[element]
    others = [other for other in table.column_names if other != name]
    keys = [
        other for other in others if MOMENT.search(plain(other)) or other in block.index_columns
    ] or others
    if dropped := [other for other in others if other not in keys]:
        log.warning("column %s: not used, as it does not tell scenarios apart", some(dropped))

    column, elements = _codes(table[name])
    headers = [
        _element(vocabulary, kind, text, rows[np.argmax(column == k)])
        for k, text in enumerate(elements)
    ]
    check_columns(len(headers) * len(powers))
    scenario = np.zeros(len(table), np.intp)
    for key in keys:
        codes, distinct = _codes(table[key])
        scenario = _codes(pa.chunked_array([scenario * len(distinct) + codes]))[0]
    first = np.unique(scenario, return_index=True)[1]
    _refuse_gaps(scenario, column, headers, rows, first)

    wide = {key: table[key].take(first) for key in keys}
    for power, cells in zip(powers.values(), np.hstack(values), strict=True):
        grid = np.empty((len(headers), len(first)))
        grid[column, scenario] = cells
        unit = next(
            (name for name, unit in UNITS.items() if unit == (power.quantity, power.in_mw)), ""
        )
        wide |= {
            f"{header}_{power.quantity}_{unit}".rstrip("_"): grid[k]
            for k, header in enumerate(headers)
        }
    log.warning(
        "a long table: %s rows make %s scenarios%s", f"{len(rows):,}", f"{len(first):,}",
        f", one for each {' and '.join(keys)}" if keys else "",
    )  # fmt: skip
    index = tuple(key for key in block.index_columns if key in keys)
    return Block(pa.table(wide), [rows[k] for k in first.tolist()], "", index)


def _codes(column: pa.ChunkedArray) -> tuple[np.ndarray, list[object]]:
    """Numbered in the order of first appearance."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if is_text(column):
        column = pc.utf8_trim_whitespace(column.cast(pa.string()))
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy().astype(np.intp), encoded.dictionary.to_pylist()


def _element(vocabulary: Vocabulary, kind: str, cell: object, row: object) -> str:
    text = "" if cell is None else str(cell)
    power = vocabulary.power(text)
    name = power.element if power else None
    if re.fullmatch(r"\d{1,18}(\.0)?", text):
        if not (kind := vocabulary.options.ids or kind):
            raise InputError(f"row {row}: say what {text} counts, with --ids load, sgen or bus")
        name = f"{kind}_{int(float(text))}"
    if name is None or not (vocabulary.loads_of(name) or vocabulary.spare_load(name)):
        raise InputError(f"row {row}: {text[:40]!r} names no load, fixed sgen or bus")
    return name


def _refuse_gaps(
    scenario: np.ndarray,
    column: np.ndarray,
    headers: list[str],
    rows: list[object],
    first: np.ndarray,
) -> None:
    if len(set(headers)) < len(headers):
        raise InputError(
            f"{some({h for h in headers if headers.count(h) > 1})} is spelled in two ways"
        )
    cell = scenario * len(headers) + column
    once = np.unique(cell, return_index=True)[1]
    if len(once) < len(cell):
        again = np.setdiff1d(np.arange(len(cell)), once)[0]
        raise InputError(f"row {rows[again]}: {headers[column[again]]} is in this scenario twice")
    short = np.flatnonzero(np.bincount(scenario) < len(headers))
    if len(short):
        missing = np.setdiff1d(np.arange(len(headers)), column[scenario == short[0]])
        raise InputError(
            f"the scenario that begins in row {rows[first[short[0]]]} "
            f"lacks {some(headers[k] for k in missing)}"
        )
