"""Recognises input columns, however a person spelled them."""

import re
import unicodedata

INPUT = re.compile(r"(load|sgen)_?(\d{1,18})_?(p_?mw|q_?mvar)")
# Close enough that passing it through would silently leave a load at its nominal value.
ALMOST = re.compile(
    r"(load|sgen)s?_?\d+(_?[pq](_.*|[a-z]?w|[a-z]?var)?|_[a-z]?(w|var))?"
    r"|(load|sgen)s?_\w+_[pq]_[a-z]?(w|var)(_\d+)?"
)


def _plain(header: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", header).lower()).strip("_")


def canonical(header: str) -> str | None:
    """`Load 7 P (MW)` is `load_7_p_mw`."""
    match = INPUT.fullmatch(_plain(header))
    if match is None:
        return None
    return f"{match[1]}_{int(match[2])}_{'p_mw' if match[3][0] == 'p' else 'q_mvar'}"


def shaped_like_input(header: str) -> bool:
    return canonical(header) is not None or ALMOST.fullmatch(_plain(header)) is not None
