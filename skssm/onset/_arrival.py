"""First arrivals in a seismogram, from locally stationary autoregressions.

Lengths are in steps, and a step is a fixed share of the trace's own period, so the sampling rate
does not matter. A level is the power of the background's prediction errors, over its usual value.
"""

import math
from dataclasses import replace

import numpy as np

from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats
from ._autoregression import (
    LEAST_FIT,
    N_PARAMETERS,
    ORDER,
    prediction_errors,
    running_mean,
    split_gains,
    typical,
)
from ._pick import Pick

_PERIOD = 6  # steps in the trace's period, so that the lags span more than a cycle
_SMOOTHING = 5 * _PERIOD  # steps that a level is averaged over, and the shortest phase
_LEAST_QUIET = 5 * N_PARAMETERS  # steps; a background fitted to fewer mispredicts its own kind
_LEAST_TRACE = 5 * LEAST_FIT  # steps
_MOST_QUIET = 2000  # steps of background that an arrival is compared with
_COARSE = 4  # steps between the splits that are tried before the final pick
_BEFORE, _AFTER = 200, 60  # steps on either side of an arrival that place it
_HEAD = 100  # steps that give an arrival's size

_CHANCE = 3.0  # deviance per log of the steps searched, above what the best split of noise saves
_EVENT_LEVEL = 2.5**2  # that an event reaches; ambient noise often swells to twice its amplitude
_USUAL_SWELL = 0.9  # the quantile of the background's level that stands for its swells
_PHASE_LEVEL = 2.5  # times that, which a weaker phase starts with
_CODA_LEVEL = 1.5  # that a phase keeps for half its length, and an event to its end
_PHASE_SHARE = 0.4  # of the next phase's level in dB, below which a change is no phase
_EMPTY_BAND = 1e-6  # share of the trace's power below which a band holds only filter leakage
_VISIBLE = 0.02  # share of an arrival's power below which a precursor is a filter's ringing


def find_arrivals(channels: Floats, max_events: int) -> list[Pick]:
    """Return the strongest arrivals. `channels` has a series of unit size in each row."""
    picks: list[Pick] = []
    waiting: list[tuple[Pick, int, int]] = []
    spans = [(0, channels.shape[1])]
    while len(picks) < max_events:
        for first, stop in spans:
            if pick := _strongest_arrival(channels[:, first:stop]):
                waiting.append((pick.shifted(first), first, stop))
        if not waiting:
            break
        waiting.sort(key=lambda entry: entry[0].aic_gain)
        pick, first, stop = waiting.pop()
        picks.append(pick)
        spans = [(first, pick.interval[0]), (pick.stop, stop)]
    return picks


def _strongest_arrival(channels: Floats) -> Pick | None:
    """Close up the gaps, search, and return to the original rows."""
    seen = ~np.isnan(channels).all(axis=0)
    if np.count_nonzero(seen) < _LEAST_TRACE:
        return None
    rows = np.arange(len(seen))
    if np.isnan(channels).any():
        channels = np.array([_bridge_short_gaps(y) for y in channels])
        seen = ~np.isnan(channels).all(axis=0)
        rows = rows[seen | np.append(False, seen[:-1])]  # a gap keeps one row, so no lag spans it
    if (pick := _Trace(channels[:, rows]).first_arrival()) is None:
        return None
    at = rows[pick.first : pick.first + len(pick.profile)]
    profile = np.interp(np.arange(at[0], at[-1] + 1), at, pick.profile)
    onset, stop = int(rows[pick.onset]), int(rows[pick.stop - 1]) + 1
    return replace(pick, onset=onset, first=int(at[0]), profile=profile, stop=stop)


def _bridge_short_gaps(y: Floats) -> Floats:
    """Fill the gaps that are shorter than the run of rows that they would take from a fit."""
    from scipy.ndimage import binary_opening

    missing = np.isnan(y)
    if missing.all():
        return y
    return np.where(binary_opening(missing, np.ones(ORDER)), np.nan, interpolate_gaps(y))


