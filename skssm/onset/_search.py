"""The search for one event: scans of its boundaries alternate with refits of its parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._utils.fourier import rfft
from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats
from . import _model
from ._bursts import Burst
from ._drops import Drop, fitter_for, overlapping, refit_drops, total
from ._model import Partition, Settings, fit_background, fit_wave, wave_bounds

LEAST_QUIET, LEAST_EVENT = 16, 16  # rows; a few more than either model has parameters
LEAST_AFTER = 32  # observations that the last segment needs for variances of its own
_SETTLED = 1.0  # a round that saves less deviance than this ends the search
_SETTLED_IN_PLACE = 10.0  # the same, if the onset did not move
_SETTLED_LENGTH = 1 / 8  # change in an event's length that leaves its parameters as they are
_SAME_LINE = 1.25  # ratio of periods within which the optimiser finds its own way
_SWELLS = 1 / 16, 1 / 4  # periods; tried beside the fitted swell and an instant one
_SHAPE_STEPS = 2, 5  # Gauss-Newton steps for a drop, before and after the onset has moved

# The first guess of a wave: it decays over about three periods, its start carries most of its
# power, and noise renews a few percent of that in each period.
_DECAY_GUESS, _KICK_GUESS, _RENEWAL_GUESS = 0.3, 4, 0.03
_MOST_PARTIAL = 0.9  # of the AR part's first partial correlations, clear of their bounds
_ROWS_PER_LAG = 4  # that Burg's method needs
_PADDING = 8  # of the spectrum, which puts its peak within a few percent
NEAR = 3  # ratio of periods around a screening scale in which its wave may lie
_LEAST_CYCLES = 2.5  # in an event; anything slower would be trend


@dataclass(frozen=True)
class Solution:
    """A model of a window. `price` is its deviance plus the cost of its drops."""

    partition: Partition
    drops: list[Drop]
    price: float
    n_iter: int = 1
    converged: bool = True


class WindowSearch:
    """Models of one window of a record, which holds at most one event."""

    def __init__(self, y: Floats, settings: Settings, latest: int | None = None) -> None:
        self.y, self.settings = y, settings
        self.latest = len(y) if latest is None else min(latest, len(y))  # the last possible offset

    def from_burst(self, burst: Burst, drops: list[Drop]) -> Solution:
        """Search from several guesses of the onset, and follow the best to the end."""
        y, n = self.detrended(drops), len(self.y)
        start = min(max(burst.start, LEAST_QUIET), n - LEAST_EVENT)
        offset = min(max(burst.stop, start + LEAST_EVENT), n)
        guess = self.first_guess(y, start, offset, burst.period)
        guess, drops = self.match_shapes(guess, drops)
        first, deviance = LEAST_QUIET, scan_onset(self.detrended(drops), guess)
        onsets = [first + int(np.argmin(deviance))]
        if len(later := deviance[max(burst.rise - first - int(guess.period / 2), 0) :]):
            onsets.append(first + len(deviance) - len(later) + int(np.argmin(later)))
        trials = [self.improve(replace(guess, onset=k), drops) for k in dict.fromkeys(onsets)]
        return self.settle(min(trials, key=lambda trial: trial.price))

    def match_shapes(self, partition: Partition, drops: list[Drop]) -> tuple[Partition, list[Drop]]:
        """Choose the shape of each drop in the event's way, with the best onset for each shape.

        Chosen in turn, the two would hold each other fast: a drop of the wrong shape draws the
        onset forward to cover its misfit, and then bends to mimic the wave's true start.
        """
        kept: list[Drop] = []
        for i, drop in enumerate(drops):
            span = drop.span(len(self.y))
            step: Drop | None = drop
            if partition.onset < span.stop and span.start < partition.offset:
                y = self.detrended(kept + drops[i + 1 :])
                _, partition, step = min(_shape_options(y, partition, drop), key=lambda o: o[0])
            kept += [step] if step else []
        return partition, kept

    def from_onset(self, onset: int, stop: int, period: float | None) -> Solution:
        """Fit an event whose onset is known, and whose end and period are known roughly."""
        offset = min(max(stop, onset + LEAST_EVENT), self.latest)
        guess = self.first_guess(self.y, onset, offset, period)
        starts = [replace(guess, wave=wave) for wave in self.ways_to_start(guess)]
        start = min(starts, key=lambda model: model.deviance(self.y[:offset]))
        first = replace(start, wave=fit_wave(self.y, start, self.settings).x)
        found = self.complete(self.priced(first, []), self.settings.max_iter - 1)
        return replace(found, n_iter=found.n_iter + 1)

    def complete(self, found: Solution, most_rounds: int) -> Solution:
        """Follow an event to its end, leaving its onset and its drops as they are."""
        y = self.detrended(found.drops)
        before = fit_background(y[: found.partition.onset], self.settings, found.partition.before).x
        wave = found.partition.wave.copy()
        wave[_model.TREND] = max(wave[_model.TREND], before[_model.TREND])
        partition = self.move_offset(y, replace(found.partition, before=before, wave=wave))
        n_rounds, settled, converged = 0, False, False
        while n_rounds < most_rounds and not settled:
            fit = fit_wave(y, partition, self.settings)
            length = partition.offset - partition.onset
            partition = self.move_offset(y, replace(partition, wave=fit.x))
            settled = abs(partition.offset - partition.onset - length) <= _SETTLED_LENGTH * length
            n_rounds, converged = n_rounds + 1, found.converged and fit.converged and settled
        return replace(self.priced(partition, found.drops), n_iter=n_rounds, converged=converged)

    def settle(self, best: Solution) -> Solution:
        """Repeat rounds until the onset stays where it is."""
        for n_iter in range(2, self.settings.max_iter + 1):
            partition, drops = best.partition, best.drops
            if n_iter == 2:  # once the wave is known roughly, reconsider the choices made blind
                if drops:
                    partition, drops = self.match_shapes(partition.alert(), drops)
                partition = self.retune(self.detrended(drops), partition)
            trial = self.improve(partition, drops)
            saved, moved = best.price - trial.price, trial.partition.onset != best.partition.onset
            best = min(best, trial, key=lambda solution: solution.price)
            if not saved > (_SETTLED if moved else _SETTLED_IN_PLACE):
                return replace(best, n_iter=n_iter)
        return replace(best, n_iter=self.settings.max_iter, converged=False)

    def retune(self, y: Floats, partition: Partition) -> Partition:
        """Try the oscillator on the event's strongest line, if it has settled on another."""
        inside = interpolate_gaps(y)[partition.onset : partition.offset]
        period, _ = strongest_line(inside, None, self.settings.periods)
        if 1 / _SAME_LINE < period / partition.period < _SAME_LINE:
            return partition
        fresh = self.first_guess(y, partition.onset, partition.offset, period)
        starts = partition, replace(partition, wave=fresh.wave)
        fits = [fit_wave(y, start, self.settings) for start in starts]
        return replace(partition, wave=min(fits, key=lambda fit: fit.value).x)

    def improve(self, partition: Partition, drops: list[Drop]) -> Solution:
        """One round: fit the wave and the drops, move both boundaries, fit the backgrounds."""
        fit = fit_wave(self.detrended(drops), partition, self.settings)
        partition = replace(partition, wave=fit.x)
        partition = self.move_onset(partition, drops)
        drops = refit_drops(self.y, drops, partition)
        y = self.detrended(drops)
        before = fit_background(y[: partition.onset], self.settings, partition.before).x
        partition = self.move_offset(y, replace(partition, before=before))
        return replace(self.priced(partition, drops), converged=fit.converged)

    def move_offset(self, y: Floats, partition: Partition) -> Partition:
        """Return the best offset, with the background that follows it."""
        first = min(partition.onset + LEAST_EVENT, self.latest)
        deviance = partition.filters.scan(y[:, None], first, self.latest, partition.onset, False)
        offset = first + int(np.argmin(deviance))
        return replace(partition, offset=offset, after=self.fit_after(y[offset:], partition.before))

    def move_onset(self, partition: Partition, drops: list[Drop]) -> Partition:
        """Return the best onset, with the way of starting that suits it."""
        waves, deviances = self.scan_starts(partition, drops)
        which, row = np.unravel_index(np.argmin(deviances), deviances.shape)
        return replace(partition, onset=LEAST_QUIET + int(row), wave=waves[which])

    def first_guess(self, y: Floats, onset: int, offset: int, period: float | None) -> Partition:
        """Guess all parameters, for a wave near `period` that lies roughly between two rows."""
        surely_quiet = max(onset - int(period or 0) // 2, onset // 2)
        before = fit_background(y[:surely_quiet], self.settings).x
        inside = interpolate_gaps(y)[onset:offset]
        period, power = strongest_line(inside, period, self.settings.periods)
        wave = np.zeros(_model.N_WAVE + self.settings.ar_order)
        wave[_model.NOISE] = before[_model.NOISE]
        wave[_model.TREND] = before[_model.TREND] + _model.STIFF_TREND
        wave[[_model.FREQUENCY, _model.DECAY]] = np.log([2 * np.pi / period, _DECAY_GUESS / period])
        wave[_model.SWELL] = _model.INSTANT
        power = max(power, self.settings.noise_floor)
        wave[_model.KICK] = np.log(_KICK_GUESS * power)
        wave[_model.OSCILLATION] = np.log(_RENEWAL_GUESS * power / period)
        wave[_model.AR] = _model.guess_background(inside, self.settings)[_model.NOISE]
        wave = np.clip(wave, *wave_bounds(before, offset - onset, period, self.settings))
        guess = Partition(onset, offset, before, self.fit_after(y[offset:], before), wave)
        if self.settings.ar_order:
            trend, oscillation, _ = guess.smooth_wave(y[:offset])[onset:].T
            wave[_model.AR_SHAPE] = _ar_start(inside - trend - oscillation, self.settings.ar_order)
        return guess

    def fit_after(self, y: Floats, before: Floats) -> Floats:
        """Fit the variances of the last segment."""
        if np.count_nonzero(~np.isnan(y)) < LEAST_AFTER:
            return before
        start = before.copy()
        start[_model.TREND] = _model.guess_background(y, self.settings)[_model.TREND]
        return fit_background(y, self.settings, start, keep_shape=True).x

    def detrended(self, drops: list[Drop]) -> Floats:
        """Return the window less the drops."""
        return self.y - total(drops, len(self.y)) if drops else self.y

    def priced(self, partition: Partition, drops: list[Drop]) -> Solution:
        """Evaluate a model."""
        price = partition.deviance(self.detrended(drops)) + sum(drop.cost for drop in drops)
        return Solution(partition, drops, price)

    def ways_to_start(self, partition: Partition) -> list[Floats]:
        """Return the wave with a sudden start, at once and swelling at a few rates."""
        waves = []
        for swell in (0,) if self.settings.paper else (0, *_SWELLS):
            wave = partition.wave.copy()
            wave[_model.SWELL] = math.log(max(swell * partition.period, _model.INSTANT_ROWS))
            stationary = wave[_model.OSCILLATION] + math.log(partition.period)
            wave[_model.KICK] = max(wave[_model.KICK], stationary)
            waves.append(wave)
        return waves

    def scan_starts(self, partition: Partition, drops: list[Drop]) -> tuple[list[Floats], Floats]:
        """Scan with the fitted wave, and nearby with others that swell faster or slower.

        A slow swell from an early onset looks like a quick one from a late onset, and a drop
        bends to suit the onset it was fitted with. Freeing both lets the scan see past them.
        """
        y, period, onset = self.detrended(drops), partition.period, partition.onset
        rows = np.arange(len(y), dtype=float)
        near, _ = overlapping(drops, onset - period, onset + period)
        columns = np.column_stack([*(drop.columns(rows) for drop in near), y])
        first, last = LEAST_QUIET, partition.offset - LEAST_EVENT
        waves = [partition.wave, *self.ways_to_start(partition)]
        deviances = np.full((len(waves), last - first + 1), np.inf)
        low, high = first, last
        for deviance, wave in zip(deviances, waves, strict=True):
            filters = replace(partition, wave=wave).filters
            scanned = filters.scan(columns, low, high, partition.offset, True)
            deviance[low - first : high - first + 1] = scanned
            best, reach = first + int(np.argmin(deviances[0])), max(int(period), LEAST_EVENT)
            low, high = max(best - reach, first), min(best + reach, last)
        return waves, deviances


def scan_onset(y: Floats, partition: Partition) -> Floats:
    """Return the deviance of every possible onset, the first being `LEAST_QUIET`."""
    offset = partition.offset
    return partition.filters.scan(y[:, None], LEAST_QUIET, offset - LEAST_EVENT, offset, True)


def _shape_options(
    y: Floats, partition: Partition, drop: Drop
) -> Iterator[tuple[float, Partition, Drop | None]]:
    """Yield the price, model and step of each variant of a drop, and of leaving it out."""
    rows, span = np.arange(len(y), dtype=float), drop.span(len(y))
    first, last = np.clip([span.start, span.stop], LEAST_QUIET, partition.offset - LEAST_EVENT)
    first = int(min(first, partition.onset))

    def with_best_onset(columns: Floats) -> Partition:
        deviance = partition.filters.scan(columns, first, last, partition.offset, True)
        return replace(partition, onset=first + int(np.argmin(deviance)))

    model = with_best_onset(y[:, None])
    yield model.deviance(y), model, None
    lax = fitter_for(drop, y, replace(partition, onset=first))
    for variant in drop.variants():
        step, _ = lax.adjust(variant, _SHAPE_STEPS[0])
        model = with_best_onset(np.column_stack([step.columns(rows), y]))
        step, _ = fitter_for(drop, y, model).adjust(step, _SHAPE_STEPS[1])
        yield model.deviance(y - step.values(rows)) + step.cost, model, step


def strongest_line(
    y: Floats, near: float | None, periods: tuple[float, float], least_cycles: float = _LEAST_CYCLES
) -> tuple[float, float]:
    """Return the period of the highest peak in the spectrum of the slope, and its power."""
    slope = np.diff(y)
    size = 1 << (_PADDING * len(slope)).bit_length()
    spectrum = np.abs(rfft(slope - slope.mean(), size)[1:]) ** 2
    grid = size / np.arange(1, len(spectrum) + 1)
    high = min(NEAR * (near or len(y)), len(y) / least_cycles)
    low = min(near / NEAR, high / NEAR**2) if near else _model.NYQUIST_PERIOD
    low, high = np.clip([low, high], *periods)
    peak = int(np.argmax(spectrum * ((grid >= low) & (grid <= high))))
    period = float(np.clip(grid[peak], low, high))
    return period, 2 * spectrum[peak] / (2 * math.sin(math.pi / period) * len(slope)) ** 2


def _ar_start(residual: Floats, order: int) -> Floats:
    """Return Burg's partial correlations, on the optimiser's scale."""
    from statsmodels.tsa.stattools import pacf_burg

    if len(residual) < _ROWS_PER_LAG * order or not residual.std() > 0:
        return np.zeros(order)
    partial = np.nan_to_num(pacf_burg(residual, order)[0][1:])
    return np.arctanh(np.clip(partial, -_MOST_PARTIAL, _MOST_PARTIAL))
