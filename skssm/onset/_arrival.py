"""First arrivals in a seismogram, from locally stationary autoregressions.

Lengths are in steps, and a step is a fixed share of the trace's own period, so the sampling rate
does not matter. A row's level is the power of the background's prediction errors there, over its
usual value. Its size is the trace's plain power, without the slow swell of the microseisms.
"""

import math
from functools import cached_property

import numpy as np

from .._utils.gaps import interpolate_gaps
from .._utils.summaries import mean, typical, variances
from .._utils.typing import Floats, Integers
from ._pick import Pick
from ._screening import runs
from ._traces import (
    AR_LEAST_STEPS,
    AR_ORDER,
    AR_PARAMETERS,
    prediction_errors,
    running_mean,
    split_gains,
)

# Lengths, in steps.
_PERIOD = 6  # the trace's period, so that the lags span more than a cycle
_SMOOTHING = 5 * _PERIOD  # that a level is averaged over, and the shortest phase
_LEAST_QUIET = 5 * AR_PARAMETERS  # a background fitted to fewer mispredicts its own kind
LEAST_TRACE = 5 * AR_LEAST_STEPS  # that leave a split some room beside two fits
_MOST_QUIET = 2000  # of background that an arrival is compared with; a real one drifts
_COARSE = _PERIOD  # between the splits that are tried before the final pick
_BEFORE, _AFTER = 160, 45  # that place an arrival; later cycles would draw the pick to themselves
_HEAD = 100  # in which a phase must show its strength, and over which a coda must have faded

# What makes an event or a phase. Levels and sizes are ratios of powers.
_CHANCE = 3.0  # deviance per log of the steps searched, above what the best split of noise saves
_EVENT_RISE = 9.5  # in level and size; ambient noise often swells to nearly thrice its amplitude
_QUIET = 0.1  # the quantile of a channel's size that is surely background
_USUAL_SWELL = 0.9  # the quantile of the background's level that stands for its swells
_PHASE_LEVEL = 2.5  # times that, which a weaker phase starts with
_CODA_LEVEL = 1.5  # that a phase keeps for half its length, and an event to its end
_PHASE_SHARE = 0.45  # of the next phase's level in dB, below which a change is no phase
_PHASE_SIZE = 2.0  # over the background's; a mere change of spectrum is no phase

# White noise that the fits assume, so that they cannot magnify what no eye would see.
_EMPTY_BAND = 1e-6  # share of the trace's power below which a band holds only filter leakage
_ROUNDING = 1e-26  # the variance that double precision leaves in a series of unit size
_FAINT = 0.5  # share of the background's power that a precursor must have to move the pick
_RINGING = 0.0015  # share of the arrival's, for each row in a step: low-pass filters ring ahead
_PLAIN = 0.1  # share of the arrival's power that is always enough
_DELAY_COST = 20.0  # deviance, for a channel whose wave starts after the shared onset


def find_arrivals(channels: Floats, max_events: int) -> list[Pick]:
    """Return the strongest arrivals, or a hidden one alone if that is all there is.

    `channels` has a series of unit size in each row.
    """
    picks: list[Pick] = []
    waiting: list[tuple[Pick, int, int]] = []
    spans = [(0, channels.shape[1])]
    while len(picks) < max_events:
        for first, stop in spans:
            pick = _strongest_arrival(channels[:, first:stop])
            if pick and not pick.is_hidden:
                waiting.append((pick.shifted(first), first, stop))
            elif pick and not picks:
                return [pick]
        if not waiting:
            break
        waiting.sort(key=lambda entry: entry[0].aic_gain)
        pick, first, stop = waiting.pop()
        picks.append(pick)
        spans = [(first, pick.interval[0]), (pick.stop, stop)]
    return picks


