"""`tune`: trials of train's options from one start, compared at equal label budgets."""

import json
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from opf_ray.algorithm import train_until_covered
from opf_ray.common.config import PLACEMENT, TrainConfig, TuneConfig, validate
from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Display
from opf_ray.distributed import search
from opf_ray.distributed.session import connect
from opf_ray.distributed.teams import Trainers
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels
from opf_ray.learning import scoring
from opf_ray.learning.factories import Factory
from opf_ray.learning.miner import Miner
from opf_ray.learning.network import initial_model
from opf_ray.learning.roles import Labeler
from opf_ray.learning.rounds import LABELS_SPENT, Checkpoint, Record, Round
from opf_ray.learning.schedule import Schedule
from opf_ray.learning.trainer import Trainer
from opf_ray.storage.run import RunFolder
from opf_ray.studies import attack
from opf_ray.studies.report import run_report
from opf_ray.studies.trials import trials_section
from opf_ray.tables.writing.writer import write_tables
from opf_ray.workflows.search_space import OF_LATER_ROUNDS, axes_of, settings
from opf_ray.workflows.setup import Setup, prepare, refuse_with_network


@dataclass(frozen=True)
class Ledger:
    """The trials' run folders. Trials reach it through Ray, so they need no shared disk."""

    location: Folder
    grid: Grid
    configs: list[TrainConfig]
    factory: Factory | None

    def open(self, number: int) -> RunFolder:
        return RunFolder(
            self.location / f"{number:03d}", self.grid, self.configs[number], factory=self.factory
        )

    def progress(self, number: int) -> tuple[list[Record], Checkpoint]:
        run = self.open(number)
        if run.history:
            return run.history, run.checkpoint()
        assert run.box is not None
        data = run.initial_data()
        model = initial_model(self.grid, self.configs[number], run.box, data.solved(), self.factory)
        return [], Checkpoint(None, model, data)

    def save(self, number: int, finished: Round) -> None:
        self.open(number).save_round(finished)


def run_trial(
    grid: Grid,
    configs: list[TrainConfig],
    validation: Labels,
    labeler: Labeler,
    ledger: search.OnDriverNode,
    follows_data: bool,
    number: int,
    device: str,
) -> Iterator[tuple[int, float]]:
    config = configs[number]
    history, at = ledger.call("progress", number)
    yield from ((record.round, record.score) for record in history[1:])  # lets ASHA see them again
    roles = Trainer(grid, config, device), Miner(grid, config, device), labeler
    schedule = Schedule(grid, config, validation, at, top_up=True, follows_data=follows_data)
    for finished in train_until_covered(*roles, schedule):
        errors = scoring.before_and_after_repair(grid, finished.model, validation)
        worst = attack.search(grid, finished.model, validation, config.seed).violation.max()
        record = replace(finished.record, score=scoring.score(grid, *errors, worst * grid.base_mva))
        ledger.call("save", number, replace(finished, record=record))
        if record.round:
            yield record.round, record.score


def tune(grid: Any, out: Location, options: dict[str, Any], display: Display, **inputs: Any) -> str:
    """Returns a line on the best trial."""
    if options.get("rounds") == 0:
        raise InputError("tune needs at least one round, after which trials are compared")
    for setting in settings(validate(TuneConfig, options)) if inputs.get("network") else ():
        refuse_with_network(setting)
    with prepare(TuneConfig, "tune", grid, out, options, **inputs) as setup:
        shared = {name: getattr(setup.config, name) for name in TrainConfig.model_fields}
        configs = [validate(TrainConfig, shared | setting) for setting in settings(setup.config)]
        ledger = Ledger(setup.run.folder / "trials", setup.grid, configs, setup.run.factory)
        if not setup.run.finished:
            _search(setup, ledger, display)
        return _conclude(setup, ledger)


def _search(setup: Setup[TuneConfig], ledger: Ledger, display: Display) -> None:
    grid, config, run = setup.grid, setup.config, setup.run
    with connect(config.address) as cluster, search.shared_pool(cluster, grid, config) as labeler:
        began = time.perf_counter()
        if run.box is None:
            display.say("labeling the shared start")
        setup.label_start(labeler)
        validation = run.validation()
        shares_fit = OF_LATER_ROUNDS.issuperset(axes_of(config))
        if shares_fit and not run.history:
            with Trainers(cluster, grid, config, display) as trainers:
                display.say(f"training on {trainers.device()}")
                schedule = setup.schedule(time.perf_counter() - began)
                run.save_round(
                    next(train_until_covered(trainers, Miner(grid, config), labeler, schedule))
                )
            display.say(str(run.history[0]))
        data = run.initial_data()
        if any(len(data) >= (trial.max_labels or math.inf) for trial in ledger.configs):
            raise InputError(f"nothing is left to tune after the first fit: {LABELS_SPENT}")
        for number in range(len(ledger.configs)):
            if not (trial := ledger.open(number)).history:
                trial.save_start(setup.box, data, validation)
                if shares_fit:
                    trial.save_round(Round(run.history[0], run.model(0), data))

        def announce(number: int, index: int, score: float) -> None:
            setting = _in_words(_searched(config, ledger.configs[number]))
            display.say(f"trial {number} ({setting}), round {index}: score {score:.4g}")

        with search.on_driver_node(
            Ledger, ledger.location, grid, ledger.configs, run.factory
        ) as remote:
            trial_of = partial(
                run_trial, grid, ledger.configs, validation, labeler, remote, setup.follows_data
            )
            search.search(cluster, config, len(ledger.configs), trial_of, announce)


def _conclude(setup: Setup[TuneConfig], ledger: Ledger) -> str:
    run, trials = setup.run, [ledger.open(number) for number in range(len(ledger.configs))]
    rows = [
        {
            "trial": number,
            **_searched(setup.config, config),
            "rounds": (last := trial.history[-1]).round,
            "labels": last.labels + last.unsolved,
            "mined": sum(record.mined for record in trial.history),
            "score": last.score,
            "violation_mw_mean": last.violation_mw_mean,
            "gap_percent_mean": last.gap_percent_mean,
        }
        for number, (config, trial) in enumerate(zip(ledger.configs, trials, strict=True))
    ]
    rows.sort(key=lambda row: (-row["rounds"], row["score"]))
    number = int(rows[0]["trial"])
    best, config = trials[number], ledger.configs[number]
    if not run.finished:
        section = trials_section(rows)
        write_tables(run.folder / "trials.csv", [pa.Table.from_pylist(rows)])
        run.folder.write("score.png", section.images[0])
        run.folder.write("best.toml", _toml(config).encode())
        last = best.history[-1]
        model = best.model(last.round)
        page = run_report(
            setup.grid, config, model, best.history, last, run.validation(), [section]
        )
        run.finish(model, page, best_trial=number, stopped_because=last.stop)
    return f"best: trial {number}, {_in_words(_searched(setup.config, config))}"


def _searched(search: TuneConfig, trial: TrainConfig) -> dict[str, Any]:
    values = {name.rstrip("_"): getattr(trial, name) for name in axes_of(search)}
    return values | ({"widths": "x".join(map(str, trial.widths))} if "widths" in values else {})


def _in_words(setting: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in setting.items()
    )


def _toml(config: TrainConfig) -> str:
    """Numbers, plain words and lists of numbers are written alike in JSON and TOML."""
    options = config.model_dump(by_alias=True, exclude_none=True, exclude=PLACEMENT)
    return "".join(f"{name} = {json.dumps(value)}\n" for name, value in options.items())
