"""The choices with which a grid's source is read, and what is assumed where it is silent."""

from dataclasses import dataclass

NO_COSTS = "the file has no costs, so total generation is minimised; --costs gives them"
AT_SCHEDULE = "the file gives no limits of P, so it keeps its schedule"
POWER_AS_CURRENT = "beside a limit on current, one on power is held as a current at the top voltage"
ASSUMED_BAND = 0.9, 1.1
NO_IMPEDANCE, STAND_IN = 1e-7, 1e-5j


def with_impedance(z: complex) -> complex:
    """A branch without any gets a small reactance, so that it keeps its number, flow and rating."""
    return STAND_IN if abs(z) <= NO_IMPEDANCE else z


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
