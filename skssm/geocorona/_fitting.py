"""Fit all channels, finding whatever the user has not said about the period and the phases."""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Floats
from .._utils.warnings import warn
from ._period import at_step, clutter, find_phase_step, periodograms, refine_drift
from ._phases import align
from ._problem import Problem
from ._procedure import FIXED, FREE, NEAR


class Guess(NamedTuple):
    """What is given, in radians. None is unknown."""

    step: float | None  # of the phase, per row; the problem's base phase already follows it
    start: float | None
    offsets: Floats | None


def fit_channels(problem: Problem, guess: Guess, verbose: int) -> tuple[Problem, float]:
    """Return the solved problem and the phase step, which is 0 if there is no background."""
    nominal = np.full(len(problem.fits), guess.start or 0.0)
    if guess.offsets is not None:
        nominal += guess.offsets
    power, step = periodograms(problem), guess.step
    if step is not None:
        problem = problem.cluttered(clutter(problem, power, step))
    elif (found := find_phase_step(problem, power)) is None:
        return problem.fit_trend_alone(verbose), 0.0
    elif len(nominal) == 1 and guess.start is None:
        return _fit_alone(at_step(problem, power, found[0]), found[0], verbose)
    else:
        step, channels = found
        pilots = at_step(problem.select(channels), power[channels], step)
        step = _refine_step(pilots, step, guess, nominal[channels])
        problem = at_step(problem, power, step)

    if guess.start is None and guess.offsets is not None:
        problem = _aligned(problem, nominal)
    else:
        problem = problem.starting(nominal[:, None])
    knowledge = NEAR if guess.offsets is not None else FREE if guess.start is None else FIXED
    return problem.fit(knowledge, verbose=verbose), step


def _fit_alone(problem: Problem, step: float, verbose: int) -> tuple[Problem, float]:
    """Fit a lone channel and its period in one go."""
    solved = problem.fit(FREE, may_drift=True, verbose=verbose)
    drift, half_lengths = float(solved.fits["drift"][0]), (np.diff(problem.bounds) - 1) / 2
    return solved.starting(solved.phases - drift * half_lengths), step + drift


def _refine_step(pilots: Problem, step: float, guess: Guess, nominal: Floats) -> float:
    """Refine a rough phase step, in the direction and at the rate that suit a given start."""
    step += refine_drift(pilots, FREE)
    if guess.start is None:
        return step
    may_mirror = pilots.tables.is_even
    step *= align(pilots.turning(step), nominal, may_mirror=may_mirror, may_shift=False).direction
    if guess.offsets is None:
        step += refine_drift(pilots.turning(step).starting(nominal[:, None]), FIXED)
    return step


def _aligned(problem: Problem, offsets: Floats) -> Problem:
    """Start every channel from its offset, after finding the phase that they share."""
    match = align(problem, offsets, may_mirror=problem.tables.is_even, may_shift=True)
    if match.n_astray:
        warn(
            f"{match.n_astray} channel(s) have a background more than 45 degrees from where "
            "phase_offsets puts it, and it will not be removed properly. Check the order and unit "
            "of phase_offsets, or leave it out to find each channel's phase."
        )
    return problem.starting(match.direction * offsets[:, None] + match.common)
