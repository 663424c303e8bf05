"""A collection of series, however it is held, to one input for each series, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils.warnings import warn
from .containers import as_table
from .panels import FEWEST_TIMES, TIME_NAMES, Panel, split_frame
from .values import read_values

_LAYOUTS = (
    "A collection is (n_series, n_times), (n_series, n_channels, n_times), a long table with "
    "id_column, or a list of series, each (n_times,), (n_channels, n_times) or a DataFrame whose "
    "rows are time steps."
)


class Collection(NamedTuple):
    """The series, each of shape (n_times, n_channels), and how they were held."""

    series: list[Any]
    names: Sequence[Any]  # for messages
    layout: str  # "table" (2-D), "stack" (3-D), "turned" (3-D, channels last), "list" or "long"
    panel: Panel | None = None  # of a long table
    item_layouts: Sequence[str] = ()  # of a list: "table" (1-D), "stack" or "turned"

    def join(self, outputs: list[NDArray[Any]]) -> Any:
        """Lay out an array of (n_times, n_outputs) for each series as the input was."""
        if self.panel is not None:
            return np.concatenate(outputs)[np.argsort(np.concatenate(self.panel.rows))]
        if self.layout == "list":
            return list(map(_laid_out, outputs, self.item_layouts))
        return np.stack([_laid_out(output, self.layout) for output in outputs])

    def warn_if_misaligned(self, y: Any) -> None:
        """Warn of labels that are indexed by the series' names, in another order."""
        if self.panel is None or not hasattr(y, "iloc"):
            return
        if list(y.index) != self.names and set(y.index) == set(self.names):
            warn(
                "The index of y names the series in another order than that in which they first "
                "appear in X, and labels are matched by position. Sort both by the id."
            )


def read_collection(
    X: Any, id_column: Any = None, time_column: Any = None, n_channels: int | None = None
) -> Collection:
    """Split `X` into its series. The `n_channels` seen in fit settle which axis is the time."""
    if _is_epochs(X):
        X = [X]
    X = as_table(X)
    if hasattr(X, "to_frame") and getattr(getattr(X, "index", None), "nlevels", 1) > 1:
        X = X if X.dtype == object else X.to_frame("x0")
    if hasattr(X, "columns"):
        if _is_nested(X):
            return _from_list([_unnest(row) for _, row in X.iterrows()], n_channels)
        if panel := split_frame(X, id_column, time_column):
            return Collection(panel.series, panel.ids.tolist(), "long", panel)
    elif id_column is not None:
        raise ValueError(
            f"id_column={id_column!r} needs a long table, as a DataFrame; got {type(X).__name__}. "
            "For any other layout, leave id_column out."
        )
    if isinstance(X, list | tuple) or (getattr(X, "ndim", 0) == 1 and X.dtype == object):
        return _from_list(list(X), n_channels)  # a splitter makes an array of objects of a list
    if hasattr(X, "ch_names"):
        raise ValueError("X is one recording. Cut it up first, with mne.Epochs.")
    if (n_axes := getattr(X, "ndim", 2)) not in (2, 3):
        raise ValueError(f"X is {n_axes}-D. {_LAYOUTS} Reshape your data to one of these.")
    if (axis := _time_axis(X)) is not None:
        return _from_xarray(X, axis)
    if n_axes == 3:
        stack = np.asanyarray(X)
        if _has_channels_last(stack.shape[1:], n_channels, "X.transpose(0, 2, 1)"):
            return _numbered(list(stack), "turned")
        return _numbered([item.T for item in stack], "stack")
    table = read_values(X)
    if table.shape[1] == 1 and n_channels is None:
        raise ValueError(f"X has 1 feature(s), so each series would be one time step. {_LAYOUTS}")
    return _numbered(list(table[:, :, None]), "table")


def _laid_out(output: NDArray[Any], layout: str) -> NDArray[Any]:
    if layout == "table" and output.shape[1] == 1:
        return output[:, 0]
    return output if layout == "turned" else output.T


def _numbered(series: list[Any], layout: str, item_layouts: Sequence[str] = ()) -> Collection:
    if not series:
        raise ValueError("X is empty: pass at least one series.")
    return Collection(series, range(len(series)), layout, None, item_layouts)


