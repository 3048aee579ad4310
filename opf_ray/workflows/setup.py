"""What `train` and `tune` check and prepare. All refusals come before Ray starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from opf_ray.common import config as configuration
from opf_ray.common.arrays import Floats
from opf_ray.common.budgets import CORNER_SHARE, sized_for
from opf_ray.common.config import TrainConfig
from opf_ray.common.errors import InputError, log
from opf_ray.common.folder import Folder, Location
from opf_ray.common.machine import usable_cpus
from opf_ray.grid import Grid
from opf_ray.grid.equations import excess
from opf_ray.grid.inputs import possible_columns, spare_load_columns, varying
from opf_ray.grid.outages import kinds_in
from opf_ray.inference.model import Box
from opf_ray.labeling.labeler import ExactLabeler, with_duals
from opf_ray.labeling.labels import Labels
from opf_ray.learning.factories import Factory
from opf_ray.learning.sampling import SAMPLES, VALIDATION, sample, sample_near, stream
from opf_ray.storage import datasets, run
from opf_ray.storage.run import RunFolder
from opf_ray.tables.reading.options import DETECTED, TableOptions
from opf_ray.tables.reading.scenarios import as_scenarios
from opf_ray.workflows import grids

if TYPE_CHECKING:
    from opf_ray.learning.roles import Labeler
    from opf_ray.learning.schedule import Schedule

C = TypeVar("C", bound=TrainConfig)
HISTORY_PADDING = 0.05  # of each input's range, so that next year's peak is likely inside
STORED_LABEL_TOLERANCE = 1e-5  # p.u.


@dataclass(frozen=True)
class Setup(Generic[C]):
    grid: Grid
    config: C
    run: RunFolder
    box: Box
    history: Floats | None  # the user's own loads
    given: Labels | None  # the user's own labels

    @property
    def follows_data(self) -> bool:
        """Real availability and commitment are nothing like samples from their box."""
        return self.run.own_data and bool(self.grid.varied)

    def schedule(self, labeling_seconds: float) -> "Schedule":
        """From where the run stands."""
        from opf_ray.learning.schedule import Schedule

        run, problem = self.run, (self.grid, self.config)
        if run.history:
            return Schedule(
                *problem, run.validation(), run.checkpoint(), follows_data=self.follows_data
            )
        begun = self.box, run.initial_data(), run.validation(), labeling_seconds, run.factory
        return Schedule.begin(self.grid, self.config, *begun, follows_data=self.follows_data)

    def label_start(self, labeler: "Labeler") -> None:
        """Label and store the initial data and the validation scenarios, unless that is done."""
        if self.run.box is not None:
            return
        grid, config = self.grid, self.config
        first = min(config.initial_samples, config.max_labels or config.initial_samples)
        counts = {
            SAMPLES: first if self.given is None else 0,
            VALIDATION: config.validation_samples,
        }
        own = dict.fromkeys(counts, np.zeros((0, grid.n_input)))
        if self.history is not None:
            history = stream(config.seed, SAMPLES).permutation(np.unique(self.history, axis=0))
            held = min(counts[VALIDATION] // 2, len(history) // 5)
            own = {VALIDATION: history[:held], SAMPLES: history[held:][:first]}

        def scenarios(purpose: int) -> Floats:
            count, random = counts[purpose], stream(config.seed, purpose)
            if not self.follows_data:
                drawn = sample(grid, self.box, count, config.sampler, random)
            else:
                known = [own[purpose], own[SAMPLES], *([self.given.loads] if self.given else [])]
                drawn = sample_near(grid, self.box, next(k for k in known if len(k)), count, random)
            return np.vstack([own[purpose], drawn[len(own[purpose]) :]])

        data, validation = [labeler.submit(scenarios(purpose)) for purpose in counts]
        parts = [data.result()] if self.given is None else [self.given, data.result()]
        self.run.save_start(self.box, Labels.join(parts), validation.result())
        self.run.to_ipopt = int(data.result().to_ipopt.sum())


@contextmanager
def prepare(
    kind: type[C],
    command: str,
    source: Any,
    out: Location,
    options: dict[str, Any],
    *,
    resume: bool,
    loads: Any,
    data: Location | None,
    table: TableOptions = DETECTED,
    network: Any = None,
) -> Iterator[Setup[C]]:
    """Holds the run folder's lock while the caller works."""
    folder = Folder(out)
    resuming = run.check_writable(folder, run.RUN, resume=resume)
    stored = run.read_description(folder) if resuming else {"config": {}, "grid": {}}
    factory = None if network is None else Factory.of(network)
    if resuming and (factory is None) != (stored.get("network") is None):
        how = f"the network {stored['network']}; give it again with" if factory is None else "no"
        raise InputError(f"{folder} was made with {how} --network")
    if factory is not None and not resuming:
        options = _for_a_users_network(options)
    reading = {name: stored["config"].get(name) for name in (*run.READING, *configuration.TASK)}
    settings = configuration.validate(kind, reading | options)
    grids.require_cluster(settings)
    grid = grids.grid_for(source, settings)
    chose_range = bool({"load_range", "sgen_range"} & options.keys())
    if resuming:
        grid = varying(grid, stored["grid"].get("varied", ()))
        if (former := grids.as_stored(source, grid, stored["grid"]["fingerprint"])) is not grid:
            grids.note_former_reading(folder)
        grid, options = former, run.resumed_options(folder, former, command, options)

    given = None if data is None else _read_labels(source, grid, data)
    grid = grid if given is None else given[0]
    scenarios = None if loads is None else as_scenarios(grid, loads, table)
    grid = grid if scenarios is None else scenarios.grid
    if given is not None and grid.further_columns != given[0].further_columns:
        raise InputError("--loads has input columns that the labels of --data lack")
    history, labels = None if scenarios is None else scenarios.per_unit, given and given[1]
    own = [rows for rows in (history, None if labels is None else labels.loads) if rows is not None]
    if own and (settings.outages or settings.availability_range or settings.cost_range):
        raise InputError("with --loads or --data, the table says what varies besides the loads")
    if resuming:
        settings = settings.changed(outages=options.get("outages"))
    lists_outages = settings.outages is not None and not kinds_in(settings.outages)
    if not own and (not resuming or lists_outages):
        grid = grids.with_drawn_inputs(grid, settings)
    if grid.extensions:
        options = _for_extensions(options, factory)
    is_varied = bool(grid.varied or grid.extensions) or grid.task.is_soft
    config = sized_for(kind, options, grid.n_bus, grid.base_mva, is_varied=is_varied)
    if not grid.loads.nominal.any() and not own and not resuming:
        raise InputError(f"{grid.names.grid} has no load to vary")

    if factory is not None:
        from opf_ray.learning.architecture import try_factory

        try_factory(grid, config.head, factory)
    box = grids.box_for(grid, config)
    if own and chose_range:
        log.warning("the range comes from the given loads; --load-range only widens it")
    if own:
        ends = np.stack([box.low, box.high])
        ends[:, len(grid.loads.nominal) :] = own[0][0, len(grid.loads.nominal) :]
        box = _box_around(grid, np.vstack([*own, *([ends] if chose_range else [])]))
    elif not resuming:
        grids.require_solution(grid, box)

    with folder.lock():
        run.check_writable(folder, run.RUN, resume=resume)  # another driver may just have ended
        opened = RunFolder(folder, grid, config, command, factory)
        if not resuming:
            opened.begin(own_data=bool(own))
        elif opened.box is None and opened.own_data != bool(own):
            raise InputError(f"{folder} has no labels yet; give --loads and --data as at first")
        try:
            yield Setup(grid, config, opened, opened.box or box, history, labels)
        except InputError:
            if not resuming and opened.box is None:  # a corrected command needs no --resume
                folder.remove(run.RUN)
            raise


