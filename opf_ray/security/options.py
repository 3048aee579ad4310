"""What a screen or a secure dispatch is asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opf_ray.common.errors import InputError


class Outage(NamedTuple):
    name: str
    elements: tuple[str, ...]


@dataclass(frozen=True)
class Emergency:
    """The limits after an outage. None takes the grid's own."""

    rating: float | None = None  # times the normal one
    voltage: float | None = None  # p.u. wider on each side

    def __post_init__(self) -> None:
        for value, lowest, highest, wanted in (
            (self.rating, 0.1, 100, "--emergency-rating is a multiple of the rating, such as 1.2"),
            (self.voltage, 0, 0.99, "--emergency-voltage is in p.u., such as 0.05"),
        ):
            is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
            if value is not None and not (is_number and lowest <= value < highest):
                raise InputError(f"{wanted}, not {value!r}")