def _strongest_arrival(channels: Floats) -> Pick | None:
    """Close up the gaps, search, and return to the original rows."""
    missing = np.isnan(channels)
    n_seen = int(np.count_nonzero(~missing.all(axis=0)))
    if n_seen < LEAST_TRACE:
        return None
    if has_gaps := missing.any():
        channels = np.array([_bridge_short_gaps(y) for y in channels if not np.isnan(y).all()])
    if not (variances(np.diff(channels)) > _ROUNDING).any():  # as on a straight line
        return None
    step = _step(channels, n_seen)
    if not has_gaps:
        return _Trace(channels, step).first_arrival()
    rows = _without_gaps(channels, step)
    if (pick := _Trace(channels.take(rows, axis=1), step).first_arrival()) is None:
        return None
    at = rows[pick.first : pick.first + len(pick.profile)]
    profile = np.interp(np.arange(at[0], at[-1] + 1), at, pick.profile)
    stop = int(rows[pick.stop - 1]) + 1
    return Pick(
        int(rows[pick.onset]), int(at[0]), profile, pick.aic_gain, stop, is_hidden=pick.is_hidden
    )


def _bridge_short_gaps(y: Floats) -> Floats:
    """Fill the gaps that are shorter than the run of rows that they would take from a fit."""
    missing, bridged = np.isnan(y), interpolate_gaps(y)
    gaps = runs(missing, missing)
    for first, stop in gaps[gaps[:, 1] - gaps[:, 0] >= AR_ORDER]:
        bridged[first:stop] = np.nan
    return bridged


def _without_gaps(channels: Floats, step: int) -> Integers:
    """Return the rows with data, and one step of each gap, so that no fit's lags leap it."""
    rows = np.arange(channels.shape[1])
    last_seen = np.maximum.accumulate(np.where(np.isnan(channels).all(axis=0), -step - 1, rows))
    return rows[rows - last_seen <= step]


