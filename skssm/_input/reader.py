"""Read a user's `X` into a `Record`, for one estimator."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import validate_data

from .._utils.memory import check_memory
from .._utils.typing import Floats, Integers
from .clock import Clock
from .columns import side_columns
from .containers import as_table, without_column
from .phase import check_phase_unit, to_radians
from .record import Record
from .times import Times, find_times
from .values import is_plain, read_values, warn_if_transposed


class Table(NamedTuple):
    """The validated input, before its rows are placed in time."""

    values: Floats  # a column for each one seen in fit; that of the times is blank
    times: Any


def read_training_table(estimator: Any, X: Any) -> Table:
    """Validate `X`, and remember its columns and its clock."""
    X = as_table(X)
    times = find_times(X, estimator.time_column, optional=False)
    values = _read_beside_times(X, times.position)
    validate_columns(estimator, X if hasattr(X, "columns") else values, reset=True)
    warn_if_transposed(values)
    estimator._time_position = times.position
    estimator._step, estimator._jitter, *_ = Clock.learn(times.index)
    if (phase := side_columns(estimator).phase) is not None:
        check_phase_unit(values[:, phase], estimator.phase_unit)
    return Table(values, times.index)


class Reader:
    """Reads records that have the columns which an estimator saw in fit.

    Attributes
    ----------
    clock : Clock
        The clock with which a new record starts.
    """

    def __init__(self, estimator: Any) -> None:
        self._estimator, self._side = estimator, side_columns(estimator)
        self._channels = np.arange(len(self._side.channels))
        self.clock = Clock(estimator._step, estimator._jitter)

    def table(self, X: Any, *, chunked: bool = False) -> Table:
        """Validate `X`. A stream's chunk may lack the times."""
        estimator, X = self._estimator, as_table(X)
        position = estimator._time_position
        if chunked and position is not None and np.shape(X)[1:] == (estimator.n_features_in_ - 1,):
            return _read_without_time_column(estimator, X, position)
        times = find_times(X, estimator.time_column, optional=chunked)
        if times.position is not None and position is None:  # in fit, an index or absent
            X, times = without_column(X, times.position), Times(times.index)
        values = _read_beside_times(X, times.position)
        _check_columns(estimator, X if hasattr(X, "columns") else values)
        return Table(values, times.index)

    def plain_rows(self, X: Any, clock: Clock) -> Record | None:
        """Read a stream's next few rows at little cost, if they have no times and no fault."""
        phase_at, covariates_at, side_at, channels_at = self._untimed
        if clock.recent is not None or clock.slip or not is_plain(X):
            return None
        if X.shape[1] != len(side_at) + len(channels_at):
            return None
        values = X.take(channels_at, 1) if side_at else X.view()
        values.setflags(write=False)
        record = Record(values, self._channels)
        if phase_at is not None:
            record.phase = to_radians(X[:, phase_at], self._estimator.phase_unit)
        if covariates_at:
            record.covariates = X.take(covariates_at, 1)
        return record

    @cached_property
    def _untimed(self) -> tuple[int | None, list[int], list[int], Integers]:
        """The fields of `SideColumns`, for rows that lack the time column."""
        time, side = self._estimator._time_position, self._side

        def moved(positions: list[int]) -> list[int]:
            return [at - (time is not None and at > time) for at in positions if at != time]

        phase = None if side.phase is None else moved([side.phase])[0]
        return phase, moved(side.covariates), moved(side.positions), np.array(moved(side.channels))

    def record(self, table: Table, clock: Clock, *, chunked: bool = False) -> tuple[Record, Clock]:
        """Place the rows in time, and set the side data apart. Also return the clock afterwards."""
        values, times = table
        (rows, slips, lead), clock = clock.place(times, len(values), chunked=chunked)
        if rows is not None:
            values = _with_gaps(values, rows)
            slips = None if slips is None else np.repeat(slips, np.diff(rows, prepend=-1))

        phase, covariates, side = None, None, self._side
        if side.phase is not None:
            phase = to_radians(values[:, side.phase], self._estimator.phase_unit)
        if side.covariates:
            covariates = values.take(side.covariates, axis=1)
        values = values.take(side.channels, axis=1) if side.positions else values.view()
        values.setflags(write=False)
        return Record(values, self._channels, phase, rows, times, covariates, slips, lead), clock


def channel_names(estimator: Any, input_features: Any = None) -> NDArray[np.object_]:
    """Return the names of the data channels: the input's columns less the side data."""
    names = check_input_features(estimator, input_features)
    return names[side_columns(estimator).channels]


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
    if reset and type(X) is np.ndarray and X.ndim == 2:  # all that scikit-learn would do, sooner
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = X.shape[1]
        return
    if hasattr(X, "columns") and not hasattr(X, "iloc"):
        import pandas as pd

        X = pd.DataFrame([[0] * len(X.columns)], columns=X.columns)  # scikit-learn 1.6 misses them
    validate_data(
        estimator, X if hasattr(X, "columns") else np.asarray(X), reset=reset, skip_check_array=True
    )


def _read_beside_times(X: Any, position: int | None) -> Floats:
    if position is None:
        return read_values(X)
    if np.shape(X)[1] == 1:
        raise ValueError("X has only its time column. Pass the data and the times side by side.")
    return np.insert(read_values(without_column(X, position)), position, np.nan, axis=1)


def _read_without_time_column(estimator: Any, X: Any, position: int) -> Table:
    if hasattr(X, "columns") and hasattr(estimator, "feature_names_in_"):
        expected = list(np.delete(estimator.feature_names_in_, position))
        if list(X.columns) != expected:
            raise ValueError(
                f"The columns of X must be those seen in fit, with or without the times: "
                f"{expected[:20]}; got {list(X.columns)[:20]}."
            )
    values = np.insert(read_values(X), position, np.nan, axis=1)
    return Table(values, find_times(X, None, optional=True).index)


def _check_columns(estimator: Any, X: Any) -> None:
    unnamed = isinstance(X, np.ndarray) and not hasattr(estimator, "feature_names_in_")
    if unnamed and X.shape[1] == estimator.n_features_in_:
        return  # scikit-learn's check takes longer than filtering a short series
    try:
        validate_columns(estimator, X, reset=False)
    except ValueError as error:
        column = getattr(estimator, "phase_column", None)
        if column is not None and column not in list(getattr(X, "columns", [])):
            hint = f"X must hold the phase column too (phase_column={column!r}), as it did in fit."
        elif estimator._time_position is not None and X.shape[1] < estimator.n_features_in_:
            hint = "X must hold the time column too, as it did in fit."
        else:
            raise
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
