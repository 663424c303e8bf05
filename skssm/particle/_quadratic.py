"""Small least-squares fits, quick enough to run at every row."""

from functools import cache

import numpy as np
from scipy.linalg.lapack import dposv

from .._utils.typing import Floats, Integers

_TINY = np.finfo(float).tiny
_RIDGE = 1e-12  # of each column's sum of squares: it leaves at 0 what the columns do not determine


def least_squares(design: Floats, values: Floats) -> Floats:
    """Return the coefficients of the design's columns, by the normal equations."""
    moments = design.T.dot(design)
    moments.flat[:: len(moments) + 1] += _RIDGE * moments.diagonal() + _TINY
    return dposv(moments, design.T.dot(values))[1]


def fit_quadratic(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the slope at 0 and minus the Hessian, for points of about unit size."""
    n = points.shape[1]
    rows, columns = _upper_triangle(n + 1)
    terms = np.ones((n + 1, len(points)))
    terms[1:] = points.T
    form = np.zeros((n + 1, n + 1))
    form[rows, columns] = least_squares((terms[rows] * terms[columns]).T, values)
    return form[0, 1:], -(form[1:, 1:] + form[1:, 1:].T)


@cache
def _upper_triangle(n: int) -> tuple[Integers, ...]:
    return np.triu_indices(n)
