"""Displays for OnsetDetector."""

from typing import Any, Self

import numpy as np

from .._utils.parameters import check_option
from .._utils.typing import Components, Floats
from ..onset._pick import INTERVAL_RISE
from ._common import (
    DATA_STYLE,
    Display,
    TimeAxis,
    add_legend,
    draw_line,
    label_time,
    read_channel,
    read_details,
)

_ONSET_COLOR = "C3"
_MOST_RISE = 100.0  # of the AIC; rows beyond it are of no interest
_MARGIN = 3  # rows drawn beyond those, so that the curve leaves the frame


class OnsetDisplay(Display):
    """A channel's decomposition with its events marked, or the AIC around each onset.

    Make one with `from_estimator`.

    Attributes
    ----------
    ax_ : matplotlib Axes or ndarray of them
        For "components": the data and trend, the oscillation, the AR part and the residual.
        For "profile", one Axes.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    def __init__(
        self,
        *,
        time: TimeAxis,
        data: Floats,
        components: Components,
        events: list[dict[str, Any]],
        name: str,
        kind: str,
    ) -> None:
        self.time = time
        self.data = data
        self.components = components
        self.events = events
        self.name = name
        self.kind = kind

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        kind: str = "components",
        channel: int | str = 0,
        ax: Any = None,
    ) -> Self:
        """Search a record and draw the result.

        Parameters
        ----------
        estimator : OnsetDetector
            Fitted.
        X : array-like of shape (n_samples, n_channels)
            The record.
        kind : {"components", "profile"}, default="components"
            The decomposition with onsets and offsets, or the rise of the AIC above its minimum
            as each onset is moved, with the 95% interval.
        channel : int or str, default=0
            The channel to show.
        ax : matplotlib Axes or array of Axes, optional
            Where to draw.

        Returns
        -------
        OnsetDisplay
            The display, already drawn.
        """
        check_option("kind", kind, ("components", "profile"))
        time, data, position, name = read_channel(estimator, X, channel)
        details = read_details(estimator, X, position)
        display = cls(time=time, data=data, name=name, kind=kind, **details)
        return display.plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes or array of Axes, optional
            Where to draw.

        Returns
        -------
        self
            The display.
        """
        if self.kind == "components":
            panels = self._axes(ax, 4)
            self._draw_components(panels)
        else:
            panels = self._axes(ax)
            self._draw_profile(panels[0])
        label_time(panels[-1], self.time)
        add_legend(panels[0])
        return self

    def _draw_components(self, panels: list[Any]) -> None:
        times, parts = self.time.values, self.components
        draw_line(panels[0], times, self.data, label="Data", **DATA_STYLE)
        draw_line(panels[0], times, parts["trend"], label="Trend")
        draw_line(panels[1], times, parts["oscillation"])
        draw_line(panels[2], times, parts["autoregressive"], linewidth=0.6)
        draw_line(panels[3], times, parts["residual"], **DATA_STYLE)
        panels[0].ticklabel_format(axis="y", useOffset=False)
        labels = (self.name, "Oscillation", "AR part", "Residual")
        for panel, label in zip(panels, labels, strict=True):
            panel.set_ylabel(label)
            self._mark(panel, "onset", color=_ONSET_COLOR)
            self._mark(panel, "offset", color="0.3", linestyle="--")

    def _draw_profile(self, ax: Any) -> None:
        times = self.time.values
        for i, event in enumerate(self.events):
            near = np.flatnonzero(event["profile"] <= _MOST_RISE)
            shown = slice(max(near[0] - _MARGIN, 0), near[-1] + 1 + _MARGIN)
            draw_line(ax, times[event["rows"][shown]], event["profile"][shown], color="C0")
            ends = times[[event["onset_lower"], event["onset_upper"]]]
            label = None if i else "95% interval"
            ax.axvspan(*ends, color=_ONSET_COLOR, alpha=0.12, linewidth=0, label=label)
        if not self.events:
            ax.set_xlim(times[0], times[-1])
            ax.text(0.5, 0.5, "No event", ha="center", transform=ax.transAxes)
        self._mark(ax, "onset", color=_ONSET_COLOR)
        ax.axhline(INTERVAL_RISE, color="0.3", linestyle=":", linewidth=1, label="Its limit")
        ax.set(ylabel="AIC above its minimum", ylim=(-2, _MOST_RISE))

    def _mark(self, ax: Any, boundary: str, **style: Any) -> None:
        times = self.time.values
        for i, event in enumerate(self.events):
            at = times[min(event[boundary], len(times) - 1)]
            ax.axvline(at, linewidth=1, label=None if i else boundary.capitalize(), **style)
