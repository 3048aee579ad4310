"""`reproduce`: every experiment is a Ray task whose outcome is stored as soon as it is known."""

import dataclasses
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa

from opf_ray.common.config import LabelConfig, ReproduceConfig
from opf_ray.common.errors import InputError, import_extra
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Display
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import Cluster, connect
from opf_ray.distributed.tasks import run_all
from opf_ray.grid import Grid
from opf_ray.labeling.labels import Labels
from opf_ray.learning.sampling import TESTS, fresh_loads, load_box, paper_test_set, stream
from opf_ray.readers.builtin import matpower_path
from opf_ray.storage import datasets
from opf_ray.storage.run import REPORT, check_writable
from opf_ray.storage.versions import stamp, unstamp
from opf_ray.studies.paper import experiments, methods
from opf_ray.studies.paper.summary import Outcomes, summarise
from opf_ray.tables.reading.grids import load_grid
from opf_ray.tables.writing.writer import write_tables
from opf_ray.workflows.grids import require_solution

CASES = "case30,case57,case118,case14,case12da"
MARKER = "reproduction.json"


def reproduce(
    config: ReproduceConfig, out: Location, display: Display, *, resume: bool = False
) -> None:
    import_extra("sklearn", "reproduce")
    folder, budget = Folder(out), methods.QUICK if config.quick else methods.FULL
    resuming = check_writable(folder, MARKER, resume=resume)
    if resuming and "labeler" not in config.model_fields_set:
        stored_with = unstamp(folder.read(MARKER), "reproduction", folder)["settings"]["labeler"]
        config = config.changed(labeler=stored_with)
    grids = _grids(config)
    seeds = range(config.seed, config.seed + (config.seeds or (1 if config.quick else 3)))
    identity = {
        "budget": dataclasses.asdict(budget),
        "labeler": config.labeler,
        "seed": config.seed,
        "flow_limit": config.flow_limit,
    }
    with folder.lock():
        if (
            resuming
            and unstamp(folder.read(MARKER), "reproduction", folder)["settings"] != identity
        ):
            raise InputError(
                f"{folder} was made with another --quick, --seed, --labeler or --flow-limit"
            )
        folder.write(MARKER, stamp("reproduction", settings=identity).encode())
        runs = {
            (case, method, seed): f"{grid.fingerprint}-{method}-{seed}"
            for case, grid in grids.items()
            for method in methods.TRAINED
            for seed in seeds
        }
        parts = folder / "parts"
        with connect(config.address) as cluster:
            jobs: dict[str, Callable[[], Any]] = {
                "embedding": partial(
                    experiments.embedding, load_grid("case14"), budget, config.labeler, config.seed
                ),
                "three-bus": partial(experiments.three_bus, budget, config.seed),
            }
            titles = {
                name: f"{case}, {method}, seed {seed}"
                for (case, method, seed), name in runs.items()
            }
            for case, grid in grids.items():
                tests = _test_sets(cluster, grid, config, budget, folder / "tests", display)
                titles[grid.fingerprint] = f"{case}, numerical solvers"
                jobs[grid.fingerprint] = partial(
                    experiments.numerical_solvers, grid, tests["paper"]
                )
                for (_, method, seed), name in filter(
                    lambda item: item[0][0] == case, runs.items()
                ):
                    settings = methods.method_config(grid, method, budget, config.labeler, seed)
                    jobs[name] = partial(methods.run_method, grid, method, settings, tests)
            pending = {name: job for name, job in jobs.items() if not parts.has(f"{name}.json")}
            for done, (name, outcome) in enumerate(run_all(pending), 1):
                parts.write(f"{name}.json", json.dumps(outcome).encode())
                display.say(f"{done} of {len(pending)}: {titles.get(name, name)}")

        def stored(name: str) -> dict[str, Any]:
            return json.loads(parts.read(f"{name}.json"))

        solvers = {case: stored(grid.fingerprint) for case, grid in grids.items()}
        by_run = {key: stored(name) for key, name in runs.items()}
        _publish(
            Outcomes(budget, by_run, solvers, stored("three-bus"), stored("embedding")), folder
        )


def _grids(config: ReproduceConfig) -> dict[str, Grid]:
    grids: dict[str, Grid] = {}
    ranges = LabelConfig()
    for name in dict.fromkeys(part.strip() for part in (config.cases or CASES).split(",")):
        grid = load_grid(
            matpower_path(name) if name == "case12da" else name, flow_limit=config.flow_limit
        )
        require_solution(grid, load_box(grid, ranges.load_range, ranges.sgen_range))
        if grids.setdefault(grid.names.grid, grid) is not grid:
            raise InputError(f"two of the cases are named {grid.names.grid}")
    return grids


def _test_sets(
    cluster: Cluster,
    grid: Grid,
    config: ReproduceConfig,
    budget: methods.Budget,
    folder: Folder,
    display: Display,
) -> dict[str, Labels]:
    ranges = LabelConfig()
    box = load_box(grid, ranges.load_range, ranges.sgen_range)
    loads = {
        "paper": paper_test_set(grid),
        "fresh": fresh_loads(grid, box, budget.fresh, stream(config.seed, TESTS)),
    }
    files = {name: f"{grid.fingerprint}-{name}.parquet" for name in loads}
    if missing := [name for name in loads if not folder.has(files[name])]:
        display.say(f"labeling the test sets of {grid.names.grid}")
        with LabelerPool(cluster, grid, config, display) as pool:
            for name, future in [(name, pool.submit(loads[name])) for name in missing]:
                datasets.write_part(folder, files[name], datasets.to_table(grid, future.result()))
    return {name: datasets.read_labels(folder, file, grid) for name, file in files.items()}


def _publish(outcomes: Outcomes, folder: Folder) -> None:
    page, images = summarise(outcomes)
    write_tables(folder / "results.csv", [pa.Table.from_pandas(outcomes.results)])
    for name, image in images.items():
        (folder / "figures").write(name, image)
    folder.write(REPORT, page.encode())
