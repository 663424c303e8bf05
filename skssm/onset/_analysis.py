"""The model of one channel, given its onsets: each event's wave, and the backgrounds between."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .._utils.summaries import mean
from .._utils.typing import Components, Floats
from ._channel import Channel
from ._drops import total
from ._locate import context
from ._model import Partition, fit_background
from ._pick import Pick
from ._search import LEAST_EVENT, LEAST_QUIET, WindowSearch
from ._traces import running_mean

_MOST_BACKGROUND = 20000  # observations that a background without events is fitted to
_OUTLASTS = 3  # times the span of its raised power, within which an event must end
_NOISE_PERIODS, _NOISE_ROWS = 6, 200  # the least before an onset that give the noise to 10% or so
_WHITENESS_LAGS, _WHITENESS_LEVEL = 10, 1e-3  # of the Box-Pierce test; it is made for each channel


class Event(NamedTuple):
    """An onset, and the model of the rows around it."""

    pick: Pick
    partition: Partition
    window: slice


class Analysis:
    """The model of one channel, fitted on construction. `events` is in order of time."""

    def __init__(self, channel: Channel, picks: list[Pick]) -> None:
        self.channel, self.settings = channel, channel.settings
        self.n_iter, self.converged = channel.n_iter, channel.converged
        self.y = channel.detrended()
        self.events: list[Event] = []
        picks = channel.witnessed(picks)
        limits = [*(pick.onset for pick in picks), len(self.y)][1:]
        for pick, limit in zip(picks, limits, strict=True):
            self.events.append(self._fit_event(pick, limit))
        self.pieces = self._tile()

    @property
    def strongest(self) -> Event | None:
        """The event with the largest gain."""
        return max(self.events, key=lambda event: event.pick.aic_gain, default=None)

    @property
    def n_parameters(self) -> int:
        """Count what was fitted to this record."""
        in_models = sum(self.settings.n_parameters(partition) for _, partition in self.pieces)
        return in_models + sum(drop.n_parameters for drop in self.channel.drops)

    def parameters(self) -> dict[str, Floats]:
        """Return those of the strongest event, or else of the background, in the data's unit."""
        model = self.strongest.partition if self.strongest else self.pieces[0][1]
        found = model.parameters()
        if not self.events:
            found["ar_coefficients"] = np.full(self.settings.ar_order, np.nan)
        unit = self.channel.scale**2
        return {name: x * unit if name.endswith("variance") else x for name, x in found.items()}

    def log_likelihood(self) -> float:
        """Return the log-likelihood in the data's unit."""
        channel, y, n_seen = self.channel, self.y, np.count_nonzero(~np.isnan(self.y))
        deviance = sum(partition.deviance(y[rows], rows.start) for rows, partition in self.pieces)
        # A spike falls on any row, and its size is Cauchy on the scale of the data's range.
        sizes = (channel.values[channel.spikes] - channel.centre) / channel.scale
        spikes = np.sum(2 * np.log(np.hypot(1, sizes)) + math.log(math.pi * len(y)))
        unit = (n_seen + len(sizes)) * math.log(channel.scale)
        return float(-(deviance + n_seen * math.log(2 * math.pi)) / 2 - spikes - unit)

    def size(self, event: Event) -> tuple[float, float]:
        """Return the wave's peak in the data's unit, and over the background before its onset.

        What the trend does within a period counts as background: on a smooth record that is all.
        """
        rows, n_quiet = event.window, event.partition.onset - event.window.start
        parts = event.partition.smooth_wave(self.y[rows], rows.start)
        peak = float(np.abs(parts[:, 1:].sum(axis=1)).max())
        half = math.ceil(min(event.partition.period, n_quiet) / 2)
        trend = np.pad(parts[:, 0], half, "reflect", reflect_type="odd")
        noise = (self.y[rows] - running_mean(trend, 2 * half + 1)[half:-half])[:n_quiet]
        recent = noise[~np.isnan(noise)][-max(2 * half * _NOISE_PERIODS, _NOISE_ROWS) :]
        power = np.fmax(mean(recent**2), self.settings.noise_floor)
        return peak * self.channel.scale, peak / math.sqrt(power)

    def is_white(self) -> bool:
        """Tell whether the model leaves uncorrelated innovations outside its events."""
        parts = []
        for rows, model in self.pieces:
            white = model.whiten(self.y[rows, None], rows.start)[0][:, 0]
            steps = np.arange(rows.start, rows.stop)
            parts.append(white[(white != 0) & ((steps < model.onset) | (steps >= model.offset))])
        white = np.concatenate(parts)
        sums = np.array([white[lag:] @ white[:-lag] for lag in range(1, _WHITENESS_LAGS + 1)])
        statistic = len(white) * np.sum((sums / (white @ white)) ** 2)
        return not statistic > chdtri(_WHITENESS_LAGS, _WHITENESS_LEVEL)

    def waves(self) -> Floats:
        """Return the oscillation and the AR part, as two columns."""
        parts = np.zeros((len(self.y), 2))
        for _, partition, rows in self.events:
            parts[rows] += partition.smooth_wave(self.y[rows], rows.start)[:, 1:]
        return parts * self.channel.scale

    def components(self) -> Components:
        """Return all parts of the channel, in the data's unit."""
        channel = self.channel
        oscillation, autoregressive = self.waves().T
        wave, drops = oscillation + autoregressive, total(channel.drops, len(self.y))
        # Less the smoothed wave, the small quiet model gives the same trend as the full one.
        y, trend = self.y - wave / channel.scale, drops.copy()
        for rows, partition in self.pieces:
            trend[rows] += partition.smooth_trend(y[rows], rows.start)
        trend = trend * channel.scale + channel.centre
        return {
            "wave": wave,
            "oscillation": oscillation,
            "autoregressive": autoregressive,
            "trend": trend,
            "drops": drops * channel.scale,
            "residual": channel.values - trend - wave,
        }

    def _fit_event(self, pick: Pick, limit: int) -> Event:
        """Fit the wave that starts at a pick, and ends by the row `limit`."""
        if pick.model and pick.window and pick.model.offset <= limit:
            return Event(pick, pick.model, pick.window)
        reach = context(pick.period or 0)
        free = self.events[-1].partition.offset if self.events else 0
        first = max(free, pick.onset - reach)
        latest = min(pick.onset + max(_OUTLASTS * (pick.stop - pick.onset), LEAST_EVENT), limit)
        stop = min(max(pick.stop + reach, latest), limit)
        seen = np.flatnonzero(~np.isnan(self.y[:stop]))
        n_before = int(np.searchsorted(seen, pick.onset))
        # A long gap before the onset is reached across.
        n_skipped = int(np.searchsorted(seen, first))
        origin = int(seen[min(n_skipped, max(n_before - 2 * LEAST_QUIET, 0))])
        stop = int(seen[-1]) + 1
        search = WindowSearch(self.y[origin:stop], self.settings, latest - origin)
        found = search.from_onset(pick.onset - origin, pick.stop - origin, pick.period)
        self.n_iter = max(self.n_iter, found.n_iter)
        self.converged &= found.converged
        return Event(pick, found.partition.shifted(origin), slice(origin, stop))

    def _tile(self) -> list[tuple[slice, Partition]]:
        """Cut the record midway between events, and give each piece its model."""
        if not self.events:
            sample = self.y[: np.flatnonzero(~np.isnan(self.y))[:_MOST_BACKGROUND][-1] + 1]
            fit = fit_background(sample, self.settings)
            self.converged &= fit.converged
            return [(slice(0, len(self.y)), Partition.quiet(fit.x))]
        models = [event.partition for event in self.events]
        cuts = [0, *((a.offset + b.onset) // 2 for a, b in pairwise(models)), len(self.y)]
        return [(slice(*ends), model) for ends, model in zip(pairwise(cuts), models, strict=True)]
