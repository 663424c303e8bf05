"""Frames in which each series takes many rows: long tables, and panels with a MultiIndex."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Integers
from .containers import column_at, without_column

TIME_NAMES = {"time", "times", "timepoint", "timepoints", "timestamp"}
FEWEST_TIMES = 10  # a shorter axis is likelier to count channels than time steps
_ID_NAMES = {"id", "series", "instance", "instances", "subject", "trial", "epoch"}
_IS_WIDE = "If each row is a whole series, pass X.to_numpy()."


class Panel(NamedTuple):
    """The series of a frame, in the order in which they first appear."""

    series: list[Any]
    ids: Any  # a pandas index
    rows: list[Integers]  # where each one's rows lie in the frame


def split_frame(X: Any, id_column: Any, time_column: Any) -> Panel | None:
    """Split a pandas or polars frame into its series. Return None if each row is one."""
    index: Any = X.index if hasattr(X, "iloc") else None
    if id_column is not None:
        keys, X = _take_ids(X, id_column)
    elif index is not None and index.nlevels > 1 and (level := _time_level(X, time_column)) >= 0:
        keys, X = index.droplevel(level), X.set_axis(index.get_level_values(level))
    else:
        _refuse_if_long(X)
        return None
    if time_column is None:
        _refuse_numeric_times(X)
    if not len(keys):
        raise ValueError("X is empty: pass at least one series.")
    if keys.to_frame().isna().any(axis=None):
        raise ValueError("Some rows of X have no id, so they belong to no series. Drop them.")
    codes, ids = keys.factorize()
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    series = [X[part] if index is None else _rows_of(X, part) for part in rows]
    return Panel(series, ids.set_names(keys.names), rows)


def _rows_of(X: Any, rows: Integers) -> Any:
    """Return some rows, without row numbers whose only jumps are over the other series."""
    part, is_interleaved = X.take(rows), rows[-1] - rows[0] >= len(rows)
    is_count = X.index.name is None and X.index.dtype.kind in "iu" and X.index.is_unique
    if is_interleaved and is_count and part.index.is_monotonic_increasing:
        return part.reset_index(drop=True)
    return part


def _take_ids(X: Any, id_column: Any) -> tuple[Any, Any]:
    """Return the id of each row as a pandas index, and the frame without it."""
    names, levels = list(X.columns), list(X.index.names) if hasattr(X, "iloc") else []
    if isinstance(id_column, Integral) and -len(names) <= int(id_column) < len(names):
        position = int(id_column) % len(names)
    elif isinstance(id_column, str) and id_column in names:
        position = names.index(id_column)
    elif isinstance(id_column, str) and id_column in levels:
        rest = X.droplevel(id_column) if len(levels) > 1 else X.reset_index(drop=True)
        return X.index.get_level_values(id_column), rest
    else:
        raise ValueError(
            f"id_column={id_column!r} is no column or index level of X, whose columns are "
            f"{names[:20]}. Give the name or position of the one that names each row's series."
        )
    return column_at(X, position).rename(names[position]), without_column(X, position)


def _time_level(X: Any, time_column: Any) -> int:
    """Return the level of a MultiIndex that holds the times, or -1 if each row is a series."""
    index, names = X.index, list(X.index.names)
    if time_column in names and time_column is not None:
        return names.index(time_column)
    timed = [k for k, name in enumerate(names) if str(name).lower() in TIME_NAMES]
    timed = timed or [k for k, level in enumerate(index.levels) if _holds_times(level)]
    is_named = all(isinstance(name, str) and not _is_number(name) for name in X.columns)
    level = timed[-1] if timed else index.nlevels - 1  # sktime puts the time last
    if len(X.columns) < FEWEST_TIMES or (timed and is_named):
        return level
    if timed or (is_named and len(index.levels[level]) > len(X.columns)):
        raise ValueError(
            f"The layout of X is ambiguous: its {len(X.columns)} columns could be channels or time "
            "steps. If they are channels, set id_column to the index level that names the series. "
            + _IS_WIDE
        )
    return -1


def _refuse_if_long(X: Any) -> None:
    """Refuse a frame whose rows look like time steps, as each would be taken for a series."""
    is_tall = len(X.columns) < FEWEST_TIMES and len(X) > FEWEST_TIMES * len(X.columns)
    columns = [column_at(X, k) for k in range(len(X.columns))] if is_tall else []
    groups = [_holds_groups(column) for column in columns]
    for k, (name, dtype) in enumerate(zip(X.columns, X.dtypes, strict=True)):
        word = str(name).lower()
        is_label = word in TIME_NAMES or word in _ID_NAMES or word.endswith("_id")
        if is_label or (is_tall and groups[k] and not all(groups)) or _holds_labels(X, k, dtype):
            raise ValueError(
                f"The layout of X is ambiguous: its column {name!r} suggests a long table, with a "
                "row for each time step. If so, set id_column to the column that names the series. "
                "If each row is a whole series, drop any labels and pass X.to_numpy()."
            )
    if is_tall and hasattr(X, "iloc") and _holds_times(X.index):
        raise ValueError(
            "The layout of X is ambiguous: its index says that rows are time steps. If each column "
            f"is a series, pass X.T; if they are the channels of one, pass [X]. {_IS_WIDE}"
        )


def _refuse_numeric_times(X: Any) -> None:
    for k, name in enumerate(X.columns):
        if str(name).lower() in TIME_NAMES and column_at(X, k).dtype.kind in "iuf":
            raise ValueError(
                f"Column {name!r} of X would be taken as a channel. Give the estimator "
                f"time_column={name!r}, or drop or rename that column."
            )


def _holds_times(index: Any) -> bool:
    return index.dtype.kind in "mM" or index.inferred_type in {"period", "date", "datetime"}


def _holds_groups(column: Any) -> bool:
    """Tell whole numbers that each recur often enough to name a series."""
    if column.dtype.kind not in "iuf" or column.hasnans or (column.to_numpy() % 1).any():
        return False
    return bool(1 < column.nunique() <= len(column) // FEWEST_TIMES)


def _holds_labels(X: Any, position: int, dtype: Any) -> bool:
    """Tell a column of times, or of text that is no misread number."""
    if dtype.kind in "biufc" if hasattr(dtype, "kind") else dtype.is_numeric():
        return False
    column = column_at(X, position).dropna()
    if _holds_times(column):
        return True
    return len(column) > 0 and isinstance(column[0], str) and not _is_number(column[0])


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", "."))
    except ValueError:
        return False
    return True
