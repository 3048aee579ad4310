"""The grid that a command works on, also where stored work rests on an earlier reading of it."""

from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from opf_ray.common.config import NO_OUTAGES, Config, LabelConfig
from opf_ray.common.errors import InputError, log, require
from opf_ray.grid import Grid
from opf_ray.grid.inputs import varying
from opf_ray.grid.model import Task
from opf_ray.grid.outages import kinds_in
from opf_ray.grid.relief import SoftPrices
from opf_ray.inference.model import Box
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning.sampling import drawn_columns, is_status, load_box
from opf_ray.readers import read_grid
from opf_ray.readers.reading import Reading
from opf_ray.security.options import Emergency
from opf_ray.tables.reading.extensions import note_extensions, with_extensions
from opf_ray.tables.reading.grids import load_grid
from opf_ray.tables.reading.outage_lists import read_outages
from opf_ray.tables.reading.outages import Outages


def grid_for(source: Any, config: Config) -> Grid:
    dc_lines = config.dc_lines is not False
    grid = load_grid(
        source,
        flow_limit=config.flow_limit,
        dc_lines=dc_lines,
        costs=config.costs,
        boundary=config.boundary,
    )
    if not isinstance(config, LabelConfig):
        return grid
    grid = with_extensions(grid, config.model_dump())
    if grid.extensions and config.labeler != "builtin":
        raise InputError(f"controls, constraints and reserves rule out --labeler {config.labeler}")
    if len(grid.extensions.constraints.budgets):
        note_extensions(grid, None)
    if len(grid.extensions.controls.step_owner):
        log.warning("labels hold the controls between their steps; solve brings them onto those")
    return replace(grid, task=_task(grid, config))


def _task(grid: Grid, config: LabelConfig) -> Task:
    given = config.shed_price, config.overload_price, config.voltage_price, bool(config.soft)
    prices = SoftPrices(*given).in_full(grid)
    secure = None if config.secure == NO_OUTAGES else config.secure
    rating, voltage = config.emergency_rating, config.emergency_voltage
    if secure is None and (rating, voltage) != (None, None):
        raise InputError("--emergency-rating and --emergency-voltage need --secure")
    if (secure or prices) and config.labeler != "builtin":
        raise InputError(f"--secure and soft limits rule out --labeler {config.labeler}")
    if secure is None and (config.splitting or config.corrective is not None):
        raise InputError(f"--{'splitting' if config.splitting else 'corrective'} needs --secure")
    emergency = Emergency(rating, voltage, corrective=config.corrective)
    listed = [] if secure is None else read_outages(grid, secure)
    listed = [] if kinds_in(secure) else [outage for outage in listed if outage.elements]
    return Task(
        outage_kind=secure if kinds_in(secure) else None,
        outage_names=tuple(outage.name for outage in listed),
        outage_elements=tuple("+".join(outage.elements) for outage in listed),
        emergency_rating=emergency.rating,
        emergency_voltage=emergency.voltage,
        shed_price=prices.shed_price,
        overload_price=prices.overload_price,
        voltage_price=prices.voltage_price,
        splitting=config.splitting or None,
        corrective=config.corrective,
    )


def require_cluster(config: Config) -> None:
    """Before any compiling."""
    if config.address is not None:
        require("ray")
        from opf_ray.distributed.session import check_address

        check_address(config.address)


def as_stored(source: Any, grid: Grid, fingerprint: str | None) -> Grid:
    """Earlier formats assumed some limits that the user never gave. Their work keeps that grid."""
    if fingerprint in (None, grid.fingerprint):
        return grid
    for version, flow_limit in product((4, 2, 1), (grid.flow_limit, None)):
        try:
            former = read_grid(source, flow_limit, Reading(format=version))
        except InputError:
            continue
        former = replace(former, task=grid.task)
        for candidate in (
            former,
            replace(former, costs=grid.costs),
        ):  # a table may have given those
            with suppress(InputError, ValueError, IndexError):
                if (varied := varying(candidate, grid.further_columns)).fingerprint == fingerprint:
                    return varied
    return grid


def note_former_reading(where: object) -> None:
    log.warning("%s keeps the limits that an earlier release assumed for this grid", where)


def with_drawn_inputs(grid: Grid, config: LabelConfig) -> Grid:
    ranges = {"availability": bool(config.availability_range), "costs": bool(config.cost_range)}
    listed = Outages(grid, config.outages).listed if config.outages else []
    elements = (name for outage in listed for name in outage.elements)
    grid = varying(grid, drawn_columns(grid, elements, **ranges))
    if config.outages is None or kinds_in(config.outages):
        return grid
    return replace(grid, drawn_outages=tuple("+".join(o.elements) for o in listed if o.elements))


def box_for(grid: Grid, config: LabelConfig) -> Box:
    further = config.availability_range, config.cost_range
    return load_box(grid, config.load_range, config.sgen_range, *further)


def require_solution(grid: Grid, box: Box) -> None:
    labeler, nominal = ExactLabeler(grid), grid.nominal
    if grid.task.is_soft or labeler.label(nominal[None]).is_solved.any():
        return
    is_load = np.arange(grid.n_input) < len(grid.loads.nominal)
    light = np.where(is_load, np.where(box.centre < 0, box.high, box.low), nominal)
    tried = np.stack([light, np.where(is_status(grid), nominal, box.centre)])
    nominal_inside = ((box.low <= nominal) & (nominal <= box.high)).all()
    if nominal_inside or not labeler.label(tried).is_solved.any():
        raise InputError(
            f"{grid.names.grid} has no solution at nominal load: `opf-ray inspect` says why. "
            "Check those limits, or give a lower --load-range"
        )
