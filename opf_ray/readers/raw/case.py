"""A RAW file's records as a MATPOWER case, and what such a case cannot hold."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from opf_ray.common.arrays import Complexes, Floats
from opf_ray.common.errors import InputError, some
from opf_ray.grid.extensions import ControlRanges
from opf_ray.grid.keys import SWITCHED, key_of
from opf_ray.readers.matpower import Additions, least_generation
from opf_ray.readers.raw import dc_lines
from opf_ray.readers.raw.controls import shunt_ranges, winding_ranges
from opf_ray.readers.raw.records import Raw, Record, fault, refuse_unmodelled
from opf_ray.readers.raw.transformers import Section, windings
from opf_ray.readers.reading import ASSUMED_BAND, Reading, with_impedance


def as_case(raw: Raw, reading: Reading) -> tuple[dict[str, Any], Additions]:
    return _Case(raw, reading).build()


class _Case:
    def __init__(self, raw: Raw, reading: Reading) -> None:
        self._raw, self._of, self._reading = raw, raw.sections, reading
        self._base, self._notes = raw.case.SBASE, list(raw.notes)
        self._keys, self._titles, self._row = list[str](), list[str](), dict[float, int]()
        for bus in self._of["bus"]:
            if not (bus.I > 0 and bus.I.is_integer()) or bus.I in self._row:
                raise fault(bus, f"the number {bus.I:g} is used twice, or is no positive whole one")
            if bus.IDE not in (1, 2, 3, 4):
                raise fault(bus, f"IDE is {bus.IDE:g}, and not 1 to 4")
            self._row[bus.I] = len(self._row)
        for section in ("bus", "generator"):
            if not self._of[section]:
                raise InputError(f"the file has no {section} (read as version {raw.version})")

    def build(self) -> tuple[dict[str, Any], Additions]:
        self._refuse_devices()
        sections, is_current, stars = self._branches()
        (bus, dependent), (gen, q_per_p) = self._buses(stars), self._generators()
        case = {"baseMVA": self._base, "bus": bus, "gen": gen, "dcline": self._dc_lines()}
        case |= {
            "branch": self._branch_table(sections),
            "bus_name": [b.NAME for b in self._of["bus"]],
        }
        least_generation(case, self._reading, self._notes)
        if self._of["switched shunt"] or self._of["transformer"]:
            self._notes.append(
                "taps and switched shunts stay as they are, unless --controls frees them"
            )
        shunts = [(own.source_shunt * own.tap**2, own.target_shunt) for own in sections]
        emergency = [(b.EVLO, b.EVHI) if b.EVHI > 0 else (np.nan,) * 2 for b in self._of["bus"]]
        at_bus = dict(zip(bus[:, 0], bus[:, 5], strict=True))
        of_shunts = shunt_ranges(self._of["switched shunt"], at_bus, self._base)
        return case, Additions(
            controls=ControlRanges.of([*winding_ranges(sections), *of_shunts]),
            end_shunts=np.array(shunts, complex).reshape(-1, 2),
            is_current=np.array(is_current, bool),
            first_star=len(self._row),
            q_per_p=q_per_p,
            emergency_band=np.array([*emergency, *[(np.nan,) * 2] * len(stars)]),
            dependent_load=dependent,
            keys=tuple(self._keys),
            titles=tuple(self._titles),
            notes=tuple(self._notes),
        )

    def _at(self, record: Record, number: float) -> int:
        """A negative number only marks the metered end."""
        if abs(number) not in self._row:
            raise fault(record, f"bus {abs(number):g} is not in the bus data")
        return self._row[abs(number)]

    def _is_on(self, record: Record, name: str) -> bool:
        if (status := getattr(record, name)) not in (0, 1):
            raise fault(
                record,
                f"{name} is {status:g}, and not 0 or 1 (read as version {self._raw.version})",
            )
        return bool(status)

    def _name(self, element: str, buses: tuple[float, ...], circuit: str, title: str = "") -> None:
        self._keys.append(key_of(element, buses, circuit))
        self._titles += [f"{element}={title}"] * bool(title)

    def _refuse_devices(self) -> None:
        records = [
            *self._of["induction machine"],
            *(own.parts[0] for own in self._of["GNE device"]),
        ]
        records += [own for own in self._of["FACTS device"] if own.MODE]
        if self._reading.dc_lines:
            records += self._of["multi-terminal DC line"]
            records += [
                end for own in self._of["two-terminal DC line"] if own.MDC for end in own.parts
            ]
        for record in records:
            refuse_unmodelled(record, self._raw.version)

    def _buses(self, stars: list[Record]) -> tuple[Floats, Complexes]:
        buses, last = self._of["bus"], max(self._row)
        table = np.zeros((len(buses) + len(stars), 13))
        assumed = [f"{bus.I:.0f}" for bus in buses if not (bus.NVHI > 0 and bus.NVLO >= 0)]
        if assumed:
            which = (
                "the file has no voltage limits"
                if len(assumed) == len(buses)
                else f"bus {some(assumed)}: no voltage limits"
            )
            self._notes.append(
                f"{which}, so {ASSUMED_BAND[0]} to {ASSUMED_BAND[1]} p.u. is assumed"
            )
        for row, b in zip(table, buses, strict=False):
            band = (b.NVHI, b.NVLO) if b.NVHI > 0 and b.NVLO >= 0 else ASSUMED_BAND[::-1]
            row[:] = b.I, b.IDE, 0, 0, b.GL, b.BL, b.AREA, b.VM, b.VA, b.BASKV, b.ZONE, *band
        for k, star in enumerate(stars):
            table[len(buses) + k] = (
                last + 1 + k,
                1,
                0,
                0,
                0,
                0,
                1,
                star.VMSTAR,
                star.ANSTAR,
                1,
                1,
                np.inf,
                0,
            )
        for shunt in self._of["fixed shunt"]:
            at = self._at(shunt, shunt.I)
            if self._is_on(shunt, "STATUS"):
                table[at, 4:6] += shunt.GL, shunt.BL
                self._name(f"shunt_{abs(shunt.I):.0f}", (shunt.I,), shunt.ID)
        for shunt in self._of["switched shunt"]:
            at = self._at(shunt, shunt.I)
            if self._is_on(shunt, "STAT"):
                table[at, 5] += shunt.BINIT
                self._name(f"shunt_{abs(shunt.I):.0f}", (shunt.I,), SWITCHED)

        dependent, unscalable = np.zeros((len(table), 2), complex), 0
        for load in self._of["load"]:
            at = self._at(load, load.I)
            if self._is_on(load, "STATUS"):
                parts = complex(load.IP, load.IQ), complex(load.YP, -load.YQ)
                total = complex(load.PL, load.QL) + sum(parts)
                total -= complex(load.DGENP, load.DGENQ) * (load.DGENF == 1)
                table[at, 2:4] += total.real, total.imag
                dependent[at] += parts
                self._name(f"load_{abs(load.I):.0f}", (load.I,), load.ID)
                unscalable += not load.SCALE
        if unscalable:
            self._notes.append(
                f"loads with SCALE 0 ({unscalable:,}) follow load_scale like the rest"
            )
        return table, dependent

    def _generators(self) -> tuple[Floats, Floats]:
        """STATCOMs follow the machines, as generators without P."""
        rows, ratios, following = list[list[float]](), [], []
        for own in self._of["generator"]:
            name, kind = f"gen_{len(rows) + 1}", self._of["bus"][self._at(own, own.I)].IDE
            least, most, ratio = _reactive_limits(own)
            rows.append(
                [
                    abs(own.I),
                    own.PG,
                    own.QG,
                    most,
                    least,
                    1,
                    0,
                    self._is_on(own, "STAT"),
                    own.PT,
                    own.PB,
                ]
            )
            ratios.append(ratio)
            self._name(name, (own.I,), own.ID)
            following += [name] * (own.WMOD == 2 and own.PB < own.PT and own.STAT == 1)
            if kind == 1 and own.STAT and not any("type 1" in note for note in self._notes):
                self._notes.append(
                    f"machines at buses of type 1, such as {name}, are dispatched too"
                )
        if following:
            self._notes.append(f"{some(following)}: the Q limits are those of WPF at the file's PG")
        for own in (own for own in self._of["FACTS device"] if not own.J):
            self._at(own, own.I)
            rows.append([abs(own.I), 0, np.nan, own.SHMX, -own.SHMX, 1, 0, own.MODE != 0, 0, 0])
            ratios.append(np.nan)
            self._titles.append(f"gen_{len(rows)}=STATCOM {own.NAME}".strip())
        return np.array(rows, float), np.array(ratios)

    def _sections(self) -> Iterator[tuple[Record, list[Section]]]:
        """Lines, switching devices, two-winding transformers, and last those with three."""
        for own in (*self._of["branch"], *self._of["switching device"]):
            ends, is_closed = (
                (abs(own.I), abs(own.J)),
                own.ST == 1 or (own.kind == "branch" and self._is_on(own, "ST")),
            )
            if own.kind == "branch":
                shunts = complex(own.GI, own.BI + own.B / 2), complex(own.GJ, own.BJ + own.B / 2)
                yield (
                    own,
                    [Section(*ends, complex(own.R, own.X), own, is_closed, 1.0, 0.0, *shunts)],
                )
            else:  # 2 is stuck closed
                yield own, [Section(*ends, 1j * own.X, own, own.ST > 0)]
        tables = {table.I: table.parts for table in self._of["impedance correction"]}
        transformers = sorted(self._of["transformer"], key=lambda own: bool(own.K))
        named = {winding.TAB for own in transformers for winding in own.parts[1:]}
        if absent := sorted(named - {0} - tables.keys()):
            self._notes.append(
                f"impedance correction table {some(f'{k:g}' for k in absent)} "
                f"is not in the file, and corrects nothing"
            )
        for own in transformers:
            yield own, list(windings(own, self._base, partial(self._kilovolts, own), tables))

    def _kilovolts(self, record: Record, bus: float) -> float:
        return self._of["bus"][self._at(record, bus)].BASKV

    def _branches(self) -> tuple[list[Section], list[bool], list[Record]]:
        sections, is_current, stars, last = list[Section](), [], list[Record](), max(self._row)
        for record, own in self._sections():
            buses = record.I, record.J, getattr(record, "K", 0)
            for bus in (*buses[:2], *filter(None, buses[2:])):
                self._at(record, bus)
            stars += record.parts[:1] * (len(own) == 3)
            unit = self._raw.case.XFRRAT if record.kind == "transformer" else self._raw.case.NXFRAT
            for section in own:
                sections.append(section._replace(target=section.target or last + len(stars)))
                is_current.append(unit > 0 and section.ratings.RATEA > 0)
                self._name(f"branch_{len(sections)}", buses, record.CKT, record.NAME)
        return sections, is_current, stars

    def _branch_table(self, sections: list[Section]) -> Floats:
        rows = []
        for own in sections:
            z, rates = with_impedance(own.impedance), own.ratings
            ratings = rates.RATEA, rates.RATEC, rates.RATEB  # MATPOWER's third is for emergencies
            rows.append(
                [
                    own.source,
                    own.target,
                    z.real,
                    z.imag,
                    0,
                    *ratings,
                    own.tap,
                    own.shift,
                    own.is_closed,
                    0,
                    0,
                ]
            )
        return np.array(rows, float)

    def _dc_lines(self) -> Floats:
        """Two-terminal ones, and then those with voltage source converters."""
        rows = []
        for own in (*self._of["two-terminal DC line"], *self._of["VSC DC line"]):
            is_vsc = own.kind.startswith("VSC")
            buses = [abs(end.IBUS if is_vsc else end.IP) for end in own.parts]
            is_on = own.MDC != 0 and (not is_vsc or all(end.TYPE for end in own.parts))
            if not (is_on and self._reading.dc_lines):
                first = self._of["bus"][0].I  # a stale bus of a blocked line is no fault
                rows.append([first, first, is_on, *[0] * 14])
                continue
            for bus in buses:
                self._at(own, bus)
            if is_vsc:
                a, b = dc_lines.voltage_source(own, partial(self._kilovolts, own))
            else:
                a, b = dc_lines.two_terminal(own)
            limits = -a.power, -a.power, a.least_q, a.most_q, b.least_q, b.most_q
            rows.append(
                [abs(a.bus), abs(b.bus), 1, 0, 0, 0, 0, 1, 1, *limits, -a.power - b.power, 0]
            )
            self._titles += [
                f"dcline_{len(rows)}_{end}={own.NAME}" for end in ("from", "to") if own.NAME
            ]
        if self._reading.dc_lines and any(row[2] for row in rows):
            self._notes.append("DC lines carry the power that the file schedules")
        return np.array(rows, float)


def _reactive_limits(own: Record) -> tuple[float, float, float]:
    """The least and the largest Q, and Q over P where that is fixed."""
    if own.WMOD not in (0, 1, 2, 3, 4):
        raise fault(own, f"WMOD is {own.WMOD:g}, and not 0 to 4")
    if own.WMOD in (0, 1):
        return own.QB, own.QT, math.nan
    if own.WMOD == 4:  # an infeed, which controls nothing
        return own.QG, own.QG, math.nan
    if not 0 < abs(own.WPF) <= 1:
        raise fault(own, f"WPF is {own.WPF:g}, which is no power factor")
    ratio = math.tan(math.acos(abs(own.WPF)))
    if own.WMOD == 3:
        return -math.inf, math.inf, math.copysign(ratio, own.WPF)
    most = ratio * abs(min(max(own.PG, own.PB), own.PT))
    return -most, most, math.nan
