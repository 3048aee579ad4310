"""The settings that `tune` tries."""

import itertools
import re
from typing import Any, NamedTuple

from scipy.stats import qmc

from opf_ray.common.config import PLACEMENT, LabelConfig, TrainConfig, TuneConfig, validate
from opf_ray.common.errors import InputError, likely

# Trials share their first labels, and their scores compare only on the same problem.
SHARED = {*LabelConfig.model_fields, *PLACEMENT, "preset", "retry_labels", "keep_best"} - {
    "sampler"
}
SHARED |= {"initial_samples", "validation_samples", "rounds"}
# These act only from the first round of mining on, so trials can share the first fit too.
OF_LATER_ROUNDS = {"lambda_", "xi", "zeta", "mined_per_round", "sampled_per_round", "final_steps"}
OF_LATER_ROUNDS |= {"ascent", "ascent_steps", "ascent_rate", "epsilon", "min_radius", "generations"}
OF_LATER_ROUNDS |= {"corner_share"}
LOG_FROM = 10  # a range whose ends differ by this factor is searched by its logarithm


class Axis(NamedTuple):
    """Values, or a range."""

    values: tuple[Any, ...]
    is_range: bool = False
    is_logarithmic: bool = False

    def at(self, share: float, turn: int) -> Any:
        if not self.is_range:
            return self.values[turn % len(self.values)]
        low, high = self.values
        value = low * (high / low) ** share if self.is_logarithmic else low + share * (high - low)
        return round(value) if isinstance(low, int) else float(f"{value:.3g}")


def axes_of(config: TuneConfig) -> dict[str, Axis]:
    axes = {
        "lambda_": Axis(config.lambda_grid or config.lambda_range, not config.lambda_grid, True),
        "xi": Axis(config.xi_grid or config.xi_range, not config.xi_grid, True),
    }
    searched = [_parsed(text) for text in config.search]
    if len(dict(searched)) < len(searched):
        raise InputError("--search names an option more than once")
    return axes | dict(searched)


def settings(config: TuneConfig) -> list[dict[str, Any]]:
    """Every combination if all are lists; otherwise `trials` points that are spread evenly."""
    axes = axes_of(config)
    lists = {name: axis.values for name, axis in axes.items() if not axis.is_range}
    combinations = [
        dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())
    ]
    if len(lists) == len(axes):
        return combinations
    if config.trials < (longest := max(map(len, lists.values()), default=0)) and config.search:
        raise InputError(f"--trials {config.trials} cannot try {longest} values of one option")
    shares = qmc.LatinHypercube(len(axes), rng=config.seed).random(config.trials)
    listed = itertools.cycle(combinations if len(combinations) <= config.trials else [{}])
    return [
        {
            name: axis.at(share, turn)
            for (name, axis), share in zip(axes.items(), point, strict=True)
        }
        | next(listed)
        for turn, point in enumerate(shares)
    ]


def _parsed(text: str) -> tuple[str, Axis]:
    flag, _, values = (part.strip() for part in text.partition("="))
    name = flag.removeprefix("--").replace("-", "_")
    name = "lambda_" if name == "lambda" else name
    if not values:
        raise InputError(f"--search is NAME=LOW:HIGH or NAME=A,B,C, not {text!r}")
    if name in SHARED or name == "network":
        raise InputError(
            f"--search {flag}: all trials share that, or their scores would not compare"
        )
    if name not in TrainConfig.model_fields:
        raise InputError(
            f"--search: train has no option {flag}{likely(name, TrainConfig.model_fields)}"
        )
    if ":" not in values:
        return name, Axis(tuple(_value(name, word) for word in values.split(",")))
    ends = tuple(_value(name, word) for word in values.split(":"))
    if len(ends) != 2 or any(type(end) not in (int, float) for end in ends) or ends[0] >= ends[1]:
        raise InputError(f"--search {flag}: a range is LOW:HIGH, two rising numbers")
    return name, Axis(ends, True, 0 < LOG_FROM * ends[0] <= ends[1])


def _value(name: str, word: str) -> Any:
    """Widths are joined by x, as in 128x128."""
    given = re.split(r"[x ]+", word.strip()) if name == "widths" else word.strip()
    return getattr(validate(TrainConfig, {name: given}), name)
