"""One function for each command. Each imports only what it needs."""

import dataclasses
import json
import sys
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from opf_ray.common import config
from opf_ray.common.config_file import options_for
from opf_ray.common.errors import InputError, printable
from opf_ray.common.progress import Display

if TYPE_CHECKING:
    from opf_ray.request import Request
    from opf_ray.tables.reading.options import TableOptions

TABLE_OPTIONS = ("encoding", "decimal", "sheet", "ids", "unit")


def _given(parsed: Namespace, kind: type[config.Config]) -> dict[str, Any]:
    values = {name: getattr(parsed, name, None) for name in kind.model_fields}
    return {name: value for name, value in values.items() if value is not None}


def _options(parsed: Namespace, kind: type[config.Config]) -> dict[str, Any]:
    options = options_for(kind, parsed.config, _given(parsed, kind))
    config.validate(kind, options)
    return options


def _pick(parsed: object, *names: str) -> dict[str, Any]:
    return {name: getattr(parsed, name) for name in names}


def _inputs(parsed: Namespace) -> dict[str, Any]:
    return _pick(parsed, "resume", "loads", "data", "network")


def _table(parsed: Namespace) -> "TableOptions":
    from opf_ray.tables.reading.options import TableOptions

    return TableOptions(**_pick(parsed, *TABLE_OPTIONS))


def _say_where(what: str, out: str) -> None:
    from opf_ray.common.folder import Folder

    print(f"{what} written to {Folder(out).in_full()}", file=sys.stderr)


def _print_json(value: Any) -> None:
    """JSON has no infinity, so a diverged figure is null."""
    plain = json.loads(json.dumps(value), parse_constant=lambda _: None)
    print(json.dumps(plain, indent=1))


def train(parsed: Namespace) -> None:
    options = _options(parsed, config.TrainConfig)
    from opf_ray.workflows.train import train

    train(parsed.grid, parsed.out, **_inputs(parsed), **_pick(parsed, *TABLE_OPTIONS), **options)
    _say_where("solver and report.html", parsed.out)


def solve(parsed: Namespace) -> None:
    settings = _solve_config(parsed, parsed.run)
    from opf_ray.request import request_of
    from opf_ray.workflows.solve import task_of

    request = request_of(task_of(parsed.run), _asked(parsed, settings))
    if parsed.report and settings.repair and settings.fallback:  # it shows prices
        options = dataclasses.replace(request.options, optimal=True, prices=True)
        request = dataclasses.replace(request, options=options)
    _answer(parsed, parsed.run, parsed.loads, request, settings)


def check(parsed: Namespace) -> None:
    given = _solve_config(parsed, parsed.grid).model_dump(include=config.OF_CHECK)
    settings = config.validate(config.SolveConfig, given)
    from opf_ray.request import check_request_of

    _answer(parsed, parsed.grid, parsed.table, check_request_of(_asked(parsed, settings)), settings)


def _solve_config(parsed: Namespace, run: str) -> config.SolveConfig:
    settings = config.validate(config.SolveConfig, _options(parsed, config.SolveConfig))
    return _for_run(parsed, run, settings)


def _for_run(parsed: Namespace, run: str, settings: config.C) -> config.C:
    from opf_ray.readers import names_a_grid

    if names_a_grid(run):
        return settings
    # A file that also served `train` holds how to read a grid.
    return settings.changed(**_pick(parsed, "costs", "dc_lines", "boundary"))


def _asked(parsed: Namespace, settings: config.SolveConfig) -> dict[str, Any]:
    return settings.model_dump() | _pick(parsed, *config.LISTINGS)


def _answer(
    parsed: Namespace, run: str, table: str, request: "Request", settings: config.SolveConfig
) -> None:
    from opf_ray.grid.model import Task
    from opf_ray.request import in_words, listings_in
    from opf_ray.workflows.parts import Job
    from opf_ray.workflows.solve import solve_file, task_of

    listings = listings_in(vars(parsed))
    job = Job(request, bool(parsed.report), settings.step_hours, tuple(listings), parsed.by)
    more: dict[str, Any] = _pick(parsed, "report", "resume")
    more |= {
        "listings": listings,
        "table": _table(parsed),
        "tables": _pick(settings, *config.TABLES),
    }
    told = settings.model_dump(exclude_defaults=True, exclude={*config.PLACEMENT, "extras"})
    more["options"] = in_words(Task() if request.is_check else task_of(run), told)
    more["network"] = getattr(parsed, "network", None)
    with Display() as display:
        display.say(solve_file(run, table, parsed.out, job, settings, display, **more))
    if parsed.out:
        _say_where("dispatch", parsed.out)
    for name in (*listings, "report"):
        if location := getattr(parsed, name):
            _say_where(name, location)


