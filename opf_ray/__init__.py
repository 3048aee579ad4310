"""Neural AC optimal power flow, with every answer checked."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opf_ray.common.errors import InputError
    from opf_ray.grid import Grid
    from opf_ray.result import Result
    from opf_ray.solver import Solver
    from opf_ray.tables.reading.grids import load_grid
    from opf_ray.workflows.train import train

__all__ = ["Grid", "InputError", "Result", "Solver", "load_grid", "train"]
__version__ = "0.1.0"

_HOMES = {
    "Grid": "grid",
    "InputError": "common.errors",
    "Result": "result",
    "Solver": "solver",
    "load_grid": "tables.reading.grids",
    "train": "workflows.train",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts at once."""
    if name not in _HOMES:
        raise AttributeError(f"module 'opf_ray' has no attribute {name!r}")
    return getattr(importlib.import_module(f"opf_ray.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
