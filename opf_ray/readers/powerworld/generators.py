"""A PowerWorld generator's limits and its cost."""

import math

import numpy as np

from opf_ray.readers.capability import Range, inner_box
from opf_ray.readers.matpower import PIECEWISE, POLYNOMIAL
from opf_ray.readers.powerworld.records import Record

CUBIC = ("GenIOA", "GenIOB", "GenIOC", "GenIOD")


def curve_of(gen: Record, listed: list[Record]) -> list[list[float]]:
    """Its capability, if it is to be used. `listed` are its points among the file's objects."""
    if not gen.flag("GenUseCapCurve"):
        return []
    points = [
        [point.number(name) for name in ("GenMW", "GenMVRMin", "GenMVRMax")] for point in listed
    ]
    return gen.table("reactivecapability", 3) or points


def limits_of(gen: Record, p: Range, curve: list[list[float]]) -> tuple[Range, Range, float]:
    """Of P and of Q; and Q over P, where that is fixed."""
    schedule, mode = gen.number("GenMW", 0.0), gen.word("GenWindControlMode", "none")
    q = gen.number("GenMVRMin", -math.inf), gen.number("GenMVRMax", math.inf)
    if curve and p[0] <= p[1]:
        p, q = inner_box(np.array(curve), p, schedule)
    if mode == "none":
        return p, q, math.nan
    if not 0 < abs(factor := gen.number("GenWindPowerFactor", 1.0)) <= 1:
        raise gen.fault(f"GenWindPowerFactor is {factor:g}, which is no power factor")
    ratio = math.tan(math.acos(abs(factor)))
    if mode.startswith("constant"):
        return p, (-math.inf, math.inf), math.copysign(ratio, factor)
    if not mode.startswith("boundary"):
        raise gen.fault(f"GenWindControlMode is {mode[:30]!r}, which is not modelled")
    most = ratio * abs(min(max(schedule, p[0]), p[1]))
    return p, (-most, most), math.nan


def cost_of(gen: Record) -> list[float] | None:
    """As a row of MATPOWER's `gencost`; None if it has no model of its cost."""
    bids, model = gen.table("bidcurve", 2), gen.word("GenCostModel")
    if not model:
        model = "piecewise" if bids else "cubic" if any(map(gen.has, CUBIC)) else "none"
    if model == "none":
        return None
    fuel, multiplier = gen.number("GenFuelCost", 1.0), gen.number("GenCostMultiplier", 1.0)
    fixed = gen.number("GenFixedCost", 0.0) + fuel * gen.number("GenIOA", 0.0)
    if model == "cubic":
        linear, square, cube = (fuel * gen.number(name, 0.0) for name in CUBIC[1:])
        linear += gen.number("GenVariableOM", 0.0)
        terms = [*(multiplier * term for term in (cube, square, linear)), fixed]
        terms = terms if cube else terms[1:]
        return [POLYNOMIAL, 0, 0, len(terms), *terms]
    if not model.startswith("piecewise") or not bids:
        raise gen.fault(f"GenCostModel is {model[:30]!r}, and there is no curve for that")
    # Each price holds from its MW on, and the fixed cost is that at the first.
    power, price = np.array(bids).T
    power = np.r_[power, power[-1] + max(1.0, abs(power[-1]))]
    cost = fixed + multiplier * np.cumsum(np.r_[0, np.diff(power) * price])
    return [PIECEWISE, 0, 0, len(power), *np.c_[power, cost].ravel()]
