"""A RAW file's DC lines. Each carries its schedule, with the losses of that current."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opf_ray.readers.raw.records import Record, fault

WIDEST_ANGLE = 60.0  # degrees; files give 90 for no limit, where Q would have none either
ITERATIONS = 50


class Terminal(NamedTuple):
    bus: float
    power: float  # into the AC grid, in MW
    least_q: float
    most_q: float


def two_terminal(record: Record) -> tuple[Terminal, Terminal]:
    """The inverter holds VSCHD, less RCOMP times the current. In kV, kA, MW and ohms."""
    order, voltage, resistance = record.SETVL, record.VSCHD, record.RDC
    if record.MDC not in (1, 2) or not voltage > 0:
        raise fault(record, "MDC must be 0, 1 or 2, and VSCHD positive")
    current = abs(order) / 1000
    if record.MDC == 1:  # a positive order is the rectifier's power, a negative one the inverter's
        slope = (resistance if order > 0 else 0) - record.RCOMP
        if (square := voltage**2 + 4 * slope * abs(order)) < 0:
            raise fault(record, "no current gives the power SETVL")
        current = 2 * abs(order) / (voltage + math.sqrt(square))
    inverter = voltage - record.RCOMP * current
    return (
        _converter(record.parts[0], inverter + resistance * current, current, -1),
        _converter(record.parts[1], inverter, current, 1),
    )


def _converter(record: Record, voltage: float, current: float, sign: int) -> Terminal:
    """It absorbs the Q of any firing angle in its range; its tap changer is taken to follow."""
    drop = record.NB * 3 / math.pi * record.XC * current
    own = voltage - sign * 2 * record.NB * record.RC * current
    if not own > 0 or drop < 0:
        raise fault(record, "its impedance leaves no direct voltage")
    absorbed = []
    for degrees in sorted((record.ANMN, record.ANMX)):
        angle = math.radians(min(max(degrees, 0.0), WIDEST_ANGLE))
        end = math.acos(max(-1.0, math.cos(angle) * (1 - 2 * drop / (own + drop))))
        tangent = math.tan(angle)
        if end - angle > 1e-6:
            rise = 2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)
            tangent = rise / (math.cos(2 * angle) - math.cos(2 * end) or 1e-9)
        absorbed.append(own * current * abs(tangent))
    return Terminal(record.IP, sign * own * current, -max(absorbed), -min(absorbed))


def voltage_source(
    record: Record, kilovolts: Callable[[float], float]
) -> tuple[Terminal, Terminal]:
    """One converter holds the direct voltage, and the other its power."""
    holder, ordered = sorted(record.parts, key=lambda converter: converter.TYPE)
    if (holder.TYPE, ordered.TYPE) != (1, 2) or not holder.DCSET > 0:
        raise fault(record, "one converter must hold a positive voltage, and the other its power")

    def loss(converter: Record, current: float) -> float:
        return max(
            converter.ALOSS / 1000 + converter.BLOSS * abs(current), converter.MINLOSS / 1000
        )

    current = last = 0.0  # towards the ordered end
    for _ in range(ITERATIONS):
        needed = ordered.DCSET + loss(ordered, current) + record.RDC * current * current
        last, current = current, needed / holder.DCSET
    if not abs(current - last) < 1e-9:
        raise fault(record, "no current gives the power DCSET")
    taken = holder.DCSET * current + loss(holder, current)
    ends = (
        _within_rating(holder, -taken, kilovolts),
        _within_rating(ordered, ordered.DCSET, kilovolts),
    )
    return ends if taken > 0 else ends[::-1]


def _within_rating(record: Record, power: float, kilovolts: Callable[[float], float]) -> Terminal:
    if record.MODE == 2:  # a fixed power factor
        if not 0 < abs(record.ACSET) <= 1:
            raise fault(record, "ACSET is no power factor")
        fixed = power * math.copysign(math.tan(math.acos(abs(record.ACSET))), record.ACSET)
        return Terminal(record.IBUS, power, fixed, fixed)
    ratings = record.SMAX, math.sqrt(3) * kilovolts(record.IBUS) * record.IMAX / 1000
    rating = min((own for own in ratings if own > 0), default=math.inf)
    spare = math.sqrt(max(rating**2 - power**2, 0.0))
    return Terminal(record.IBUS, power, *np.clip([record.MINQ, record.MAXQ], -spare, spare))
