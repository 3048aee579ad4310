"""Rewrites the many spellings of a time as digits with separators."""

import re
from collections.abc import Callable

# By their first letters, in English, German, French, Spanish, Italian and Dutch.
MONTHS = (
    *("jan|ene|gen|jän", "feb|f[eé]v", "mar|m[aä]e?r|mrz|mrt", "apr|avr|abr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|ao[uû]|ago", "sep|set", "oct|okt|ott", "nov"),
    "d[eé]c|dez|dic",
)
MONTH = rf"((?:{'|'.join(MONTHS)})[^\W\d_]*)\.?"
WEEKDAY = r"(?:mon?|tue?|wed?|thu?|fri?|sat?|sun?|so|di|mi|do)[a-z]*\.?,? +"
DAY, YEAR = r"(\d\d?)(?:st|nd|rd|th|\.)?", r"(\d{4}|\d\d(?![\d:]))"
COMPACT_DATE = r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)"


def _date(year: str, month: str, day: str) -> str:
    number = next(k for k, name in enumerate(MONTHS, 1) if re.match(name, month, re.IGNORECASE))
    return f"{year if len(year) == 4 else '20' + year}-{number}-{day}"


REWRITINGS: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"[\u00a0\u202f]", " "),
    (rf"^{WEEKDAY}(?=\d|{MONTH})", ""),
    (r"(?<=\d:\d\d) +[-\u2013] +\d.*|(?<=^\d\d:\d\d)-\d\d:\d\d$", ""),  # a span is its start
    (rf"^{DAY}[-/ ]*{MONTH}[-/ ,]*{YEAR}", lambda m: _date(m[3], m[2], m[1])),
    (rf"^{MONTH}[-/ ]*{DAY}[-/ ,]+{YEAR}", lambda m: _date(m[3], m[1], m[2])),
    (rf"^(\d{{4}})[-/ ]{MONTH}[-/ ](\d\d?)", lambda m: _date(m[1], m[2], m[3])),
    (
        rf"^{COMPACT_DATE}[ T_:-]?([0-2]\d):?([0-5]\d)(?::?([0-5]\d))?(?![\d:])",
        r"\1-\2-\3 \4:\5:0\6",
    ),
    (r"(?<=\d)(?:,| -| at| um|;) *(?=\d\d?:\d\d)|(?<=\d{4}-\d\d-\d\d):(?=\d\d:\d\d)", " "),
    (r"(?<=\d) ?([ap])\.? ?m\.?", r" \1m"),
    (r"(?<![\d:])(\d\d?) ([ap]m)$", r"\1:00 \2"),
    (r"(?<=\d) ?GMT$", "Z"),
    (r"(?<=\d) (?:Uhr|h|\(?(?:CES?T|MES?Z|[ECMP][SD]T|BST|EES?T|WES?T|CET/CEST)\)?)$", ""),
)
PLAIN = re.compile(r"[\d./-]+[ T][\d:]+Z?")


def plainly_spelled(cells: list[str]) -> list[str]:
    """Such as `2024-1-01 10:15` for `01-Jan-2024, 10:15`. What is no time stays none."""
    if cells and PLAIN.fullmatch(cells[0]) and not re.match(r"\d{8}", cells[0]):
        return cells
    for pattern, replacement in REWRITINGS:
        compiled = re.compile(pattern, re.IGNORECASE)
        cells = [compiled.sub(replacement, cell) for cell in cells]
    return cells
