"""What a solve is asked for, checked before any work begins."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from opf_ray.common.config import LISTINGS, NO_OUTAGES, TASK
from opf_ray.common.errors import InputError, likely, some, warn
from opf_ray.common.folder import Location
from opf_ray.grid import Grid
from opf_ray.grid.commitment import Commitment
from opf_ray.grid.horizons import Days, check_step_hours
from opf_ray.grid.model import Task
from opf_ray.grid.relief import SoftPrices
from opf_ray.grid.variations import CORRECTIVE
from opf_ray.pipeline.answering import SolveOptions
from opf_ray.security.options import Emergency
from opf_ray.tables.reading.commit import read_units
from opf_ray.tables.reading.outage_lists import read_outages
from opf_ray.tables.writing.output import EXTRAS

EMERGENCY = "emergency_rating", "emergency_voltage", "splitting", "corrective"


@dataclass(frozen=True)
class Security:
    """Each list is as the user gave it, or a tuple of `Outage` once it has been read."""

    secured: Any
    screened: Any
    emergency: Emergency

    @property
    def reported(self) -> Any:
        """The list of which the output's columns tell."""
        return self.secured if self.screened is None else self.screened


@dataclass(frozen=True)
class Request:
    """All that a solve is asked for, beside the table."""

    options: SolveOptions = SolveOptions()  # noqa: RUF009
    extras: tuple[str, ...] = ()
    outages: Any = None
    trace: int | None = None
    days: Days | None = None
    security: Security | None = None
    after_outages: Emergency = Emergency()  # noqa: RUF009  # the limits in rows that `outages` adds
    commitment: Commitment | None = None
    is_check: bool = False  # the table's dispatches are judged, and nothing is solved

    @property
    def is_secure(self) -> bool:
        return self.security is not None and self.security.secured is not None

    def with_units_read(self, grid: Grid) -> "Request":
        if self.commitment is None:
            return self
        units = read_units(grid, self.commitment.units)
        return replace(self, commitment=replace(self.commitment, units=units))

    def with_lists_read(self, grid: Grid) -> "Request":
        """For the grid of a table, which may have taken in spare elements."""
        if self.security is None:
            return self
        secured, screened = (
            None if listed is None else tuple(read_outages(grid, listed))
            for listed in (self.security.secured, self.security.screened)
        )
        return replace(self, security=Security(secured, screened, self.security.emergency))


def request_of(task: Task, given: dict[str, Any]) -> Request:
    """From the options in `SolveConfig` and `LISTINGS`, to a solver that was trained for `task`."""
    soft, security, after_outages = _asked_of(task, given)
    days = _days_of(given)
    tolerance = given["tolerance"]
    trace: Any = given["trace"]
    if not 0 < tolerance < np.inf:
        raise InputError(f"the tolerance must be a positive number of p.u., not {tolerance}")
    if trace is not None and (not isinstance(trace, int | np.integer) or trace < 1):
        raise InputError(f"the row to trace counts from 1, so it cannot be {trace!r}")
    extras = extras_in(given["extras"])
    if "shed" in extras and not soft:
        raise InputError("--extras shed needs --shed-price or --soft")
    needs_prices = "prices" in extras or given["binding"] is not None
    options = SolveOptions(
        tolerance=float(tolerance),
        repair=bool(given["repair"]),
        fallback=bool(given["fallback"]),
        optimal=bool(given["optimal"]) or needs_prices,
        prices=needs_prices or "limits" in extras,
        soft=soft,
    )
    request = Request(
        options,
        extras,
        given["outages"],
        given["trace"],
        days,
        security,
        after_outages,
        _commitment_of(given),
    )
    if not (options.repair and options.fallback):
        _refuse_what_needs_the_exact_solver(request)
    return request


def check_request_of(given: dict[str, Any]) -> Request:
    request = request_of(Task(), given)
    if request.options.optimal:
        raise InputError(
            "a dispatch that is only checked has no prices; leave out that extra, and --binding"
        )
    return replace(request, is_check=True)


def capacity_request_of(task: Task, given: dict[str, Any]) -> Request:
    """Limits are firm, whatever the solver was trained with."""
    return request_of(task, given | {"soft": False, "extras": "prices"})


def listings_in(given: dict[str, Any]) -> dict[str, Location]:
    return {name: given[name] for name in LISTINGS if given[name] is not None}


