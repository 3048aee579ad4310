"""PowerWorld's auxiliary files, with the field names of either style."""

from opf_ray.grid import Grid
from opf_ray.grid.model import FlowLimit
from opf_ray.readers.matpower import compile_case
from opf_ray.readers.powerworld.case import as_case
from opf_ray.readers.powerworld.records import parse_aux
from opf_ray.readers.reading import Reading


def read_aux(text: str, name: str, flow_limit: FlowLimit | None, reading: Reading) -> Grid:
    """A `flow_limit` beats what the file says of its ratings."""
    case, more = as_case(parse_aux(text), reading)
    more.is_current[:] &= flow_limit is None
    return compile_case(case, name, flow_limit or "power", reading, more)
