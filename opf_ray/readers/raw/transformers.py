"""A RAW file's transformers as pi sections behind a tap."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from opf_ray.readers.raw.records import Record, fault

WINDING_OUT = {2: 1, 3: 2, 4: 0}  # by STAT
RATIOS = 0.5, 1.5  # a table that reaches beyond these is by angle
Table = list[tuple[float, complex]]


class Section(NamedTuple):
    """One branch of the grid."""

    source: float
    target: float | None  # None is the star point
    impedance: complex
    ratings: Record  # it has RATEA, RATEB and RATEC
    is_closed: bool
    tap: float = 1.0
    shift: float = 0.0
    source_shunt: complex = 0j  # at the bus itself
    target_shunt: complex = 0j


def windings(
    record: Record, base: float, kilovolts: Callable[[float], float], tables: dict[float, Table]
) -> Iterator[Section]:
    """Bus I, a ratio, the impedance, a ratio, bus J; or three such halves around a star point."""
    own = record.parts[1:]
    for name, most in (("CW", 3), ("CZ", 3), ("CM", 2), ("STAT", 4 if record.K else 1)):
        if getattr(record, name) not in range(most + 1):
            raise fault(record, f"{name} is {getattr(record, name):g}, and not 0 to {most}")
    buses = [abs(bus) for bus in (record.I, record.J, record.K)][: len(own)]
    ratios = [
        _ratio(record, winding, kilovolts(bus)) for winding, bus in zip(own, buses, strict=True)
    ]
    factors = [
        _factor(tables.get(w.TAB), ratio, w.ANG) for w, ratio in zip(own, ratios, strict=True)
    ]
    magnetising = _magnetising(record, base, kilovolts(buses[0]))
    if not record.K:
        impedance = _impedance(record, "12", base) * factors[0] * ratios[1] ** 2
        tap = ratios[0] / ratios[1]
        yield Section(
            buses[0], buses[1], impedance, own[0], record.STAT > 0, tap, own[0].ANG, magnetising
        )
        return
    between = np.array([_impedance(record, pair, base) for pair in ("12", "23", "31")])
    between *= factors if record.ZCOD else 1
    arms = (between.sum() / 2 - between[[1, 2, 0]]) * (1 if record.ZCOD else factors)
    for k, winding in enumerate(own):
        is_closed = record.STAT > 0 and WINDING_OUT.get(record.STAT) != k
        shunt = magnetising if k == 0 else 0j
        yield Section(buses[k], None, arms[k], winding, is_closed, ratios[k], winding.ANG, shunt)


def _of_bus_voltage(winding: Record, kilovolts: float) -> float:
    """The winding's nominal voltage."""
    return winding.NOMV / kilovolts if winding.NOMV > 0 and kilovolts > 0 else 1.0


def _ratio(record: Record, winding: Record, kilovolts: float) -> float:
    """In p.u. of the bus's voltage."""
    if record.CW == 2:
        if not kilovolts > 0:
            raise fault(winding, "WINDV is in kV, and its bus has no BASKV")
        ratio = winding.WINDV / kilovolts or 1.0
    else:
        ratio = winding.WINDV or 1.0
        ratio *= _of_bus_voltage(winding, kilovolts) if record.CW == 3 else 1.0
    if not ratio > 0:
        raise fault(winding, "WINDV must be positive")
    return ratio


def _own_base(record: Record, pair: str, base: float) -> float:
    given = getattr(record.parts[0], f"SBASE{pair}")
    if given <= 0:
        raise fault(record.parts[0], f"SBASE{pair} must be positive")
    return base if math.isnan(given) else given


def _impedance(record: Record, pair: str, base: float) -> complex:
    pairs = record.parts[0]
    r, x = getattr(pairs, f"R{pair}"), getattr(pairs, f"X{pair}")
    if math.isnan(x):
        raise fault(pairs, f"X{pair} is missing")
    if record.CZ < 2:
        return complex(r, x)
    own = _own_base(record, pair, base)
    if record.CZ == 3:  # the load loss in W, and the size of the impedance
        r /= 1e6 * own
        if abs(r) > abs(x):
            raise fault(pairs, f"the load loss R{pair} needs more than the impedance X{pair}")
        x = math.copysign(math.sqrt(x * x - r * r), x)
    return complex(r, x) * base / own


def _magnetising(record: Record, base: float, kilovolts: float) -> complex:
    if record.CM < 2 or not (record.MAG1 or record.MAG2):
        return complex(record.MAG1, record.MAG2)
    # The no-load loss in W, and the exciting current, at the winding's nominal voltage.
    g, size = record.MAG1 / 1e6 / base, record.MAG2 * _own_base(record, "12", base) / base
    b = -math.sqrt(max(size * size - g * g, 0.0))
    return complex(g, b) / _of_bus_voltage(record.parts[1], kilovolts) ** 2


def _factor(table: Table | None, ratio: float, angle: float) -> complex:
    if table is None:
        return 1.0
    points, factors = zip(*table, strict=True)
    is_by_ratio = RATIOS[0] <= points[0] and points[-1] <= RATIOS[1]
    return complex(np.interp(ratio if is_by_ratio else angle, points, factors))
