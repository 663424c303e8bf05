"""Find the times of the rows, wherever the container holds them."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._utils.warnings import warn
from .clock import check_order
from .containers import column_at, row_index
from .labels import warn_if_disordered

# Names of the levels of a MultiIndex.
_TIME_NAMES = {"t", "time", "times", "timepoint", "timepoints", "timestamp"}
_CALENDAR_NAMES = {"year", "quarter", "month", "week", "day", "doy", "hour", "minute", "second"}


class Times(NamedTuple):
    """The times of the rows, and the column that held them."""

    index: Any = None  # a pandas index of datetimes, durations or numbers
    position: int | None = None


_NO_TIMES = Times()


def find_times(X: Any, time_column: Any, *, optional: bool) -> Times:
    """Return the times that `time_column` names or, if it is None, those that `X` has."""
    if time_column is None:
        return _NO_TIMES if isinstance(X, np.ndarray) else _own_times(X)
    position = _position(X, time_column)
    if position is not None:
        found = column_at(X, position)
    else:
        found = row_index(X, time_column)
        if time_column in getattr(found, "names", ()) and found.nlevels > 1:
            found = _single_series(found, found.names.index(time_column))
        elif time_column == "index" and found is not None:
            found = _flat(found)
        elif time_column != getattr(found, "name", None):
            found = None
    if found is None:
        if optional:
            return _NO_TIMES
        raise ValueError(
            f"time_column={time_column!r} is not a column or the index of X. Give the name or "
            "position of a column, or 'index' with a pandas frame."
        )
    times = _as_times(found)
    if times is None:
        times = _as_numbers(found, time_column)
    check_order(times)
    return Times(times, position)


def _own_times(X: Any) -> Times:
    labels = row_index(X)
    labels = None if labels is None else _flat(labels)
    index = None if labels is None else _as_times(labels)
    columns = _time_columns(X)
    if index is not None:
        check_order(index)
        copies = [at for at, times in columns.items() if times.equals(index)]
        return Times(index, copies[0] if copies else None)
    if len(columns) > 1:  # a duration beside dates is no rival, and is refused as a channel
        columns = {at: times for at, times in columns.items() if times.dtype.kind == "M"} or columns
    if len(columns) > 1:
        raise ValueError(
            f"X has several columns of times: {[X.columns[at] for at in columns]}. Keep one, and "
            "drop the others. Only the one that time_column names is left out of the channels."
        )
    for position, times in columns.items():
        try:
            check_order(times)
        except ValueError as error:
            name = repr(X.columns[position])
            prefix = f"Column {name} holds times, so X is read as X.set_index({name})."
            raise ValueError(f"{prefix} {error}") from None
        return Times(times, position)
    if labels is not None:
        warn_if_disordered(labels)
    return _NO_TIMES


def _time_columns(X: Any) -> dict[int, Any]:
    """Return a frame's columns of datetimes or durations, by position."""
    if not hasattr(X, "columns"):
        return {}
    suspects = [at for at, dtype in enumerate(X.dtypes) if not _is_numeric(dtype)]
    found = {at: _as_times(column_at(X, at)) for at in suspects}
    return {at: times for at, times in found.items() if times is not None}


def _is_numeric(dtype: Any) -> bool:
    return dtype.kind in "biufc" if hasattr(dtype, "kind") else not dtype.is_temporal()


def _position(X: Any, column: Any) -> int | None:
    if isinstance(column, str):
        names = list(getattr(X, "columns", []))
        return names.index(column) if column in names else None
    shape = np.shape(X)
    if isinstance(column, Integral) and len(shape) == 2 and -shape[1] <= int(column) < shape[1]:
        return int(column) % shape[1]
    return None


def _as_times(index: Any) -> Any:
    """Return an index as NumPy's datetimes or durations, or None if it holds neither."""
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind == "m" or index.inferred_type == "timedelta":
        return pd.TimedeltaIndex(index)
    if index.dtype.kind == "M":
        return pd.DatetimeIndex(index)
    if index.inferred_type in {"date", "datetime", "datetime64"}:
        # Python's datetimes differ in their offsets across a clock change.
        return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    return None


def _as_numbers(index: Any, time_column: Any) -> Any:
    import pandas as pd

    if index.dtype.kind not in "iuf":
        raise ValueError(
            f"time_column={time_column!r} holds neither datetimes nor numbers, but values such as "
            f"{index[:1].tolist()}. Convert it with pandas.to_datetime or pandas.to_numeric."
        )
    if index.dtype.kind == "f" or index.hasnans:
        return pd.Index(index.to_numpy(dtype=float, na_value=np.nan), name=index.name)
    return pd.Index(index.to_numpy(dtype=np.int64), name=index.name)


def _flat(index: Any) -> Any:
    """Return the level of a MultiIndex that orders its one series, or None if none does."""
    if index.nlevels == 1:
        return index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    timed = [k for k, level in enumerate(levels) if _as_times(level) is not None]
    timed = timed or [k for k, name in enumerate(index.names) if str(name).lower() in _TIME_NAMES]
    if timed:
        return _single_series(index, max(timed, key=lambda k: levels[k].nunique()))
    varying = [level for level in levels if level.nunique() > 1]
    if len(varying) < 2:
        return (varying or levels)[0]
    if not {str(name).lower() for name in index.names} <= _CALENDAR_NAMES:
        _warn_of_groups(varying[0].name)
    return None


def _single_series(index: Any, time_level: int) -> Any:
    times = index.get_level_values(time_level)
    others = [k for k in range(index.nlevels) if k != time_level]
    for k in others:
        codes = np.asarray(index.codes[k])
        n_labels, n_runs = len(np.unique(codes)), 1 + np.count_nonzero(np.diff(codes))
        if n_labels == 1 or (n_labels == len(codes) and times.is_unique):  # these group nothing
            continue
        if n_runs > n_labels or not (times.is_monotonic_increasing and times.is_unique):
            raise ValueError(
                f"The MultiIndex of X holds several series, one for each of the {n_labels} values "
                f"of its level {index.names[k] or k!r}. Use SeriesTransformer, or X.unstack() to "
                "make them channels. If it is one series, use X.droplevel()."
            )
        if _as_times(index.levels[k]) is None:
            _warn_of_groups(index.names[k] or k)
    return times


def _warn_of_groups(level: Any) -> None:
    warn(
        f"X has a MultiIndex whose level {level!r} varies, and it is being read as one series. If "
        "it holds several, use SeriesTransformer. Otherwise keep only the times as the index."
    )
