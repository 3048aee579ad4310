"""One function for each command. Each imports only what it needs."""

import dataclasses
import json
import sys
from argparse import Namespace
from typing import Any

from opf_ray.common import config
from opf_ray.common.progress import Display


def _given(parsed: Namespace, kind: type[config.Config]) -> dict[str, Any]:
    values = {name: getattr(parsed, name) for name in kind.model_fields}
    return {name: value for name, value in values.items() if value is not None}


def _options(parsed: Namespace, kind: type[config.Config]) -> dict[str, Any]:
    options = config.options_for(kind, parsed.config, _given(parsed, kind))
    config.validate(kind, options)
    return options


def _pick(parsed: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(parsed, name) for name in names}


def _inputs(parsed: Namespace) -> dict[str, Any]:
    return _pick(parsed, "resume", "loads", "data", "encoding", "decimal")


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

    train(parsed.grid, parsed.out, **_inputs(parsed), **options)
    _say_where("solver and report.html", parsed.out)


def solve(parsed: Namespace) -> None:
    from opf_ray.workflows.solve import solve_file

    options = _pick(parsed, "encoding", "decimal", "tolerance", "fallback", "repair")
    with Display() as display:
        display.say(solve_file(parsed.run, parsed.loads, parsed.out, display, **options))
    _say_where("dispatch", parsed.out)


def label(parsed: Namespace) -> None:
    settings = config.validate(config.LabelConfig, _options(parsed, config.LabelConfig))
    from opf_ray.tables.grids import load_grid
    from opf_ray.workflows.label import Source, label

    grid = load_grid(parsed.grid, flow_limit=settings.flow_limit)
    source = Source(grid, settings, parsed.samples, parsed.loads, parsed.encoding, parsed.decimal)
    with Display() as display:
        total, unsolved = label(source, parsed.out, display, resume=parsed.resume)
    _say_where(f"{total:,} rows ({unsolved:,} unsolved)", parsed.out)


def evaluate(parsed: Namespace) -> None:
    options = _options(parsed, config.Config)
    from opf_ray.workflows.evaluate import evaluate_run

    with Display() as display:
        evaluation = evaluate_run(parsed.run, parsed.samples, options, display)
    if parsed.json:
        _print_json(dataclasses.asdict(evaluation))
    else:
        print(evaluation)


def tune(parsed: Namespace) -> None:
    options = _options(parsed, config.TuneConfig)
    from opf_ray.workflows.tune import tune

    with Display() as display:
        best = tune(parsed.grid, parsed.out, options, display, **_inputs(parsed))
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
    flow_limit = _options(parsed, config.Config).get("flow_limit")
    from opf_ray.tables.grids import load_grid
    from opf_ray.workflows.inspect import describe, write_template

    grid = load_grid(parsed.grid, flow_limit=flow_limit)
    if parsed.template:
        write_template(grid, parsed.template)
        _say_where("template", parsed.template)
    description = describe(grid)
    if parsed.json:
        _print_json(description)
        return
    del description["notes"]  # already on standard error
    missing = {"cost": "no solution found at nominal load", "capacity_mw": "unlimited"}
    for name, value in description.items():
        shown = f"{value:,.10g}" if isinstance(value, float) else value
        print(f"{name.replace('_', ' '):<15} {missing[name] if value is None else shown}")


def export(parsed: Namespace) -> None:
    from opf_ray.workflows.export import export

    export(parsed.run, parsed.out)
    _say_where("model", parsed.out)
