"""Estimate the coefficients of a linear model's covariates."""

import numpy as np

from .._utils.typing import Floats
from ._linear import LinearModel
from ._series import Series

_RANK_TOLERANCE = 1e-10  # of the information, on columns of equal size; below lies rounding error


def rough_coefficients(series: list[Series]) -> tuple[Floats, bool]:
    """Regress changes on changes, which ignores the trend. Say too if all could be told apart."""
    changes = np.vstack([np.diff(_table(each)[each.seen], axis=0) for each in series])
    coefficients, root = _solve(changes[:, 1:].T @ changes)
    return coefficients, root.shape[1] == len(coefficients)


def best_coefficients(model: LinearModel, series: list[Series]) -> tuple[Floats, Floats]:
    """Return the likeliest coefficients under a Gaussian model, and a root of their covariance.

    With unit noise, a column less its smoothed signal is the inverse covariance times the column.
    """
    kalman, moments = model._exact_engine(), []
    for each in series:
        table = _table(each)
        if model.initial_mean is None:  # the level starts at the first value, less its regression
            table -= table[each.seen.argmax()]
        else:
            table[:, 0] -= model.initial_mean
        table = np.where(each.seen[:, None], table / model._unit(), np.nan)
        whitened = [column - kalman.smoothed_signal(column) for column in table.T]
        moments.append(table[each.seen, 1:].T @ np.column_stack(whitened)[each.seen])
    return _solve(np.sum(moments, axis=0))


def _table(series: Series) -> Floats:
    assert series.covariates is not None
    return np.column_stack([series.y, series.covariates])


def _solve(moments: Floats) -> tuple[Floats, Floats]:
    """Solve the normal equations `[X'y, X'X]`, leaving at 0 whatever they do not determine."""
    information = moments[:, 1:]
    sizes = np.sqrt(np.abs(np.diag(information)))
    sizes[sizes == 0] = np.inf
    strengths, directions = np.linalg.eigh(information / np.outer(sizes, sizes))
    kept = strengths > _RANK_TOLERANCE
    root = directions[:, kept] / np.sqrt(strengths[kept]) / sizes[:, None]
    return root @ (root.T @ moments[:, 0]), root
