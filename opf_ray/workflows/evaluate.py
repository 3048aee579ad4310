"""`evaluate`: labels unseen loads on the pool and measures a stored solver against them."""

from typing import Any

from opf_ray.common.config import Config, validate
from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Display
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import connect
from opf_ray.storage.model_file import find_model
from opf_ray.storage.run import RUN, read_description
from opf_ray.studies.evaluation import Evaluation, evaluate


def evaluate_run(
    run: Location, samples: int, options: dict[str, Any], display: Display
) -> Evaluation:
    """Speed is set against the labeler that the run was trained with."""
    grid, model = find_model(run)
    parent, name = Folder.of_file(run)
    trained_with = {}
    if parent.is_folder(name) and (parent / name).has(RUN):
        trained_with["labeler"] = read_description(parent / name)["config"]["labeler"]
    config = validate(Config, trained_with | options)
    if config.flow_limit not in (None, grid.flow_limit):
        raise InputError(f"this solver was trained with --flow-limit {grid.flow_limit}")
    with connect(config.address) as cluster, LabelerPool(cluster, grid, config, display) as pool:
        rival = trained_with.get("labeler", config.labeler)
        return evaluate(grid, model, pool, rival, samples, config.seed)
