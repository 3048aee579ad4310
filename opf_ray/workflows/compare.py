"""`compare`: outputs of `solve`, side by side."""

from collections.abc import Sequence

from opf_ray.common.config import Config
from opf_ray.common.errors import notes_held_back, printable
from opf_ray.common.folder import Location
from opf_ray.grid.horizons import check_step_hours
from opf_ray.pages.comparison import ComparisonPage
from opf_ray.pages.layout import check_page_path, in_columns
from opf_ray.storage.outputs import check_outputs
from opf_ray.tables.analytics.comparison import Comparison
from opf_ray.tables.elements import names_for_people
from opf_ray.tables.reading.outputs import read_output
from opf_ray.workflows.solve import open_solver


def compare_files(
    files: Sequence[Location],
    *,
    report: Location | None,
    grid: str | None,
    step_hours: float | None,
) -> str:
    """Returns the findings and the totals."""
    check_step_hours(step_hours)
    if report is not None:
        check_page_path(report)
        check_outputs({"--report": report}, {})
    titles = {}
    if grid is not None:
        with notes_held_back():
            titles = names_for_people(open_solver(grid, Config(), needs_network=False).grid)
    page = ComparisonPage(Comparison(list(map(read_output, files)), step_hours), titles)
    if report is not None:
        page.write(report)
    findings, notes = (map(printable, lines) for lines in (page.findings(), page.notes()))
    return "\n".join([*findings, in_columns(page.totals()), *notes])
