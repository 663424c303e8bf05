"""Find the period where the paper's search fails: under spikes, or for pulses of any shape."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._utils.typing import Floats, Integers
from . import _bursts, _comb
from ._problem import Problem
from ._revision import CHANCE
from ._screening import chance_of_recurrence, quantiles, tamed_errors
from ._series import Series
from ._turn import exact_step, learn_at, whole_turn

_N_PILOTS = 3  # the channels with the strongest lines, which fix the period for all
_LINE = 8.0  # whitened power that noise reaches at 1 frequency in 3,000
_KNOWN_LINE = 6.0  # and at 1 in 400
_FAINT_WEIGHT = 1e-6  # on lower powers, which only break ties
_FALSE_ALARM = 0.005  # of the whole search
_PURE = 0.02  # of the variance: half a cosine has 16% beside its first harmonic
_BRIGHT = 3.0  # standard deviations of the dark rows
_FEWEST_TURNS = 5  # two bursts fit any period, and two more may fall in step by chance
_RESOLUTIONS = (8, 16, 32, 64)  # bins in a turn


class Found(NamedTuple):
    """A phase step in radians a row."""

    step: float
    std: float
    channels: Integers  # that show it best
    deviance: float  # of the first of them, with a learned response


def find_step(problem: Problem, is_lit: bool) -> Found | None:
    """Return the phase step, or None. If a background is known to be there, less will do."""
    pilots = _pilots(problem)
    for first, c in enumerate(pilots):
        if (step := _rough_step(problem.channel(c), is_lit, len(problem.fits))) is None:
            continue
        step, model = whole_turn(problem.channel(c), step)
        models = [model]
        if (exact := exact_step(problem.channel(c), step, models[0])) is not None:
            return Found(exact, 0.0, np.array([c]), models[0].deviance)
        later = {k: problem.channel(k) for k in pilots[first + 1 :]}
        others = [k for k, one in later.items() if _chance(one, _errors(one), step) < CHANCE]
        models += [learn_at(problem.channel(k), step) for k in others]
        weights = [model.drift_information for model in models]
        step += np.average([model.drift for model in models], weights=weights)
        return Found(float(step), sum(weights) ** -0.5, np.array([c, *others]), models[0].deviance)
    return None


def rough_steps(problem: Problem) -> Iterator[tuple[int, float]]:
    """Yield the channels in which something other than a plain wave recurs most, with its step."""
    for c in _pilots(problem).tolist():
        if (step := _rough_step(problem.channel(c), False, len(problem.fits))) is not None:
            yield c, step


def doubtful_step(problem: Problem) -> float:
    """Return the step of evenly spaced bursts that are too few to be sure of, or 0."""
    suspects = np.argsort(-problem.fits["misfit"], kind="stable")
    found = [_burst_step(problem.channel(c)) for c in suspects[:_N_PILOTS]]
    step, chance = min(found, key=lambda pair: pair[1], default=(0.0, 1.0))
    return step if chance * len(found) < _bursts.SUGGESTIVE else 0.0


def lead_over(found: Found, problem: Problem, step: float) -> float:
    """Return by how much ABIC prefers the step found to another, each with a learned response."""
    rival = learn_at(problem.channel(found.channels[0]), step, may_drift=False)
    return rival.deviance - found.deviance


def has_fewer_bursts(channel: Problem, step: float) -> bool:
    """Say whether a channel has a few evenly spaced bursts, of which a step is only a harmonic."""
    slower, chance = _burst_step(channel)
    return chance < _bursts.SUGGESTIVE and round(abs(step) / slower) > 1


def has_wave_in_the_dark(fitted: Problem, step: float) -> bool:
    """Say whether a wave goes on between a channel's pulses, which shows that it is signal."""
    series = fitted.series().shifted(fitted.phases[0])
    is_lit = fitted.tables.response(int(fitted.fits["shape"][0]))(series.phase) != 0
    errors = _errors(replace(fitted, values=np.where(is_lit[:, None], np.nan, fitted.values)))
    line = errors @ np.exp(1j * step * np.arange(len(errors)))
    return bool(abs(line) ** 2 > _KNOWN_LINE * errors @ errors)


def has_better_step(channel: Problem, step: float) -> bool:
    """Say whether a channel's pulses recur more clearly at another step than at this one."""
    errors = _errors(channel)
    rough = _comb_step(channel, errors)[0]
    if not rough or abs(rough - abs(step)) * channel.longest < 1:  # radians apart at the end
        return False
    # Any step could be lucky, but only a few have the given one among their first harmonics.
    is_fundamental = _comb.is_harmonic(step, rough, channel.longest)
    needed = _chance(channel, errors, step) * (1 if is_fundamental else CHANCE)
    return _chance(channel, errors, rough) < needed


