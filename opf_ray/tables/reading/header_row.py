"""Finds the header among the first rows of a text table, under whatever title."""

import re
from collections.abc import Iterable, Sequence

from opf_ray.common.errors import InputError
from opf_ray.tables.reading.headers import Vocabulary, is_whole, plain

MAX_TITLE_ROWS, MAX_COLUMNS = 100, 250_000
SAMPLED_CELLS = 200
NUMERIC = re.compile(
    r"\s*[-+\N{MINUS SIGN}]?[\d.,]+([\s'\u2019]\d{3}([.,]\d+)?)*([eE][-+]?\d+)?\s*"
)
NO_HEADER, ALMOST, NUMBERS, LOOSE, NAMED = range(5)
Rank = tuple[int, int, int]


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(f"the table has {count:,} columns; the limit is {MAX_COLUMNS:,}")


def rank(vocabulary: Vocabulary, row: Sequence[str]) -> Rank:
    """How much a row looks like the header."""
    check_columns(len(row))
    cells = [cell for cell in row if cell.strip()]
    words = [cell for cell in cells if not NUMERIC.fullmatch(cell)]
    words = words[:SAMPLED_CELLS] + words[SAMPLED_CELLS:][-SAMPLED_CELLS:]
    inputs = [cell for cell in words if vocabulary.is_input(cell)]
    is_mostly_words = len(words) * 2 > min(len(cells), 2 * SAMPLED_CELLS)
    if len(cells) < SAMPLED_CELLS and is_mostly_words and vocabulary.long_columns(row):
        return NAMED, 1, len(cells)
    if inputs:
        is_plain = any(
            re.search(r"(w|var|scale|service|_pu|_pos|_ratio|_degree|_price)$", plain(cell))
            for cell in inputs
        )
        return NAMED if is_plain else LOOSE, len(inputs), len(cells)
    numbers = [cell for cell in cells if NUMERIC.fullmatch(cell)]
    # Without a word or a gap in it, a row of whole numbers could just as well be data.
    is_marked = vocabulary.options.ids or words or (row and not row[0].strip())
    is_marked = is_marked and not any(re.search(r"\d", cell) for cell in words)
    if numbers and is_marked and all(map(is_whole, numbers)):
        return NUMBERS, 0, len(cells)
    almost = sum(map(vocabulary.looks_like_input, words))
    return (ALMOST if almost else NO_HEADER), almost, len(cells)


def find_header(ranked_rows: Iterable[tuple[Rank, Sequence[str]]]) -> tuple[int, Rank] | None:
    """The number of rows above the header, and its rank. The search ends where the data begins."""
    best: tuple[int, Rank] | None = None
    above = 0  # the most cells in a row so far
    for number, (found, row) in enumerate(ranked_rows):
        if found[0] == NUMBERS and found[2] <= above:  # data, under a header that we do not know
            found = NO_HEADER, 0, found[2]
        numeric = sum(bool(NUMERIC.fullmatch(cell)) for cell in row[:SAMPLED_CELLS])
        is_data = numeric and best is not None and found[2] >= best[1][2] - 1
        if is_data and best is not None and best[1][0] > ALMOST and found[0] < NAMED:
            if best[1][2] >= found[2] - 1:
                break
            best = None  # a title: the data is wider
        if found[0] != NO_HEADER and (best is None or _beats(found, best[1])):
            best = number, found
        above = max(above, found[2])
    return best


def _beats(later: Rank, earlier: Rank) -> bool:
    """A lone cell that is not quite an input's name is a title."""
    return later >= earlier or (earlier[0] < NAMED and earlier[2] == 1 < later[2])
