"""What the displays share: axes, the time axis, and drawing long records quickly."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import Fitted
from .._input import Record
from .._utils.typing import Floats

N_COLUMNS = 2000  # more than a figure has pixels across
DATA_STYLE: dict[str, Any] = {"color": "0.65", "linewidth": 0.6}


class TimeAxis(NamedTuple):
    """The time of each input row, and the axis label."""

    values: NDArray[Any]
    label: str


class Display:
    """Base of the displays. `plot` sets `ax_`, one Axes or an array of them, and `figure_`."""

    def _axes(self, ax: Any, n_panels: int = 1, *, sharex: bool = True) -> list[Any]:
        """Return stacked panels: new ones, the Axes given, or one Axes split as needed."""
        if ax is None:
            size = (8, max(3.2, 1 + 1.5 * n_panels))
            figure = pyplot().figure(figsize=size, layout="constrained")
            panels = np.ravel(figure.subplots(n_panels, sharex=sharex))
        elif np.ndim(ax) == 0 and n_panels > 1:
            ax.set_axis_off()
            grid = ax.get_subplotspec().subgridspec(n_panels, 1)
            panels = np.ravel(grid.subplots(sharex=sharex))
        else:
            panels = np.ravel(ax)
            if len(panels) != n_panels:
                raise ValueError(f"ax must be one Axes, or {n_panels} of them; got {len(panels)}.")
        self.ax_ = panels[0] if n_panels == 1 else panels
        self.figure_ = panels[0].figure
        return list(panels)


def pyplot() -> Any:
    """Import matplotlib when it is first needed."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib. Install it with `python -m pip install matplotlib`, or "
            "install skssm with its [plot] extra."
        ) from error
    return plt


def read_channel(estimator: Any, X: Any, channel: int | str) -> tuple[TimeAxis, Floats, int, str]:
    """Return the time axis of `X`, and one data channel's values, position and name."""
    fitted = Fitted(estimator)
    record, names = fitted.read(X), list(fitted.channel_names)
    if channel in names:
        channel = names.index(channel)
    if not isinstance(channel, int | np.integer) or not -len(names) <= channel < len(names):
        raise ValueError(f"channel must be a position or one of {names[:20]}; got {channel!r}.")
    position = int(channel) % len(names)
    values = record.at_input_rows(record.values[:, position])
    return time_axis(estimator, X, record), values, position, str(names[position])


def read_details(estimator: Any, X: Any, position: int) -> dict[str, Any]:
    """Return what the estimator shows of one channel of `X`, beyond `decompose`."""
    fitted = Fitted(estimator)
    return fitted.details(fitted.read(X), position)


def time_axis(estimator: Any, X: Any, record: Record) -> TimeAxis:
    """Return the times from the index of `X`, or else from the sampling rate."""
    times = record.times
    if times is not None and times.dtype.kind == "m":
        return TimeAxis(times.total_seconds().to_numpy(), "Time (s)")
    if times is not None and times.dtype.kind != "M":
        return TimeAxis(times.to_numpy(), str(times.name or "Time"))
    if times is not None:
        label = "Time" if times.tz is None else f"Time ({times.tz})"
        return TimeAxis(times.tz_localize(None).to_numpy(), label)
    index: Any = getattr(X, "index", None)
    if getattr(index, "name", None) and index.dtype.kind in "iuf" and index.is_monotonic_increasing:
        return TimeAxis(index.to_numpy(), str(index.name))
    label = {"s": "Time (s)", "row": "Row"}.get(time_unit(estimator), "Time")
    return TimeAxis(np.arange(record.n_samples) / estimator.sampling_rate_, label)


def time_unit(estimator: Any) -> str:
    """Name the unit of the estimator's periods."""
    fitted = Fitted(estimator)
    if fitted.counts_seconds:
        return "s"
    counts_rows = fitted.model.sampling_rate is None and fitted.model.sampling_rate_ == 1
    return "row" if counts_rows else "unit of time"


def label_time(ax: Any, time: TimeAxis) -> None:
    """Label the bottom panel's time axis."""
    ax.set_xlabel(time.label)
    for panel in ax.get_shared_x_axes().get_siblings(ax):
        panel.margins(x=0)
    if time.values.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def draw_line(ax: Any, x: NDArray[Any], y: Floats, **style: Any) -> Any:
    """Draw a line. A long one keeps only its extremes in each column, and so looks the same."""
    if len(y) > 4 * N_COLUMNS:
        starts = _column_starts(len(y))
        extremes = np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
        x, y = np.repeat(x[starts], 2), np.column_stack(extremes).ravel()
    return ax.plot(x, y, **{"linewidth": 1.0, **style})[0]


def draw_band(ax: Any, x: NDArray[Any], lower: Floats, upper: Floats, **style: Any) -> Any:
    """Shade between two lines, thinned as in `draw_line`."""
    if len(x) > 4 * N_COLUMNS:
        starts = _column_starts(len(x))
        x, lower, upper = (
            x[starts],
            np.fmin.reduceat(lower, starts),
            np.fmax.reduceat(upper, starts),
        )
    return ax.fill_between(x, lower, upper, **{"alpha": 0.25, "linewidth": 0, **style})


def add_legend(ax: Any) -> None:
    """Put the legend in one row above the panel, where it hides no data."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=6,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )


def _column_starts(n_rows: int) -> NDArray[np.intp]:
    return np.linspace(0, n_rows, N_COLUMNS, endpoint=False).astype(np.intp)
