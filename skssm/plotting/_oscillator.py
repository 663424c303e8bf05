"""Displays for OscillatorDecomposer."""

from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from .._base import Fitted
from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats
from ._common import (
    DATA_STYLE,
    Display,
    TimeAxis,
    add_legend,
    draw_band,
    draw_line,
    label_time,
    read_channel,
    time_unit,
)

_NO_RHYTHM = ", no rhythm"


class OscillatorDisplay(Display):
    """The data and each oscillator, or its phase, with credible bands.

    Make one with `from_estimator`.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The data, then one panel for each oscillator.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    def __init__(
        self,
        *,
        time: TimeAxis,
        name: str,
        data: Floats,
        denoised: Floats,
        panels: dict[str, Floats],
    ) -> None:
        self.time = time
        self.name = name
        self.data = data
        self.denoised = denoised
        self.panels = panels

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
        """Decompose a record and draw it.

        Parameters
        ----------
        estimator : OscillatorDecomposer
            Fitted. Its `band_level` sets the bands.
        X : array-like of shape (n_samples, n_channels)
            The record.
        kind : {"components", "phase"}, default="components"
            What to show of each oscillator. Phases are in radians.
        channel : int or str, default=0
            The channel in the top panel.
        ax : matplotlib Axes or array of Axes, optional
            Where to draw.

        Returns
        -------
        OscillatorDisplay
            The display, already drawn.
        """
        if kind not in ("components", "phase"):
            raise ValueError(f"kind must be 'components' or 'phase'; got {kind!r}.")
        time, data, position, name = read_channel(estimator, X, channel)
        parts = estimator.decompose(X)
        if kind == "phase":
            curves = np.stack([parts.phase, parts.phase_lower, parts.phase_upper])
        else:
            margin = ndtri((1 + estimator.band_level) / 2) * parts.components_std
            curves = np.stack([parts.components + sign * margin for sign in (0, -1, 1)])
        panels = {
            f"{'Phase' if kind == 'phase' else 'Component'} {k}\n{label}": curves[..., k]
            for k, label in enumerate(_frequency_labels(estimator))
        }
        denoised = parts.denoised[:, position]
        return cls(time=time, name=name, data=data, denoised=denoised, panels=panels).plot(ax)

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
        top, *others = self._axes(ax, 1 + len(self.panels))
        draw_line(top, self.time.values, self.data, label="Data", **DATA_STYLE | {"linewidth": 2})
        draw_line(top, self.time.values, self.denoised, label="Denoised", color="k", linewidth=0.7)
        top.set_ylabel(self.name)
        add_legend(top)
        for k, (label, (middle, lower, upper)) in enumerate(self.panels.items()):
            draw_band(others[k], self.time.values, lower, upper, color=f"C{k}")
            draw_line(others[k], self.time.values, middle, color=f"C{k}")
            others[k].set_ylabel(label)
        label_time(others[-1], self.time)
        return self


class OscillatorSpectrumDisplay(Display):
    """The fitted spectrum, its background and each oscillator's share, over the periodogram.

    What lies outside the fitted range is shaded, and an oscillator that is no rhythm is dotted.
    Make one with `from_estimator`.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The panel.
    figure_ : matplotlib Figure
        The figure that holds it.
    """

    def __init__(
        self,
        *,
        periodogram: tuple[Floats, Floats],
        frequencies: Floats,
        total: Floats,
        oscillators: dict[str, Floats],
        name: str,
        unit: str,
        background: Floats | None = None,
        frequency_range: Floats | None = None,
    ) -> None:
        self.periodogram = periodogram
        self.frequencies = frequencies
        self.total = total
        self.oscillators = oscillators
        self.name = name
        self.unit = unit
        self.background = background
        self.frequency_range = frequency_range

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, channel: int | str = 0, ax: Any = None
    ) -> Self:
        """Draw a fitted spectrum over a record's periodogram.

        Parameters
        ----------
        estimator : OscillatorDecomposer
            Fitted.
        X : array-like of shape (n_samples, n_channels)
            The record. For the periodogram alone, its gaps are bridged by lines.
        channel : int or str, default=0
            The channel to show.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        OscillatorSpectrumDisplay
            The display, already drawn.
        """
        from scipy.signal import periodogram

        *_, position, name = read_channel(estimator, X, channel)
        rate, values = estimator.sampling_rate_, Fitted(estimator).read(X).values[:, [position]]
        measured, power = periodogram(interpolate_gaps(values)[:, 0], rate, window=("tukey", 0.1))
        frequencies = np.union1d(np.linspace(0, rate / 2, 2000), estimator.frequencies_)
        remarks = np.where(estimator.summary().is_rhythm, "", _NO_RHYTHM)
        spectra = estimator.spectral_density(frequencies)
        shares = zip(_frequency_labels(estimator), spectra.oscillators[:, position].T, strict=True)
        return cls(
            periodogram=(measured[1:], power[1:]),
            frequencies=frequencies,
            total=spectra.total[:, position],
            oscillators={
                f"{k}: {label}{remarks[k]}": share for k, (label, share) in enumerate(shares)
            },
            name=name,
            unit=_frequency_unit(estimator),
            background=(spectra.background + spectra.noise.min(axis=0))[:, position],
            frequency_range=estimator.frequency_range_,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        self
            The display.
        """
        (panel,) = self._axes(ax)
        draw_line(panel, *self.periodogram, label="Periodogram", **DATA_STYLE)
        for label, share in self.oscillators.items():
            style = ":" if label.endswith(_NO_RHYTHM) else "-"
            draw_line(panel, self.frequencies, share, label=label, linestyle=style)
        if self.background is not None:
            dashed: dict[str, Any] = {"color": "k", "linestyle": "--"}
            draw_line(panel, self.frequencies, self.background, label="Background", **dashed)
        if self.frequency_range is not None:
            unfitted = zip(self.frequencies[[0, -1]], self.frequency_range, strict=True)
            for i, ends in enumerate(pair for pair in unfitted if not np.isclose(*pair, atol=0)):
                panel.axvspan(*ends, color="0.92", zorder=0, label=None if i else "Not fitted")
        draw_line(panel, self.frequencies, self.total, label="Model", color="k", linewidth=1.3)
        panel.set(
            xlabel=f"Frequency ({self.unit})",
            ylabel=f"Spectral density of {self.name}",
            yscale="log",
            xlim=(0, self.frequencies[-1]),
            ylim=(self.total.min() / 100, 3 * max(self.total.max(), self.periodogram[1].max())),
        )
        panel.legend(loc="upper right", fontsize="small", ncols=2)
        return self


