"""Settle how long a turn is, given a step at which pulses recur.

That step may be an alias, or count unequal pulses as one, or one pulse as two. Each rival is
given a learned response, and ABIC decides.
"""

import numpy as np
from scipy.special import chdtrc

from .._utils.typing import Floats
from . import _comb
from ._extended import Extended
from ._problem import Problem
from ._revision import CLEAR_GAIN
from ._starting import learn, sketch

_MULTIPLES = (2, 3, 4)  # of the comb's period that are tried, for unequal pulses evenly spaced
_ALTERNATION = 0.005  # the chance that noise orders the heights so well: ABIC then has to agree
_FEWEST_CYCLES = 3  # of heights: so few are never that sure, and need only all agree
_GLIMPSE = 0.1  # of a pulse's usual weight: less, as at an end of the record, shows no height
_OPPOSITE = 0.1  # a response's correlation with itself half a turn on: more shows a second pulse
_TIE = 3.0  # in ABIC: one pulse stays unless two lead by more, as they seldom do by chance
_CREEPS = (-1.5, -0.5, 0.0, 0.5, 1.5)  # rows gained on a whole period in the course of a record
_MOST_CREEP = 2.5  # rows: with more, every pulse is seen at all phases
_COARSE_TURN = 64  # rows: finer ones leave no pulse unseen between them


def learn_at(channel: Problem, step: float, *, may_drift: bool = True) -> Extended:
    """Return a model with a learned response, whose deviance includes that response's cost."""
    learner = learn if channel.tables.may_learn else sketch
    model, response = learner(channel.turning(step).series(), may_shift=True, may_drift=may_drift)
    model.deviance += response.cost
    return model


def whole_turn(channel: Problem, step: float) -> tuple[float, Extended]:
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
    model = learn_at(channel, step)
    while True:
        drifted = step + model.drift
        # If alternate pulses fall between each other's rows, a jagged response hides their heights.
        interleaves = _whole_rows(channel, drifted / 2) % 2 == 1
        if (multiple := 2 if interleaves else _true_multiple(model)) == 1:
            return _or_halved(channel, step, model)
        slower = _best_start(channel, drifted / multiple)
        rival = learn_at(channel, slower)
        if rival.deviance > model.deviance:
            return step, model
        step, model = slower, rival


def _or_halved(channel: Problem, step: float, model: Extended) -> tuple[float, Extended]:
    """Return half the turn if its two pulses may be one, which the rows meet at other phases."""
    response, drifted = model.rows["response"], step + model.drift
    has_two = response @ model.response(model.phase + np.pi) > _OPPOSITE * response @ response
    if has_two and _whole_rows(channel, drifted) % 2 == 1 and 2 * drifted < np.pi:
        rival = learn_at(channel, 2 * drifted)
        if rival.deviance < model.deviance + _TIE:
            return 2 * drifted, rival
    return step, model


def _whole_rows(channel: Problem, step: float) -> int:
    """Return the rows in a turn if they are few and nearly whole, or else 0."""
    rows = 2 * np.pi / step
    creep = abs(round(rows) / rows - 1) * channel.longest
    return round(rows) if rows < _COARSE_TURN and creep < _MOST_CREEP else 0


def _best_start(channel: Problem, step: float) -> float:
    """Return the step from which to learn a longer turn.

    In a turn of nearly whole rows, the rows creep through the phases that lie between them. A
    shorter turn can fit well with the wrong pace or direction, and learning does not undo that.
    """
    if not (n_rows := _whole_rows(channel, step)):
        return step
    results = []
    for start in 2 * np.pi / n_rows * (1 + np.array(_CREEPS) / channel.longest):
        model, response = sketch(channel.turning(start).series(), may_shift=True, may_drift=True)
        results.append((model.deviance + response.cost, start + model.drift))
    return min(results)[1]


def exact_step(channel: Problem, step: float, drifting: Extended) -> float | None:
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
        if learn_at(channel, exact, may_drift=False).deviance < drifting.deviance + cost
        else None
    )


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
    weights, rest = np.where(np.isnan(rest), 0, response), np.nan_to_num(rest)
    sums, squares = np.bincount(pulse, weights * rest), np.bincount(pulse, weights * response)
    heights = sums / np.where(squares > _GLIMPSE * squares.mean(), squares, np.nan)
    return next((multiple for multiple in _MULTIPLES if _go_round(heights, multiple)), 1)


def _go_round(sizes: Floats, multiple: int) -> bool:
    """Say whether sizes keep their order in cycles, by Friedman's test, which no spike disturbs."""
    # A steady rise would put the pulses of every cycle in the same order.
    mean = np.convolve(np.ones(multiple) / multiple, [1] if multiple % 2 else [0.5, 0.5])
    excess = np.convolve(sizes, (np.arange(len(mean)) == len(mean) // 2) - mean, "valid")
    cycles = excess[: len(excess) // multiple * multiple].reshape(-1, multiple)
    ranks = cycles[np.isfinite(cycles).all(axis=1)].argsort(axis=1).argsort(axis=1)
    if len(ranks) < _FEWEST_CYCLES:
        return False
    spread = np.sum((ranks - (multiple - 1) / 2).sum(axis=0) ** 2)
    chance = chdtrc(multiple - 1, 12 * spread / (len(ranks) * multiple * (multiple + 1)))
    return bool(chance < _ALTERNATION or (ranks == ranks[0]).all())