def capacity(parsed: Namespace) -> None:
    options = _options(parsed, config.CapacityConfig)
    settings = _for_run(parsed, parsed.grid, config.validate(config.CapacityConfig, options))
    from opf_ray.workflows.capacity import capacity_file

    more = _pick(parsed, "out", "report", "resume", "network")
    with Display() as display:
        text = capacity_file(parsed.grid, parsed.loads, settings, display, _table(parsed), **more)
    print(text, file=sys.stderr if parsed.out else sys.stdout)
    for what, location in (("capacities", parsed.out), ("report", parsed.report)):
        if location:
            _say_where(what, location)


def compare(parsed: Namespace) -> None:
    from opf_ray.workflows.compare import compare_files

    print(
        compare_files(
            [parsed.base, *parsed.variants], **_pick(parsed, "report", "grid", "step_hours")
        )
    )
    if parsed.report:
        _say_where("report", parsed.report)


def label(parsed: Namespace) -> None:
    options = _options(parsed, config.LabelConfig)
    from opf_ray.workflows.label import label

    source: dict[str, Any] = _pick(parsed, "samples", "resume") | {
        "file": parsed.loads,
        "table": _table(parsed),
    }
    with Display() as display:
        counts = label(parsed.grid, options, parsed.out, display, **source)
    rows, unsolved, to_ipopt = (f"{counts[name]:,}" for name in ("rows", "unsolved", "to_ipopt"))
    _say_where(f"{rows} rows ({unsolved} unsolved; {to_ipopt} went to Ipopt)", parsed.out)


def evaluate(parsed: Namespace) -> None:
    options = _options(parsed, config.Config)
    from opf_ray.workflows.evaluate import evaluate_run

    with Display() as display:
        evaluation = evaluate_run(parsed.run, parsed.samples, options, display, parsed.network)
    if parsed.json:
        _print_json(dataclasses.asdict(evaluation))
    else:
        print(evaluation)


def tune(parsed: Namespace) -> None:
    options = _options(parsed, config.TuneConfig)
    from opf_ray.workflows.tune import tune

    with Display() as display:
        best = tune(
            parsed.grid, parsed.out, options, display, **_inputs(parsed), table=_table(parsed)
        )
    print(best)
    _say_where("solver, best.toml, trials.csv and report.html", parsed.out)


def submit(parsed: Namespace) -> int:
    from opf_ray.cli.job_arguments import for_cluster

    arguments, files = for_cluster(parsed.job)
    from opf_ray.distributed.jobs import run_job

    return run_job(
        parsed.address,
        arguments,
        files,
        lambda text: print(text, end="", file=sys.stderr, flush=True),
    )


def reproduce(parsed: Namespace) -> None:
    settings = config.validate(config.ReproduceConfig, _options(parsed, config.ReproduceConfig))
    from opf_ray.workflows.reproduce import reproduce

    with Display() as display:
        reproduce(settings, parsed.out, display, resume=parsed.resume)
    _say_where("results.csv, figures and report.html", parsed.out)


def inspect(parsed: Namespace) -> None:
    settings = config.validate(config.Config, _options(parsed, config.Config))
    from opf_ray.workflows.inspect import describe, elements, write_template
    from opf_ray.workflows.solve import open_solver

    if parsed.all_columns and not parsed.template:
        raise InputError("--all-columns goes with --template FILE")
    solver = open_solver(parsed.grid, settings, needs_network=False)
    if parsed.template:
        write_template(solver.grid, parsed.template, all_columns=parsed.all_columns)
        _say_where("template", parsed.template)
    description, listed = describe(solver), elements(solver) if parsed.elements else []
    if parsed.json:
        _print_json(description | ({"elements": listed} if listed else {}))
        return
    if (imbalance := description.pop("file_imbalance_mva")) is not None:
        bus = description["file_imbalance_at"]
        description["solved_state"] = f"balances within {imbalance:.2g} MVA, the most at {bus}"
    del description["file_imbalance_at"]
    del description["notes"]  # already on standard error
    missing = {"cost": "no solution found at nominal load", "capacity_mw": "unlimited"}
    for name, value in description.items():
        shown = f"{value:,.10g}" if isinstance(value, float) else value
        if value is not None or name in missing:
            text = printable(missing[name] if value is None else shown)
            print(f"{name.replace('_', ' '):<15} {text}")
    print("" if listed else "--elements lists each with its name and buses")
    for element in listed:
        off = "" if element["in_service"] else "  (out of service)"
        buses, title = ", ".join(element["buses"]), element["name"] or ""
        print(printable(f"{element['element']:<16} {buses:<24} {title}{off}").rstrip())


def export(parsed: Namespace) -> None:
    from opf_ray.workflows.export import export

    export(parsed.run, parsed.out)
    _say_where("model", parsed.out)
