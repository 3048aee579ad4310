"""`capacity`: one search for each bus, here or on a cluster."""

from collections.abc import Iterator

from opf_ray.capacity.base import Base
from opf_ray.capacity.question import TRANSFER, Question, question_of
from opf_ray.capacity.table import capacity_table
from opf_ray.common.config import EXTENSIONS, PLACEMENT, SOFT, CapacityConfig
from opf_ray.common.errors import InputError, some
from opf_ray.common.folder import Folder, Location
from opf_ray.common.progress import Display
from opf_ray.pages.capacity import in_cells, write_capacities
from opf_ray.pages.layout import check_page_path, in_columns
from opf_ray.request import capacity_request_of, in_words
from opf_ray.solver import DEFAULTS
from opf_ray.storage.outputs import check_outputs
from opf_ray.tables.reading.options import TableOptions
from opf_ray.tables.reading.scenarios import as_scenarios
from opf_ray.tables.writing.writer import check_table_path, write_tables
from opf_ray.workflows.grids import require_cluster
from opf_ray.workflows.solve import open_solver

MOST_PRINTED = 40  # rows, where a file has them all


def capacity_file(
    run: Location,
    loads: Location,
    config: CapacityConfig,
    display: Display,
    table: TableOptions,
    *,
    out: Location | None,
    report: Location | None,
    resume: bool,
    network: str | None,
) -> str:
    """Returns the answer in words."""
    given = config.model_dump()
    lists = {name: given[name] for name in ("costs", "secure", *EXTENSIONS)}
    check_outputs({"--out": out, "--report": report}, {"grid": run, "loads": loads} | lists)
    if out is not None:
        check_table_path(out)
    elif config.address is not None:
        raise InputError("--address needs --out, beside which it keeps its parts")
    if report is not None:
        check_page_path(report)
    if resume and config.address is None:
        raise InputError("only a search with --address keeps parts from which to --resume")
    require_cluster(config)

    solver = open_solver(run, config, network)
    request = capacity_request_of(solver._task, DEFAULTS | given)
    solver = solver._with_tables(given, request)
    scenarios = as_scenarios(solver.grid, loads, table)
    question = question_of(scenarios.grid, given)
    with display.bar("without an addition", len(scenarios)) as advance:
        base = solver._base(scenarios, request, advance)
    with display.bar("searching", len(base.numbers) * len(question.sites)) as advance:
        if config.address is None:
            found = [solver._capacity(base, question, site, advance) for site in question.sites]
            capacities = capacity_table(base, question, found)
            if out is not None:
                write_tables(out, [capacities])
        else:
            from opf_ray.workflows.spread_capacity import capacity_on_cluster

            assert out is not None
            capacities = capacity_on_cluster(
                solver.grid, base, question, out, config, advance, resume=resume
            )

    grid, rows = scenarios.grid, capacities.to_pylist()
    said = list(_in_sentences(base, question))
    if report is not None:
        told = config.model_dump(exclude_defaults=True, exclude={*PLACEMENT, *SOFT, question.kind})
        options = "; ".join(in_words(solver._task, told | dict.fromkeys(SOFT))) or "none"
        lead = [*said, f"Table: {Folder.of_file(loads)[1]}. Options: {options}."]
        write_capacities(report, grid, rows, lead)
    shown = rows if out is None else rows[:MOST_PRINTED]
    more = [f"and {len(rows) - len(shown):,} more"] * (len(shown) < len(rows))
    return "\n".join([*said, in_columns(in_cells(grid, shown)), *more])


def _in_sentences(base: Base, question: Question) -> Iterator[str]:
    count = len(base.numbers)
    rows = f"each of the {count:,} rows" if count > 1 else "the one row"
    if question.share < 1:
        rows = f"{question.share * 100:g}% of the hours of the {count:,} rows"
    kind = "a secure dispatch" if base.request.is_secure else "a dispatch"
    if question.kind == TRANSFER:
        yield f"The largest flow between the areas for which there is {kind} in {rows}."
    else:
        yield (
            f"The most constant {question.what} that can be added, so that there is {kind} in "
            f"{rows}. Each figure is for that bus alone: they do not add up."
        )
    if base.rows_set_aside:
        yield f"Rows set aside, as they have no solution anyway: {base.rows_set_aside:,}."
    if outages := sorted(base.outages_set_aside):
        yield f"Outages set aside in the rows in which they fail anyway: {some(outages)}."
    if base.unstudied_outages:
        yield (
            f"Outages that were not studied: {base.unstudied_outages:,}. "
            "They split the grid, or are not modelled."
        )
