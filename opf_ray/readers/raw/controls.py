"""The ranges that a RAW file declares for its taps, phase shifters and switched shunts."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from opf_ray.grid.extensions import Range
from opf_ray.readers.raw.records import Record
from opf_ray.readers.raw.transformers import Section

OF_RATIO, OF_SHIFT = (1, 2), (3, 5)  # values of COD; a negative one is switched off
CONTINUOUS = 2  # MODSW
MOST_STEPS = 10_000


def winding_ranges(sections: list[Section]) -> Iterator[Range]:
    """A ratio has NTP even steps, and a shift is continuous."""
    for number, section in enumerate(sections, 1):
        winding = section.ratings
        mode = getattr(winding, "COD", 0)
        if mode in OF_SHIFT and winding.RMI < winding.RMA:
            least, most = np.radians([winding.RMI, winding.RMA])
            yield f"branch_{number}_shift_degree", least, most, []
        elif mode in OF_RATIO and 0 < winding.RMI < winding.RMA and winding.WINDV > 0:
            # The limits are in the unit of WINDV, to which the branch's ratio is in proportion.
            least, most = np.array([winding.RMI, winding.RMA]) * section.tap / winding.WINDV
            count = int(winding.NTP) if 2 <= winding.NTP <= MOST_STEPS else 0
            if least > 0.1 and most < 10:  # else they are the defaults, where WINDV is in kV
                yield (
                    f"branch_{number}_tap_ratio",
                    least,
                    most,
                    np.linspace(least, most, count).tolist(),
                )


def shunt_ranges(
    switched: list[Record], at_bus: dict[float, float], base: float
) -> Iterator[Range]:
    """All that lies at a bus is one shunt. `at_bus` has the Mvar that it gives in the file."""
    by_bus = defaultdict(list)
    for shunt in switched:
        if shunt.STAT == 1 and shunt.MODSW:
            by_bus[abs(shunt.I)].append(shunt)
    for bus, shunts in by_bus.items():
        levels = np.array([at_bus[bus] - sum(shunt.BINIT for shunt in shunts)])
        for shunt in shunts:
            levels = np.unique(np.add.outer(levels, _levels(shunt)).round(9))[:MOST_STEPS]
        drawn = np.sort(-levels / base) + 0.0
        is_continuous = any(shunt.MODSW == CONTINUOUS for shunt in shunts)
        if len(drawn) > 1:
            steps = [] if is_continuous else drawn.tolist()
            yield f"shunt_{bus:.0f}_q_mvar", drawn[0], drawn[-1], steps


def _levels(shunt: Record) -> np.ndarray:
    """Reactors and capacitors each switch on in the order of their blocks."""
    sizes: list[float] = []
    for k in range(1, 9):
        status, count, size = (getattr(shunt, f"{name}{k}") for name in "SNB")
        if not (count > 0 and size):
            break
        sizes += [size] * int(min(count, 99)) * (status == 1)
    reactors, capacitors = ([size for size in sizes if size * sign > 0] for sign in (-1, 1))
    return np.r_[0.0, np.cumsum(reactors), np.cumsum(capacitors)]
