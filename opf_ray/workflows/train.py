"""`train`: Algorithm 1 on Ray, stored round by round."""

import time
from os import PathLike
from typing import Any

from opf_ray.common.config import TrainConfig, options_for
from opf_ray.common.folder import Location
from opf_ray.common.progress import Display
from opf_ray.solver import Solver
from opf_ray.workflows.setup import Setup, prepare


def train(
    grid: Any,
    out: Location,
    *,
    config: str | PathLike[str] | None = None,
    resume: bool = False,
    loads: Any = None,
    data: Location | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Solver:
    """Train a solver for `grid`, which is anything that `load_grid` takes, into the folder `out`.

    `options` are the flags of `opf-ray train`, with underscores (`lambda_` for `--lambda`), and
    beat those in the TOML file `config`. `loads` is a history that gives the load range and the
    first samples; `data` holds labels to start from.
    """
    options = options_for(TrainConfig, config, options)
    inputs: dict[str, Any] = {
        "loads": loads,
        "data": data,
        "encoding": encoding,
        "decimal": decimal,
    }
    with (
        prepare(TrainConfig, "train", grid, out, options, resume=resume, **inputs) as setup,
        Display(shown=progress) as display,
    ):
        if setup.run.finished:
            display.say(f"{setup.run.folder} is already finished")
        else:
            _train_on_ray(setup, display)
            _finish(setup, display)
    return Solver.load(out)


def _train_on_ray(setup: Setup[TrainConfig], display: Display) -> None:
    from opf_ray.algorithm import Algorithm
    from opf_ray.distributed.metrics import RoundMetrics
    from opf_ray.distributed.pool import LabelerPool
    from opf_ray.distributed.session import connect
    from opf_ray.distributed.teams import Miners, Trainers
    from opf_ray.learning.rounds import Round

    grid, config, run = setup.grid, setup.config, setup.run
    with (
        connect(config.address) as cluster,
        Trainers(cluster, grid, config, display) as trainers,
        Miners(cluster, grid, config, display) as miners,
        LabelerPool(cluster, grid, config, display) as labelers,
    ):
        metrics = RoundMetrics()

        def save(finished: Round) -> None:
            run.save_round(finished)
            metrics.publish(finished.record)
            display.say(str(finished.record))

        began = time.perf_counter()
        trainers.places()  # a missing GPU should show before the labels are paid for
        setup.label_start(labelers)
        algorithm = Algorithm(grid, config, setup.box, trainers, miners, labelers, run.validation())
        if not run.history:
            save(algorithm.first_round(run.initial_data(), time.perf_counter() - began))
        for finished in algorithm.later_rounds(run.checkpoint()):
            save(finished)


def _finish(setup: Setup[TrainConfig], display: Display) -> None:
    from opf_ray.studies.report import run_report

    run = setup.run
    model = run.model(run.kept.round)
    page = run_report(setup.grid, setup.config, model, run.history, run.kept, run.validation())
    run.finish(model, page, kept_round=run.kept.round)
    display.say(f"stopped because {run.history[-1].stop}; kept round {run.kept.round}")