def _pieces(problem: Problem) -> Integers:
    """Return the bounds of the stretches whose rows are evenly spaced."""
    restarts = 1 + np.flatnonzero(np.abs(np.diff(problem.elapsed) - 1) > 1 / _comb.N_BINS)
    return np.union1d(problem.bounds, restarts)


def _pilots(problem: Problem) -> Integers:
    if len(problem.fits) == 1:
        return np.zeros(1, np.intp)
    strengths = np.concatenate(problem.map(partial(_line_strengths, pieces=_pieces(problem))))
    return np.argsort(-strengths, kind="stable")[:_N_PILOTS]


def _line_strengths(batch: Problem, pieces: Integers) -> Floats:
    powers = (_comb.whitened_power(e, pieces) for e in tamed_errors(batch.values, batch.bounds).T)
    return np.array([np.maximum(power - _LINE, _FAINT_WEIGHT * power).sum() for power in powers])


def _comb_step(channel: Problem, errors: Floats) -> tuple[float, int]:
    """Return the step of the best comb, or 0, and the number of its teeth."""
    pieces = _pieces(channel)
    longest = int(np.diff(pieces).max())
    frequency, n_teeth = _comb.best_comb(_comb.whitened_power(errors, pieces), longest)
    if not frequency:
        return 0.0, n_teeth
    sharpen = partial(_comb.sharpen, errors, channel.elapsed, channel.bounds, n_teeth=n_teeth)
    frequency = sharpen(frequency)
    if (n_rows := _comb.rows_in_cycle(frequency, longest)) > 1:
        series = channel.turning(2 * np.pi / n_rows).series()
        despiked = series.values - series.detrended + series.fenced
        piece = max(np.split(despiked, pieces[1:-1]), key=len)
        if (n_turns := _comb.untangle(piece, n_rows)) != round(frequency * n_rows):
            frequency = sharpen(n_turns / n_rows)
    return 2 * np.pi * frequency, n_teeth


def _burst_step(channel: Problem) -> tuple[float, float]:
    rows = channel.longest_rows
    return _bursts.free_step(channel.values[rows, 0], channel.elapsed[rows])


def _rough_step(channel: Problem, is_lit: bool, n_channels: int) -> float | None:
    step, chance = _burst_step(channel)
    if chance < (_bursts.SUGGESTIVE if is_lit else _FALSE_ALARM / n_channels):
        return step
    errors = _errors(channel)
    step, n_teeth = _comb_step(channel, errors)
    if not step:
        return None
    needed = CHANCE if is_lit else _FALSE_ALARM / (channel.longest * n_teeth * n_channels)
    chance = _chance(channel, errors, step)
    recurs = chance < needed or _is_in_every_turn(channel.turning(step).series())
    return step if recurs and not _is_wave(channel, step, chance) else None


def _errors(channel: Problem) -> Floats:
    return tamed_errors(channel.values, channel.bounds)[:, 0]


def _chance(channel: Problem, errors: Floats, step: float) -> float:
    return chance_of_recurrence(errors, channel.turning(step).base_phase, channel.bounds)


def _is_in_every_turn(series: Series) -> bool:
    """Say whether some phase is bright in every turn, as bursts are not even in a short record."""
    seen = ~np.isnan(series.values)
    values, turns = series.fenced[seen], np.unwrap(series.phase)[seen] / (2 * np.pi)
    for n_bins, offset in product(_RESOLUTIONS, [0, 0.5]) if len(series.bounds) == 2 else ():
        places, cell = np.unique(
            np.floor(turns * n_bins + offset).astype(np.intp), return_inverse=True
        )
        means = np.bincount(cell, values) / np.bincount(cell)
        low, middle = quantiles(means, ndtr(-1), 0.5)
        is_bright = means > middle + _BRIGHT * (middle - low)
        n_turns, n_bright = (np.bincount(places % n_bins, part) for part in (None, is_bright))
        if np.any((n_bright == n_turns) & (n_turns >= _FEWEST_TURNS)):
            return True
    return False


def _is_wave(channel: Problem, step: float, chance: float) -> bool:
    """Say whether all that recurs, with this chance, is one plain wave, which is signal."""
    series = channel.turning(step).series()
    detrended = np.where(np.isnan(series.values), np.nan, series.fenced)
    rest = np.concatenate(
        [_comb.without_wave(y) for y in np.split(detrended, _pieces(channel)[1:-1])]
    )
    if np.nanvar(rest) < _PURE * np.nanvar(detrended):
        return True
    # Pulses keep at least half their evidence without one harmonic.
    others = replace(channel, values=rest[:, None])
    if _chance(others, _errors(others), step) < max(CHANCE, chance**0.5):
        return False
    return not _is_in_every_turn(others.turning(step).series())
