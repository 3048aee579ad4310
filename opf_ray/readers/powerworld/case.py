"""An auxiliary file's objects as a MATPOWER case, and what such a case cannot hold."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from opf_ray.common.arrays import Complexes, Floats
from opf_ray.common.errors import InputError, some
from opf_ray.grid.checks import check_size
from opf_ray.grid.keys import SWITCHED, circuit_key, key_of
from opf_ray.readers.capability import BOXED
from opf_ray.readers.matpower import POLYNOMIAL, REFERENCE, Additions, least_generation
from opf_ray.readers.powerworld import fields, generators
from opf_ray.readers.powerworld.records import Aux, Record
from opf_ray.readers.reading import ASSUMED_BAND, AT_SCHEDULE, Reading, with_impedance

REMARKS = {
    "band": f"no voltage limits, so {ASSUMED_BAND[0]} to {ASSUMED_BAND[1]} p.u. is assumed",
    "unenforced": "the limits hold, though the file does not enforce or monitor them",
    "no control": "dispatched too, though the file has it off AGC",
    "schedule": AT_SCHEDULE,
    "curve": BOXED,
    "free": "no model of its cost, so free; --costs gives one",
}


def as_case(aux: Aux, reading: Reading) -> tuple[dict[str, Any], Additions]:
    refused = [
        kind
        for kind in dict.fromkeys(aux.refused)
        if reading.dc_lines or not fields.DC_LINES.fullmatch(kind.lower())
    ]
    if refused:
        raise InputError(
            f"the optimum could depend on {some(refused)}, which is not read; "
            "save the case as a RAW file, or delete that to do without"
        )
    for kind in ("bus", "gen"):
        if not aux.objects[kind]:
            raise InputError(f"not a readable powerworld file: it has no {kind}")
    return _Case(aux, reading).build()


class _Case:
    def __init__(self, aux: Aux, reading: Reading) -> None:
        self._aux, self._reading, self._of = aux, reading, aux.objects
        self._remarks = defaultdict[str, list[str]](list)
        self._keys: list[tuple[str, tuple[float, ...], str]] = []
        self._base = self._base_mva()
        self._merge("bus")
        self._merge("limitset")
        check_size(len(self._of["bus"]))
        self._row = {bus.number("BusNum"): k for k, bus in enumerate(self._of["bus"])}
        self._by_name = defaultdict[tuple[str, float], list[str]](list)
        for bus in self._of["bus"]:
            name = bus.word("BusName"), round(bus.number("BusNomVolt", 0.0), 2)
            self._by_name[name].append(bus.text("BusNum"))
        self._limit_sets = {found.word("LSName"): found for found in self._of["limitset"]}
        for kind in ("load", "gen", "shunt", "branch"):
            self._merge(kind)

    def _base_mva(self) -> float:
        given = [Record("option", 1, {"MVABase": self._aux.base_mva})]
        given += self._of["sim_solution_options"]
        for option in self._of["sim_solution_options_value"]:
            if option.word("VariableName") == "mvabase":
                given.append(Record("option", option.line, {"MVABase": option.text("ValueField")}))
        bases = [option.number("MVABase") for option in given if option.has("MVABase")]
        if bases and bases[-1] <= 0:
            raise InputError("MVABase must be above 0")
        return bases[-1] if bases else 100.0

    def _merge(self, kind: str) -> None:
        """A later row with the same key gives further fields, or new values."""
        found: dict[tuple[Any, ...], Record] = {}
        for record in self._of[kind]:
            key = tuple(self._part_of_key(record, name) for name in fields.KEYS[kind])
            earlier = found.setdefault(key, record)
            if earlier is not record:
                earlier.values |= record.values
                earlier.tables |= record.tables
        self._of[kind] = list(found.values())

    def _part_of_key(self, record: Record, name: str) -> Any:
        if not name.startswith("BusNum"):
            return circuit_key(record.text(name, "default" if name == "LSName" else "1"))
        by_name = name.replace("BusNum", "BusName_NomVolt")
        if not record.has(name) and record.has(by_name) and record.kind != "bus":
            title, _, kilovolts = record.word(by_name).rpartition("_")
            named = self._by_name.get((title.strip(), round(record.parsed(kilovolts, by_name), 2)))
            if not named or len(named) > 1:
                raise record.fault(f"{record.text(by_name)[:40]!r} names no single bus")
            record.values[name] = named[0]
        return record.number(name)

    def _at(self, record: Record, name: str = "BusNum") -> int:
        if (number := record.number(name)) not in self._row:
            raise record.fault(f"bus {number:g} is not among the buses")
        return self._row[number]

    def _limit_set(self, record: Record) -> Record:
        named = self._limit_sets.get(record.word("LSName", "default"))
        if named is None and len(self._limit_sets) == 1 and not record.has("LSName"):
            (named,) = self._limit_sets.values()
        return named or Record("limitset", record.line, {})

    def build(self) -> tuple[dict[str, Any], Additions]:
        self._refuse_absent_stars()
        (bus, emergency_band), (gen, q_per_p) = self._buses(), self._generators()
        dependent = self._add_demands(bus)
        branches = [self._branch(k, record) for k, record in enumerate(self._of["branch"], 1)]
        case = {
            "baseMVA": self._base,
            "bus": bus,
            "gen": gen,
            "branch": np.array([row for row, _, _ in branches], float),
            "bus_name": [record.text("BusName") for record in self._of["bus"]],
        }
        case |= self._fuels() | self._costs()
        notes = [*self._aux.notes]
        notes += [
            f"{some(names)}: {REMARKS[kind]}" for kind, names in self._remarks.items() if names
        ]
        least_generation(case, self._reading, notes)
        return case, Additions(
            end_shunts=np.array([shunts for _, shunts, _ in branches], complex).reshape(-1, 2),
            is_current=np.array([is_current for _, _, is_current in branches], bool),
            first_star=len(bus),
            q_per_p=q_per_p,
            emergency_band=emergency_band,
            dependent_load=dependent,
            keys=self._all_keys(),
            notes=tuple(notes),
        )

    def _refuse_absent_stars(self) -> None:
        """PowerWorld lists a star point's windings among the branches."""
        ends = {b.number(end) for b in self._of["branch"] for end in ("BusNum", "BusNum:1")}
        for transformer in self._of["3wxformer"]:
            if transformer.number("BusNum3W:3", math.nan) not in ends:
                raise transformer.fault("its windings are not among the branches; save those too")

    def _all_keys(self) -> tuple[str, ...]:
        """By their ids; and by their order, where that is no other's id."""
        keys = [key_of(*entry) for entry in self._keys]
        taken = {(name[:3], *sorted(at), circuit_key(text)) for name, at, text in self._keys}
        seen = Counter[tuple[Any, ...]]()
        for name, at, _ in self._keys:
            seen[place := (name[:3], *sorted(at))] += 1
            if name.startswith(("gen", "branch")) and (*place, str(seen[place])) not in taken:
                keys.append(key_of(name, at, str(seen[place])))
        return tuple(keys)

    def _buses(self) -> tuple[Floats, Floats]:
        rows, emergency = [], []
        for bus in self._of["bus"]:
            kilovolts, limits = bus.number("BusNomVolt", 0.0), self._limit_set(bus)
            vm = bus.number(
                "BusPUVolt", bus.number("BusKVVolt", math.nan) / (kilovolts or math.nan)
            )
            square = vm * vm if vm > 0.1 else 1.0
            shunt = [bus.number(f"{k}:1", bus.number(k, 0.0) / square) for k in ("BusG", "BusB")]
            is_slack = bus.flag("BusSlack") or bus.word("BusCat").startswith("slack")
            area, zone = bus.number("AreaNum", 1.0), bus.number("ZoneNum", 1.0)
            rows.append(
                [
                    *(bus.number("BusNum"), REFERENCE if is_slack else 1, 0, 0, *shunt, area),
                    *(vm, bus.number("BusAngle", 0.0), kilovolts, zone),
                    *self._band(bus, limits)[::-1],
                ]
            )
            follows_set = not bus.flag("BusVoltLim")
            names = "LSCtgPULow", "LSCtgPUHigh"
            emergency.append(
                [limits.number(k, math.nan) if follows_set else math.nan for k in names]
            )
        return np.array(rows, float), np.array(emergency)

    def _band(self, bus: Record, limits: Record) -> list[float]:
        """A bus's own, if it is to use those; else that of its set; else any that it has."""
        band = []
        for end, converted, assumed in zip(
            ("Low", "High"), ("Min", "Max"), ASSUMED_BAND, strict=True
        ):
            sources = [(bus, f"BusVoltLim{end}"), (limits, f"LSPU{end}")]
            sources = sources if bus.flag("BusVoltLim", True) else sources[::-1]
            given = [r.number(k) for r, k in (*sources, (bus, f"BusV{converted}")) if r.has(k)]
            band.append(given[0] if given else assumed)
        self._remarks["band"] += [f"bus_{bus.text('BusNum')}"] * (not given)
        return band

    def _add_demands(self, table: Floats) -> Complexes:
        """The loads and the shunts. Returns the parts of the loads that follow vm and vm^2."""
        dependent = np.zeros((len(table), 2), complex)
        for shunt in self._of["shunt"]:
            at = self._at(shunt)
            if shunt.is_closed("SSStatus"):
                table[at, 4:6] += shunt.number("SSNMW", 0.0), shunt.number("SSNMVR", 0.0)
                self._keys.append((f"shunt_{table[at, 0]:.0f}", (table[at, 0],), SWITCHED))
        for load in self._of["load"]:
            at = self._at(load)
            if load.is_closed("LoadStatus"):
                parts = [_power(load, f"Load{kind}MW", f"Load{kind}MVR") for kind in "SIZ"]
                if not (load.has("LoadSMW") or load.has("LoadSMVR") or any(parts)):
                    parts[0] = _power(load, "LoadMW", "LoadMVR")
                if load.is_closed("DistStatus"):
                    parts[0] -= _power(load, "DistMWInput", "DistMvarInput")
                table[at, 2:4] += sum(parts).real, sum(parts).imag
                dependent[at] += parts[1:]
                name = f"load_{table[at, 0]:.0f}"
                self._keys.append((name, (table[at, 0],), load.text("LoadID", "1")))
        return dependent

    def _generators(self) -> tuple[Floats, Floats]:
        points = defaultdict[tuple[Any, ...], list[Record]](list)
        for point in self._of["reactivecapability"]:
            points[tuple(self._part_of_key(point, k) for k in fields.KEYS["gen"])].append(point)
        rows, ratios = [], []
        for k, gen in enumerate(self._of["gen"], 1):
            name, bus, is_on = (
                f"gen_{k}",
                self._of["bus"][self._at(gen)],
                gen.is_closed("GenStatus"),
            )
            schedule = gen.number("GenMW", 0.0)
            p = gen.number("GenMWMin", 0.0), gen.number("GenMWMax", math.inf)
            if p[1] == math.inf and not (bus.flag("BusSlack") or bus.word("BusCat") == "slack"):
                p = schedule, schedule
                self._remarks["schedule"] += [name] * is_on
            curve = generators.curve_of(
                gen, points[tuple(self._part_of_key(gen, k) for k in fields.KEYS["gen"])]
            )
            p, q, ratio = generators.limits_of(gen, p, curve)
            self._remarks["curve"] += [name] * bool(curve)
            self._remarks["unenforced"] += [name] * (
                is_on and not gen.flag("GenEnforceMWLimits", True)
            )
            self._remarks["no control"] += [name] * (is_on and not gen.flag("GenAGCAble", True))
            solved = gen.number("GenMW", math.nan), gen.number("GenMVR", math.nan)
            rows.append([gen.number("BusNum"), *solved, *q[::-1], 1, 0, is_on, *p[::-1]])
            ratios.append(ratio)
            self._keys.append((name, (gen.number("BusNum"),), gen.text("GenID", "1")))
        return np.array(rows, float), np.array(ratios)

    def _fuels(self) -> dict[str, Any]:
        fuels = [gen.text("GenFuelType", "Unknown") for gen in self._of["gen"]]
        is_known = [not fuel.lower().startswith(("unknown", "un (")) for fuel in fuels]
        named = [fuel * known for fuel, known in zip(fuels, is_known, strict=True)]
        return {"genfuel": named} if any(named) else {}

    def _costs(self) -> dict[str, Any]:
        rows = [generators.cost_of(gen) for gen in self._of["gen"]]
        if not any(rows):
            return {}
        self._remarks["free"] += [f"gen_{k}" for k, row in enumerate(rows, 1) if row is None]
        filled = [row or [POLYNOMIAL, 0, 0, 1, 0] for row in rows]
        width = max(map(len, filled))
        return {"gencost": np.array([[*row, *[0] * (width - len(row))] for row in filled], float)}

    def _branch(self, number: int, branch: Record) -> tuple[list[float], list[complex], bool]:
        """Its row, its shunts behind the tap, and whether its rating is a current."""
        ends = [self._of["bus"][self._at(branch, end)] for end in ("BusNum", "BusNum:1")]
        buses = tuple(bus.number("BusNum") for bus in ends)
        self._keys.append((f"branch_{number}", buses, branch.text("LineCircuit", "1")))
        z, charging, magnetising, tap = self._on_system_base(branch, ends)
        if branch.choice("SeriesCapStatus", ("bypassed", "yes"), ("not bypassed", "no"), False):
            z = 0j
        near, far = (
            _power(branch, f"LineShuntMW{end}", f"LineShuntMVR{end}") / self._base
            for end in ("", ":1")
        )
        shunts = [charging / 2 + (near + magnetising) * tap * tap, charging / 2 + far]
        ratings, is_current = self._ratings(branch)
        if ratings[0] and not branch.flag("LineMonEle", True):
            self._remarks["unenforced"].append(f"branch_{number}")
        z, shift = with_impedance(z), branch.number("LinePhase", 0.0)
        is_closed = branch.is_closed("LineStatus")
        return (
            [*buses, z.real, z.imag, 0, *ratings, tap, shift, is_closed, 0, 0],
            shunts,
            is_current,
        )

    def _on_system_base(
        self, branch: Record, ends: list[Record]
    ) -> tuple[complex, complex, complex, float]:
        """Its impedance, its charging, its magnetising admittance and its tap."""
        size = branch.number("XFMVABase", self._base) / self._base
        near, far = (
            branch.number(f"XFNominalKV{end}", 0.0) / (bus.number("BusNomVolt", 0.0) or math.inf)
            or 1
            for end, bus in zip(("", ":1"), ends, strict=True)
        )
        far *= branch.number("XFFixedTap:1", 1.0)
        if not (size > 0 and 1e-3 < near < 1e3 and 1e-3 < far < 1e3):
            raise branch.fault("XFMVABase, XFNominalKV and XFFixedTap must be above 0, and likely")

        def value(real: str, imaginary: str, from_its_base: float) -> complex:
            if branch.has(real) or branch.has(imaginary):
                return _power(branch, real, imaginary)
            return _power(branch, f"{real}:1", f"{imaginary}:1") * from_its_base

        if not (branch.has("LineX") or branch.has("LineX:1")):
            raise branch.fault("LineX is missing")
        turns = branch.number("LineTap:1", 1.0) + branch.number("XFFixedTap", 1.0) - 1
        return (
            value("LineR", "LineX", far * far / size),
            value("LineG", "LineC", size / (far * far)),
            value("XfrmerMagnetizingG", "XfrmerMagnetizingB", size / (near * near)),
            branch.number("LineTap", turns * near / far) or 1.0,
        )

    def _ratings(self, branch: Record) -> tuple[list[float], bool]:
        """MATPOWER's three, of which the last that is given holds after an outage."""
        limits = self._limit_set(branch)

        def rating(letter: str) -> float:
            if not (len(letter := letter.partition(":")[0].strip()) == 1 and "a" <= letter <= "o"):
                raise limits.fault(f"the set of ratings {letter[:30]!r} is not A to O")
            number = ord(letter) - ord("a")
            return branch.number(f"LineAMVA:{number}" if number else "LineAMVA", 0.0)

        share = limits.number("LSLinePercent", 100.0) / 100
        ratings = [share * rating(limits.word("LSLineRateSet", "a")), rating("b"), rating("c")]
        if limits.has("LSLineRateSet:1"):
            share = limits.number("LSLinePercent:1", 100 * share) / 100
            ratings[1:] = [share * rating(limits.word("LSLineRateSet:1"))] * 2
        is_transformer = branch.flag("LineXfmr") or branch.word("BranchDeviceType") == "transformer"
        return ratings, limits.word("LSAmpMVA").startswith("amp") and not is_transformer


def _power(record: Record, real: str, imaginary: str) -> complex:
    return complex(record.number(real, 0.0), record.number(imaginary, 0.0))
