"""The defaults of training that follow the size of the grid."""

import math
from typing import Any, TypeVar

from opf_ray.common.config import (
    DEPENDENT_DEFAULTS,
    NO_OUTAGES,
    PAPER,
    TrainConfig,
    validate,
)
from opf_ray.common.machine import usable_cpus

SMALL_GRID_BUSES, FULL_STEPS_BUSES, HUGE_GRID_BUSES = 120, 1000, 3000
SAMPLE_SHRINKS_FROM = [SMALL_GRID_BUSES, HUGE_GRID_BUSES]
# Vio_ifs sums over many limits here, so the ascent must tread lightly to stay under zeta.
LARGE_GRID = {
    "features": 128,
    "lambda_": 3.0,
    "ascent_rate": 0.06,
    "zeta": 2.0,
    "ascent_steps": 20,
    "generations": 20,
}
# One scenario that ends with Ipopt costs as much as hundreds of labels here.
HUGE_GRID = {"retry_labels": False, "generations": 4}
# Few inputs need larger steps.
WITH_FEATURES = {"learning_rate": 1e-2, "violation_weight": 1.0}
# For grids on which nearly every row takes repair steps, whatever the loss. A step is cheap here.
FOR_REPAIR = {
    "loss": "multipliers",
    "learning_rate": 1e-2,
    "margin": 0.0,
    "hard_share": 0.0,
    "rounds": 3,
}
REPAIR_BUDGETS = {
    "initial_samples": 12_000,
    "validation_samples": 1500,
    "mined_per_round": 1000,
    "sampled_per_round": 8000,
    "steps": 2000,
    "final_steps": 9000,
}
# A secure label costs as much as a thousand plain ones, and so few validate a round only roughly.
FOR_SECURITY = {"features": 64, "generations": 0, "min_radius": 0.1, "keep_best": False}
SECURE_BUDGETS = {
    "initial_samples": 1000,
    "validation_samples": 200,
    "mined_per_round": 200,
    "sampled_per_round": 300,
    "steps": 1000,
    "final_steps": 3000,
}
LEAST_SECURE_SHARE, CORNER_SHARE = 0.15, 0.11
OF_MINING = {"mined_per_round", "miners", "lambda_", "lambda", "xi", "zeta", "ascent_steps"}
OF_MINING |= {"ascent_rate", "epsilon", "min_radius", "generations"}
T = TypeVar("T", bound=TrainConfig)


def sized_for(
    kind: type[T], options: dict[str, Any], n_bus: int, base_mva: float, *, is_varied: bool = False
) -> T:
    """Adapt the defaults to a large grid, to more than plain loads, and to a small power base."""
    config = validate(kind, options)
    chosen = {*options, *(PAPER if options.get("preset") else ())}
    if "steps" in chosen:
        chosen.add("final_steps")

    def unless_chosen(defaults: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in defaults.items() if name not in chosen}

    is_usual = (config.head, config.ascent) == ("completion", "load")
    is_secure = config.secure not in (None, NO_OUTAGES)
    if (n_bus > SMALL_GRID_BUSES or is_secure) and is_usual:
        config = config.changed(**unless_chosen(LARGE_GRID))
    if n_bus > HUGE_GRID_BUSES and is_usual:
        config = config.changed(**unless_chosen(HUGE_GRID))
    if is_secure and is_usual:
        config = config.changed(**unless_chosen(FOR_SECURITY))
    changes = unless_chosen(WITH_FEATURES) if config.features else {}
    budgets = DEPENDENT_DEFAULTS["labeler"][config.labeler]
    wants_repair = (n_bus > SMALL_GRID_BUSES and is_usual) or is_varied or is_secure
    if options.get("loss", "multipliers" if wants_repair else None) == "multipliers":
        changes |= unless_chosen(FOR_REPAIR)
        budgets = REPAIR_BUDGETS if config.labeler == "builtin" else budgets
    for name, count in unless_chosen(SECURE_BUDGETS if is_secure else budgets).items():
        if name != "rounds":
            sizes = [FULL_STEPS_BUSES] if name.endswith("steps") else SAMPLE_SHRINKS_FROM
            share = math.prod(min(1.0, size / n_bus) for size in sizes) ** 0.5
            if is_secure and not name.endswith("steps"):
                share = max(share**2, LEAST_SECURE_SHARE)
            changes[name] = round(max(8, count * share))
    is_plain_repair = n_bus > SMALL_GRID_BUSES and is_usual and not (is_varied or is_secure)
    is_plain_repair &= changes.get("loss", config.loss) == "multipliers"
    if kind is TrainConfig and is_plain_repair and not OF_MINING & chosen:
        changes |= unless_chosen(_corners_for_mining(config.changed(**changes)))
    # Several batches of starts, while the trainer waits and the samples are long labeled.
    if kind is TrainConfig and changes.get("mined_per_round", 0) > 512 and usable_cpus() > 1:
        changes |= unless_chosen({"miners": 2})
    for name in {"xi", "zeta"} - options.keys():
        changes[name] = getattr(config, name) * min(1.0, base_mva / 100)
    return config.changed(**changes)


def _corners_for_mining(config: TrainConfig) -> dict[str, Any]:
    """As many labels. Where every row is repaired, mined ones saved no steps, and corners did."""
    labels = config.mined_per_round + config.sampled_per_round
    return {"mined_per_round": 0, "sampled_per_round": labels, "corner_share": CORNER_SHARE}
