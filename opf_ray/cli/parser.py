"""The command line. Options come from the fields of the typed configuration."""

import argparse
import itertools
import types
import typing
from typing import Any, Literal, NoReturn

from opf_ray import __version__
from opf_ray.common.config import (
    LISTINGS,
    OF_CHECK,
    SOFT,
    CapacityConfig,
    Config,
    LabelConfig,
    ReproduceConfig,
    SolveConfig,
    TrainConfig,
    TuneConfig,
)
from opf_ray.common.errors import InputError, likely

GRID = (
    "a built-in name such as case118, a PGLib name, or a .m, .mat, "
    ".raw, .json, .aux, .uct or .zip file"
)
RUN = "a run folder or its model.safetensors"
READING = {"flow_limit", "dc_lines", "costs"}
FIRST_ADVANCED = "initial_samples"
# What `--help` shows of the commands that train. `--help-all` shows the rest.
EVERYDAY = {
    "help",
    "help_all",
    "grid",
    "out",
    "resume",
    "loads",
    "data",
    "config",
    "costs",
    "seed",
    "address",
}
EVERYDAY |= {"load_range", "sgen_range", "outages", "rounds", "max_labels", "gpus", "trials"}
EVERYDAY |= {"secure", "soft", "network", "search"}
# The headings of `--help`, for the commands that answer a table.
TOPICS = {
    "what is written": "out extras report by binding trace",
    "reading the grid": "flow-limit dc-lines costs boundary",
    "reading the table": "encoding decimal sheet ids unit step-hours",
    "what is added": "load-at generation-at transfer power-factor share",
    "accuracy": "optimal tolerance repair fallback network",
    "soft limits": "soft shed-price overload-price voltage-price",
    "outages": "outages screen secure emergency-rating emergency-voltage splitting corrective "
    "violations actions",
    "days, stores and commitment": "horizon lookahead series ramp storage commit gap time-limit",
    "controls and further limits": "controls constraints reserves",
    "on a cluster": "address resume labelers label-timeout resource-timeout",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, has_topics: bool = False, **options: Any) -> None:
        self._group_of: dict[str, Any] = {}
        super().__init__(*args, **options)
        for title, names in TOPICS.items() if has_topics else ():
            group = self.add_argument_group(title)
            self._group_of |= {f"--{name}": group for name in names.split()}

    def add_argument(self, *names: str, **options: Any) -> Any:
        if group := self._group_of.get(names[0]):
            return group.add_argument(*names, **options)
        return super().add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A mistyped option is named before whatever is missing because of it."""
        commands = [own.choices for own in self._actions if own.nargs == argparse.PARSER]
        words = list(itertools.takewhile(lambda word: word != "--", args or ()))
        if commands:
            first = next((word for word in words if not word.startswith("-")), None)
            if first is not None and first not in (known := commands[0] or ()):
                self.error(
                    f"unknown command {first!r}{likely(first, known)}: "
                    f"choose from {', '.join(known)}"
                )
        elif not any(own.nargs == argparse.REMAINDER for own in self._actions):
            for flag in (word.partition("=")[0] for word in words if word.startswith("--")):
                if flag not in self._option_string_actions:
                    self.error(
                        f"unrecognized option {flag}{likely(flag, self._option_string_actions)}"
                    )
        return super().parse_known_args(args, namespace)


class _ShortHelp(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> NoReturn:
        for action in parser._actions:
            if action.dest not in EVERYDAY:
                action.help = argparse.SUPPRESS
        parser.print_help()
        parser.exit()


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "opf-ray",
        description="Neural AC optimal power flow, with every answer checked.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"opf-ray {__version__}")
    parser.add_argument("--debug", action="store_true", help="show a traceback on failure")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, *positional: tuple[str, str], is_long: bool = False
    ) -> argparse.ArgumentParser:
        usage = " ".join([f"opf-ray {name}", *(key.upper() for key, _ in positional), "[options]"])
        sub = commands.add_parser(
            name,
            help=summary,
            description=summary,
            usage=usage,
            allow_abbrev=False,
            add_help=not is_long,
            has_topics=name in ("solve", "check", "capacity"),
        )
        if is_long:
            sub.add_argument(
                "-h",
                "--help",
                action=_ShortHelp,
                nargs=0,
                default=argparse.SUPPRESS,
                help="show the everyday options",
            )
            sub.add_argument("--help-all", action="help", help="show every option")
        sub.add_argument("--debug", action="store_true", help=argparse.SUPPRESS)
        for key, meaning in positional:
            sub.add_argument(key, metavar=key.upper(), help=meaning)
        return sub

    def trainer(name: str, summary: str, kind: type[TrainConfig]) -> None:
        sub = command(name, summary, ("grid", GRID), is_long=True)
        _output(sub, "a new folder, as a path or URI")
        sub.add_argument(
            "--loads", metavar="FILE", help="a history that gives the range and first samples"
        )
        sub.add_argument("--data", metavar="PATH", help="labels from `opf-ray label` to start from")
        _network(sub)
        _text_format(sub)
        _options(sub, kind)

    trainer("train", "train a solver; writes it with its data and a report", TrainConfig)

    sub = command(
        "solve",
        "dispatch for each scenario of a table",
        ("run", f"{RUN}; or, for exact answers with no training, a grid: {GRID}"),
        ("loads", "a .csv, .csv.gz, .xlsx or .parquet file, or a folder of Parquet files"),
    )
    _output(sub, "a .csv or .parquet file", resumable=False)
    _network(sub)
    _answering(sub, SolveConfig.model_fields.keys(), "draw a study; implies --optimal")

    sub = command(
        "check",
        "judge a table's own dispatches, or run their power flows",
        ("grid", f"{GRID}; or {RUN}"),
        ("table", "the inputs of `solve`, and a dispatch under the names that it writes"),
    )
    sub.add_argument("--out", metavar="PATH", help="a .csv or .parquet file")
    _answering(sub, OF_CHECK, "draw a study")

    sub = command(
        "capacity",
        "how much load, generation or transfer fits in every scenario",
        ("grid", f"{GRID}; or {RUN}"),
        ("loads", "a table of scenarios, as for `solve`"),
    )
    sub.add_argument("--out", metavar="PATH", help="a .csv or .parquet file (default: print it)")
    sub.add_argument("--report", metavar="FILE.html", help="draw the capacities on a map")
    _network(sub)
    _text_format(sub)
    _options(sub, CapacityConfig, left_out={"labeler", "seed", "address", "transfer", *SOFT})
    between = CapacityConfig.model_fields["transfer"].description
    sub.add_argument("--transfer", nargs=2, metavar=("AREA", "AREA"), help=between)
    _cluster(sub, "the buses")

    sub = command("compare", "what variants change against a base", ("base", "an output of solve"))
    sub.usage = "opf-ray compare BASE VARIANT... [options]"
    sub.add_argument("variants", nargs="+", metavar="VARIANT", help="others, for the same rows")
    sub.add_argument("--report", metavar="FILE.html", help="draw where and when they differ")
    sub.add_argument("--grid", metavar="GRID", help="the base's grid, for the names of elements")
    step = SolveConfig.model_fields["step_hours"].description
    sub.add_argument("--step-hours", type=float, metavar="X", help=step)

    sub = command(
        "label", "labels, the exact optima of scenarios, on the labeler pool", ("grid", GRID)
    )
    source = sub.add_mutually_exclusive_group(required=True)
    source.add_argument("--loads", metavar="FILE", help="a table of scenarios")
    source.add_argument("--samples", type=count, metavar="N", help="sample this many scenarios")
    _output(sub, "a .csv or .parquet file, or a folder for Parquet shards")
    _text_format(sub)
    _options(sub, LabelConfig)

    sub = command("evaluate", "violation, cost gap and speed on unseen scenarios", ("run", RUN))
    sub.add_argument(
        "--samples", type=count, default=1000, metavar="N", help="fresh scenarios (default: 1000)"
    )
    sub.add_argument("--json", action="store_true", help="print one JSON object")
    _network(sub)
    _options(sub, Config, hidden=READING - {"flow_limit"})

    trainer("tune", "search options of train with Ray Tune", TuneConfig)

    sub = command("submit", "run another command as a Ray job")
    sub.usage = "opf-ray submit --address URL -- COMMAND ..."
    sub.add_argument(
        "--address",
        required=True,
        metavar="URL",
        help="the Ray dashboard, such as http://127.0.0.1:8265",
    )
    sub.add_argument(
        "job",
        nargs=argparse.REMAINDER,
        metavar="COMMAND",
        help="such as: train case118 --out s3://bucket/run",
    )

    sub = command("reproduce", "the paper's tables and figures")
    _output(sub, "a new folder")
    _options(sub, ReproduceConfig, hidden=READING - {"flow_limit"})

    sub = command("inspect", "how a grid was understood", ("grid", f"{GRID}; or {RUN}"))
    sub.add_argument("--json", action="store_true", help="print one JSON object")
    sub.add_argument("--template", metavar="FILE", help="write the input columns, at nominal load")
    sub.add_argument(
        "--all-columns",
        action="store_true",
        help="with --template: also statuses, limits and scales",
    )
    sub.add_argument("--elements", action="store_true", help="list them with their names and buses")
    _options(sub, Config, hidden={*Config.model_fields} - READING)

    sub = command("export", "write a solver as one ONNX file", ("run", RUN))
    _output(sub, "a .onnx file", resumable=False)
    return parser


def _answering(
    parser: argparse.ArgumentParser, options: typing.Collection[str], report: str
) -> None:
    for name, meaning in LISTINGS.items():
        parser.add_argument(f"--{name}", metavar="FILE", help=meaning)
    parser.add_argument("--report", metavar="FILE.html", help=report)
    parser.add_argument(
        "--by", metavar="COLUMN", help="totals for each value of a column, with their mean"
    )
    _text_format(parser)
    left_out = {"labeler", "seed", "address"} | (SolveConfig.model_fields.keys() - {*options})
    _options(parser, SolveConfig, left_out=left_out)
    _cluster(parser, "the table")


def _cluster(parser: argparse.ArgumentParser, work: str) -> None:
    parser.add_argument("--address", help=f"spread {work} over a Ray cluster, HOST:PORT or auto")
    parser.add_argument(
        "--resume", action="store_true", help="with --address, continue what was interrupted"
    )


def _network(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--network",
        metavar="FILE.py:NAME",
        help="a function that makes your own torch network; also package.module:NAME",
    )


def _output(parser: argparse.ArgumentParser, meaning: str, *, resumable: bool = True) -> None:
    parser.add_argument("--out", required=True, metavar="PATH", help=f"{meaning} (required)")
    if resumable:
        parser.add_argument("--resume", action="store_true", help="continue what --out holds")


def _text_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--encoding", metavar="NAME", help="of a CSV file (default: detected)")
    parser.add_argument(
        "--decimal", choices=".,", metavar="MARK", help="its decimal mark (default: detected)"
    )
    parser.add_argument(
        "--sheet", metavar="NAME", help="of an xlsx file (default: the one with loads)"
    )
    parser.add_argument(
        "--ids", choices=("load", "sgen", "bus"), help="what a header of plain numbers counts"
    )
    parser.add_argument(
        "--unit", choices=("MW", "kW", "W"), help="of powers whose header names none (default: MW)"
    )


def _options(
    parser: argparse.ArgumentParser,
    kind: type[Config],
    hidden: typing.Container[str] = (),
    left_out: typing.Iterable[str] = (),
) -> None:
    parser.add_argument(
        "--config", metavar="FILE.toml", help="options from a file; a flag beats it"
    )
    _flags(parser, kind, kind.model_fields.keys() - {*left_out}, hidden)


def _flags(
    parser: argparse.ArgumentParser,
    kind: type[Config],
    only: typing.Container[str],
    hidden: typing.Container[str] = (),
) -> None:
    group: Any = parser
    for name, field in kind.model_fields.items():
        if name not in only:
            continue
        if name == FIRST_ADVANCED:
            group = parser.add_argument_group(
                "budgets, network and miner (defaults: docs/tuning.md)"
            )
        elif name == "trials":
            group = parser.add_argument_group("the search")
        default = field.default
        if isinstance(default, tuple):
            default = " ".join(map(str, default)) or None
        text = f"{field.description}" + (
            "" if default is None or default is False else f" (default: {default})"
        )
        flag = "--" + name.rstrip("_").replace("_", "-")
        group.add_argument(
            flag,
            dest=name,
            help=argparse.SUPPRESS if name in hidden else text,
            **_shape(field.annotation),
        )


def _shape(hint: Any) -> dict[str, Any]:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType, typing.Annotated):
        return _shape(parts[0])
    if origin is Literal:
        return {"choices": parts}
    if origin is tuple:
        many = (
            {"nargs": "+", "action": "extend"}
            if parts[-1] is ...
            else {"nargs": 2, "metavar": ("LO", "HI")}
        )
        return _shape(parts[0]) | many
    if hint is bool:
        return {"action": argparse.BooleanOptionalAction}
    return {"type": hint, "metavar": {int: "N", float: "X", str: "TEXT"}[hint]}
