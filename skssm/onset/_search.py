"""The search for one event: scans of its boundaries alternate with refits of its parameters."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._typing import Floats
from . import _model
from ._drops import Drop, refit_drops, total
from ._model import Partition, Settings, fit_background, fit_wave, wave_bounds
from ._screening import Burst, bridge_gaps

LEAST_QUIET, LEAST_EVENT = 16, 16  # rows
_LEAST_AFTER = 32  # observations that the last segment needs for variances of its own
_SETTLED = 1.0  # a round that saves less deviance than this ends the search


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

    def __init__(self, y: Floats, settings: Settings) -> None:
        self.y, self.settings = y, settings

    def without_event(self, drops: list[Drop]) -> Solution:
        """Fit the background alone."""
        fit = fit_background(self.detrended(drops), self.settings)
        if drops:
            drops = refit_drops(self.y, drops, Partition.quiet(fit.x), reshape=True)
            fit = fit_background(self.detrended(drops), self.settings, fit.x)
        return replace(self.priced(Partition.quiet(fit.x), drops), converged=fit.converged)

    def with_event(self, burst: Burst, drops: list[Drop]) -> Solution:
        """Search from several guesses of the onset, and follow the best to the end."""
        y, n = self.detrended(drops), len(self.y)
        start = min(max(burst.start, LEAST_QUIET), n - LEAST_EVENT)
        offset = min(max(burst.stop, start + LEAST_EVENT), n)
        guess = self.first_guess(y, start, offset, burst.period)
        first, deviance = self.onset_profile(guess, drops)
        onsets = [first + int(np.argmin(deviance))]
        if abs(burst.rise - onsets[0]) > guess.period / 2 and burst.rise > start:
            nearby = deviance[max(burst.rise - first - int(guess.period / 2), 0) :]
            if len(nearby):
                onsets.append(first + len(deviance) - len(nearby) + int(np.argmin(nearby)))
        trials = [
            self.improve(replace(guess, onset=onset), drops, reshape=True)
            for onset in dict.fromkeys(onsets)
        ]
        return self.settle(min(trials, key=lambda trial: trial.price))

    def from_onset(self, onset: int) -> Solution:
        """Fit an event whose onset is known."""
        guess = self.first_guess(self.y, onset, len(self.y), None)
        return self.settle(self.improve(guess, []))

    def settle(self, best: Solution) -> Solution:
        """Repeat rounds until one no longer pays."""
        for n_iter in range(2, self.settings.max_iter + 1):
            trial = self.improve(best.partition, best.drops, reshape=n_iter <= 3)
            saved, best = best.price - trial.price, min(best, trial, key=lambda s: s.price)
            if not saved > _SETTLED:
                return replace(best, n_iter=n_iter)
        return replace(best, n_iter=self.settings.max_iter, converged=False)

    def improve(self, partition: Partition, drops: list[Drop], reshape: bool = False) -> Solution:
        """One round: fit the wave and the drops, move both boundaries, fit the backgrounds."""
        fit = fit_wave(self.detrended(drops), partition, self.settings)
        partition = replace(partition, wave=fit.x)
        if not self.settings.seismic:
            drops = refit_drops(self.y, drops, partition, reshape)
            partition = self.move_onset(partition, drops)
            drops = refit_drops(self.y, drops, partition)
        y = self.detrended(drops)
        first = partition.onset + LEAST_EVENT
        deviance = partition.filters().scan(y[:, None], first, len(y), partition.onset, False)
        partition = replace(partition, offset=first + int(np.argmin(deviance)))
        before = fit_background(y[: partition.onset], self.settings, partition.before).x
        after = self.fit_after(y[partition.offset :], before)
        solution = self.priced(replace(partition, before=before, after=after), drops)
        return replace(solution, converged=fit.converged)

    def move_onset(self, partition: Partition, drops: list[Drop]) -> Partition:
        """Return the best onset, with the way of starting that suits it."""
        first, waves, deviances = self._scan_onset(partition, drops)
        which, row = np.unravel_index(np.argmin(deviances), deviances.shape)
        return replace(partition, onset=first + int(row), wave=waves[which])

    def onset_profile(self, partition: Partition, drops: list[Drop]) -> tuple[int, Floats]:
        """Return the first onset that is possible, and the deviance of it and every later one."""
        first, _, deviances = self._scan_onset(partition, drops)
        return first, deviances.min(axis=0)

    def first_guess(self, y: Floats, onset: int, offset: int, period: float | None) -> Partition:
        """Guess all parameters, for a wave near `period` that lies roughly between two rows."""
        before = fit_background(y[:onset], self.settings).x
        inside = bridge_gaps(y)[onset:offset]
        period, power = _strongest_line(inside, period, self.settings.periods)
        wave = np.zeros(8 + self.settings.ar_order)
        wave[[_model.NOISE, _model.TREND]] = before[[_model.NOISE, _model.TREND]] + [0, 2]
        wave[_model.FREQUENCY], wave[_model.DECAY] = np.log([2 * np.pi / period, 0.3 / period])
        wave[_model.SWELL] = _model.INSTANT
        power = max(power, self.settings.noise_floor)
        wave[_model.KICK], wave[_model.OSCILLATION] = np.log([4 * power, 0.03 * power / period])
        wave[_model.AR] = _model.guess_background(inside, self.settings)[_model.NOISE]
        wave = np.clip(wave, *wave_bounds(before, offset - onset, self.settings))
        guess = Partition(onset, offset, before, self.fit_after(y[offset:], before), wave)
        if self.settings.ar_order:
            trend, oscillation, _ = guess.smooth_wave(y[:offset])[onset:].T
            wave[_model.AR_SHAPE] = _ar_start(inside - trend - oscillation, self.settings.ar_order)
        return guess

    def fit_after(self, y: Floats, before: Floats) -> Floats:
        """Fit the variances of the last segment."""
        if np.count_nonzero(~np.isnan(y)) < _LEAST_AFTER:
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

    def _scan_onset(
        self, partition: Partition, drops: list[Drop]
    ) -> tuple[int, list[Floats], Floats]:
        """Scan with the fitted wave, and nearby with others that swell faster or slower.

        A slow swell from an early onset looks like a quick one from a late onset, and a drop
        bends to suit the onset it was fitted with. Freeing both lets the scan see past them.
        """
        y, period, onset = self.detrended(drops), partition.period, partition.onset
        rows = np.arange(len(y), dtype=float)
        near = [drop for drop in drops if drop.start - period < onset < drop.end + period]
        columns = np.column_stack([*(drop.columns(rows) for drop in near), y])
        first, last = LEAST_QUIET, partition.offset - LEAST_EVENT
        waves = [partition.wave]
        for swell in (0.2, period / 16, period / 4):
            wave = partition.wave.copy()
            wave[_model.SWELL] = math.log(max(swell, 0.2))
            stationary = wave[_model.OSCILLATION] + math.log(period)
            wave[_model.KICK] = max(wave[_model.KICK], stationary)
            waves.append(wave)
        deviances = np.full((len(waves), last - first + 1), np.inf)
        low, high = first, last
        for deviance, wave in zip(deviances, waves, strict=True):
            filters = replace(partition, wave=wave).filters()
            scanned = filters.scan(columns, low, high, partition.offset, True)
            deviance[low - first : high - first + 1] = scanned
            best, reach = first + int(np.argmin(deviances[0])), max(int(period), LEAST_EVENT)
            low, high = max(best - reach, first), min(best + reach, last)
        return first, waves, deviances


def _strongest_line(
    y: Floats, near: float | None, periods: tuple[float, float]
) -> tuple[float, float]:
    """Return the period of the highest peak in the spectrum of the slope, and its power."""
    slope = np.diff(y)
    size = 1 << (8 * len(slope)).bit_length()
    spectrum = np.abs(np.fft.rfft(slope - slope.mean(), size)[1:]) ** 2
    grid = size / np.arange(1, len(spectrum) + 1)
    low, high = np.clip((near / 3, near * 2) if near else (2, len(y)), *periods)
    peak = int(np.argmax(spectrum * ((grid >= low) & (grid <= high))))
    period = float(np.clip(grid[peak], low, high))
    return period, 2 * spectrum[peak] / (2 * math.sin(math.pi / period) * len(slope)) ** 2


def _ar_start(residual: Floats, order: int) -> Floats:
    """Return Burg's partial correlations, on the optimiser's scale."""
    from statsmodels.tsa.stattools import pacf_burg

    if len(residual) < 4 * order or not residual.std() > 0:
        return np.zeros(order)
    partial = np.nan_to_num(pacf_burg(residual, order)[0][1:])
    return np.arctanh(np.clip(partial, -0.9, 0.9))
