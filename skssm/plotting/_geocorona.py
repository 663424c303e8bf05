"""Displays for GeocoronaRemover."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import Fitted
from .._utils.typing import Floats
from ._common import (
    DATA_STYLE,
    N_COLUMNS,
    Display,
    TimeAxis,
    add_legend,
    draw_band,
    draw_line,
    label_time,
    read_channel,
    time_axis,
)


class GeocoronaDisplay(Display):
    """One channel's data, background, cleaned data and envelope.

    Make one with `from_estimator`.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The data; the background under its intensity; the cleaned data; the envelope.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    def __init__(
        self, *, time: TimeAxis, name: str, data: Floats, components: dict[str, Floats]
    ) -> None:
        self.time = time
        self.name = name
        self.data = data
        self.components = components

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, channel: int | str = 0, ax: Any = None
    ) -> Self:
        """Decompose a record and draw one channel, with bands of two standard errors.

        Parameters
        ----------
        estimator : GeocoronaRemover
            Fitted.
        X : array-like of shape (n_samples, n_channels)
            The record.
        channel : int or str, default=0
            The channel to draw.
        ax : matplotlib Axes or array of 4 Axes, optional
            Where to draw.

        Returns
        -------
        GeocoronaDisplay
            The display, already drawn.
        """
        time, data, position, name = read_channel(estimator, X, channel)
        components = {key: part[:, position] for key, part in estimator.decompose(X).items()}
        return cls(time=time, name=name, data=data, components=components).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes or array of 4 Axes, optional
            Where to draw.

        Returns
        -------
        self
            The display.
        """
        data, background, cleaned, envelope = self._axes(ax, 4)
        x, parts = self.time.values, self.components
        draw_line(data, x, self.data, color="0.3", linewidth=0.7)
        draw_line(background, x, parts["background"], label="Background", linewidth=0.7)
        self._draw_estimate(background, "intensity", "C1")
        draw_line(cleaned, x, parts["cleaned"], label="Cleaned", **DATA_STYLE)
        self._draw_estimate(cleaned, "trend", "C2")
        draw_line(envelope, x, parts["envelope"], color="C1")
        data.set_ylabel(self.name)
        background.set_ylabel("Background")
        cleaned.set_ylabel("Cleaned")
        envelope.set(ylabel="Envelope\n(sd of a step)", ylim=(0, None))
        label_time(envelope, self.time)
        return self

    def _draw_estimate(self, ax: Any, name: str, color: str) -> None:
        mean, margin = self.components[name], 2 * self.components[f"{name}_std"]
        draw_line(ax, self.time.values, mean, label=name.capitalize(), color=color)
        ax.margins(y=0.15)
        limits = ax.get_ylim()  # the band is vast where the data have not yet said anything
        draw_band(ax, self.time.values, mean - margin, mean + margin, color=color)
        ax.set_ylim(limits)
        add_legend(ax)


class EnergyTimeDisplay(Display):
    """Images of many channels against time, before and after the background is removed.

    Make one with `from_estimator`.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        Before, then after. They share one colour scale.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    def __init__(
        self, *, time: TimeAxis, levels: Floats, level_label: str, before: Floats, after: Floats
    ) -> None:
        self.time = time
        self.levels = levels
        self.level_label = level_label
        self.before = before
        self.after = after

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        channels: Any = None,
        energy_steps: ArrayLike | None = None,
        ax: Any = None,
    ) -> Self:
        """Clean a record and draw it.

        Parameters
        ----------
        estimator : GeocoronaRemover
            Fitted.
        X : array-like of shape (n_samples, n_channels)
            The record.
        channels : slice, mask or array-like of int, optional
            The data channels to draw, such as those of one detector. By default, all.
        energy_steps : array-like of shape (n_channels,), optional
            The energy step of every data channel of `X`. Drawn channels that share a step are
            averaged. By default the vertical axis is the channel's position.
        ax : matplotlib Axes or array of 2 Axes, optional
            Where to draw.

        Returns
        -------
        EnergyTimeDisplay
            The display, already drawn.
        """
        record = Fitted(estimator).read(X)
        n_channels = record.values.shape[1]
        steps: Any = np.arange(n_channels) if energy_steps is None else np.asarray(energy_steps)
        if steps.shape != (n_channels,):
            raise ValueError(
                f"energy_steps must have one value for each of the {n_channels} data channels, "
                f"drawn or not; got shape {steps.shape}."
            )
        drawn = np.atleast_1d(np.arange(n_channels)[slice(None) if channels is None else channels])
        if not len(drawn):
            raise ValueError("channels selects nothing. Leave it out to draw every channel.")
        drawn = drawn[np.argsort(steps[drawn], kind="stable")]
        levels, starts = np.unique(steps[drawn], return_index=True)
        before, after = (
            _group_means(table[:, drawn].T, starts).T
            for table in (record.at_input_rows(record.values), estimator.decompose(X).cleaned)
        )
        label = "Channel" if energy_steps is None else "Energy step"
        time = time_axis(estimator, X, record)
        return cls(time=time, levels=levels, level_label=label, before=before, after=after).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes or array of 2 Axes, optional
            Where to draw.

        Returns
        -------
        self
            The display.
        """
        from matplotlib.colors import PowerNorm

        panels = self._axes(ax, 2)
        starts = np.arange(0, len(self.before), 1 + (len(self.before) - 1) // N_COLUMNS)
        images = [_group_means(table, starts).T for table in (self.before, self.after)]
        # A square root keeps the faint signal visible beside the bright background.
        lowest, highest = np.nanpercentile(images[0], [0.1, 99.9])
        norm = PowerNorm(0.5, lowest, highest, clip=True)
        for panel, image, title in zip(panels, images, ["Before", "After"], strict=True):
            mesh = panel.pcolormesh(
                self.time.values[starts], self.levels, image, norm=norm, rasterized=True
            )
            panel.set(title=title, ylabel=self.level_label)
        self.figure_.colorbar(mesh, ax=panels, label="Counts")
        label_time(panels[-1], self.time)
        return self


def _group_means(table: Floats, starts: Any) -> Floats:
    """Average the rows from each start to the next, leaving out gaps."""
    counts = np.add.reduceat(~np.isnan(table), starts, dtype=float)
    return np.add.reduceat(np.nan_to_num(table), starts) / np.where(counts > 0, counts, np.nan)
