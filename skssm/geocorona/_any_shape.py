"""Find the period where the paper's search fails: under spikes, or for pulses of any shape."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from .._utils.typing import Floats, Integers
from . import _comb
from ._extended import Extended
from ._problem import Problem
from ._revision import CHANCE, CLEAR_GAIN
from ._screening import chance_of_recurrence, tamed_errors
from ._series import Series
from ._starting import learn, sketch

_N_PILOTS = 3  # the channels with the strongest lines, which fix the period for all
_LINE = 8.0  # whitened power that noise reaches at 1 frequency in 3,000
_FAINT_WEIGHT = 1e-6  # on lower powers, which only break ties
_FALSE_ALARM = 0.005  # of the whole search
_PURE = 0.02  # of the variance: half a cosine has 16% beside its first harmonic
_BRIGHT = 3.0  # standard deviations of the dark rows
_FEWEST_TURNS = 5  # two bursts fit any period, and two more may fall in step by chance
_RESOLUTIONS = (8, 16, 32, 64)  # bins in a turn
_LARGEST_MULTIPLE = 4  # of the comb's period that is tried, for unequal pulses evenly spaced
_ALTERNATION = 0.005  # the chance that noise orders the heights so well: ABIC then has to agree


class Found(NamedTuple):
    """A phase step in radians a row."""

    step: float
    std: float
    channels: Integers  # that show it best
    deviance: float  # of the first of them, with a learned response


def find_step(problem: Problem, is_lit: bool) -> Found | None:
    """Return the phase step, or None. If a background is known to be there, less will do."""
    pieces = _pieces(problem)
    strengths = np.concatenate(problem.map(lambda batch: _line_strengths(batch, pieces)))
    pilots = np.argsort(-strengths, kind="stable")[:_N_PILOTS]
    for first, c in enumerate(pilots):
        step = _rough_step(problem.channel(c), pieces, is_lit, len(strengths))
        if step is None:
            continue
        step, model = _whole_turn(problem.channel(c), step)
        models = [model]
        if (exact := _exact_step(problem.channel(c), step, models[0])) is not None:
            return Found(exact, 0.0, np.array([c]), models[0].deviance)
        others = [k for k in pilots[first + 1 :] if _chance(problem.channel(k), step) < CHANCE]
        models += [_learn_at(problem.channel(k), step) for k in others]
        weights = [model.drift_information for model in models]
        step += np.average([model.drift for model in models], weights=weights)
        return Found(float(step), sum(weights) ** -0.5, np.array([c, *others]), models[0].deviance)
    return None


def lead_over(found: Found, problem: Problem, step: float) -> float:
    """Return by how much ABIC prefers the step found to another, each with a learned response."""
    rival = _learn_at(problem.channel(found.channels[0]), step, may_drift=False)
    return rival.deviance - found.deviance


def has_better_step(channel: Problem, step: float) -> bool:
    """Say whether a channel's pulses recur more clearly at another step than at this one."""
    rough = _comb_step(channel, _pieces(channel))[0]
    if abs(rough - abs(step)) * channel.longest < 1:  # radians apart at the end
        return False
    # Any step could be lucky, but only a few have the given one among their first harmonics.
    is_fundamental = _comb.is_harmonic(step, rough, channel.longest)
    return _chance(channel, rough) < _chance(channel, step) * (1 if is_fundamental else CHANCE)


def _pieces(problem: Problem) -> Integers:
    """Return the bounds of the stretches whose rows are evenly spaced."""
    restarts = 1 + np.flatnonzero(np.abs(np.diff(problem.elapsed) - 1) > 1 / _comb.N_BINS)
    return np.union1d(problem.bounds, restarts)


def _line_strengths(batch: Problem, pieces: Integers) -> Floats:
    powers = (_comb.whitened_power(e, pieces) for e in tamed_errors(batch.values, batch.bounds).T)
    return np.array([np.maximum(power - _LINE, _FAINT_WEIGHT * power).sum() for power in powers])


def _comb_step(channel: Problem, pieces: Integers) -> tuple[float, int]:
    """Return the step of the best comb, or 0, and the number of its teeth."""
    errors = tamed_errors(channel.values, channel.bounds)[:, 0]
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


def _rough_step(channel: Problem, pieces: Integers, is_lit: bool, n_channels: int) -> float | None:
    step, n_teeth = _comb_step(channel, pieces)
    needed = CHANCE if is_lit else _FALSE_ALARM / (channel.longest * n_teeth * n_channels)
    return step if step and _recurs(channel, step, needed) and not _is_wave(channel, step) else None


def _recurs(channel: Problem, step: float, needed: float) -> bool:
    return _chance(channel, step) < needed or _is_in_every_turn(channel.turning(step).series())


