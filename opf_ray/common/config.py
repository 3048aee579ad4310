"""The typed configuration. Flags, TOML files and `run.json` all derive from it."""

import reprlib
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from opf_ray.common.errors import InputError, likely


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= pair[0] < pair[1] <= 10:
        raise ValueError("give two multiples of nominal, 0 <= LO < HI <= 10, such as 0.8 1.2")
    return pair


Range = Annotated[tuple[float, float], AfterValidator(_rising)]
Labeler = Literal["builtin", "pandapower", "ipopt"]
Positive = Annotated[float, Field(gt=0)]
NO_OUTAGES = "none"  # for --secure, where a run was trained with it
LABEL_TIMEOUT, SECURE_LABEL_TIMEOUT = 300, 3600  # a secure row at a heavy load can take minutes


def _option(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Config(BaseModel):
    """What every command that solves exactly needs."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, populate_by_name=True, allow_inf_nan=False, defer_build=True
    )

    labeler: Labeler = _option(
        "builtin", "the exact solver that labels: gives the optimum of each scenario"
    )
    flow_limit: Literal["current", "power"] | None = _option(
        None, "what branch ratings limit (default: what the grid's source means)"
    )
    dc_lines: bool | None = _option(None, "model DC lines, or leave them out (default: model them)")
    costs: str | None = _option(
        None, "a table or a .rop file of generators' costs, which replace the grid's own"
    )
    boundary: str | None = _option(None, "the archive with the boundary set of a CGMES grid")
    seed: int = _option(0, "seed of everything random", ge=0, lt=2**32)
    address: str | None = _option(None, "a Ray cluster, HOST:PORT or auto (default: embedded Ray)")
    labelers: int | None = _option(None, "labeler actors (default: one for each CPU)", ge=1)
    label_timeout: float | None = _option(
        None,
        "seconds for one scenario before its labeler is replaced "
        f"(default: {LABEL_TIMEOUT}, or {SECURE_LABEL_TIMEOUT} with --secure)",
        gt=0,
    )
    resource_timeout: float = _option(300, "seconds to wait for a cluster's resources", gt=0)

    @model_validator(mode="before")
    @classmethod
    def _no_truth_values_as_numbers(cls, given: dict[str, Any]) -> dict[str, Any]:
        for name, value in given.items():
            field = cls.model_fields.get(name)
            if (
                isinstance(value, bool)
                and field is not None
                and field.annotation not in (bool, bool | None)
            ):
                raise ValueError(f"{name} cannot be {str(value).lower()}")
        return given

    def changed(self, **changes: Any) -> Self:
        return validate(type(self), self.model_dump() | changes)


class TaskConfig(Config):
    """What makes the problem more than the plain one."""

    soft: bool | None = _option(None, "shed load and let limits give way, at default prices")
    shed_price: float | None = _option(None, "the price of a MWh that is shed or spilled", ge=0)
    overload_price: float | None = _option(None, "of a MVA above a rating for an hour", ge=0)
    voltage_price: float | None = _option(None, "of a p.u. outside a bus's band for an hour", ge=0)
    secure: str | None = _option(
        None, "find the cheapest dispatch that survives each of these outages"
    )
    emergency_rating: float | None = _option(
        None, "after an outage, so many times the rating (default: the file's emergency one)"
    )
    emergency_voltage: float | None = _option(
        None, "after an outage, a band so many p.u. wider on each side (default: the file's)"
    )
    splitting: bool | None = _option(
        None, "also study the outages that split the grid: the part with the most load is judged"
    )
    corrective: float | None = _option(
        None, "after an outage, generators may move by this share of their range"
    )
    controls: str | None = _option(
        None, "settings to decide: a table of control, min, max; or any of taps,shifters,shunts"
    )
    constraints: str | None = _option(
        None, "a table of further limits on sums of powers: name, term, factor, min, max"
    )
    reserves: str | None = _option(None, "a table of reserves: name, direction, mw and more")


EXTENSIONS = ("controls", "constraints", "reserves")
TABLES = ("storage", *EXTENSIONS)  # those that add to the grid of a solve
TASK = tuple(name for name in TaskConfig.model_fields if name not in Config.model_fields)


class SolveConfig(TaskConfig):
    optimal: bool = _option(False, "carry every scenario to its optimum")
    extras: str | None = _option(
        None, "more columns: any of prices,flows,limits,origin,shed,curtailment"
    )
    outages: str | None = _option(
        None,
        "each scenario intact, then redispatched under each of: branches, generators, dclines, "
        "sgens (join them with commas), all, or the outages in a table or a .con file",
    )
    step_hours: Positive | None = _option(
        None, "the time that a row stands for (default: from the time column, else 1)"
    )
    horizon: int | None = _option(None, "rows are consecutive steps: solve so many together", ge=1)
    lookahead: int | None = _option(
        None, "a horizon sees so many more steps, and starts where the last one ended", ge=0
    )
    series: str | None = _option(None, "the column whose value tells series of steps apart")
    ramp: float | None = _option(None, "share of its range that a generator moves in an hour", ge=0)
    storage: str | None = _option(None, "a table of stores: bus, power_mw, energy_mwh and more")
    commit: str | None = _option(
        None, "a table of units that may start and stop: gen, start_cost, min_up_h and more"
    )
    gap: float | None = _option(None, "the integer solver's gap, as a share (default: 0.005)")
    time_limit: float | None = _option(None, "seconds to search for each horizon's schedule")
    screen: str | None = _option(
        None, "run a power flow after each of these outages, with the dispatch held"
    )
    tolerance: float = _option(1e-4, "largest violation allowed, in p.u.")
    fallback: bool = _option(True, "solve from scratch what the repair cannot mend")
    repair: bool = _option(True, "take a few steps of the exact solver from the network's answer")
    trace: int | None = _option(None, "print the steps of this output row", ge=1)


class CapacityConfig(TaskConfig):
    load_at: str | None = _option(
        None, "buses, by number or name and joined by commas, or all: a load is added at each alone"
    )
    generation_at: str | None = _option(None, "likewise, for an injection")
    transfer: tuple[str, ...] | None = _option(None, "two areas: the flow from one to the other")
    power_factor: float = _option(1.0, "of what is added; under 1 its Q has the sign of its P")
    share: float = _option(1.0, "of the hours in which it must fit: 0.99 lets 1% fail")


SOFT = ("soft", "shed_price", "overload_price", "voltage_price")
# The options of `solve` that `check` has too.
OF_CHECK = {*Config.model_fields, "extras", "screen", "tolerance", "step_hours"}
OF_CHECK |= {"emergency_rating", "emergency_voltage", "splitting", "corrective", *EXTENSIONS}
# Further files of `solve`, with a row for each finding. No file of options names them.
LISTINGS = {
    "violations": "list every limit that an outage breaks",
    "actions": "list the least corrective moves",
    "binding": "list every limit that binds, with its price",
}


class LabelConfig(TaskConfig):
    load_range: Range = _option((0.8, 1.2), "range of each load, in multiples of nominal")
    sgen_range: Range = _option((0.0, 1.2), "range of each fixed renewable, likewise")
    sampler: Literal["mixed", "independent"] = _option(
        "mixed", "mixed also varies total load; independent is the paper's"
    )
    outages: str | None = _option(
        None, "branches, generators, all or a file that lists outages: each sample has one of them"
    )
    availability_range: Range | None = _option(
        None, "range of each generator's largest P, in multiples of nominal"
    )
    cost_range: Range | None = _option(None, "range of each generator's cost, likewise")


class TrainConfig(LabelConfig):
    """None, as a default, stands for a value that `_fill_in` derives from the other options."""

    preset: Literal["paper"] | None = _option(None, "the paper's settings; other options beat it")
    head: Literal["voltage", "completion"] = _option("completion", "what the network predicts")
    rounds: int = _option(None, "most rounds of mining", ge=0)
    lambda_: float = _option(
        None, "how hard the miner keeps to solvable scenarios", gt=0, alias="lambda"
    )
    xi: float = _option(None, "least violation (Vio) worth learning, MW", ge=0)
    zeta: float = _option(0.1, "how far from solvable a mined scenario may be, MW", gt=0)
    miners: int = _option(1, "miner actors", ge=1)
    trainers: int = _option(1, "data-parallel trainer actors", ge=1)
    gpus: bool | None = _option(None, "insist on GPUs, or do without (default: use any there are)")

    initial_samples: int = _option(None, "scenarios sampled before the first fit", ge=0)
    validation_samples: int = _option(None, "held-out scenarios", ge=8)
    mined_per_round: int = _option(None, "most mined scenarios labeled in a round", ge=0)
    sampled_per_round: int = _option(None, "sampled scenarios added in a round", ge=0)
    corner_share: float = _option(
        0.0, "share of a round's samples whose loads lie at the ends of their range", ge=0, le=1
    )
    max_labels: int | None = _option(
        None, "stop when this many training scenarios are labeled", ge=1
    )
    retry_labels: bool = _option(
        True, "give what the builtin labeler does not settle at once more starts, and Ipopt"
    )

    widths: tuple[Annotated[int, Field(ge=1)], ...] = _option(
        (128, 128), "widths of the hidden layers", min_length=1
    )
    features: int = _option(0, "combinations of loads that the network sees; 0 is each load", ge=0)
    steps: int = _option(None, "optimiser steps in a round", ge=1)
    final_steps: int = _option(None, "optimiser steps of the last fit", ge=1)
    batch_size: int = _option(128, "scenarios in a step", ge=1)
    hard_share: float = _option(
        None, "share of a step's scenarios that is drawn by their last loss", ge=0, lt=1
    )
    optimiser: Literal["soap", "adam"] = _option("soap", "the optimiser")
    learning_rate: float = _option(3e-3, "its largest step size", gt=0)
    decay: bool = _option(True, "lower the step size to zero over each fit")
    fit_tolerance: float = _option(0.0, "end a fit when the mean voltage error is under this", ge=0)
    loss: Literal["physics", "plain", "multipliers"] = _option(
        "physics", "plain leaves out the physics terms; multipliers aims at few repair steps"
    )
    violation_weight: float = _option(None, "weight of the loss's violation term", ge=0)
    margin: float = _option(None, "safety margin, in multiples of the network's error", ge=0)
    keep_best: bool = _option(True, "keep the round that validates best, not the last")

    ascent: Literal["load", "voltage"] = _option("load", "the miner's variables")
    ascent_steps: int = _option(None, "most steps of an ascent", ge=1)
    ascent_rate: float = _option(None, "the ascent's first step size", gt=0)
    epsilon: float = _option(1e-2, "end an ascent that changes less over 100 steps, MW", ge=0)
    min_radius: float = _option(None, "least share of the range that a start may move", gt=0, le=1)
    generations: int = _option(None, "random changes that follow the ascent; 0 is none", ge=0)

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: dict[str, Any]) -> dict[str, Any]:
        values = (PAPER if given.get("preset") == "paper" else {}) | given
        for option, defaults in DEPENDENT_DEFAULTS.items():
            choice = values.get(option, cls.model_fields[option].default)
            values = defaults.get(str(choice), {}) | values
        if "steps" in given and "final_steps" not in given:
            values["final_steps"] = given["steps"]
        return values

    @model_validator(mode="after")
    def _features_need_completion(self) -> Self:
        if self.features and self.head == "voltage":
            raise ValueError("the voltage head must see each load; leave out --features")
        return self


class TuneConfig(TrainConfig):
    trials: int = _option(8, "settings to try", ge=1)
    search: tuple[str, ...] = _option(
        (), "NAME=LOW:HIGH or NAME=A,B,C: an option of train to search, beside lambda and xi"
    )
    lambda_range: tuple[Positive, Positive] = _option((0.03, 30.0), "log range of lambda")
    xi_range: tuple[Positive, Positive] = _option((0.01, 10.0), "log range of xi, MW")
    lambda_grid: tuple[Positive, ...] = _option((), "values of lambda to try instead of the range")
    xi_grid: tuple[Positive, ...] = _option((), "values of xi to try instead of the range")


class ReproduceConfig(Config):
    cases: str | None = _option(None, "grids, separated by commas (default: the paper's five)")
    seeds: int | None = _option(None, "repetitions (default: 3, or 1 with --quick)", ge=1)
    quick: bool = _option(False, "small budgets, for a first look")


DEPENDENT_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {
    "labeler": {
        "builtin": {
            "rounds": 5,
            "initial_samples": 4000,
            "validation_samples": 1000,
            "mined_per_round": 1000,
            "sampled_per_round": 1000,
            "steps": 600,
            "final_steps": 2500,
        },
        "pandapower": {
            "rounds": 3,
            "initial_samples": 400,
            "validation_samples": 100,
            "mined_per_round": 60,
            "sampled_per_round": 100,
            "steps": 800,
            "final_steps": 3000,
        },
        "ipopt": {
            "rounds": 3,
            "initial_samples": 1500,
            "validation_samples": 300,
            "mined_per_round": 128,
            "sampled_per_round": 650,
            "steps": 1000,
            "final_steps": 4000,
        },
    },
    "head": {
        "completion": {"lambda_": 0.3, "xi": 0.01, "violation_weight": 5.0, "margin": 3.0}
        | {"hard_share": 0.25, "min_radius": 1.0, "generations": 60},
        "voltage": {"lambda_": 3.0, "xi": 1.0, "violation_weight": 1.0, "margin": 0.0}
        | {"hard_share": 0.0, "min_radius": 0.1, "generations": 0},
    },
    "ascent": {
        "load": {"ascent_steps": 60, "ascent_rate": 0.15},
        "voltage": {"ascent_steps": 4000, "ascent_rate": 1e-3},
    },
}
PAPER: dict[str, Any] = {
    "labeler": "pandapower",
    "head": "voltage",
    "widths": (1000, 2560, 2560, 5120, 2000),
    "optimiser": "adam",
    "learning_rate": 1e-3,
    "decay": False,
    "fit_tolerance": 2e-4,
    "steps": 20_000,
    "final_steps": 20_000,
    "sampler": "independent",
    "sampled_per_round": 0,
    "mined_per_round": 800,
    "rounds": 20,
    "keep_best": False,
    "ascent": "voltage",
    "lambda_": 10.0,
    "zeta": 1.0,
}
# These say where and how fast a run is made, not what it is, so a resumed run may change them.
PLACEMENT = {
    "address",
    "labelers",
    "miners",
    "trainers",
    "gpus",
    "label_timeout",
    "resource_timeout",
}

# What runs did before these options existed, and so do when they are resumed.
FORMER_BEHAVIOUR: dict[str, Any] = {
    "generations": 0,
    "hard_share": 0.0,
    "retry_labels": True,
    "corner_share": 0.0,
    "search": (),
}
FORMER_BEHAVIOUR |= dict.fromkeys(TASK)

C = TypeVar("C", bound=Config)


def by_field_name(options: dict[str, Any]) -> dict[str, Any]:
    renamed = {
        name.replace("-", "_"): value for name, value in options.items() if value is not None
    }
    return {"lambda_" if name == "lambda" else name: value for name, value in renamed.items()}


def validate(kind: type[C], options: dict[str, Any]) -> C:
    try:
        return kind.model_validate(by_field_name(options))
    except ValidationError as error:
        first = error.errors()[0]
        message = first["msg"].removeprefix("Value error, ")
        if not first["loc"]:
            raise InputError(message) from None
        name = str(first["loc"][0]).rstrip("_")
        if first["type"] == "extra_forbidden":
            raise InputError(f"unknown option {name!r}{likely(name, kind.model_fields)}") from None
        raise InputError(f"option {name} = {reprlib.repr(first['input'])}: {message}") from None
