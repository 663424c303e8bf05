"""Read a user's `X` into a `Record`, for one estimator."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import validate_data

from .._utils.memory import check_memory
from .._utils.typing import Floats, Integers
from .clock import infer_step, place_rows, time_index
from .columns import side_columns
from .phase import check_phase_unit, to_radians
from .record import Record
from .values import read_values, warn_if_transposed


def read_record(estimator: Any, X: Any, *, reset: bool, previous_time: Any = None) -> Record:
    """Validate `X`. With `reset`, remember its columns and step; otherwise compare with them.

    `previous_time` is the last time of the chunk before this one, in a stream.
    """
    values = read_values(X)
    _check_columns(estimator, X if hasattr(X, "columns") else values, reset)

    times, rows = time_index(X), None
    if reset:
        warn_if_transposed(values)
        estimator._step = None if times is None else infer_step(times)
    if times is not None and (step := estimator._step or infer_step(times)):
        rows = place_rows(times, step, previous_time, fitted=not reset)
    if rows is not None:
        values = _with_gaps(values, rows)

    phase, covariates, side = None, None, side_columns(estimator)
    if side.phase is not None:
        if reset:
            check_phase_unit(values[:, side.phase], estimator.phase_unit)
        phase = to_radians(values[:, side.phase].copy(), estimator.phase_unit)
    if side.covariates:
        covariates = np.ascontiguousarray(values[:, side.covariates])
    if side.positions:
        values = np.ascontiguousarray(np.delete(values, side.positions, axis=1))

    values = values.view()
    values.flags.writeable = False
    return Record(values, np.arange(values.shape[1]), phase, rows, times, covariates)


def channel_names(estimator: Any, input_features: Any = None) -> NDArray[np.object_]:
    """Return the names of the data channels: the input's columns less the side data."""
    names = check_input_features(estimator, input_features)
    return np.delete(names, side_columns(estimator).positions)


def check_input_features(estimator: Any, input_features: Any) -> NDArray[np.object_]:
    """Return the names of the input columns, which must match those seen in fit."""
    seen = getattr(estimator, "feature_names_in_", None)
    if input_features is None:
        input_features = (
            [f"x{i}" for i in range(estimator.n_features_in_)] if seen is None else seen
        )
    names = np.asarray(input_features, dtype=object)
    if seen is not None and not np.array_equal(seen, names):
        raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
    if len(names) != estimator.n_features_in_:
        raise ValueError(
            "input_features should have length equal to the number of features "
            f"({estimator.n_features_in_}); got {len(names)}."
        )
    return names


def validate_columns(estimator: Any, X: Any, *, reset: bool) -> None:
    """Remember the number and names of the columns of `X`, or compare them with those in fit."""
    if hasattr(X, "columns") and not hasattr(X, "iloc"):
        import pandas as pd

        X = pd.DataFrame([[0] * len(X.columns)], columns=X.columns)  # scikit-learn 1.6 misses them
    validate_data(
        estimator, X if hasattr(X, "columns") else np.asarray(X), reset=reset, skip_check_array=True
    )


def _check_columns(estimator: Any, X: Any, reset: bool) -> None:
    unnamed = isinstance(X, np.ndarray) and not hasattr(estimator, "feature_names_in_")
    if unnamed and not reset and X.shape[1] == estimator.n_features_in_:
        return  # scikit-learn's check takes longer than filtering a short series
    try:
        validate_columns(estimator, X, reset=reset)
    except ValueError as error:
        column = getattr(estimator, "phase_column", None)
        if column is None or column in list(getattr(X, "columns", [])):
            raise
        hint = f"X must hold the phase column too (phase_column={column!r}), as it did in fit."
        raise ValueError(f"{error} {hint}") from None


def _with_gaps(values: Floats, rows: Integers) -> Floats:
    shape = (int(rows[-1]) + 1, values.shape[1])
    check_memory(
        80.0 * shape[0] * shape[1],  # the grid and a few components of its size
        f"Filling the gaps in the time index, to {shape[0]:,} rows,",
        "Split X at its longest gaps, or correct its times.",
    )
    grid = np.full(shape, np.nan)
    grid[rows] = values
    return grid
