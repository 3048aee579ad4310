"""PSS/E's contingency files, `.con`.

A statement that cannot be modelled costs its own contingency, which then has no elements.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from opf_ray.common.errors import InputError, log, some, warn
from opf_ray.grid import Grid
from opf_ray.grid.keys import SWITCHED, circuit_key
from opf_ray.grid.outages import outage_elements
from opf_ray.security.options import Outage
from opf_ray.tables.elements import Elements, titles_of

# A quote ends only before a blank, so that a name may hold an apostrophe, and a comment begins
# only after one, so that it may hold a slash.
WORD = re.compile(r"""'(.*?)'(?=[\s,/]|$)|"(.*?)"(?=[\s,/]|$)|((?:/|!|#|@!).*)|([^\s,]+)""")
LONGEST_LINE = 2_000
OPENS, REMOVES = "(?:open|trip|disconnect)", "(?:remove|trip|disconnect|open)"
BUS, CIRCUIT = r"(?:bus )?(\S+)", r"(?: (?:circuits?|circut|ckt|id) (\S+))?"
BRANCH = re.compile(
    rf"{OPENS} (?:branch|line|transformer|threewinding) (from|at) {BUS} to {BUS}(?: to {BUS})?"
    + CIRCUIT
)
AT_A_BUS = re.compile(rf"{REMOVES} (unit|machine|load|shunt|swshunt)(?: (\S+))? (?:from|at) {BUS}")
WHOLE_BUS = re.compile(rf"{OPENS} bus (\S+)")
DC_LINE = re.compile(r"block (?:twotermdc|vscdc|dcline) (\S+)")
RULE = re.compile(r"single (branch|line|unit|machine|bus) in (.+)")
OTHER_RULE = re.compile(r"(single|double|parallel|busdouble) ")
BLANK = "\x1f"  # stands for one within quotes


class NotModelled(Exception):
    pass


def read_contingencies(grid: Grid, text: str) -> Iterator[Outage]:
    return _Reader(grid).read(text)


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.rstrip("\x1a\0").splitlines(), 1):
        if re.match(r"(?i)\s*(com|comment)\b", line):
            continue
        matches = (match for match in WORD.finditer(line[:LONGEST_LINE]) if not match[3])
        words = [(match[1] or match[2] or match[4] or "").strip() for match in matches]
        if words and words[0].lower() != "contingency" and words[-1][:1].isdigit():
            words[-1] = words[-1].partition("/")[0]  # a comment without a blank before it
        if words := [word for word in words if word]:
            yield number, words


def _in_lower_case(words: list[str]) -> str:
    return " ".join(BLANK.join(word.lower().split()) for word in words)


class _Reader:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._elements = grid, Elements(grid)
        self._left_out: list[str] = []

    @cached_property
    def _titles(self) -> dict[str, str]:
        """Without the file's names of branches, which would hide their buses."""
        return titles_of(replace(self._grid, names=replace(self._grid.names, titles=())))

    def read(self, text: str) -> Iterator[Outage]:
        statements, skipped, of_rules = _statements(text), set[str](), list[Outage]()
        for number, words in statements:
            statement = _in_lower_case(words)
            if words[0].lower() == "contingency":
                name = " ".join(words[1:]) or f"line {number}"
                yield self._contingency(name, _up_to_end(statements, f"the contingency {name!r}"))
            elif rule := RULE.match(statement):
                of_rules += self._rule(number, rule[1], rule[2])
            elif OTHER_RULE.match(statement):
                self._left_out.append(f"line {number}: {' '.join(words)[:60]!r}")
                yield Outage(f"line {number}", ())
            elif statement == "skip":
                for line, words in _up_to_end(statements, "SKIP"):
                    branch = _in_lower_case(words).removeprefix("from ")
                    skipped.update(self._event(line, f"open branch from {branch}", may_fail=True))
            elif statement not in ("end", "busnumbers", "busnames"):
                raise InputError(
                    f"line {number}: {' '.join(words)[:60]!r} is not read; "
                    "write CONTINGENCY, what opens, and END"
                )
        yield from (outage for outage in of_rules if not skipped.intersection(outage.elements))
        if count := len(self._left_out):
            what = "contingency is" if count == 1 else "contingencies are"
            warn("%s %s not modelled, so NOT STUDIED: %s", count, what, some(self._left_out, 3))

    def _contingency(self, name: str, statements: list[tuple[int, list[str]]]) -> Outage:
        if not statements:
            raise InputError(f"the contingency {name!r} takes nothing out")
        elements = []
        for number, words in statements:
            try:
                elements += self._event(number, _in_lower_case(words))
            except NotModelled:
                self._left_out.append(f"{name} (line {number}: {' '.join(words)[:60]!r})")
                return Outage(name, ())
        return Outage(name, tuple(dict.fromkeys(elements)))

    def _rule(self, number: int, kind: str, where: str) -> list[Outage]:
        """A subsystem lies in a file of its own, and the whole grid holds any."""
        if where != "subsystem all":
            where = where.replace(BLANK, " ")[:60]
            log.warning("line %s: %r is not known here, so the whole grid is taken", number, where)
        if kind == "bus":
            names = [name for name in self._grid.names.buses if name.startswith("bus")]
        else:
            is_branch = kind in ("branch", "line")
            names = outage_elements(self._grid, "branches" if is_branch else "generators")
        return [Outage(name, (name,)) for name in names]

    def _event(self, number: int, text: str, *, may_fail: bool = False) -> list[str]:
        try:
            found = self._matching(text)
        except NotModelled:
            if not may_fail:
                raise
            found = []
        if not (found or may_fail):
            shown = text.replace(BLANK, " ")[:80]
            raise InputError(f"line {number}: the grid has nothing to match {shown!r}")
        return found

    def _matching(self, text: str) -> list[str]:
        if match := BRANCH.fullmatch(text):
            buses = [self._number_of(bus) for bus in match.groups()[1:4] if bus]
            found = self._elements.keyed("branch", buses, circuit_key(match[5] or "1"))
            return self._winding_at(buses[0], found) if match[1] == "at" and match[4] else found
        if match := WHOLE_BUS.fullmatch(text):
            return self._elements.numbered(f"bus_{self._number_of(match[1])}")
        if match := DC_LINE.fullmatch(text):
            return self._dc_line(match[1])
        if (match := AT_A_BUS.fullmatch(text)) is None:
            raise NotModelled
        kind, circuit, bus = match[1], match[2], self._number_of(match[3])
        if kind in ("unit", "machine"):
            return self._elements.keyed("gen", [bus], circuit_key(circuit or "1"))
        return self._load_or_shunt(kind, circuit and circuit_key(circuit), bus)

    def _number_of(self, bus: str) -> str:
        """Empty, which matches nothing, unless one bus has this number or name."""
        if re.fullmatch(r"[0-9]{1,18}", bus):
            return str(int(bus))
        named = self._elements.bus_named(bus.replace(BLANK, " "))
        return named[0].removeprefix("bus_") if len(named) == 1 else ""

    def _winding_at(self, bus: str, windings: list[str]) -> list[str]:
        """THREEWINDING AT opens only the winding at its first bus."""
        return [name for name in windings if self._titles.get(name, "").startswith(f"bus {bus} ")]

    def _dc_line(self, title: str) -> list[str]:
        titled = [
            name.removesuffix("_from")
            for name, given in titles_of(self._grid).items()
            if name.endswith("_from") and _in_lower_case([given]) == title
        ]
        return [
            name for line in titled or [f"dcline_{title}"] for name in self._elements.numbered(line)
        ]

    def _load_or_shunt(self, kind: str, circuit: str | None, bus: str) -> list[str]:
        """All that lie at one bus are one element, so a part of them cannot be taken out."""
        table = "load" if kind == "load" else "shunt"
        present = self._elements.circuits_at(table, bus)
        if kind == "swshunt":
            meant = [name for name in present if name == SWITCHED]
        else:
            meant = [name for name in present if name != SWITCHED and circuit in (None, name)]
        if present and not meant:
            return []
        if len(meant) < len(present):
            raise NotModelled
        return self._elements.numbered(f"{table}_{bus}")


def _up_to_end(
    statements: Iterator[tuple[int, list[str]]], what: str
) -> list[tuple[int, list[str]]]:
    found: list[tuple[int, list[str]]] = []
    for number, words in statements:
        if words[0].lower() == "end":
            return found
        if words[0].lower() == "contingency":
            raise InputError(f"line {number}: {what} has no END")
        found.append((number, words))
    raise InputError(f"{what} has no END")
