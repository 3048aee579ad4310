"""A run folder. `run.json` is written last in each round, so it names only what is complete."""

import dataclasses
import os
from importlib import metadata
from typing import Any

import numpy as np
import pyarrow as pa

from opf_ray.common.config import EXTENSIONS, FORMER_BEHAVIOUR, PLACEMENT, TrainConfig, TuneConfig
from opf_ray.common.errors import InputError, some
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.inference.model import Box, Model
from opf_ray.labeling.labeler import with_duals
from opf_ray.labeling.labels import Labels
from opf_ray.learning.factories import Factory
from opf_ray.learning.rounds import Checkpoint, Record, Round
from opf_ray.storage import datasets
from opf_ray.storage.model_file import MODEL, read_model, runnable, write_model
from opf_ray.storage.versions import FORMAT, stamp, unstamp

RUN, HISTORY, VALIDATION, REPORT = (
    "run.json",
    "history.parquet",
    "validation.parquet",
    "report.html",
)
READING = ("flow_limit", "dc_lines", "costs", "boundary", *EXTENSIONS)  # the fingerprint tells
OWN_FILES = {RUN, HISTORY, VALIDATION, REPORT, MODEL, "data", "checkpoints"}
OWN_FILES |= {"trials", "trials.csv", "score.png", "best.toml"}
PACKAGES = ("opf-ray", "torch", "ray", "pandapower", "casadi", "numba", "numpy", "scipy")


def read_description(folder: Folder) -> dict[str, Any]:
    return unstamp(folder.read(RUN), "run", folder / RUN)


def check_writable(folder: Folder, marker: str, *, resume: bool) -> bool:
    """Whether there is work to resume. Refuses to write among files that are already there."""
    names = folder.names()
    if marker in names and not resume:
        raise InputError(f"{folder} already holds a run; add --resume, or choose another --out")
    if names and marker not in names:
        raise InputError(f"{folder} is not empty and holds no run; choose another --out")
    return marker in names


def refuse_to_overwrite(location: Location, flag: str = "--out") -> None:
    """Nothing that a run folder holds or will hold may be written by another command."""
    folder, path = Folder(location), list[str]()
    if folder.is_local:
        folder = Folder(os.path.realpath(folder.path))
    for _ in range(4):  # trials/000/data/part
        folder, name = Folder.of_file(folder)
        path.insert(0, name.lower())
        if path[0] in OWN_FILES and folder.path and folder.has(RUN):
            raise InputError(f"{flag} names a part of the run in {folder}; choose another")


def resumed_options(
    folder: Folder, grid: Grid, command: str, given: dict[str, Any]
) -> dict[str, Any]:
    """The stored options. Only those that place the work may differ from the ones given now."""
    stored = read_description(folder)
    if stored["command"] != command:
        raise InputError(f"{folder} was made by `{stored['command']}`, not by `{command}`")
    kind = TuneConfig if command == "tune" else TrainConfig
    former = {name: value for name, value in FORMER_BEHAVIOUR.items() if name in kind.model_fields}
    options = former | stored["config"]
    options = {name: value for name, value in options.items() if name not in PLACEMENT}
    differing = [
        f"{name.rstrip('_')} = {options[name]}"
        for name, value in given.items()
        if name in options and name not in READING and not np.array_equal(options[name], value)
    ]
    if differing:
        raise InputError(
            f"{folder} was made with {some(differing)}; a resumed run cannot change that"
        )
    if stored["grid"]["fingerprint"] != grid.fingerprint:
        raise InputError(f"{folder} was made for a different grid ({stored['grid']['name']})")
    return options | given