def extras_in(given: str | Iterable[str] | None) -> tuple[str, ...]:
    words = given.split(",") if given and isinstance(given, str) else given or ()
    extras = tuple(word.strip() for word in words)
    if unknown := [word for word in extras if word not in EXTRAS]:
        raise InputError(
            f"unknown extra {unknown[0]!r}{likely(unknown[0], EXTRAS)}: "
            f"choose among {', '.join(EXTRAS)}"
        )
    return extras


def _refuse_what_needs_the_exact_solver(request: Request) -> None:
    needs = {
        "an optimum, which prices also need, rules": request.options.optimal,
        "soft limits rule": request.options.soft,
        "--horizon rules": request.days,
        "--secure rules": request.is_secure,
    }
    for subject, is_asked in needs.items():
        if is_asked:
            raise InputError(f"{subject} out --no-repair and --no-fallback")


def _asked_of(task: Task, given: dict[str, Any]) -> tuple[SoftPrices, Security | None, Emergency]:
    """Those that are `given`, or else the trained ones. The last is for `--outages`."""
    secure, screen = given["secure"], given["screen"]
    limits = [given[name] for name in EMERGENCY]
    prices = [given["shed_price"], given["overload_price"], given["voltage_price"]]
    if task.is_soft and given["soft"] is not False:
        prices = _or_else(prices, task.prices)
    if secure is False or (isinstance(secure, str) and secure == NO_OUTAGES):
        secure = None
    elif task.is_secure:
        listed = {"outage": task.outage_elements, "name": task.outage_names}
        secure = (task.outage_kind or listed) if secure is None else secure
        limits = _or_else(limits, (getattr(task, name) for name in EMERGENCY))
    emergency = Emergency(limits[0], limits[1], bool(limits[2]), limits[3])
    soft = SoftPrices(prices[0], prices[1], prices[2], bool(given["soft"]))
    if secure is not None or screen is not None:
        return soft, Security(secure, screen, emergency), Emergency()
    _refuse_without_security(given)
    return soft, None, emergency


def _refuse_without_security(given: dict[str, Any]) -> None:
    for name in (*EMERGENCY, "violations", "actions"):
        goes_with_outages = name.startswith("emergency")
        is_given = given[name] is not None and given[name] is not False
        if is_given and not (goes_with_outages and given["outages"] is not None):
            others = ", or --outages" * goes_with_outages
            raise InputError(f"--{name.replace('_', '-')} needs --screen or --secure{others}")


def note_corrective(grid: Grid, request: Request, *, lists_actions: bool) -> None:
    """`grid` has the table's columns."""
    columns = [name for name in grid.varied if name.endswith(CORRECTIVE)]
    if request.security is None:
        if columns:
            warn("NOT USED: column %s; a corrective move needs --screen or --secure", some(columns))
    elif lists_actions and request.security.emergency.corrective is None and not columns:
        raise InputError(f"--actions needs --corrective, or a column such as gen_1_{CORRECTIVE}")


def _or_else(given: Iterable[Any], trained: Iterable[Any]) -> list[Any]:
    return [other if value is None else value for value, other in zip(given, trained, strict=True)]


def _days_of(given: dict[str, Any]) -> Days | None:
    check_step_hours(given["step_hours"])
    if given["horizon"] is not None:
        return Days(**{field.name: given[field.name] for field in fields(Days)})
    for name in ("lookahead", "series", "ramp", "storage", "commit"):
        if given[name] is not None:
            raise InputError(f"--{name} needs --horizon N, the number of rows to solve together")
    return None


def _commitment_of(given: dict[str, Any]) -> Commitment | None:
    limits = {name: given[name] for name in ("gap", "time_limit") if given[name] is not None}
    if given["commit"] is not None:
        return Commitment(given["commit"], **limits)
    if limits:
        raise InputError(f"--{next(iter(limits)).replace('_', '-')} needs --commit")
    return None


def in_words(task: Task, given: dict[str, Any]) -> tuple[str, ...]:
    """The options that were `given`, and those of training, as flags."""
    trained = {name: value for name, value in vars(task).items() if name in TASK}
    trained["secure"] = task.outage_kind or list(task.outage_names) or None
    words = []
    for name, value in (trained | given).items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif isinstance(value, str | os.PathLike):
            words.append(f"--{flag} {os.path.basename(value)}")
        elif isinstance(value, Real):
            words.append(f"--{flag} {value:g}")
        elif value is not None:
            words.append(f"--{flag} (a {'list' if isinstance(value, list | tuple) else 'table'})")
    return tuple(words)
