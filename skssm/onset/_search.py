"""The search for one event: scans of its boundaries alternate with refits of its parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._typing import Floats
from . import _model
from ._drops import Drop, fitter_for, refit_drops, shifted, total
from ._model import Partition, Settings, fit_background, fit_wave, wave_bounds
from ._screening import Burst, bridge_gaps

LEAST_QUIET, LEAST_EVENT = 16, 16  # rows
_LEAST_AFTER = 32  # observations that the last segment needs for variances of its own
_LEAD_ROWS, _HEAD_ROWS, _HEAD_PERIODS = 600, 400, 3  # the least that an onset is sought on
INTERVAL_RISE = 7.35  # 95% point of the likelihood ratio for a change point
_SUDDEN_COST = 40.0  # deviance, for the size, phase and swell of a sudden start
_DOUBT_COST = 16.0  # deviance that a drop no larger than the wave must save beyond its own cost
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

    def without_event(self, loud: Solution, drops: list[Drop]) -> Solution:
        """Return the best model that has no wave."""
        fit = fit_background(self.detrended(drops), self.settings)
        rivals = [self.priced(Partition.quiet(fit.x), drops)]
        model = loud.partition
        changed = model.without_wave(model.onset, model.offset, model.before[_model.TREND])
        rivals.append(self.priced(changed, loud.drops))
        if loud.drops:
            rivals.append(self.priced(rivals[0].partition, loud.drops))
            drops = min(rivals[::2], key=lambda rival: rival.price).drops
        for drop in drops:
            if drop.start < loud.partition.offset and loud.partition.onset < drop.end:
                rivals.append(self._rough_drop(loud, drop, drops))
        return replace(min(rivals, key=lambda rival: rival.price), converged=fit.converged)

    def _rough_drop(self, loud: Solution, drop: Drop, drops: list[Drop]) -> Solution:
        """Explain an event as a drop that its fitted curve does not quite follow."""
        room = 0.4 * (drop.end - drop.start)
        ends = max(int(drop.start - room), 0), min(int(drop.end + room) + 1, len(self.y))
        noise = loud.partition.before[_model.NOISE]
        models = [loud.partition.without_wave(*ends, noise + up) for up in range(-9, 4, 2)]
        y = self.detrended(drops)
        model = min(models, key=lambda model: model.deviance(y))
        return self.priced(model, refit_drops(self.y, drops, model, reshape=True))

    def from_burst(self, burst: Burst, drops: list[Drop]) -> tuple[Solution, int, Floats]:
        """Return the event in a burst, with what `onset_profile` gives for it.

        The onset is sought on the rows near it. What the wave does many periods later says
        nothing about its start, and would make the pick depend on where the record ends.
        """
        first = burst.start - max(_LEAD_ROWS, int(_HEAD_PERIODS * burst.period))
        stop = burst.rise + max(_HEAD_ROWS, int(_HEAD_PERIODS * burst.period))
        for span in [
            drop.span(len(self.y)) for drop in drops if first < drop.end and drop.start < stop
        ]:
            first, stop = min(first, span.start), max(stop, span.stop)
        first = max(first, 0)
        near = [drop for drop in drops if first < drop.end and drop.start < stop]
        far = [drop for drop in drops if not (first < drop.end and drop.start < stop)]
        head = WindowSearch(self.detrended(far)[first:stop], self.settings)
        found = head.best_event(burst.shifted(-first), shifted(near, -first))
        found, row, profile = head.final_pick(found)
        partition = found.partition.shifted(first)
        if partition.offset > stop - _LEAST_AFTER:
            after = self.fit_after(self.detrended(drops)[max(burst.stop, stop) :], partition.before)
            partition = replace(partition, after=after)
        found = replace(found, partition=partition, drops=far + shifted(found.drops, first))
        return self.complete(found), first + row, profile

    def best_event(self, burst: Burst, drops: list[Drop]) -> Solution:
        """Search with all drops, and again without those that could be the wave's own swings."""
        found = self.with_event(burst, drops)
        rest = self.detrended(found.drops)
        plain = [drop for drop in found.drops if drop.dwarfs(rest)]
        if len(plain) == len(found.drops):
            return found
        rival = self.with_event(burst, plain)
        return rival if rival.price < found.price + _DOUBT_COST else found

    def with_event(self, burst: Burst, drops: list[Drop]) -> Solution:
        """Search from several guesses of the onset, and follow the best to the end."""
        y, n = self.detrended(drops), len(self.y)
        start = min(max(burst.start, LEAST_QUIET), n - LEAST_EVENT)
        offset = min(max(burst.stop, start + LEAST_EVENT), n)
        guess = self.first_guess(y, start, offset, burst.period)
        guess, drops = self.match_shapes(guess, drops)
        first, deviance = LEAST_QUIET, self._scan(self.detrended(drops), guess)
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
            span, step = drop.span(len(self.y)), drop
            if partition.onset < span.stop and span.start < partition.offset:
                y = self.detrended(kept + drops[i + 1 :])
                _, partition, step = min(_shape_options(y, partition, drop), key=lambda o: o[0])
            kept += [step] if step else []
        return partition, kept

    def final_pick(self, found: Solution) -> tuple[Solution, int, Floats]:
        """Prefer a wave that grows from rest, unless a sudden start clearly fits better."""
        partition, y = found.partition, self.detrended(found.drops)
        first, sudden = self.onset_profile(partition, found.drops)
        least = sudden.min()
        if self._scan(y, partition.from_rest()).min() > least + 10 * _SUDDEN_COST:
            return found, first, sudden
        fresh = self.first_guess(y, partition.onset, partition.offset, partition.period)
        starts = partition.from_rest(), replace(partition, wave=fresh.wave).from_rest()
        wave = min((fit_wave(y, start, self.settings) for start in starts), key=lambda f: f.value).x
        partition = replace(partition, wave=wave)
        gradual = self._scan(y, partition)
        profile = np.minimum(gradual - gradual.min(), sudden - least)
        sharp = np.ptp(np.flatnonzero(profile < INTERVAL_RISE)) < partition.period / 10
        if sharp or gradual.min() > least + _SUDDEN_COST:
            return found, first, sudden
        onset, plain = self._centre_of_likelihood(y, partition)
        found = replace(found, partition=replace(partition, onset=onset))
        return found, first, np.minimum(profile, plain - plain.min())

    def _centre_of_likelihood(self, y: Floats, partition: Partition) -> tuple[int, Floats]:
        """Place a gradual onset, and return its profile too.

        That profile is broad, and its minimum hops between dips of nearly equal depth as the AR
        part and the oscillator trade roles. The oscillator alone has a centre that holds still.
        """
        plain = WindowSearch(y, replace(self.settings, ar_order=0))
        onset = partition.onset
        for _ in range(3):
            guess = plain.first_guess(y, onset, partition.offset, partition.period).from_rest()
            deviance = self._scan(y, replace(guess, wave=fit_wave(y, guess, plain.settings).x))
            weights = np.exp((deviance.min() - deviance) / 2)
            last, onset = (
                onset,
                LEAST_QUIET + round(np.average(np.arange(len(weights)), weights=weights)),
            )
            if abs(onset - last) <= 1:
                break
        return onset, deviance

    @staticmethod
    def _scan(y: Floats, partition: Partition) -> Floats:
        offset = partition.offset
        return partition.filters.scan(y[:, None], LEAST_QUIET, offset - LEAST_EVENT, offset, True)

    def from_onset(self, onset: int) -> Solution:
        """Fit an event whose onset is known."""
        return self.complete(self.priced(self.first_guess(self.y, onset, len(self.y), None), []))

    def complete(self, found: Solution) -> Solution:
        """Follow an event to its end, leaving its onset and its drops as they are."""
        y = self.detrended(found.drops)
        before = fit_background(y[: found.partition.onset], self.settings, found.partition.before).x
        partition = self.move_offset(y, replace(found.partition, before=before))
        for _ in range(self.settings.max_iter):
            fit = fit_wave(y, partition, self.settings)
            length = partition.offset - partition.onset
            partition = self.move_offset(y, replace(partition, wave=fit.x))
            if settled := abs(partition.offset - partition.onset - length) <= length / 8:
                break
        converged = found.converged and fit.converged and settled
        return replace(
            self.priced(partition, found.drops), n_iter=found.n_iter, converged=converged
        )

    def settle(self, best: Solution) -> Solution:
        """Repeat rounds until the onset stays where it is."""
        for n_iter in range(2, self.settings.max_iter + 1):
            partition, drops = best.partition, best.drops
            if drops and n_iter == 2:
                partition, drops = self.match_shapes(partition.alert(), drops)
            if n_iter == 2:
                partition = self.retune(self.detrended(drops), partition)
            trial = self.improve(partition, drops)
            saved, moved = best.price - trial.price, trial.partition.onset != best.partition.onset
            best = min(best, trial, key=lambda solution: solution.price)
            if not saved > (_SETTLED if moved else 10 * _SETTLED):
                return replace(best, n_iter=n_iter)
        return replace(best, n_iter=self.settings.max_iter, converged=False)

    def retune(self, y: Floats, partition: Partition) -> Partition:
        """Try the oscillator on the event's strongest line, if it has settled on another."""
        inside = bridge_gaps(y)[partition.onset : partition.offset]
        period, _ = _strongest_line(inside, None, self.settings.periods)
        if 0.8 < period / partition.period < 1.25:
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
        first = min(partition.onset + LEAST_EVENT, len(y))
        deviance = partition.filters.scan(y[:, None], first, len(y), partition.onset, False)
        offset = first + int(np.argmin(deviance))
        return replace(partition, offset=offset, after=self.fit_after(y[offset:], partition.before))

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
        surely_quiet = max(onset - int(period or 0) // 2, onset // 2)
        before = fit_background(y[:surely_quiet], self.settings).x
        inside = bridge_gaps(y)[onset:offset]
        period, power = _strongest_line(inside, period, self.settings.periods)
        wave = np.zeros(8 + self.settings.ar_order)
        wave[[_model.NOISE, _model.TREND]] = before[[_model.NOISE, _model.TREND]] + [0, 2]
        wave[_model.FREQUENCY], wave[_model.DECAY] = np.log([2 * np.pi / period, 0.3 / period])
        wave[_model.SWELL] = _model.INSTANT
        power = max(power, self.settings.noise_floor)
        wave[_model.KICK], wave[_model.OSCILLATION] = np.log([4 * power, 0.03 * power / period])
        wave[_model.AR] = _model.guess_background(inside, self.settings)[_model.NOISE]
        wave = np.clip(wave, *wave_bounds(before, offset - onset, period, self.settings))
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
            filters = replace(partition, wave=wave).filters
            scanned = filters.scan(columns, low, high, partition.offset, True)
            deviance[low - first : high - first + 1] = scanned
            best, reach = first + int(np.argmin(deviances[0])), max(int(period), LEAST_EVENT)
            low, high = max(best - reach, first), min(best + reach, last)
        return first, waves, deviances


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
        step, _ = lax.adjust(variant, 2)
        model = with_best_onset(np.column_stack([step.columns(rows), y]))
        step, _ = fitter_for(drop, y, model).adjust(step, 5)
        yield model.deviance(y - step.values(rows)) + step.cost, model, step


def _strongest_line(
    y: Floats, near: float | None, periods: tuple[float, float]
) -> tuple[float, float]:
    """Return the period of the highest peak in the spectrum of the slope, and its power."""
    slope = np.diff(y)
    size = 1 << (8 * len(slope)).bit_length()
    spectrum = np.abs(np.fft.rfft(slope - slope.mean(), size)[1:]) ** 2
    grid = size / np.arange(1, len(spectrum) + 1)
    low, high = np.clip((near / 3, near * 3) if near else (2, len(y)), *periods)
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
