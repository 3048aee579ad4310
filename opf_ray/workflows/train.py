"""`train`: Algorithm 1 on Ray, stored round by round."""

import dataclasses
import time
from contextlib import ExitStack
from os import PathLike, fspath
from typing import Any

from opf_ray.common.config import EXTENSIONS, TrainConfig
from opf_ray.common.config_file import options_for
from opf_ray.common.errors import require
from opf_ray.common.folder import Location
from opf_ray.common.progress import Display
from opf_ray.learning.rounds import Audit
from opf_ray.solver import Solver
from opf_ray.tables.reading.extensions import with_extensions
from opf_ray.tables.reading.grids import load_grid
from opf_ray.tables.reading.options import TableOptions
from opf_ray.workflows.setup import Setup, prepare


def train(
    grid: Any,
    out: Location,
    *,
    config: str | PathLike[str] | None = None,
    resume: bool = False,
    loads: Any = None,
    data: Location | None = None,
    network: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    ids: str | None = None,
    unit: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Solver:
    """Train a solver for `grid`, which is anything that `load_grid` takes, into the folder `out`.

    `options` are the flags of `opf-ray train`, with underscores (`lambda_` for `--lambda`), and
    beat those in the TOML file `config`. `loads` is a history that gives the load range and the
    first samples; `data` holds labels to start from.

    `network` is a function that makes your own torch module, or its name as for `--network`.
    """
    require("torch", "ray")
    costs = options.pop("costs", None)
    tables = {name: options.pop(name) for name in EXTENSIONS if _is_in_memory(options.get(name))}
    options |= {name: fspath(options[name]) for name in EXTENSIONS if options.get(name)}
    options = options_for(TrainConfig, config, options)
    if isinstance(costs, str | PathLike):
        options["costs"] = fspath(costs)
    if _is_in_memory(costs) or tables:  # a run's description cannot hold a DataFrame
        reading: dict[str, Any] = {name: options.get(name) for name in ("flow_limit", "boundary")}
        reading["dc_lines"] = options.get("dc_lines") is not False
        named = options.pop("costs", None)
        grid = load_grid(grid, costs=named if costs is None else costs, **reading)
        grid = with_extensions(grid, tables)
    table = TableOptions(encoding, decimal, sheet, ids, unit)
    inputs: dict[str, Any] = {"loads": loads, "data": data, "table": table, "network": network}
    with (
        prepare(TrainConfig, "train", grid, out, options, resume=resume, **inputs) as setup,
        Display(shown=progress) as display,
    ):
        if setup.run.finished:
            display.say(f"{setup.run.folder} is already finished")
        else:
            _finish(setup, _train_on_ray(setup, display), display)
    return Solver.load(out, network=network)


def _is_in_memory(table: Any) -> bool:
    return table is not None and not isinstance(table, str | PathLike)


def _train_on_ray(setup: Setup[TrainConfig], display: Display) -> Audit | None:
    from opf_ray.algorithm import train_until_covered
    from opf_ray.distributed.metrics import RoundMetrics
    from opf_ray.distributed.pool import LabelerPool
    from opf_ray.distributed.session import connect
    from opf_ray.distributed.teams import Miners, Trainers
    from opf_ray.workflows.audit import Auditor

    grid, config, run, began = setup.grid, setup.config, setup.run, time.perf_counter()
    with ExitStack() as stack:
        cluster = stack.enter_context(connect(config.address))
        trainers = stack.enter_context(Trainers(cluster, grid, config, display))
        miners = stack.enter_context(Miners(cluster, grid, config, display, trainers))
        labelers = stack.enter_context(LabelerPool(cluster, grid, config, display))
        # A missing GPU should show before the labels are paid for.
        mining = f"mining on {miners.device()}" if config.mined_per_round else "without mining"
        display.say(f"training on {trainers.device()}, {mining}")
        labeling = time.perf_counter()
        setup.label_start(labelers)
        schedule = setup.schedule(time.perf_counter() - labeling)
        auditor = None
        if config.labeler == "builtin" and not (grid.task or grid.extensions):
            auditor = stack.enter_context(Auditor(cluster, grid, config, schedule.data, began))
        metrics = RoundMetrics()
        for finished in train_until_covered(trainers, miners, labelers, schedule):
            run.save_round(finished)
            metrics.publish(finished.record)
            display.say(str(finished.record))
        return auditor.conclude() if auditor else None


def _finish(setup: Setup[TrainConfig], audit: Audit | None, display: Display) -> None:
    from opf_ray.studies.report import run_report

    run = setup.run
    model = run.model(run.kept.round)
    page = run_report(
        setup.grid, setup.config, model, run.history, run.kept, run.validation(), audit=audit
    )
    run.finish(model, page, kept_round=run.kept.round, audit=audit and dataclasses.asdict(audit))
    if to_ipopt := sum(record.to_ipopt or 0 for record in run.history):
        display.say(f"{to_ipopt:,} scenarios went to Ipopt")
    display.say(f"stopped because {run.history[-1].stop}; kept round {run.kept.round}")
