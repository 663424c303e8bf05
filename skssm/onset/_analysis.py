"""Everything about one channel of one record: its spikes, drops and events."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._utils.typing import Components, Floats
from ._arrival import first_arrival
from ._drops import find_drops, overlapping, shifted, total
from ._locate import INTERVAL_RISE, event_in_burst, without_event
from ._model import Partition, Settings, fit_background
from ._screening import Burst, find_bursts, find_spikes, resolution
from ._search import LEAST_EVENT, LEAST_QUIET, WindowSearch

_CONTEXT = 2000  # rows on either side of a burst that describe its background
_SPARE_BURSTS = 2  # bursts tried beyond the number of events wanted
_MOST_BACKGROUND = 20000  # observations that a background without events is fitted to


@dataclass(frozen=True)
class Event:
    """An event, in rows of the record. `profile[i]` is the AIC lost by an onset at `first + i`."""

    partition: Partition
    window: slice
    aic_gain: float
    first: int
    profile: Floats

    @property
    def interval(self) -> tuple[int, int]:
        """The first and last plausible onset."""
        plausible = self.first + np.flatnonzero(self.profile <= INTERVAL_RISE)
        onset = self.partition.onset
        # One row more each way: a wave that starts at zero leaves no trace in its first row.
        return int(plausible.min(initial=onset)) - 1, int(plausible.max(initial=onset)) + 1


class Analysis:
    """The model of one channel, found on construction. `events` is in order of time."""

    def __init__(self, values: Floats, settings: Settings) -> None:
        self.values = values
        if np.isnan(values).all():  # one series of a pooled fit may lack a channel
            values = np.append(0.0, values[1:])
        self.spikes = np.zeros(len(values), dtype=bool) if settings.seismic else find_spikes(values)
        kept = np.where(self.spikes, np.nan, values)
        low, high = float(np.nanmin(kept)), float(np.nanmax(kept))
        self.centre, self.scale = low / 2 + high / 2, high - low or abs(high) or 1.0
        self.y = (kept - self.centre) / self.scale
        threshold = settings.drop_threshold
        self.settings = replace(
            settings,
            noise_floor=max(min(resolution(self.y), 0.1) ** 2 / 12, settings.noise_floor),
            drop_threshold=threshold / self.scale if isinstance(threshold, float) else threshold,
        )
        self.n_iter, self.converged = 1, True
        self.events: list[Event] = []
        self.drops = find_drops(self.y, self.settings)
        if np.count_nonzero(~np.isnan(self.y)) >= 2 * (LEAST_QUIET + LEAST_EVENT):
            self._find_events()
        self.steps = total(self.drops, len(values))
        self.pieces = self._tile()

    @property
    def strongest(self) -> Event | None:
        """The event with the largest gain."""
        return max(self.events, key=lambda event: event.aic_gain, default=None)

    @property
    def n_parameters(self) -> int:
        """Count what was fitted to this record."""
        in_models = sum(partition.n_parameters for _, partition in self.pieces)
        return in_models + sum(drop.n_parameters for drop in self.drops)

    def log_likelihood(self) -> float:
        """Return the log-likelihood in the data's unit."""
        y, n_seen = self.y - self.steps, np.count_nonzero(~np.isnan(self.y))
        deviance = sum(partition.deviance(y[rows], rows.start) for rows, partition in self.pieces)
        # A spike falls on any row, and its size is Cauchy on the scale of the data's range.
        sizes = (self.values[self.spikes] - self.centre) / self.scale
        spikes = np.sum(2 * np.log(np.hypot(1, sizes)) + math.log(math.pi * len(y)))
        unit = (n_seen + len(sizes)) * math.log(self.scale)
        return float(-(deviance + n_seen * math.log(2 * math.pi)) / 2 - spikes - unit)

    def waves(self) -> Floats:
        """Return the oscillation and the AR part, as two columns."""
        parts = np.zeros((len(self.y), 2))
        for event in self.events:
            rows = event.window
            y = self.y[rows] - self.steps[rows]
            parts[rows] += event.partition.smooth_wave(y, rows.start)[:, 1:]
        return parts * self.scale

    def components(self) -> Components:
        """Return all parts of the channel, in the data's unit."""
        oscillation, autoregressive = self.waves().T
        wave = oscillation + autoregressive
        # Less the smoothed wave, the small quiet model gives the same trend as the full one.
        y, trend = self.y - self.steps - wave / self.scale, self.steps.copy()
        for rows, partition in self.pieces:
            trend[rows] += partition.smooth_trend(y[rows], rows.start)
        trend = trend * self.scale + self.centre
        return {
            "wave": wave,
            "oscillation": oscillation,
            "autoregressive": autoregressive,
            "trend": trend,
            "residual": self.values - trend - wave,
        }

    def _find_events(self) -> None:
        settings, y = self.settings, self.y - total(self.drops, len(self.y))
        if settings.seismic and settings.max_events == 1:
            bursts = [Burst(0, 0, len(y), 2.0, math.inf)]
        else:
            bursts = find_bursts(y, settings.periods, settings.noise_floor)
        found: list[Burst] = []
        for burst in bursts[: settings.max_events + _SPARE_BURSTS]:
            enough = len(found) >= settings.max_events
            if enough and burst.strength < found[settings.max_events - 1].strength / 16:
                break
            window = self._window(burst, bursts)
            if window and (event := self._examine(burst, window)):
                self.events.append(event)
                found.append(burst)
        self.events.sort(key=lambda event: -event.aic_gain)
        self.events = sorted(self.events[: settings.max_events], key=lambda e: e.partition.onset)

    def _window(self, burst: Burst, bursts: list[Burst]) -> slice | None:
        """Return the rows around a burst, up to any event or comparable burst."""
        context = max(_CONTEXT, int(10 * burst.period))
        first, stop = max(burst.start - context, 0), min(burst.stop + context, len(self.y))
        fences = [
            (other.start - int(other.period), other.stop)
            for other in bursts
            if other is not burst and other.strength > math.sqrt(burst.strength)
        ]
        fences += [(event.partition.onset, event.partition.offset) for event in self.events]
        for start, end in fences:
            if end <= burst.rise:
                first = max(first, end)
            else:
                stop = min(stop, start)
        seen = first + np.flatnonzero(~np.isnan(self.y[first : max(stop, first)]))
        if len(seen) < 2 * (LEAST_QUIET + LEAST_EVENT) or stop <= burst.rise:
            return None
        return slice(int(seen[0]), int(seen[-1]) + 1)

    def _examine(self, burst: Burst, window: slice) -> Event | None:
        """Fit the window with and without an event, and keep the drops of the better model."""
        origin = window.start
        inside, outside = overlapping(self.drops, origin, window.stop)
        y = self.y[window] - total(shifted(outside, -origin), window.stop - origin)
        search, drops = WindowSearch(y, self.settings), shifted(inside, -origin)
        if self.settings.seismic:
            if (arrival := first_arrival(y)) is None:
                return None
            first, profile = arrival
            loud = search.from_onset(first + int(np.argmin(profile)))
        else:
            loud, first, profile = event_in_burst(search, burst.shifted(-origin), drops)
        quiet = without_event(search, loud, drops)
        gain = (
            quiet.price
            - loud.price
            - 2 * (loud.partition.n_parameters - len(loud.partition.before))
        )
        # The best of all boundaries saves some deviance by chance, more so in a longer record.
        accepted = gain > (2 if self.settings.seismic else 6) * math.log(len(self.y))
        best = loud if accepted else quiet
        self.drops = outside + shifted(best.drops, origin)
        self.n_iter, self.converged = max(self.n_iter, loud.n_iter), self.converged & best.converged
        if not accepted:
            return None
        return Event(
            loud.partition.shifted(origin), window, gain, first + origin, profile - profile.min()
        )

    def _tile(self) -> list[tuple[slice, Partition]]:
        """Cut the record midway between events, and give each piece its model."""
        if not self.events:
            y = self.y - self.steps
            sample = y[: np.flatnonzero(~np.isnan(y))[:_MOST_BACKGROUND][-1] + 1]
            fit = fit_background(sample, self.settings)
            self.converged &= fit.converged
            return [(slice(0, len(y)), Partition.quiet(fit.x))]
        models = [event.partition for event in self.events]
        cuts = [0, *((a.offset + b.onset) // 2 for a, b in pairwise(models)), len(self.y)]
        return [(slice(*ends), model) for ends, model in zip(pairwise(cuts), models, strict=True)]