class OscillatorOrderDisplay(Display):
    """The information criterion against the number of oscillators.

    Make one with `from_estimator`.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The panel.
    figure_ : matplotlib Figure
        The figure that holds it.
    """

    def __init__(self, *, paths: dict[str, Floats], chosen: int) -> None:
        self.paths = paths
        self.chosen = chosen

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw a fitted estimator's criterion, and the AIC, for each order.

        Parameters
        ----------
        estimator : OscillatorDecomposer
            Fitted to data.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        OscillatorOrderDisplay
            The display, already drawn.
        """
        estimator = Fitted(estimator).model
        paths = {estimator.criterion: estimator.criterion_path_, "aic": estimator.aic_path_}
        return cls(paths=paths, chosen=estimator.n_oscillators_).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        self
            The display.
        """
        (panel,) = self._axes(ax)
        for name, path in self.paths.items():
            orders = np.arange(1, len(path) + 1)
            panel.plot(orders, path - path.min(), "o-", label=name, clip_on=False)
        panel.axvline(self.chosen, color="k", linestyle=":", label="Chosen")
        panel.set_yscale("symlog", linthresh=10)
        panel.set(
            xlabel="Number of oscillators", ylabel="Criterion less its minimum", xticks=orders
        )
        panel.set_ylim(bottom=0)
        add_legend(panel)
        return self


def _frequency_unit(estimator: Any) -> str:
    unit = time_unit(estimator)
    return "Hz" if unit == "s" else f"cycles per {unit}"


def _frequency_labels(estimator: Any) -> list[str]:
    pattern = "{:.3g} Hz" if time_unit(estimator) == "s" else "f = {:.3g}"
    return [pattern.format(frequency) for frequency in estimator.frequencies_]