def _for_extensions(options: dict[str, Any], factory: Factory | None) -> dict[str, Any]:
    """Training's physics does not state them, so the network learns only where repairs start."""
    needed = {"loss": "multipliers", "head": "completion", "mined_per_round": 0, "margin": 0.0}
    differing = [name for name, value in needed.items() if options.get(name, value) != value]
    if factory is not None or differing or options.get("preset"):
        flag = "network" if factory else differing[0].replace("_", "-") if differing else "preset"
        raise InputError(
            f"leave out --{flag}: with controls, constraints or reserves, the builtin network "
            "learns where the exact solver starts, and no loads are mined"
        )
    return {"keep_best": False, "corner_share": CORNER_SHARE} | options | needed


def _for_a_users_network(options: dict[str, Any]) -> dict[str, Any]:
    refuse_with_network(options)
    return {"loss": "physics"} | options


def refuse_with_network(options: dict[str, Any]) -> None:
    if options.get("loss") == "multipliers":
        raise InputError(
            "--loss multipliers trains our own hidden layers, so it rules out --network"
        )
    if "widths" in options:
        raise InputError("--widths are those of our own layers; leave it out with --network")


def _read_labels(source: Any, grid: Grid, data: Location) -> tuple[Grid, Labels]:
    """The grid with the labels' further inputs, and the labels."""
    fingerprint, varied = datasets.stored_problem(data, grid)
    if set(varied) <= {*possible_columns(grid), *spare_load_columns(grid), *grid.further_columns}:
        grid = varying(grid, varied)
    former = grids.as_stored(source, grid, fingerprint)
    labels = _checked(former, datasets.read_dataset(data, former), data)
    if former is not grid:
        log.warning(
            "%s assumed limits that this grid does not give, so it is labeled anew", Folder(data)
        )
        return grid, ExactLabeler(grid, threads=usable_cpus()).label(labels.loads)
    return grid, with_duals(grid, labels)


def _checked(grid: Grid, labels: Labels, where: Location) -> Labels:
    solved = labels.solved()
    if not len(solved):
        raise InputError(f"{Folder(where)} holds no solved row")
    for block in np.array_split(
        np.flatnonzero(~solved.gave_way), 1 + solved.state.size // 1_000_000
    ):
        if (
            not excess(grid, solved.loads[block], solved.state[block]).max(initial=0)
            < STORED_LABEL_TOLERANCE
        ):
            raise InputError(
                f"the labels in {Folder(where)} do not satisfy this grid's constraints"
            )
    return labels


def _box_around(grid: Grid, loads: Floats) -> Box:
    if not len(loads) or not np.ptp(loads, axis=0).any():
        raise InputError("the given loads do not vary, so they give no range to train on")
    low, high = loads.min(0), loads.max(0)
    pad = HISTORY_PADDING * (high - low)
    pad[len(grid.loads.nominal) :] = 0  # a limit or a status is no forecast
    renewable = np.pad(np.repeat(grid.loads.renewable, 2), (0, len(grid.varied))) & (high > low)
    low, high = (
        np.where(renewable, np.minimum(low, 0), low),
        np.where(renewable, np.maximum(high, 0), high),
    )
    # Padding never changes an input's sign.
    return Box(
        np.where(low >= 0, np.maximum(low - pad, 0), low - pad),
        np.where(high <= 0, np.minimum(high + pad, 0), high + pad),
    )
