"""Fit all channels, finding whatever the user has not said about the period and the phases."""

from typing import NamedTuple

import numpy as np

from .._typing import Floats
from .._warnings import warn
from ._period import find_phase_step, refine_drift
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
    nominal = np.zeros(len(problem.fits)) + (guess.start or 0.0)
    if guess.offsets is not None:
        nominal += guess.offsets
    step = _search(problem, guess, nominal) if guess.step is None else guess.step
    if step is None:
        return problem.fit_trend_alone(), 0.0
    if guess.step is None:
        problem = problem.turning(step)
    if guess.offsets is None:
        problem, knowledge = (
            problem.starting(nominal[:, None]),
            FREE if guess.start is None else FIXED,
        )
    elif guess.start is None:
        problem, knowledge = _aligned(problem, nominal), NEAR
    else:
        problem, knowledge = problem.starting(nominal[:, None]), NEAR
    return problem.fit(knowledge, verbose=verbose), step


def _search(problem: Problem, guess: Guess, nominal: Floats) -> float | None:
    """Find the phase step, in the direction and at the rate that suit a given start."""
    if (found := find_phase_step(problem)) is None:
        return None
    step, channels = found
    if guess.start is None:
        return step
    pilots, nominal = problem.select(channels).turning(step), nominal[channels]
    step *= align(pilots, nominal, may_mirror=problem.tables.is_even, may_shift=False).direction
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
