"""The choices with which a grid's source is read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    dc_lines: bool = True
    ties_loads: bool = True  # a generator that can only consume keeps its power factor
    needs_costs: bool = True
    as_format_1: bool = False  # with the limits that stored runs of that format assumed


USUAL = Reading()
