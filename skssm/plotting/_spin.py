"""Displays for SpinNoiseSeparator."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._base import Fitted
from .._utils.parameters import check_option
from .._utils.typing import Floats, Mask
from ..spin._scale import to_logarithms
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

_KINDS = ("time", "phase", "response", "residuals")
_MOST_POINTS = 20_000
_SIGNAL_COLOR = "C3"
_N_BARS = 200
_DEVIATIONS = np.linspace(-5, 5, 101)
_GAUSSIAN = np.exp(-(_DEVIATIONS**2) / 2) / np.sqrt(2 * np.pi)


class SpinChannel(NamedTuple):
    """One channel's rows and fitted parameters, in the data's scale."""

    name: str
    time: TimeAxis
    phase: Floats  # in turns
    data: Floats
    background: Floats
    trend: Floats
    cleaned: Floats
    is_signal: Mask
    response: Floats
    threshold: float
    noise_std: float
    # The adaptive model's residuals, in standard deviations of the noise at each row
    deviation: Floats | None = None


class SpinNoiseDisplay(Display):
    """A separation in time or in phase, the phase response, or the residuals and their threshold.

    Make one with `from_estimator`.

    Attributes
    ----------
    ax_ : matplotlib Axes or ndarray of them
        For "time" and "phase", the data and then the cleaned data. Otherwise one Axes.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    def __init__(self, *, channel: SpinChannel, kind: str, phase_unit: str, scale: str) -> None:
        self.channel = channel
        self.kind = kind
        self.phase_unit = phase_unit
        self.scale = scale

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, kind: str = "time", channel: int | str = 0, ax: Any = None
    ) -> Self:
        """Separate a record and draw it.

        Parameters
        ----------
        estimator : SpinNoiseSeparator
            Fitted.
        X : array-like of shape (n_samples, n_channels)
            The record.
        kind : {"time", "phase", "response", "residuals"}, default="time"
            The data and the cleaned data against time or against phase; the fitted response over
            the detrended data; or the histogram of the residuals, with the threshold. Under
            varying or Poisson noise each residual is divided by the noise at its row.
        channel : int or str, default=0
            The channel to show.
        ax : matplotlib Axes or array of Axes, optional
            Where to draw.

        Returns
        -------
        SpinNoiseDisplay
            The display, already drawn.
        """
        check_option("kind", kind, _KINDS)
        estimator = Fitted(estimator).model
        time, data, position, name = read_channel(estimator, X, channel)
        details = read_details(estimator, X, position)
        parts = estimator.decompose(X)
        shown = SpinChannel(
            name=name,
            time=time,
            phase=parts.phase[:, position] / details["turn"],
            data=np.where(np.isnan(parts.cleaned[:, position]), np.nan, data),
            background=parts.background[:, position],
            trend=parts.trend[:, position],
            cleaned=parts.cleaned[:, position],
            is_signal=parts.is_signal[:, position],
            response=estimator.phase_response_[position],
            threshold=estimator.threshold_[position],
            noise_std=estimator.noise_std_[position],
            deviation=details["deviation"],
        )
        unit, scale = estimator.phase_unit, estimator.input_scale
        return cls(channel=shown, kind=kind, phase_unit=unit, scale=scale).plot(ax)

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
        panels = self._axes(ax, 2 if self.kind in ("time", "phase") else 1)
        getattr(self, f"_draw_{self.kind}")(*panels)
        for panel in panels:
            add_legend(panel)
            if (
                self.scale == "linear"
                and self.kind != "residuals"
                and (self.channel.data == 0).any()
            ):
                panel.set_yscale("symlog", linthresh=self._one_count())
                panel.set_ylim(bottom=0)
            elif self.scale == "linear" or self.kind == "residuals":
                panel.set_yscale("log")
        return self

    def _one_count(self) -> float:
        """Return where an axis of counts turns from linear, which shows the zeros, to log."""
        positive = self.channel.data[self.channel.data > 0]
        return float(positive.min()) if len(positive) and self.kind != "response" else 1.0

    def _draw_time(self, top: Any, bottom: Any) -> None:
        shown, times = self.channel, self.channel.time.values
        draw_line(top, times, shown.data, label="Data", **DATA_STYLE)
        draw_line(top, times, shown.background, label="Background", linewidth=0.6)
        draw_line(bottom, times, shown.cleaned, label="Cleaned", color=_SIGNAL_COLOR, linewidth=0.6)
        draw_line(bottom, times, shown.trend, label="Trend")
        top.set_ylabel(shown.name)
        bottom.set_ylabel(shown.name)
        label_time(bottom, shown.time)

    def _draw_phase(self, top: Any, bottom: Any) -> None:
        self._scatter(top, self.channel.data)
        self._scatter(bottom, self.channel.cleaned)
        top.set_ylabel(self.channel.name)
        bottom.set_ylabel("Cleaned")
        self._label_phase(bottom)

    def _draw_response(self, ax: Any) -> None:
        shown, linear = self.channel, self.scale == "linear"
        self._scatter(ax, shown.data / shown.trend if linear else shown.data - shown.trend)
        centers = (np.arange(len(shown.response)) + 0.5) / len(shown.response)
        ax.plot(centers * self._turn, shown.response, label="Response")
        ax.set_ylabel(f"{shown.name} {'/' if linear else '-'} trend")
        self._label_phase(ax)

    def _draw_residuals(self, ax: Any) -> None:
        shown = self.channel
        if shown.deviation is not None:
            self._draw_deviations(ax, shown.deviation)
            return
        residual = to_logarithms(shown.data, self.scale)
        residual = residual - to_logarithms(shown.background, self.scale)
        residual = residual[np.isfinite(residual)]
        counts, edges = np.histogram(residual, _N_BARS)
        ax.stairs(counts, edges, fill=True, color=DATA_STYLE["color"], label="Rows")
        bulk = np.count_nonzero(residual <= shown.threshold) * (edges[1] - edges[0])
        ax.plot(
            _DEVIATIONS * shown.noise_std, bulk * _GAUSSIAN / shown.noise_std, label="Background"
        )
        ax.axvline(shown.threshold, color=_SIGNAL_COLOR, linestyle="--", label="Threshold")
        ax.set_ylim(0.5, 2 * max(counts.max(), 1))
        linear = self.scale == "linear"
        label = f"log({shown.name} / background)" if linear else f"{shown.name} - background"
        ax.set(xlabel=label, ylabel="Rows")

    def _draw_deviations(self, ax: Any, deviation: Floats) -> None:
        """No one threshold applies, so the rows that are signal are drawn apart."""
        known, is_signal = np.isfinite(deviation), self.channel.is_signal
        edges = np.histogram_bin_edges(deviation[known], _N_BARS)
        counts = np.histogram(deviation[known], edges)[0]
        ax.stairs(counts, edges, fill=True, color=DATA_STYLE["color"], label="Rows")
        ax.stairs(
            np.histogram(deviation[is_signal], edges)[0], edges, color=_SIGNAL_COLOR, label="Signal"
        )
        bulk = np.count_nonzero(known & ~is_signal) * (edges[1] - edges[0])
        ax.plot(_DEVIATIONS, bulk * _GAUSSIAN, label="Background")
        ax.set_ylim(0.5, 2 * max(counts.max(), 1))
        ax.set(xlabel="Residual (standard deviations at its row)", ylabel="Rows")

    def _scatter(self, ax: Any, values: Floats) -> None:
        """Draw the rows against phase: a random part of many, as a stride would alias the spin."""
        rows = np.arange(len(values))
        if len(rows) > _MOST_POINTS:
            rows = np.random.default_rng(0).choice(len(rows), _MOST_POINTS, replace=False)
        is_signal = self.channel.is_signal[rows]
        groups = [
            ("No signal", DATA_STYLE["color"], ~is_signal),
            ("Signal", _SIGNAL_COLOR, is_signal),
        ]
        for label, color, chosen in groups:
            phase = self.channel.phase[rows[chosen]] * self._turn
            ax.plot(phase, values[rows[chosen]], ".", markersize=2, color=color, label=label)

    def _label_phase(self, ax: Any) -> None:
        ax.set(xlabel=f"Spin phase ({self.phase_unit})", xlim=(0, self._turn))
        if self.phase_unit == "degrees":
            ax.set_xticks(np.arange(0, 361, 45))

    @property
    def _turn(self) -> float:
        return 360 if self.phase_unit == "degrees" else 2 * np.pi
