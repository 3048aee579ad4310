"""The choices with which a grid's source is read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    dc_lines: bool = True
    ties_loads: bool = True  # a generator that can only consume keeps its power factor
    needs_costs: bool = True
    format: int | None = None  # with the choices on which stored work of that format rests

    @property
    def as_format_1(self) -> bool:
        return self.format == 1


USUAL = Reading()
