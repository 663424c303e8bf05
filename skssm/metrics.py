"""Information criteria, as functions and as scorers for `scoring=`.

A criterion judges a model on the rows that it was fitted to. So in a search, pass the single
split ``cv=[(rows, rows)]`` with ``rows = numpy.arange(len(X))``.
"""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from ._base import BaseSeparator, Fitted

__all__ = ["abic", "aic", "bic", "neg_abic_scorer", "neg_aic_scorer", "neg_bic_scorer"]


def aic(estimator: Any, X: Any) -> float:
    """Return Akaike's criterion, -2 log-likelihood + 2 x parameters.

    Parameters
    ----------
    estimator : estimator
        A fitted skssm estimator, or a Pipeline that ends in one.
    X : array-like
        The data.

    Returns
    -------
    float
        Lower is better.
    """
    deviance, n_parameters, _ = _deviance(estimator, X)
    return deviance + 2 * n_parameters


def bic(estimator: Any, X: Any) -> float:
    """Return the Bayesian criterion, -2 log-likelihood + log(rows) x parameters.

    Parameters
    ----------
    estimator : estimator
        A fitted skssm estimator, or a Pipeline that ends in one.
    X : array-like
        The data. Rows without any value are not counted.

    Returns
    -------
    float
        Lower is better.
    """
    deviance, n_parameters, n_rows = _deviance(estimator, X)
    return deviance + float(np.log(max(n_rows, 1))) * n_parameters


def abic(estimator: Any, X: Any) -> float:
    """Return the ABIC of Higuchi's papers: -2 log-likelihood, with the states integrated out.

    Parameters
    ----------
    estimator : estimator
        A fitted skssm estimator, or a Pipeline that ends in one.
    X : array-like
        The data.

    Returns
    -------
    float
        Lower is better. It compares settings that have equally many hyperparameters.
    """
    return _deviance(estimator, X)[0]


def neg_aic_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """Return minus `aic`, so that higher is better.

    Parameters
    ----------
    estimator : estimator
        As for `aic`.
    X : array-like
        The data.
    y : None
        Ignored.

    Returns
    -------
    float
        The score.
    """
    return -aic(estimator, X)


def neg_bic_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """Return minus `bic`, so that higher is better.

    Parameters
    ----------
    estimator : estimator
        As for `bic`.
    X : array-like
        The data.
    y : None
        Ignored.

    Returns
    -------
    float
        The score.
    """
    return -bic(estimator, X)


def neg_abic_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """Return minus `abic`, so that higher is better.

    Parameters
    ----------
    estimator : estimator
        As for `abic`.
    X : array-like
        The data.
    y : None
        Ignored.

    Returns
    -------
    float
        The score.
    """
    return -abic(estimator, X)


def _deviance(estimator: Any, X: Any) -> tuple[float, int, int]:
    while isinstance(estimator, Pipeline):
        X = estimator[:-1].transform(X) if len(estimator) > 1 else X
        estimator = estimator[-1]
    if isinstance(estimator, BaseSeparator):
        fitted = Fitted(estimator)
        return fitted.deviance(fitted.read(X))
    if not hasattr(estimator, "_deviance"):
        raise TypeError(
            f"{type(estimator).__name__} has no likelihood. Pass an skssm estimator, or a Pipeline "
            "that ends in one."
        )
    return estimator._deviance(X)