class _Trace:
    """Channels that share their arrivals."""

    def __init__(self, channels: Floats) -> None:
        self.channels, self.n_rows = channels, channels.shape[1]
        slopes = np.diff(channels)
        # For a sinusoid, each difference multiplies the amplitude by 2 sin(pi / period).
        ratio = typical(np.sqrt(_power(np.diff(slopes)) / _power(slopes)))
        period = math.pi / math.asin(min(ratio / 2, 1)) if ratio > 0 else math.inf
        self.step = max(round(min(period / _PERIOD, self.n_rows // _LEAST_TRACE)), 1)
        self.slopes = channels[:, self.step :] - channels[:, : -self.step]
        self.floors = _EMPTY_BAND * _power(self.slopes)
        self.smoothing = _SMOOTHING * self.step
        chance = _CHANCE * math.log(self.n_rows / self.step)
        self.least_gain = 2 * N_PARAMETERS * len(channels) + chance

    def first_arrival(self) -> Pick | None:
        """Find the loudest phase, go to the first one that leads up to it, and place that."""
        peak = self.peak()
        stop = min(max(peak + self.smoothing, _LEAST_TRACE * self.step), self.n_rows)
        onset, gain = self.best_split(0, stop)
        if gain < self.least_gain:
            return None
        onset, first, profile = self.place(self.first_phase(onset, stop))
        level = running_mean(self.errors(onset, self.n_rows), self.smoothing)
        if not typical(level[onset:stop], 1) > _EVENT_LEVEL:
            return None
        faded = running_mean(level[stop:], _HEAD * self.step) < _CODA_LEVEL
        end = stop + int(np.argmax(np.append(faded, True)))
        return Pick(onset, first, profile, gain - 2 * N_PARAMETERS * len(self.channels), end)

    def peak(self) -> int:
        """Return the row that is both large and surprising; a glitch is only the second."""
        size = np.nansum(self.slopes**2 / self.floors[:, None], axis=0)
        size = running_mean(np.append(np.zeros(self.step), size), self.smoothing)
        peak = 2 * self.n_rows
        for _ in range(2):  # first with the whole trace as the background, then with its start
            quiet = max(peak // 2, _LEAST_TRACE * self.step)
            level = running_mean(self.errors(quiet, self.n_rows), self.smoothing)
            peak = int(np.argmax(np.where(np.isnan(level), 0, level * size)))
        return peak

    def first_phase(self, onset: int, stop: int) -> int:
        """Skip faint changes that come first, or else step back from S to P."""
        strongest = onset
        while True:
            later, gain = self.best_split(onset - ORDER * self.step, stop)
            if gain < self.least_gain or self.is_phase(onset, later, stop):
                break
            onset = later
        while onset <= strongest:
            earlier, gain = self.best_split(0, onset)
            if gain < self.least_gain or not self.is_phase(earlier, onset, stop):
                break
            onset = earlier
        return onset

    def is_phase(self, start: int, end: int, stop: int) -> bool:
        """Tell whether some rows start clearly and stay loud until the stronger phase at `end`."""
        if end - start < self.smoothing or start < _LEAST_QUIET * self.step:
            return False
        errors = self.errors(start, stop)
        level = running_mean(errors[start:end], self.smoothing)
        usual = typical(running_mean(errors[:start], self.smoothing), _USUAL_SWELL)
        head = typical(level[: _HEAD * self.step], 1)
        needed = max(_PHASE_LEVEL * usual, np.nanmean(errors[end:]) ** _PHASE_SHARE)
        return bool(head > needed and typical(level) > _CODA_LEVEL)

    def place(self, near: int) -> tuple[int, int, Floats]:
        """Return the onset, a row, and the deviance of an onset at that row and each later one."""
        first = max(near - _BEFORE * self.step, 0)
        window = self.channels[:, first : near + _AFTER * self.step]
        floors = _VISIBLE * _power(self.slopes[:, near : near + _HEAD * self.step])
        gains = split_gains(window, np.arange(window.shape[1]), self.step, floors)
        if not gains.max() > 0:
            return near, near, np.zeros(1)
        return first + int(np.argmax(gains)), first, gains.max() - gains

    def best_split(self, first: int, stop: int) -> tuple[int, float]:
        """Return the row from which the rest is most clearly louder, and the deviance saved."""
        splits = np.arange(0, stop - first, _COARSE * self.step)
        gains = split_gains(self.channels[:, first:stop], splits, self.step, self.floors)
        return first + int(splits[np.argmax(gains)]), float(gains.max())

    def errors(self, onset: int, stop: int) -> Floats:
        """Return each row's level up to `stop`, given the background before `onset`."""
        quiet = np.zeros(stop)
        quiet[max(onset - _MOST_QUIET * self.step, 0) : onset] = 1
        total, count = np.zeros((2, stop))
        for y, floor in zip(self.channels, self.floors, strict=True):
            errors = prediction_errors(y[:stop], quiet, self.step, floor)
            errors /= typical(running_mean(errors[quiet > 0], self.smoothing))
            known = np.isfinite(errors)
            total += np.where(known, errors, 0)
            count += known
        return np.asarray(total / count)


def _power(channels: Floats) -> Floats:
    """Return each channel's variance, or NaN if it has no data."""
    known = [y[~np.isnan(y)] for y in channels]
    return np.array([y.var() if len(y) else np.nan for y in known])
