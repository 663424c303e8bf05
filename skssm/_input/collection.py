"""A collection of series, as MNE, aeon and sktime lay it out, to one input for each series."""

from typing import Any, NamedTuple

import numpy as np

from .values import read_values


class Collection(NamedTuple):
    """The series, each of shape (n_times, n_channels), and how they were held."""

    series: list[Any]
    layout: str  # "table" (2-D), "stack" (3-D) or "list"


def read_collection(X: Any) -> Collection:
    """Split `X` into its series, turning arrays so that rows are time steps."""
    if isinstance(X, list | tuple) or _holds_series(X):
        if not len(X):
            raise ValueError("X is empty: pass at least one series.")
        if all(isinstance(row, list) and len(row) == len(X[0]) for row in X):
            return read_collection(np.array(X))  # an array, written as nested lists
        return Collection([_upright(item) for item in X], "list")
    if getattr(X, "ndim", 2) == 3:
        if not len(X):
            raise ValueError("X is empty: pass at least one series.")
        return Collection([item.T for item in np.asanyarray(X)], "stack")
    if getattr(X, "ndim", 2) != 2:
        raise ValueError(f"X is {X.ndim}-D. {_LAYOUTS} Reshape your data to one of these.")
    return Collection([row[:, None] for row in read_values(X)], "table")


_LAYOUTS = (
    "A collection is (n_series, n_times), (n_series, n_channels, n_times), or a list of series, "
    "each (n_times,), (n_channels, n_times) or a DataFrame whose rows are time steps."
)


def _holds_series(X: Any) -> bool:
    """Tell whether `X` is a 1-D array of objects, as a splitter makes of a list."""
    return getattr(X, "ndim", 0) == 1 and X.dtype == object


def _upright(item: Any) -> Any:
    if hasattr(item, "columns"):
        return item
    if hasattr(item, "to_frame"):
        return item.to_frame("x0")
    array = np.asanyarray(item)
    if array.ndim not in (1, 2):
        raise ValueError(f"X holds a {array.ndim}-D item. {_LAYOUTS} Reshape your data to match.")
    return array[:, None] if array.ndim == 1 else array.T