def _from_list(items: list[Any], n_channels: int | None) -> Collection:
    if items and all(map(_is_epochs, items)):  # as a splitter makes of Epochs
        return _numbered([frame for item in items for frame in _from_epochs(item)], "stack")
    if items and all(isinstance(item, list) for item in items) and len({*map(np.shape, items)}) < 2:
        return read_collection(np.array(items), n_channels=n_channels)  # an array, as nested lists
    items = [item if hasattr(item, "shape") else np.asanyarray(item) for item in items]
    shapes = [item.shape for item in items if isinstance(item, np.ndarray) and item.ndim == 2]
    is_turned = bool(shapes) and _has_channels_last(
        np.max(shapes, axis=0), n_channels, "[series.T for series in X]"
    )
    series = [_upright(item, is_turned) for item in items]
    two_axes = "turned" if is_turned else "stack"
    return _numbered(series, "list", ["table" if len(i.shape) == 1 else two_axes for i in items])


def _upright(item: Any, is_turned: bool) -> Any:
    if hasattr(item, "columns"):
        return item
    if hasattr(item, "to_frame"):
        return item.to_frame("x0")
    if len(item.shape) not in (1, 2):
        raise ValueError(
            f"X holds a {len(item.shape)}-D item. {_LAYOUTS} Reshape your data to match."
        )
    if (axis := _time_axis(item)) is not None:
        return item.expand_dims("channel", 1) if item.ndim == 1 else item.T if axis else item
    array = np.asanyarray(item)
    return array[:, None] if array.ndim == 1 else array if is_turned else array.T


def _has_channels_last(shape: Any, n_channels: int | None, transposed: str) -> bool:
    """Tell tslearn's (n_times, 1) from (n_channels, n_times). Refuse what could be either."""
    first, last = map(int, shape)
    if first == n_channels or first <= last:
        return False
    if last == 1:
        return True
    if last < FEWEST_TIMES <= first // 2:
        raise ValueError(
            f"The layout of X is ambiguous: each series would have {first} channels of {last} time "
            f"steps. If the channels come last, as in tslearn, pass {transposed}. If not, pass a "
            "list of DataFrames, whose rows are time steps."
        )
    return False


def _time_axis(X: Any) -> int | None:
    """Return the axis that an xarray names as its time."""
    if not hasattr(X, "dims"):
        return None
    axes = range(X.ndim - 1, -1, -1)  # series may be labelled by their dates, and come first
    named = (k for k in axes if str(X.dims[k]).lower() in TIME_NAMES)
    timed = (k for k in axes if k == X.ndim - 1 and X[X.dims[k]].dtype.kind in "mM")
    return next(named, next(timed, None))


def _from_xarray(X: Any, time_axis: int) -> Collection:
    if time_axis == 0:
        raise ValueError(
            f"The first dimension of X, {X.dims[0]!r}, is its time, and must count the series. Put "
            "theirs first with X.transpose, or use X.to_numpy() if each row is a series."
        )
    layout = "table" if X.ndim == 2 else "turned" if time_axis == 1 else "stack"
    return _numbered([_upright(item, False) for item in X], layout)


def _is_epochs(X: Any) -> bool:
    return hasattr(X, "drop_bad") and hasattr(X, "ch_names")


def _from_epochs(epochs: Any) -> list[Any]:
    """Return MNE's epochs with their names and times, less the triggers, which hold the labels."""
    import pandas as pd

    picks = [k for k, kind in enumerate(epochs.get_channel_types()) if kind != "stim"]
    names = pd.Index([str(epochs.ch_names[k]) for k in picks])
    times = pd.to_timedelta(epochs.times, unit="s")
    return [pd.DataFrame(epoch.T, times, names) for epoch in epochs.get_data(picks, verbose=False)]


def _is_nested(frame: Any) -> bool:
    """Tell sktime's frame whose cells are series."""
    return hasattr(frame, "iloc") and frame.size > 0 and np.ndim(frame.iloc[0, 0]) == 1


def _unnest(row: Any) -> Any:
    import pandas as pd

    return pd.DataFrame({name: pd.Series(cell) for name, cell in row.items()})
