"""`evaluate`: labels unseen loads on the pool and measures a stored solver against them."""

from typing import Any

from opf_ray.common.config import Config, validate
from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Display
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import connect
from opf_ray.storage.model_file import find_model, runnable
from opf_ray.studies.evaluation import Evaluation, evaluate


def evaluate_run(
    run: Location,
    samples: int,
    options: dict[str, Any],
    display: Display,
    network: str | None = None,
) -> Evaluation:
    """Speed is set against the labeler."""
    grid, model = find_model(run)
    model = runnable(grid, model, network, Folder(run))
    config = validate(Config, options)
    if config.flow_limit not in (None, grid.flow_limit):
        raise InputError(f"this solver was trained with --flow-limit {grid.flow_limit}")
    with connect(config.address) as cluster, LabelerPool(cluster, grid, config, display) as pool:
        return evaluate(grid, model, pool, config.labeler, samples, config.seed)
