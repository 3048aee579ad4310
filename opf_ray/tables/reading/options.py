"""What a user may state about a table, where the table itself leaves a doubt."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from opf_ray.common.errors import InputError, likely


class UnknownOption(InputError, TypeError):
    """To Python, an unknown keyword is a `TypeError`."""


CHOICES = {"decimal": (".", ","), "ids": ("load", "sgen", "bus"), "unit": ("MW", "kW", "W")}


@dataclass(frozen=True)
class TableOptions:
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    ids: str | None = None  # what a header of plain numbers counts
    unit: str | None = None  # of the powers whose header names none

    @classmethod
    def of(cls, given: dict[str, Any], others: Iterable[str]) -> "TableOptions":
        """From the keywords that `Solver.solve` does not know itself."""
        if unknown := sorted(given.keys() - vars(cls()).keys()):
            raise UnknownOption(
                f"unknown option {unknown[0]!r}{likely(unknown[0], [*vars(cls()), *others])}"
            )
        return cls(**given)

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                what = "the decimal mark" if name == "decimal" else name
                raise InputError(f"{what} is {' or '.join(map(repr, choices))}, not {value!r}")


DETECTED = TableOptions()