class RunFolder:
    def __init__(
        self,
        folder: Folder,
        grid: Grid,
        config: TrainConfig,
        command: str = "train",
        factory: Factory | None = None,
    ) -> None:
        self.folder, self._grid, self._config, self._command = folder, grid, config, command
        self.factory = factory
        self.history: list[Record] = []
        self.box: Box | None = None
        self.finished = self.own_data = False
        self._version = FORMAT  # of its labels
        self.to_ipopt = 0  # of the initial ones, which do not keep it
        if folder.has(RUN):
            stored = read_description(folder)
            self.finished, self.own_data = stored["finished"], stored["own_data"]
            if stored["input_range_pu"]:
                self._version = datasets.metadata(folder, VALIDATION)["format"]
                self.box = Box(*np.array(stored["input_range_pu"]))
            if stored["rounds_done"]:
                rows = datasets.read_part(folder, HISTORY).to_pylist()[: stored["rounds_done"]]
                self.history = [Record(**row) for row in rows]

    def begin(self, *, own_data: bool = False) -> None:
        self.own_data = own_data
        self._describe()

    def save_start(self, box: Box, data: Labels, validation: Labels) -> None:
        self._write_labels(self.folder / "data", datasets.part_name(0), data)
        self._write_labels(self.folder, VALIDATION, validation)
        self.box = box
        self._describe()

    def initial_data(self) -> Labels:
        return self._read_labels(self.folder / "data", datasets.part_name(0))

    def validation(self) -> Labels:
        return self._read_labels(self.folder, VALIDATION).solved()

    def save_round(self, finished: Round) -> None:
        index = finished.record.round
        if index:  # those of the first round were saved as the start
            self._write_labels(self.folder / "data", datasets.part_name(index), finished.added)
        write_model(
            self.folder / "checkpoints", self._grid, finished.model, _checkpoint_name(index)
        )
        record = (
            finished.record
            if index
            else dataclasses.replace(finished.record, to_ipopt=self.to_ipopt)
        )
        history = [*self.history, record]
        table = pa.Table.from_pylist([dataclasses.asdict(record) for record in history])
        table = table.replace_schema_metadata({datasets.KEY: stamp("history")})
        datasets.write_part(self.folder, HISTORY, table)
        self.history = history
        self._describe()

    def checkpoint(self) -> Checkpoint:
        names = map(datasets.part_name, range(len(self.history)))
        data = Labels.join([self._read_labels(self.folder / "data", name) for name in names])
        return Checkpoint(self.history[-1], self.model(len(self.history) - 1), data)

    def model(self, index: int) -> Model:
        model = read_model(self.folder / "checkpoints", _checkpoint_name(index))[1]
        return runnable(self._grid, model, self.factory, self.folder)

    @property
    def kept(self) -> Record:
        if self._config.keep_best:
            # The scores of format 1 count no repair steps, and do not compare with later ones.
            return min(self.history, key=lambda record: (record.repair_steps is None, record.score))
        return self.history[-1]

    def finish(self, model: Model, report: str, **more: Any) -> None:
        write_model(self.folder, self._grid, model)
        self.folder.write(REPORT, report.encode())
        self.finished = True
        self._describe(**more)

    def _read_labels(self, folder: Folder, name: str) -> Labels:
        return with_duals(self._grid, datasets.read_labels(folder, name, self._grid))

    def _write_labels(self, folder: Folder, name: str, labels: Labels) -> None:
        table = datasets.to_table(
            self._grid, labels, None, self._version, labeler=self._config.labeler
        )
        datasets.write_part(folder, name, table)

    def _describe(self, **more: Any) -> None:
        description = {
            "command": self._command,
            "finished": self.finished,
            "stopped_because": self.history[-1].stop if self.history else None,
            "own_data": self.own_data,
            "rounds_done": len(self.history),
            "grid": {
                "name": self._grid.names.grid,
                "fingerprint": self._grid.fingerprint,
                "varied": self._grid.further_columns,
            },
            "network": self.factory and self.factory.name,
            "config": self._config.model_dump(),
            "versions": {package: _version(package) for package in PACKAGES},
            "input_range_pu": self.box and [self.box.low.tolist(), self.box.high.tolist()],
        }
        self.folder.write(RUN, stamp("run", **description | more).encode())


def _checkpoint_name(index: int) -> str:
    return f"round-{index:03d}.safetensors"


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # a job ships the source alone
        return None