def _step(channels: Floats, n_seen: int) -> int:
    """Return the rows in a step. Each difference multiplies a sinusoid by 2 sin(pi / period)."""
    slopes = np.diff(channels)
    ratio = math.sqrt(typical(variances(np.diff(slopes)) / variances(slopes)))
    period = math.pi / math.asin(min(ratio / 2, 1)) if ratio > 0 else math.inf
    return max(round(min(period / _PERIOD, n_seen // LEAST_TRACE)), 1)


def _size(channels: Floats, smoothing: int) -> Floats:
    """Add up the powers, each over its quiet value, so that a dead channel dilutes no other."""
    powers = np.array([y - running_mean(y, smoothing) for y in channels]) ** 2
    if len(powers) > 1:
        for power in powers:
            power /= typical(running_mean(power, smoothing), _QUIET) + _EMPTY_BAND * mean(power)
    return np.asarray(np.fmax(powers, 0).sum(axis=0))


class _Trace:
    """Channels that share their arrivals."""

    def __init__(self, channels: Floats, step: int) -> None:
        self.channels, self.step, self.n_rows = channels, step, channels.shape[1]
        self.smoothing = _SMOOTHING * step
        self.slopes = channels[:, step:] - channels[:, :-step]
        self.floors = _EMPTY_BAND * variances(self.slopes)
        self.size = _size(channels, self.smoothing)
        chance = _CHANCE * math.log(self.n_rows / step)
        self.least_gain = 2 * AR_PARAMETERS * len(channels) + chance

    @cached_property
    def singly(self) -> list["_Trace"]:
        """Each channel as a trace of its own."""
        return [_Trace(y[None], self.step) for y in self.channels]

    def first_arrival(self) -> Pick | None:
        """Find the loudest phase, go to the first one that leads up to it, and place that."""
        size = running_mean(self.size, self.smoothing)
        stop = min(max(self.peak(size) + self.smoothing, LEAST_TRACE * self.step), self.n_rows)
        onset, gain = self.best_split(0, stop)
        if gain < self.least_gain:
            return None
        onset, first, profile = self.place(self.first_phase(onset, stop))
        level = running_mean(self.levels(onset, self.n_rows), self.smoothing)
        rises = (
            typical(level[onset:stop], 1),
            size[onset:stop].max(initial=0) / typical(size[:onset]),
        )
        is_plain = 2 / np.reciprocal(rises).sum() > _EVENT_RISE  # a harmonic mean needs both
        # Under a loud hum only the level rises. No glitch raises its median.
        if not (is_plain or typical(level[onset : onset + _HEAD * self.step]) > _EVENT_RISE):
            return None
        faded = running_mean(level[stop:], _HEAD * self.step) < _CODA_LEVEL
        end = stop + int(np.argmax(np.append(faded, True)))
        gain -= 2 * AR_PARAMETERS * len(self.channels)
        return Pick(onset, first, profile, gain, end, is_hidden=not is_plain)

    def peak(self, size: Floats) -> int:
        """Return the row that is both large and surprising; a glitch is only the second."""
        peak = 2 * self.n_rows
        for _ in range(2):  # first with the whole trace as the background, then with its start
            quiet = min(max(peak // 2, LEAST_TRACE * self.step), self.n_rows)
            level = running_mean(self.levels(quiet, self.n_rows), self.smoothing)
            peak = int(np.argmax(np.fmax(level * size, 0)))
        return peak

    def first_phase(self, onset: int, stop: int) -> int:
        """Skip faint changes that come first, or else step back from S to P."""
        strongest = onset
        while True:
            later, gain = self.best_split(max(onset - AR_ORDER * self.step, 0), stop)
            if gain < self.least_gain or later <= onset or self.is_phase(onset, later, stop):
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
        if len(self.channels) > 1:  # P may show on one component, and S on all
            return any(trace.is_phase(start, end, stop) for trace in self.singly)
        if end - start < self.smoothing or start < _LEAST_QUIET * self.step:
            return False
        recent = self.size[max(start - _BEFORE * self.step, 0) : start - self.smoothing // 2]
        if not self.size[start : end - self.smoothing // 2].mean() > _PHASE_SIZE * recent.mean():
            return False
        rows = self.levels(start, stop)
        level = running_mean(rows[start:end], self.smoothing)
        usual = typical(running_mean(rows[:start], self.smoothing), _USUAL_SWELL)
        head = typical(level[: _HEAD * self.step], 1)
        needed = max(_PHASE_LEVEL * usual, mean(rows[end:]) ** _PHASE_SHARE)
        return head > needed and typical(level) > _CODA_LEVEL

    def place(self, near: int) -> tuple[int, int, Floats]:
        """Return the onset, a row, and the deviance of an onset at that row and each later one."""
        first = max(near - _BEFORE * self.step, 0)
        window = self.channels[:, first : near + _AFTER * self.step]
        background = variances(self.slopes[:, first : near - _COARSE * self.step])
        arrival = variances(self.slopes[:, near : near + self.smoothing])
        ringing = _RINGING * min(self.step, AR_ORDER)
        floors = np.clip(_FAINT * background, ringing * arrival, _PLAIN * arrival)
        gains, louder = split_gains(window, 1, self.step, floors)
        gains = np.where(louder > 0, gains, 0)
        if len(gains) > 1:  # P often shows on one component first, which no other may outvote
            best_later = np.maximum.accumulate(gains[:, ::-1], axis=1)[:, ::-1]
            gains = np.maximum(gains, best_later - _DELAY_COST)
        total = gains.sum(axis=0)
        if not total.max() > 0:
            return near, near, np.zeros(1)
        return first + int(np.argmax(total)), first, total.max() - total

    def best_split(self, first: int, stop: int) -> tuple[int, float]:
        """Return the row from which the rest is most clearly louder, and the deviance saved."""
        stride, rows = _COARSE * self.step, self.channels[:, first:stop]
        gains, louder = split_gains(rows, stride, self.step, self.floors).sum(axis=1)
        gains[louder <= 0] = 0
        best = int(gains.argmax())
        return first + best * stride, float(gains[best])

    def levels(self, onset: int, stop: int) -> Floats:
        """Return each row's level up to `stop`, given the background before `onset`."""
        first, ratios = max(onset - _MOST_QUIET * self.step, 0), []
        for y, floor in zip(self.channels, self.floors, strict=True):
            errors = prediction_errors(y[:stop], first, onset, self.step, floor)
            ratios.append(errors / typical(running_mean(errors[first:onset], self.smoothing)))
        if len(ratios) == 1:
            return ratios[0]
        known = np.isfinite(ratios)  # the channels that can predict a row are averaged
        return np.asarray(np.where(known, ratios, 0).sum(axis=0) / known.sum(axis=0))
