"""Sine, cosine and the exponential of vectors, by Taylor series: exact to a few last bits."""

import math
from typing import Any

from opf_ray.kernels.compiling import inline
from opf_ray.kernels.lanes import nearest_integer

# Highest power first.
SINE = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
COSINE = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@inline
def _series(coefficients: tuple[float, ...], x: Any) -> Any:
    total = x * coefficients[0] + coefficients[1]
    for k in range(2, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inline
def cosine_and_sine(angle: Any) -> tuple[Any, Any]:
    """Of a quarter of the angle, which is then doubled twice."""
    quarter = (angle - nearest_integer(angle * (0.5 / math.pi)) * (2 * math.pi)) * 0.25
    square = quarter * quarter
    cos, sin = _series(COSINE, square), _series(SINE, square) * quarter
    cos, sin = cos * cos - sin * sin, sin * cos * 2.0
    return cos * cos - sin * sin, sin * cos * 2.0


@inline
def exponential(x: Any) -> Any:
    """For |x| up to about 1."""
    fourth_root = _series(EXPONENTIAL, x * 0.25)
    square_root = fourth_root * fourth_root
    return square_root * square_root
