"""Recognises a grid's input columns, however a person spelled them."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from opf_ray.common.errors import InputError, some
from opf_ray.grid import Grid
from opf_ray.grid.inputs import limit_columns_of, possible_columns
from opf_ray.grid.variations import KINDS, MAX_VM, MIN_VM, RATE_SCALE, SHUNT_Q, parts_of
from opf_ray.tables.elements import Elements, plain, titles_of
from opf_ray.tables.reading.options import DETECTED, TableOptions

IN_MW = {"gw": 1e3, "mw": 1.0, "kw": 1e-3, "w": 1e-6}
UNITS = {name: ("p", size) for name, size in IN_MW.items()}
UNITS |= {f"{name[:-1]}var": ("q", size) for name, size in IN_MW.items()}
QUANTITIES = dict.fromkeys(("p", "pd", "active", "real"), "p")
QUANTITIES |= dict.fromkeys(("q", "qd", "reactive"), "q")
FILLERS = {"power", "demand", "in", "of", "at"}
ELEMENT = re.compile(r"(?:^|_)(load|sgen|bus|storage)_?(\d{1,18})(?:_|$|(?=[a-z]))")
OUTAGE, OF_ALL = "outage", (RATE_SCALE, MIN_VM, MAX_VM)
KEYED = re.compile(rf"((?:branch|gen|machine)_\d+(?:_[a-z0-9]+){{1,3}}?)_({'|'.join(KINDS)})")
SHUNT = re.compile(rf"shunt_?(\d{{1,18}})_{SHUNT_Q}")
PERCENT = re.compile(r"(?i)[\s_(\[]*(in[ _])?(%|(?<![a-z])(percent|pct))[\s)\]]*$")
# Elements that a header may name, the tables of a pandapower net among them.
MENTION = re.compile(
    r"(?:^|_)(bus|branch|line|trafo3w|trafo|gen|generator|sgen|ext_grid|load|storage|x?ward|dcline"
    r"|shunt|switch|motor|impedance)_?(\d{1,18})(?:_|$|(?=[a-z]))"
)
NUMBERED = re.compile(r"(trafo3w|[a-z]+)_?(\d{1,18})_?([a-z].*)?")
SCALE = re.compile(r"(?:(area|zone)_(.+)_)?load_scale")
AREA_LOAD = re.compile(r"(area|zone)_(.+)_load(?:_p)?_([gmk]?w)")
EXTRA = re.compile(r"bus_?(\d{1,18})_extra(?:_(.*))?")
WEIGHT = "weight_h"
# Close enough that passing it through would silently leave a load at its nominal value.
ALMOST = re.compile(
    r"(load|sgen)s?_?\d+(_?[pq](_.*|[a-z]?w|[a-z]?var)?|_[a-z]?(w|var))?"
    r"|(load|sgen)s?_\w+_[pq]_[a-z]?(w|var)(_\d+)?"
)
OUTPUTS = re.compile(r"vm_pu|va_degree|lam_[pq]|[pq]_(from_|to_|mv_)?m(w|var)|loading_percent")
# Any other kind of column passes through, with a warning, where its element has no such input.
ALWAYS_REFUSED = (*KINDS[:4], RATE_SCALE)
SYNONYMS = {
    "in_service": ("status", "on", "online", "active", "committed", "available", "in_use"),
    "max_p_mw": ("pmax", "p_max", "max_p", "pmax_mw", "p_max_mw", "max_mw", "max_p_kw"),
    "min_p_mw": ("pmin", "p_min", "min_p", "pmin_mw", "p_min_mw", "min_mw", "min_p_kw"),
    "cost_scale": ("cost_factor", "price_scale"),
    "rate_scale": ("rating_scale", "rate_factor"),
}
ELEMENT_COLUMNS = {"load": "load", "sgen": "sgen", "bus": "bus", "node": "bus"}
ELEMENT_COLUMNS |= {"element": "", "name": "", "load_name": "", "bus_name": ""}
NO_HEADER = (
    "no column is named like load_<id>_p_mw or load_scale; "
    "`opf-ray inspect GRID --template FILE` lists the inputs"
)


def without_percent(header: str) -> str:
    return plain(PERCENT.sub("", header))


def is_whole(cell: str) -> bool:
    """However a spreadsheet formatted it."""
    is_number = re.fullmatch(r"\s*\d{1,18}(\.\d+)?([eE]\+?\d{1,2})?\s*", cell) is not None
    return is_number and float(cell).is_integer()


@dataclass(frozen=True)
class Power:
    """A column of P or Q. That of a bus is shared among its loads as they are at nominal load."""

    element: str
    quantity: str | None
    in_mw: float | None


@lru_cache(2**12)
def measure(text: str) -> tuple[str | None, float | None] | None:
    """The quantity and the unit that words such as `active_power_kw` give; None for other words."""
    quantities, units = set(), set()
    text = re.sub(r"\b([gmk]) (w|var)\b", r"\1\2", text.replace("_", " "))
    for word in re.sub(r"\b([pq])([gmk]?(w|var))\b", r"\1 \2", text).split():
        if word in UNITS:
            quantities.add(UNITS[word][0])
            units.add(UNITS[word][1])
        elif word in QUANTITIES:
            quantities.add(QUANTITIES[word])
        elif word not in FILLERS:
            return None
    if len(quantities) > 1 or len(units) > 1:
        return None
    return next(iter(quantities), None), next(iter(units), None)


class Vocabulary:
    def __init__(self, grid: Grid, options: TableOptions = DETECTED) -> None:
        self.grid, self.options = grid, options
        self.load_number = {name: k for k, name in enumerate(grid.names.loads)}
        self.elements = Elements(grid)
        self._of_limits = {plain(text): name for name, text in limit_columns_of(grid).items()}

    @cached_property
    def _loads_at(self) -> dict[str, list[int]]:
        grid, at = self.grid, defaultdict(list)
        for k in np.flatnonzero(~grid.loads.renewable).tolist():
            at[grid.loads.bus[k]].append(k)
        buses = zip(grid.names.buses, grid.names.bus_index, strict=True)
        return {name: at[index] for name, index in buses if index in at}

    @cached_property
    def _titled(self) -> dict[str, list[str]]:
        """An element's own name beats that of a bus."""
        loads, buses = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
        for element, _, title in (entry.partition("=") for entry in self.grid.names.titles):
            if re.search(r"[^\W\d_]", title) and self.loads_of(element):
                (buses if element.startswith("bus") else loads)[plain(title)].append(element)
        return dict(buses | loads)

    @cached_property
    def _variations(self) -> set[str]:
        return {*possible_columns(self.grid), *self.grid.varied}

    def loads_of(self, element: str) -> list[int]:
        if element in self.load_number:
            return [self.load_number[element]]
        return self._loads_at.get(element, []) if element.startswith("bus") else []

    def spare_load(self, element: str) -> str | None:
        """The demand that a column of this element would add to the grid."""
        if self.loads_of(element):
            return None
        names = (element, element.replace("bus", "load")) if self._counts_by_bus else (element,)
        return next((name for name in names if name in self._spare_loads), None)

    @cached_property
    def _spare_loads(self) -> set[str]:
        return set(self.grid.spare_loads.names)

    @cached_property
    def _counts_by_bus(self) -> bool:
        return any(name.startswith("load") for name in self._spare_loads)

    def takes(self, power: Power) -> bool:
        """A header of a bare name is no reason to add a demand."""
        is_explicit = bool(power.quantity) or power.element.startswith("load")
        return bool(
            self.loads_of(power.element) or (is_explicit and self.spare_load(power.element))
        )

    def element_titled(self, title: str) -> str | None:
        found = self._titled.get(plain(title), [])
        if len(found) > 1:
            raise InputError(f"{some(found)} are all named {title!r}; use those names instead")
        return found[0] if found else None

    def power(self, header: str) -> Power | None:
        """`Load 7 P (kW)`, `P_load_7` and `Bakery [kW]` are all of `load_7`."""
        text = plain(header)
        if text in self._of_limits:
            return None
        match = ELEMENT.search(text)
        numbered = None
        if match and (found := measure(f"{text[: match.start()]}_{text[match.end() :]}")):
            numbered = Power(f"{match[1]}_{int(match[2])}", *found)
            if match[1] == "storage" and not self.takes(numbered):
                numbered = None  # dispatched or absent: see `advice`
            elif None not in found and match[1] != "bus":
                return numbered
        words = text.split("_")
        for count in range(len(words), max(0, len(words) - 4), -1):
            title = "_".join(words[:count])
            if title in self._titled and (found := measure("_".join(words[count:]))):
                element = self.element_titled(title)
                assert element is not None
                if numbered and self.loads_of(numbered.element) not in ([], self.loads_of(element)):
                    raise InputError(
                        f"column {header} could mean {numbered.element}, or {element}, which has "
                        f"that name; write {element}_p_mw or {numbered.element}_p_mw"
                    )
                return Power(element, *found)
        return numbered

    def variation(self, header: str) -> str | None:
        text = without_percent(header)
        if text in self._of_limits:
            return self._of_limits[text]
        if shunt := SHUNT.fullmatch(text):
            return f"shunt_{int(shunt[1])}_{SHUNT_Q}"
        if keyed := KEYED.fullmatch(text):
            found = self.elements.numbered(keyed[1])
            if len(found) > 1:
                raise InputError(
                    f"column {header} could mean {some(found)}; use one of those names"
                )
            if found:
                return f"{found[0]}_{keyed[2]}"
        match = NUMBERED.fullmatch(re.sub("^ext_grid", "extgrid", text))
        if match is None or match[3] not in KINDS:
            return None
        return f"{match[1].replace('extgrid', 'ext_grid')}_{int(match[2])}_{match[3]}"

    def scaled_loads(self, header: str) -> np.ndarray | None:
        """The loads that a scale or an area's total acts on; None for any other column."""
        text = without_percent(header)
        if (match := SCALE.fullmatch(text) or AREA_LOAD.fullmatch(text)) is None:
            return None
        names, is_load = self.grid.names, ~self.grid.loads.renewable
        if not match[1]:
            return is_load
        groups = names.areas if match[1] == "area" else names.zones
        return is_load & np.array([plain(g) == f"{match[1]}_{match[2]}" for g in groups] or False)

    def extra(self, header: str) -> Power | None:
        """Of a column that adds to a bus's load."""
        if (match := EXTRA.fullmatch(plain(header))) is None:
            return None
        found, bus = measure(match[2] or ""), f"bus_{int(match[1])}"
        if found is None or None in found:
            raise InputError(f"column {header} must be {bus}_extra_p_mw or {bus}_extra_q_mvar")
        if not (self.loads_of(bus) or self.spare_load(bus)):
            raise InputError(f"column {header} names no bus in service in {self.grid.names.grid}")
        return Power(bus, *found)

    def load_at(self, bus: str) -> int:
        """The one that carries what is added at a bus."""
        weights = self.grid.loads.weight
        if not (loads := [load for load in self.loads_of(bus) if weights[load]]):
            raise InputError(f"every load at {bus} has a scaling of 0, so none can be added to")
        return loads[0]

    def is_input(self, header: str) -> bool:
        if self.extra(header) is not None:
            return True
        if (power := self.power(header)) is not None:
            return self.takes(power)
        if without_percent(header) in (*OF_ALL, OUTAGE):
            return True
        scaled = self.scaled_loads(header)
        is_scale = scaled is not None and bool(scaled.any())
        return is_scale or self.variation(header) in self._variations

    def looks_like_input(self, header: str) -> bool:
        return self.is_input(header) or self.fault(header) is not None

    def fault(self, header: str) -> str | None:
        """Why a column that is no input must not simply pass through."""
        grid, text, power = self.grid, plain(header), self.power(header)
        if power is not None and power.element in grid.names.generators:
            result = "names a controllable element, whose power is a result and not an input"
            return f"{result}; {_instead(power.element, 'p_mw')}"
        if power is not None and (power.quantity or not power.element.startswith("bus")):
            return f"names no load or fixed sgen that is in service in {grid.names.grid}"
        if (variation := self.variation(header)) is not None:
            element = parts_of(variation)[0]
            if element in self._named and not variation.endswith(ALWAYS_REFUSED):
                return None
            if element in self.load_number:
                return f"names an element that is not dispatched; set {element}_p_mw instead"
            return f"names nothing in {grid.names.grid} that has such an input"
        if (keyed := KEYED.fullmatch(text)) and re.fullmatch(
            r"[a-z]+(_\d+){2,}(_\w\w?)?", keyed[1]
        ):
            return f"names no branch or machine of {grid.names.grid} by its buses and id"
        if not self._is_output(text) and (near := _closest(text, list(self._of_limits), 0.85)):
            return f"is not a valid input name; is it {near}?"
        if re.fullmatch("weights?_(hours?|hrs?|h_.*)|weights_h", text):
            return f"is not a valid input name; is it {WEIGHT}?"
        if text == "load_scale":
            return f"has nothing to scale: {grid.names.grid} has no fixed load"
        if self.scaled_loads(header) is not None:
            known = some(dict.fromkeys(filter(None, (*grid.names.areas, *grid.names.zones))))
            return f"names no area or zone with loads; this solver knows {known or 'none'}"
        if likely := self.likely(header):
            return f"is not a valid input name; is it {likely}?"
        if ALMOST.fullmatch(text):
            return "is not a valid input name: use load_<id>_p_mw or load_<id>_q_mvar"
        return None

    def _is_output(self, text: str) -> bool:
        return text.endswith(("_value", "_price")) or MENTION.match(text) is not None

    @cached_property
    def _named(self) -> set[str]:
        names, inputs = (
            self.grid.names,
            (name.rpartition("_in_service")[0] for name in self._variations),
        )
        return {
            *names.buses,
            *names.loads,
            *names.generators,
            *self.grid.spare_loads.names,
            *inputs,
        }

    @cached_property
    def _by_title(self) -> dict[str, str]:
        titled = ((plain(title), name) for name, title in titles_of(self.grid).items())
        return {title: name for title, name in titled if re.search(r"[^\W\d_]", title)}

    def advice(self, header: str) -> str | None:
        """For a column that passes through: None, unless it names an element of the grid."""
        text, words = plain(header), plain(header).split("_")
        if match := MENTION.search(text):
            element, rest = (
                f"{match[1].replace('generator', 'gen')}_{int(match[2])}",
                text[match.end() :],
            )
        else:
            titles = (
                "_".join(words[:count]) for count in range(len(words), max(0, len(words) - 5), -1)
            )
            if (title := next((t for t in titles if t in self._by_title), None)) is None:
                return None
            element, rest = self._by_title[title], text[len(title) + 1 :]
        if element in self.grid.names.generators and measure(rest) is not None:
            return _instead(element, rest)
        if element.startswith("bus") and rest == "vm_pu":
            return "to fix a voltage, give both its min_vm_pu and its max_vm_pu"
        if element.startswith("trafo") and rest.startswith("tap"):
            return "a transformer with tap_min, tap_max and tap_pos takes trafo_<id>_tap_pos"
        return "`opf-ray inspect GRID --template FILE --all-columns` lists the inputs"

    def likely(self, header: str) -> str | None:
        """The input that a header misses narrowly."""
        text = plain(header)
        if difflib.get_close_matches(text, ["load_scale"], 1, 0.8) and text != "load":
            return "load_scale"
        match = NUMBERED.fullmatch(re.sub("^ext_grid", "extgrid", text))
        if match is None or not match[3]:
            return None
        kinds = ("load", "sgen", "gen", "extgrid", "storage", "branch", "line", "trafo", "trafo3w")
        if match[1] in (*kinds, "bus", "aux") and (
            OUTPUTS.fullmatch(match[3]) or match[3] in {*KINDS} - {*ALWAYS_REFUSED}
        ):
            return None
        kind = "gen" if match[1] == "generator" else _closest(match[1], kinds, 0.7)
        endings = {word: ending for ending, words in SYNONYMS.items() for word in words}
        ending = endings.get(match[3]) or _closest(
            match[3], (*ALWAYS_REFUSED, "p_mw", "q_mvar"), 0.75
        )
        name = f"{kind}_{int(match[2])}_{ending}".replace("extgrid", "ext_grid")
        return name if kind and ending and self.is_input(name) else None

    def numbered(self, header: Sequence[str]) -> dict[int, Power]:
        """Columns that are named by a plain number, if the header is of that kind."""
        numbers = {k: int(float(cell)) for k, cell in enumerate(header) if is_whole(cell)}
        if not numbers or (self.options.ids is None and any(map(self._names_a_power, header))):
            return {}
        kinds = [self.options.ids] if self.options.ids else ["load", "sgen", "bus"]
        readings = {
            kind: [tuple(self.loads_of(f"{kind}_{number}")) for number in numbers.values()]
            for kind in kinds
        }
        fitting = {kind: tuple(loads) for kind, loads in readings.items() if all(loads)}
        buses = [Power(f"bus_{number}", "p", None) for number in numbers.values()]
        if not fitting and self.options.ids == "bus" and all(map(self.takes, buses)):
            fitting = {"bus": ()}
        if len(set(fitting.values())) > 1:
            choices = " or ".join(f"--ids {kind}" for kind in fitting)
            raise InputError(
                f"the numbers in the header can be read in several ways: give {choices}"
            )
        if not fitting:
            kind = max(readings, key=lambda kind: sum(map(bool, readings[kind])))
            unknown = (
                n for n, loads in zip(numbers.values(), readings[kind], strict=True) if not loads
            )
            if self.options.ids is None and any(map(self.is_input, header)):
                return {}
            raise InputError(
                f"column {some(unknown)} names no {kind} with an input in {self.grid.names.grid}"
            )
        return {k: Power(f"{next(iter(fitting))}_{n}", None, None) for k, n in numbers.items()}

    def _names_a_power(self, header: str) -> bool:
        return (power := self.power(header)) is not None and self.takes(power)

    def long_columns(self, header: Sequence[str]) -> tuple[int, str, dict[int, Power]] | None:
        """Of a table with a row for each element: its column, its kind, and the powers' columns."""
        names = [re.sub(r"_(id|index|number|no|nr|i)$", "", plain(cell)) for cell in header]
        if not (ranked := [names.index(name) for name in ELEMENT_COLUMNS if name in names]):
            return None
        found = {k: measure(re.sub("^load_", "", plain(cell))) for k, cell in enumerate(header)}
        powers = {k: Power("", *m) for k, m in found.items() if m and m[0]}
        if not powers or any(map(self._names_a_power, header)):
            return None
        for k, cell in enumerate(header):
            if k not in powers and re.match("(load_)?[pq]_", plain(cell)):
                raise InputError(
                    f"column {cell} is not understood; write it like P (kW) or Q (Mvar)"
                )
        if repeated := [
            q for q, n in Counter(p.quantity for p in powers.values()).items() if n > 1
        ]:
            raise InputError(f"more than one column holds {str(repeated[0]).upper()}")
        return ranked[0], ELEMENT_COLUMNS[names[ranked[0]]], powers


def _instead(element: str, power: str) -> str:
    if (measure(power) or "p")[0] == "q":
        return f"to fix Q, give both {element}_min_q_mvar and {element}_max_q_mvar"
    return (
        f"to fix P, give both {element}_min_p_mw and {element}_max_p_mw; "
        f"for redispatch, {element}_schedule_p_mw"
    )


def _closest(word: str, known: Sequence[str], cutoff: float) -> str | None:
    return next(iter(difflib.get_close_matches(word, known, 1, cutoff)), None)


class PlainVocabulary(Vocabulary):
    """Of a table that holds no scenarios. `is_known` takes a header in its plain form."""

    def __init__(self, grid: Grid, is_known: Callable[[str], object]) -> None:
        super().__init__(grid)
        self._is_known = is_known

    def is_input(self, header: str) -> bool:
        return bool(self._is_known(plain(header)))

    def looks_like_input(self, header: str) -> bool:
        return self.is_input(header)

    def long_columns(self, header: Sequence[str]) -> None:
        return None