def _chance(channel: Problem, step: float) -> float:
    errors = tamed_errors(channel.values, channel.bounds)[:, 0]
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
        low, middle = np.quantile(means, [ndtr(-1), 0.5])
        is_bright = means > middle + _BRIGHT * (middle - low)
        n_turns, n_bright = (np.bincount(places % n_bins, part) for part in (None, is_bright))
        if np.any((n_bright == n_turns) & (n_turns >= _FEWEST_TURNS)):
            return True
    return False


def _learn_at(channel: Problem, step: float, *, may_drift: bool = True) -> Extended:
    """Return a model with a learned response, whose deviance includes that response's cost."""
    learner = learn if channel.tables.may_learn else sketch
    model, response = learner(channel.turning(step).series(), may_shift=True, may_drift=may_drift)
    model.deviance += response.cost
    return model


def _whole_turn(channel: Problem, step: float) -> tuple[float, Extended]:
    """Return the step and its model, after trying the longer turns that its pulses suggest."""
    step, model = _joined(channel, step)
    drifted = step + model.drift
    slower = _comb.lowest_strong_tooth(model.light, model.phase, drifted, channel.longest)
    if slower == drifted:
        return step, model
    slower, rival = _joined(channel, slower)
    return (slower, rival) if rival.deviance < model.deviance else (step, model)


def _joined(channel: Problem, step: float) -> tuple[float, Extended]:
    """Return the step and its model, after joining evenly spaced pulses of unequal heights."""
    model = _learn_at(channel, step)
    while (multiple := _true_multiple(model)) > 1:
        slower = (step + model.drift) / multiple
        rival = _learn_at(channel, slower)
        if rival.deviance > model.deviance:
            break
        step, model = slower, rival
    return step, model


def _exact_step(channel: Problem, step: float, drifting: Extended) -> float | None:
    """Return a nearby step at which a few rows hold whole turns, unless ABIC prefers a drift.

    A detector with fixed sectors sees only a few phases, and a slight drift through the unseen
    ones could pass for a change of intensity.
    """
    n_rows = _comb.rows_in_cycle(step / (2 * np.pi), channel.longest)
    if n_rows == 1:
        return None
    exact = 2 * np.pi * round(step / (2 * np.pi) * n_rows) / n_rows
    cost = np.log1p(2 * np.pi * drifting.drift_information / channel.longest**2) + CLEAR_GAIN
    return (
        exact
        if _learn_at(channel, exact, may_drift=False).deviance < drifting.deviance + cost
        else None
    )


def _is_wave(channel: Problem, step: float) -> bool:
    """Say whether all that recurs is one plain wave, which is signal."""
    series = channel.turning(step).series()
    detrended = np.where(np.isnan(series.values), np.nan, series.fenced)
    rest = np.concatenate(
        [_comb.without_wave(y) for y in np.split(detrended, _pieces(channel)[1:-1])]
    )
    if np.nanvar(rest) < _PURE * np.nanvar(detrended):
        return True
    # Pulses keep at least half their evidence without one harmonic.
    needed = max(CHANCE, _chance(channel, step) ** 0.5)
    return not _recurs(replace(channel, values=rest[:, None]), step, needed)


def _true_multiple(model: Extended) -> int:
    """Return how many pulses make a turn: more than one if their heights go round in a cycle."""
    series = model.series
    # Each pulse is counted from the darkest phase before it.
    darkest = model.phase[np.argmin(model.rows["response"])]
    longest = int(np.argmax(np.diff(series.bounds)))
    rows = slice(*series.bounds[longest : longest + 2])
    pulse = np.floor(np.unwrap(model.phase[rows] - darkest) / (2 * np.pi)).astype(np.intp)
    pulse -= pulse.min()
    response = model.rows["response"][rows]
    rest = (series.values - model.rows["trend"])[rows]
    weights = np.where(np.isnan(rest), 0, response)
    heights = np.bincount(pulse, weights * np.nan_to_num(rest)) / np.bincount(
        pulse, weights * response
    )
    for multiple in range(2, _LARGEST_MULTIPLE + 1):
        # A steady rise would put the pulses of every cycle in the same order.
        mean = np.convolve(np.ones(multiple) / multiple, [1] if multiple % 2 else [0.5, 0.5])
        excess = np.convolve(heights, (np.arange(len(mean)) == len(mean) // 2) - mean, "same")
        cycles = excess[: len(heights) // multiple * multiple].reshape(-1, multiple)
        cycles = cycles[np.isfinite(cycles).all(axis=1)]
        # Friedman's test, which no spike disturbs.
        ranks = cycles.argsort(axis=1).argsort(axis=1) - (multiple - 1) / 2
        evidence = (
            12 * np.sum(ranks.sum(axis=0) ** 2) / (max(len(cycles), 1) * multiple * (multiple + 1))
        )
        if chdtrc(multiple - 1, evidence) < _ALTERNATION:
            return multiple
    return 1
