"""What a screen or a secure dispatch is asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opf_ray.common.errors import InputError
from opf_ray.grid import Grid
from opf_ray.grid.outages import outage_elements


class Outage(NamedTuple):
    name: str
    elements: tuple[str, ...]


@dataclass(frozen=True)
class Emergency:
    """How the grid is judged after an outage. None takes the grid's own limits."""

    rating: float | None = None  # times the normal one
    voltage: float | None = None  # p.u. wider on each side
    splitting: bool = False  # outages that split the grid are studied too
    corrective: float | None = None  # the share of its range by which a generator may then move

    def __post_init__(self) -> None:
        for value, lowest, highest, wanted in (
            (self.rating, 0.1, 100, "--emergency-rating is a multiple of the rating, such as 1.2"),
            (self.voltage, 0, 0.99, "--emergency-voltage is in p.u., such as 0.05"),
            (self.corrective, 0, 1 + 1e-9, "--corrective is a share from 0 to 1, such as 0.1"),
        ):
            is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
            if value is not None and not (is_number and lowest <= value < highest):
                raise InputError(f"{wanted}, not {value!r}")


def trained_for(grid: Grid) -> tuple[tuple[Outage, ...], Emergency]:
    """The outages and the limits of the grid's task."""
    task = grid.task
    names, elements = task.outage_names, task.outage_elements
    if task.outage_kind:
        names = elements = tuple(outage_elements(grid, task.outage_kind))
    listed = zip(names, elements, strict=True)
    outages = tuple(Outage(name, tuple(elements.split("+"))) for name, elements in listed)
    limits = task.emergency_rating, task.emergency_voltage
    return outages, Emergency(*limits, bool(task.splitting), task.corrective)
