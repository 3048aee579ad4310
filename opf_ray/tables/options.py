"""What a user may state about a table, where the table itself leaves a doubt."""

from dataclasses import dataclass

from opf_ray.common.errors import InputError

CHOICES = {"decimal": (".", ","), "ids": ("load", "sgen", "bus"), "unit": ("MW", "kW", "W")}


@dataclass(frozen=True)
class TableOptions:
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    ids: str | None = None  # what a header of plain numbers counts
    unit: str | None = None  # of the powers whose header names none

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                what = "the decimal mark" if name == "decimal" else name
                raise InputError(f"{what} is {' or '.join(map(repr, choices))}, not {value!r}")


DETECTED = TableOptions()
