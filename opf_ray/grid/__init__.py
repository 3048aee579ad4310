"""The compiled `Grid`, and what a scenario may change of it."""

from opf_ray.grid.compiled import Grid

__all__ = ["Grid"]
