"""What `train` and `tune` check and prepare. All refusals come before Ray starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from opf_ray.common import config as configuration
from opf_ray.common.arrays import Floats
from opf_ray.common.config import TrainConfig
from opf_ray.common.errors import InputError, log
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.grid.equations import excess
from opf_ray.inference.model import Box
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.labeling.labels import Labels
from opf_ray.learning.sampling import SAMPLES, VALIDATION, load_box, sample, stream
from opf_ray.storage import datasets, run
from opf_ray.storage.run import RunFolder
from opf_ray.tables.grids import load_grid
from opf_ray.tables.scenarios import as_scenarios

if TYPE_CHECKING:
    from opf_ray.learning.roles import Labeler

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

    def label_start(self, labeler: "Labeler") -> None:
        """Label and store the initial data and the validation loads, unless that is done."""
        if self.run.box is not None:
            return
        grid, config = self.grid, self.config
        first = min(config.initial_samples, config.max_labels or config.initial_samples)
        counts = {
            SAMPLES: first if self.given is None else 0,
            VALIDATION: config.validation_samples,
        }
        loads = {
            purpose: sample(grid, self.box, count, config.sampler, stream(config.seed, purpose))
            for purpose, count in counts.items()
        }
        if self.history is not None:
            history = stream(config.seed, SAMPLES).permutation(np.unique(self.history, axis=0))
            held = min(counts[VALIDATION] // 2, len(history) // 5)
            for purpose, own in ((VALIDATION, history[:held]), (SAMPLES, history[held:][:first])):
                loads[purpose] = np.vstack([own, loads[purpose][len(own) :]])
        data, validation = [labeler.submit(loads[purpose]) for purpose in (SAMPLES, VALIDATION)]
        parts = [data.result()] if self.given is None else [self.given, data.result()]
        self.run.save_start(self.box, Labels.join(parts), validation.result())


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
    **text_format: str | None,
) -> Iterator[Setup[C]]:
    """Holds the run folder's lock while the caller works."""
    flow_limit = configuration.validate(kind, options).flow_limit
    folder = Folder(out)
    resuming = run.check_writable(folder, run.RUN, resume=resume)
    if resuming:
        flow_limit = flow_limit or run.read_description(folder)["config"]["flow_limit"]
    grid = load_grid(source, flow_limit=flow_limit)
    chose_range = bool({"load_range", "sgen_range"} & options.keys())
    if resuming:
        options = run.resumed_options(folder, grid, command, options)
    config = configuration.sized_for(kind, options, grid.n_bus, grid.base_mva)
    if not grid.loads.nominal.any() and loads is None:
        raise InputError(f"{grid.names.grid} has no load to vary")

    history = (
        None if loads is None else as_scenarios(grid, loads, **text_format).loads_mw / grid.base_mva
    )
    given = None if data is None else _checked(grid, datasets.read_dataset(data, grid), data)
    own = [rows for rows in (history, None if given is None else given.loads) if rows is not None]
    box = load_box(grid, config.load_range, config.sgen_range)
    if own and chose_range:
        log.warning("the range comes from the given loads; --load-range only widens it")
    if own:
        box = _box_around(grid, np.vstack([*own, *((box.low, box.high) if chose_range else ())]))
    else:
        require_solution(grid, box)

    with folder.lock():
        run.check_writable(folder, run.RUN, resume=resume)  # another driver may just have ended
        stored = RunFolder(folder, grid, config, command)
        if not resuming:
            stored.begin(own_data=bool(own))
        elif stored.box is None and stored.own_data != bool(own):
            raise InputError(f"{folder} has no labels yet; give --loads and --data as at first")
        try:
            yield Setup(grid, config, stored, stored.box or box, history, given)
        except InputError:
            if not resuming and stored.box is None:  # a corrected command needs no --resume
                folder.remove(run.RUN)
            raise


def require_solution(grid: Grid, box: Box) -> None:
    labeler = ExactLabeler(grid, "ipopt")
    if labeler.label(grid.loads.nominal[None]).is_solved.any():
        return
    light = np.where(box.centre < 0, box.high, box.low)
    nominal_inside = ((box.low <= grid.loads.nominal) & (grid.loads.nominal <= box.high)).all()
    if nominal_inside or not labeler.label(np.stack([light, box.centre])).is_solved.any():
        raise InputError(
            f"{grid.names.grid} has no solution at nominal load: check its generator, voltage "
            "and flow limits, or give a lower --load-range"
        )


def _checked(grid: Grid, labels: Labels, where: Location) -> Labels:
    solved = labels.solved()
    if not len(solved):
        raise InputError(f"{Folder(where)} holds no solved row")
    for block in np.array_split(np.arange(len(solved)), 1 + len(solved) // 1000):
        if (
            not excess(grid, solved.loads[block], solved.state[block]).max()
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
    renewable = np.repeat(grid.loads.renewable, 2) & (high > low)
    low, high = (
        np.where(renewable, np.minimum(low, 0), low),
        np.where(renewable, np.maximum(high, 0), high),
    )
    # Padding never changes an input's sign.
    return Box(
        np.where(low >= 0, np.maximum(low - pad, 0), low - pad),
        np.where(high <= 0, np.minimum(high + pad, 0), high + pad),
    )
