"""The choices with which a grid's source is read."""

from dataclasses import dataclass

NO_COSTS = "the file has no costs, so total generation is minimised; --costs gives them"


@dataclass(frozen=True)
class Reading:
    dc_lines: bool = True
    ties_loads: bool = True  # a generator that can only consume keeps its power factor
    needs_costs: bool = True
    boundary: str | None = None  # the archive with a CGMES model's boundary set
    format: int | None = None  # with the choices on which stored work of that format rests

    @property
    def is_before_format_3(self) -> bool:
        return self.format in (1, 2)

    @property
    def as_format_1(self) -> bool:
        return self.format == 1


USUAL = Reading()
