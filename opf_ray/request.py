"""What a solve is asked for, checked before any work begins."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opf_ray.common.config import NO_OUTAGES
from opf_ray.common.errors import InputError, likely
from opf_ray.grid import Grid
from opf_ray.grid.horizons import Days, check_step_hours
from opf_ray.grid.model import Task
from opf_ray.grid.relief import SoftPrices
from opf_ray.inference.answering import TOLERANCE, SolveOptions
from opf_ray.security.options import Emergency
from opf_ray.tables.outage_lists import read_outages
from opf_ray.tables.result import EXTRAS


@dataclass(frozen=True)
class Security:
    outages: Any  # a list as the user gave it, or a tuple of `Outage` once it has been read
    is_enforced: bool
    emergency: Emergency

    @classmethod
    def of(
        cls,
        screen: Any,
        secure: Any,
        emergency_rating: float | None,
        emergency_voltage: float | None,
        violations: Any = None,
        splitting: bool | None = None,
    ) -> "Security | None":
        if screen is not None and secure is not None:
            raise InputError("--screen cannot go with --secure, which screens its own outages")
        emergency = Emergency(emergency_rating, emergency_voltage, bool(splitting))
        if screen is not None or secure is not None:
            return cls(screen if secure is None else secure, secure is not None, emergency)
        given = {
            "emergency-rating": emergency_rating,
            "emergency-voltage": emergency_voltage,
            "violations": violations,
            "splitting": splitting or None,
        }
        for name, value in given.items():
            if value is not None:
                raise InputError(f"--{name} needs --screen or --secure")
        return None


@dataclass(frozen=True)
class Request:
    """All that a solve is asked for, beside the table."""

    options: SolveOptions = SolveOptions()  # noqa: RUF009
    extras: tuple[str, ...] = ()
    outages: Any = None
    trace: int | None = None
    days: Days | None = None
    security: Security | None = None

    @classmethod
    def of(
        cls,
        *,
        tolerance: float = TOLERANCE,
        repair: bool = True,
        fallback: bool = True,
        optimal: bool = False,
        extras: Iterable[str] = (),
        outages: Any = None,
        soft: SoftPrices = SoftPrices(),  # noqa: B008
        trace: int | None = None,
        days: Days | None = None,
        security: Security | None = None,
    ) -> "Request":
        if not 0 < tolerance < np.inf:
            raise InputError(f"the tolerance must be a positive number of p.u., not {tolerance}")
        extras = tuple(
            word.strip() for word in (extras.split(",") if isinstance(extras, str) else extras)
        )
        if unknown := [word for word in extras if word not in EXTRAS]:
            raise InputError(
                f"unknown extra {unknown[0]!r}{likely(unknown[0], EXTRAS)}: "
                f"choose among {', '.join(EXTRAS)}"
            )
        prices = "prices" in extras
        flags = bool(repair), bool(fallback), bool(optimal or prices), prices
        options = SolveOptions(float(tolerance), *flags, soft=soft)
        request = cls(options, extras, outages, trace, days, security)
        if not (repair and fallback):
            if optimal or prices:
                raise InputError(
                    "an optimum, which prices also need, rules out --no-repair and --no-fallback"
                )
            if soft:
                raise InputError("soft limits rule out --no-repair and --no-fallback")
            if days:
                raise InputError("--horizon rules out --no-repair and --no-fallback")
            if request.is_secure:
                raise InputError("--secure rules out --no-repair and --no-fallback")
        if days and request.is_secure:
            raise InputError(
                "--secure cannot go with --horizon; --screen tells which steps are secure"
            )
        if days and outages is not None:
            raise InputError(
                "--outages cannot go with --horizon; an outage column takes elements out in a step"
            )
        if "shed" in extras and not soft:
            raise InputError("--extras shed needs --shed-price or --soft")
        if trace is not None and (not isinstance(trace, int | np.integer) or trace < 1):
            raise InputError(f"the row to trace counts from 1, so it cannot be {trace!r}")
        return request

    @property
    def is_secure(self) -> bool:
        return self.security is not None and self.security.is_enforced

    def with_lists_read(self, grid: Grid) -> "Request":
        """For the grid of a table, which may have taken in spare elements."""
        if self.security is None:
            return self
        outages = tuple(read_outages(grid, self.security.outages))
        return replace(self, security=replace(self.security, outages=outages))


def request_of(task: Task, given: dict[str, Any]) -> Request:
    """From the options of `Solver.solve`, to a solver that was trained for `task`."""
    plain = "tolerance", "repair", "fallback", "optimal", "outages", "trace"
    of_days = "horizon", "lookahead", "step_hours", "series", "ramp", "storage"
    return Request.of(
        **{name: given[name] for name in plain},
        **_asked_of(task, given),
        extras=given["extras"],
        days=_days_of(*(given[name] for name in of_days)),
    )


def _asked_of(task: Task, given: dict[str, Any]) -> dict[str, Any]:
    """`soft` and `security` for a request: those that are `given`, or else the trained ones."""
    secure = given["secure"]
    limits = [given["emergency_rating"], given["emergency_voltage"], given["splitting"]]
    prices = [given["shed_price"], given["overload_price"], given["voltage_price"]]
    if task.is_soft and given["soft"] is not False:
        prices = _or_else(prices, task.prices)
    if secure is False or (isinstance(secure, str) and secure == NO_OUTAGES):
        secure = None
    elif task.is_secure:
        if secure is None and (
            other := "screen" * (given["screen"] is not None)
            or "horizon" * (given["horizon"] is not None)
        ):
            raise InputError(
                f"this solver was trained with --secure, which cannot go with --{other}; "
                f"add --secure {NO_OUTAGES}"
            )
        listed = {"outage": task.outage_elements, "name": task.outage_names}
        secure = (task.outage_kind or listed) if secure is None else secure
        limits = _or_else(limits, (task.emergency_rating, task.emergency_voltage, task.splitting))
    return {
        "soft": SoftPrices(prices[0], prices[1], prices[2], bool(given["soft"])),
        "security": Security.of(
            given["screen"], secure, limits[0], limits[1], given["violations"], limits[2]
        ),
    }


def _or_else(given: Iterable[Any], trained: Iterable[Any]) -> list[Any]:
    return [other if own is None else own for own, other in zip(given, trained, strict=True)]


def _days_of(
    horizon: int | None,
    lookahead: int | None,
    step_hours: float | None,
    series: str | None,
    ramp: float | None,
    storage: Any,
) -> Days | None:
    check_step_hours(step_hours)
    if horizon is not None:
        return Days(horizon, lookahead, step_hours, series, ramp)
    given = {"lookahead": lookahead, "series": series, "ramp": ramp, "storage": storage}
    for name, value in given.items():
        if value is not None:
            raise InputError(f"--{name} needs --horizon N, the number of rows to solve together")
    return None
