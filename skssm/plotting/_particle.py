"""The display for ParticleSmoother."""

import copy
from collections.abc import Sequence
from typing import Any, Self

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
    read_details,
)

_FAINTEST_BAND, _BAND_CONTRAST = 0.25, 0.3  # opacities: the first band's, and what the rest add
_SIZE_AXIS = 0.8, 10  # the least range of the effective sample size, so that a lone 1 shows


class ParticleDisplay(Display):
    """The fan of the signal's quantiles over the data, and the effective sample size.

    Make one with `from_estimator`.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The fan, then one panel for each of the model's components, then the sample size.
    figure_ : matplotlib Figure
        The figure that holds them.
    """

    def __init__(
        self,
        *,
        time: TimeAxis,
        name: str,
        data: Floats,
        median: Floats,
        bands: dict[float, tuple[Floats, Floats]],
        components: dict[str, Floats],
        effective_sample_size: Floats,
    ) -> None:
        self.time = time
        self.name = name
        self.data = data
        self.median = median
        self.bands = bands
        self.components = components
        self.effective_sample_size = effective_sample_size

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        band_levels: Sequence[float] | None = None,
        channel: int | str = 0,
        ax: Any = None,
    ) -> Self:
        """Smooth a record and draw it.

        Parameters
        ----------
        estimator : ParticleSmoother
            Fitted.
        X : array-like of shape (n_samples, n_channels)
            The record.
        band_levels : sequence of float, optional
            The probabilities of the fan's bands. Each costs a pass over the record. By default
            they are 0.5 and the estimator's `band_level`.
        channel : int or str, default=0
            The channel to draw.
        ax : matplotlib Axes or array of Axes, optional
            Where to draw.

        Returns
        -------
        ParticleDisplay
            The display, already drawn.
        """
        time, data, position, name = read_channel(estimator, X, channel)
        levels = (0.5, estimator.band_level) if band_levels is None else tuple(band_levels)
        if not levels:
            raise ValueError("band_levels must hold at least one probability, such as (0.95,).")
        state_names, bands = read_details(estimator, X, position)["state_names"], {}
        for level in sorted(set(levels), reverse=True):
            parts = copy.copy(estimator).set_params(band_level=level).decompose(X)
            bands[level] = parts.lower[:, position], parts.upper[:, position]
        return cls(
            time=time,
            name=name,
            data=data,
            median=parts.median[:, position],
            bands=bands,
            # A model of several channels has one column for each state.
            components={n: parts[n][:, min(position, parts[n].shape[1] - 1)] for n in state_names},
            effective_sample_size=parts.effective_sample_size[:, position],
        ).plot(ax)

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
        fan, *middle, bottom = self._axes(ax, 2 + len(self.components))
        times = self.time.values
        draw_line(fan, times, self.data, label="Data", zorder=0, **DATA_STYLE)
        for k, (level, band) in enumerate(self.bands.items()):
            shade = _FAINTEST_BAND + _BAND_CONTRAST * k / len(self.bands)
            draw_band(fan, times, *band, color="C0", alpha=shade, label=f"{100 * level:g}%")
        draw_line(fan, times, self.median, label="Median", color="navy")
        fan.set_ylabel(self.name)
        add_legend(fan)
        for panel, (name, values) in zip(middle, self.components.items(), strict=True):
            draw_line(panel, times, values, color="C0")
            panel.set_ylabel(name.replace("_", " ").capitalize())
        draw_line(bottom, times, self.effective_sample_size.clip(1), color="C1", linewidth=0.7)
        bottom.set(yscale="log", ylabel="Effective\nsample size")
        bottom.set_ylim(_SIZE_AXIS[0], max(2 * self.effective_sample_size.max(), _SIZE_AXIS[1]))
        for panel in (fan, *middle):
            panel.margins(x=0)
        label_time(bottom, self.time)
        return self
