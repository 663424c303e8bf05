"""Fit all channels, finding whatever the user has not said about the period and the phases.

The paper's model comes first, and stays wherever its forecast errors bear it out. If they do not,
the period is sought again for pulses of any shape, and the channels at fault are revised.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._utils.typing import Floats, Integers, Mask
from . import _any_shape, _applying, _bursts, _comb, _leftovers
from ._complaints import ASTRAY, ELSEWHERE, FEW, MISSHAPEN, SECOND
from ._period import at_step, clutter, find_phase_step, periodograms, refine_drift
from ._problem import Problem
from ._procedure import FIXED, FREE, NEAR
from ._responses import wrap
from ._revision import CLEAR_GAIN, has_burst_in_each_turn, revise
from ._steps import threshold

_DOUBTFUL_SHARE = 0.25  # of the contaminated channels: if more misfit, the period may be wrong
_AGREEMENT = 3.0  # standard errors, within which the two searches have found the same period
_FAINT = 0.3  # of a trend's errors: a harmonic that left less would show as a misfit
_ROUGHNESS = 0.1  # in ABIC a row: equally good fits to a stormy record differ by less
_RESPONSE_COST = 50.0  # in ABIC: about what a learned response pays for its detail
_LONG = 2**15  # rows, in which a harmonic's misfit shows by itself
_NEAR_ZERO = np.pi / 8  # half the reach of a refinement around an offset
_FAINT_WEIGHT = 1e-3  # on the evidence of a clean channel, in case all of them are
_FORWARD_BIAS = 1e-6  # breaks a tie with the mirror image
_CLEAR = 4.0  # times the evidence that shows a background: its phase is then good to 10 degrees
_FALSE_LINE = 0.05  # the chance of a line in white errors: a look at it costs a few fits' time
_SEARCHED_ROWS, _SEARCHED_TURNS = 2**13, 64  # at least, for a second source; more only cost time
_N_SMOOTHED = 3  # channels that keep the paper's model, with the highest lines in their errors


class Guess(NamedTuple):
    """What is given, in radians. None is unknown."""

    step: float | None  # of the phase, per row; the problem's base phase already follows it
    start: float | None
    offsets: Floats | None
    has_column: bool  # the base phase is measured, so all records share a channel's phase


class Alignment(NamedTuple):
    """How nominal phases match the phases that the channels show."""

    direction: int  # -1 if they match in a mirror, which an even response cannot tell apart
    common: Floats  # for each record, what to add to `direction` times the nominal phases
    astray: Mask  # channels with a clear background that is out of reach all the same


@dataclass
class Solution:
    """The fitted channels, and what the data say against them."""

    problem: Problem
    step: float  # 0 if it was sought, and there is no background
    curves: dict[int, Floats] = field(default_factory=dict)  # learned responses, by channel
    stds: dict[int, Floats] = field(default_factory=dict)  # standard errors of responses
    faults: dict[str, list[int]] = field(default_factory=dict)  # the channels of each complaint
    backgrounds: dict[int, Floats] = field(default_factory=dict)  # revised ones, on the unit scale
    other_steps: dict[str, float] = field(default_factory=dict)  # of pulses left, by complaint


def fit_channels(problem: Problem, guess: Guess, verbose: int) -> Solution:
    """Fit every channel."""
    solution = _fit_paper(problem, guess, verbose)
    if not (problem.is_robust or problem.tables.may_learn):
        return solution
    if guess.step is None:
        solution = _reconsider_step(solution, problem, guess, verbose)
    if solution.step:
        solution = _revised(solution, guess, verbose)
    if MISSHAPEN not in solution.faults:
        solution.other_steps = _pulses_left(solution, problem, guess)
    if guess.step is None and not (solution.problem.fits["shape"] >= 0).any():
        solution.step = 0.0
    return solution


def shifted_together(problem: Problem) -> Problem:
    """Move all the fitted phases by the one shift that a new record shows."""
    lit = problem.select(np.flatnonzero(problem.fits["shape"] >= 0)).winsorised()
    shift = _align(lit, lit.phases[:, 0], may_mirror=False, may_shift=True).common
    return problem.starting(problem.phases + shift)


def _align(problem: Problem, nominal: Floats, *, may_mirror: bool, may_shift: bool) -> Alignment:
    """Scan each channel's phase, and match `nominal` to the result, weighted by the evidence."""
    evidence, found = problem.survey()
    needed = threshold(problem.n_records, True)
    weights = np.maximum(evidence - needed, _FAINT_WEIGHT * evidence)
    options = []
    for direction in (1, -1) if may_mirror else (1,):
        resultant = weights @ np.exp(1j * (found - direction * nominal[:, None]))
        common = np.angle(resultant) * may_shift
        agreement = np.real(resultant * np.exp(-1j * common)).sum()
        options.append((agreement * (1 + _FORWARD_BIAS * direction), direction, common))
    _, direction, common = max(options, key=lambda option: option[0])
    misses = np.abs(wrap(found - direction * nominal[:, None] - common)).mean(axis=1)
    is_clear = evidence > _CLEAR * needed * problem.fits["clutter"]
    return Alignment(direction, common, (misses > np.pi / 4) & is_clear)


def _fit_paper(problem: Problem, guess: Guess, verbose: int) -> Solution:
    nominal = _nominal(problem, guess)
    (power, problem), step = periodograms(problem), guess.step
    if step is not None:
        problem = problem.setting(clutter=clutter(problem, power, step))
    elif (found := find_phase_step(problem, power)) is None:
        return Solution(problem.fit_trend_alone(verbose), 0.0)
    elif len(nominal) == 1 and guess.start is None:
        return _fit_alone(at_step(problem, power, found[0]), found[0], verbose)
    else:
        step, channels = found
        pilots = at_step(problem.select(channels), power[channels], step)
        step = _refine_step(pilots, step, guess, nominal[channels])
        problem = at_step(problem, power, step)

    if guess.start is not None:
        knowledge = FIXED if guess.offsets is None else NEAR
        return Solution(problem.starting(nominal[:, None]).fit(knowledge, verbose=verbose), step)
    if guess.offsets is not None:
        return _fit_near_offsets(problem, step, nominal, guess.has_column, verbose)
    if guess.has_column:
        return Solution(_fit_by_column(problem, verbose), step)
    return Solution(problem.fit(FREE, verbose=verbose), step)


def _nominal(problem: Problem, guess: Guess) -> Floats:
    start = np.full(len(problem.fits), guess.start or 0.0)
    return start if guess.offsets is None else start + guess.offsets


def _fit_alone(problem: Problem, step: float, verbose: int) -> Solution:
    """Fit a lone channel and its period in one go."""
    solved = problem.fit(FREE, may_drift=True, verbose=verbose)
    drift, half_lengths = float(solved.fits["drift"][0]), (np.diff(problem.bounds) - 1) / 2
    solved = solved.turning(step + drift).starting(solved.phases - drift * half_lengths)
    return Solution(solved, step + drift)


def _refine_step(pilots: Problem, step: float, guess: Guess, nominal: Floats) -> float:
    """Refine a rough phase step, in the direction and at the rate that suit a given start."""
    step += refine_drift(pilots, FREE)
    if guess.start is None:
        return step
    may_mirror = pilots.tables.is_even
    step *= _align(pilots.turning(step), nominal, may_mirror=may_mirror, may_shift=False).direction
    if guess.offsets is None:
        step += refine_drift(pilots.turning(step).starting(nominal[:, None]), FIXED)
    return step


def _fit_near_offsets(
    problem: Problem, step: float, offsets: Floats, has_column: bool, verbose: int
) -> Solution:
    """Start every channel from its offset, after finding the phase that they share."""
    match = _align(
        problem, offsets, may_mirror=problem.tables.is_even and not has_column, may_shift=True
    )
    common = match.common
    if has_column:
        common = _mean_phase(common)
        common = common * (np.abs(common) > _NEAR_ZERO)
    solved = problem.starting(match.direction * offsets[:, None] + common).fit(
        NEAR, verbose=verbose
    )
    return Solution(solved, step, faults={ASTRAY: np.flatnonzero(match.astray).tolist()})


def _fit_by_column(problem: Problem, verbose: int) -> Problem:
    """Put each source at the column's zero, unless ABIC prefers a phase found from the data."""
    at_zero, free = problem.starting(0.0).fit(FIXED), problem.fit(FREE, verbose=verbose)
    if problem.n_records > 1:
        free = problem.starting(_mean_phase(free.phases)).fit(FIXED)
        free = free.setting(deviance=free.fits["deviance"] + 2 * np.log(len(free.values)))
    is_better = (at_zero.fits["shape"] < 0) | (free.fits["deviance"] < at_zero.fits["deviance"])
    moved = np.flatnonzero(is_better & (free.fits["shape"] >= 0))
    at_zero.fits[moved], at_zero.phases[moved] = free.fits[moved], free.phases[moved]
    return at_zero


def _mean_phase(phases: Floats) -> Floats:
    return np.angle(np.exp(1j * phases).sum(axis=-1, keepdims=True))


def _suspects(paper: Solution) -> Integers:
    solved = paper.problem
    is_lit = solved.fits["shape"] >= 0
    is_suspect = (solved.fits["misfit"] > 0) | (solved.tables.must_learn & is_lit)
    if abs(paper.step) * solved.longest < 2 * np.pi * _bursts.MOST_BURSTS:
        for c in np.flatnonzero(~is_suspect & ~is_lit).tolist():
            is_suspect[c] = has_burst_in_each_turn(solved.channel(c))
    return np.flatnonzero(is_suspect)


def _may_be_harmonic(paper: Solution, lit: Integers) -> bool:
    """Faint or few narrow pulses can pass for broad ones at a harmonic, with nothing else amiss."""
    fits = paper.problem.fits[lit]
    # The variance of counts is `noise` times their rate.
    rate = (
        np.nanmean(paper.problem.values[:, lit], axis=0) / fits["scale"]
        if paper.problem.is_poisson
        else 1
    )
    noise = fits["noise"] * rate
    unexplained = (noise + fits["trend_step"]) / (fits["plain_noise"] + fits["plain_step"])
    pilot = paper.problem.channel(lit[np.argmin(unexplained)])
    if _any_shape.has_fewer_bursts(pilot, paper.step):
        return True
    is_faint = unexplained.min() > _FAINT and len(pilot.values) <= _LONG
    return bool(is_faint and _any_shape.has_better_step(pilot, paper.step))


def _has_line(solved: Problem) -> Mask:
    """Mark the channels in whose forecast errors something may recur."""
    return solved.fits["line"] > np.log(solved.values.size / _FALSE_LINE)


def _has_subharmonic(paper: Solution, lit: Integers) -> bool:
    """Two unequal pulses that are taken for one leave a line at half their frequency."""
    strongest = lit[np.argmax(paper.problem.fits["line"][lit])]
    line_step = paper.problem.fits["line_step"][strongest]
    is_halved = _comb.is_harmonic(line_step, paper.step / 2, paper.problem.longest)
    if not (is_halved and _has_line(paper.problem)[strongest]):
        return False
    return not _any_shape.has_wave_in_the_dark(paper.problem.channel(strongest), line_step)


def _contains(step: float, other: float, problem: Problem) -> bool:
    """Say whether a response learned at a step can hardly fit worse than one at the other."""
    multiple = max(round(abs(other) / step), 1)
    is_multiple = abs(abs(other) - multiple * step) * problem.longest < np.pi
    return is_multiple and _ROUGHNESS * len(problem.values) > _RESPONSE_COST


def _reconsider_step(paper: Solution, problem: Problem, guess: Guess, verbose: int) -> Solution:
    """Search again if the paper's model found no period, or does not fit at the one it found."""
    fits = paper.problem.fits
    lit = np.flatnonzero(fits["shape"] >= 0)
    is_sound = len(lit) > 0 and fits["misfit"][lit].mean() <= _DOUBTFUL_SHARE
    if is_sound and not (_has_subharmonic(paper, lit) or _may_be_harmonic(paper, lit)):
        return paper
    found = _any_shape.find_step(problem, is_lit=len(lit) > 0)
    if found is None or abs(found.step - abs(paper.step)) < _AGREEMENT * found.std:
        return paper
    needed = CLEAR_GAIN if is_sound else -_ROUGHNESS * len(problem.values)
    is_contested = len(lit) > 0 and (is_sound or not _contains(found.step, paper.step, problem))
    if is_contested and _any_shape.lead_over(found, problem, paper.step) < needed:
        return paper
    step = found.step
    pilots = problem.turning(step).select(found.channels).despiked(range(len(found.channels)))
    if not problem.tables.is_even:
        forwards, backwards = (pilots.turning(way).survey()[0].sum() for way in (step, -step))
        step *= 1 if forwards >= backwards else -1
    elif guess.start is not None:
        nominal = _nominal(problem, guess)[found.channels]
        step *= _align(pilots, nominal, may_mirror=True, may_shift=False).direction
    solution = _fit_paper(problem.turning(step), guess._replace(step=step), verbose)
    solution.problem.fits["misfit"][found.channels] = True
    return solution


def _revised(paper: Solution, guess: Guess, verbose: int) -> Solution:
    """Give the channels that contradict the paper's model a better one."""
    solved, suspects = paper.problem, _suspects(paper)
    if not len(suspects):
        return paper
    despiked, second = solved.despiked(suspects), paper
    if np.isnan(despiked.values).sum() > np.isnan(solved.values).sum():
        second = _fit_paper(despiked, guess._replace(step=paper.step), 0)
    is_free = guess.start is None
    revisions = revise(
        [(solved.channel(c), second.problem.channel(c)) for c in suspects],
        phase_is_free=is_free,
        records_differ=is_free and not guess.has_column,
        verbose=verbose,
    )
    solution = Solution(solved.setting().starting(solved.phases), paper.step, faults=second.faults)
    for c, revision in zip(suspects, revisions, strict=True):
        solution.problem.fits[c] = revision.solved.fits[0]
        solution.problem.phases[c] = revision.solved.phases[0]
        if revision.curve is not None:
            solution.curves[c] = revision.curve
        if revision.std is not None:
            solution.stds[c] = revision.std
        if revision.background is not None:
            solution.backgrounds[c] = revision.background
        for fault in revision.faults:
            solution.faults.setdefault(fault, []).append(c)
    return solution


def _pulses_left(solution: Solution, problem: Problem, guess: Guess) -> dict[str, float]:
    """Return the step of any pulses that the fit leaves in the data, by its complaint."""
    solved = solution.problem
    if (solved.fits["shape"] >= 0).any():
        turn = 2 * np.pi / max(np.arccos(np.cos(solution.step)), 1 / len(solved.values))
        head = solved.head(max(_SEARCHED_ROWS, int(_SEARCHED_TURNS * turn)))
        step = _leftovers.second_step(head, _doubtful_backgrounds(solution, head), solution.step)
        return {SECOND: step} if step else {}
    if guess.step is not None and (found := _any_shape.find_step(problem, is_lit=False)):
        return {ELSEWHERE: found.step}
    step = _any_shape.doubtful_step(solved)
    return {FEW: step} if step else {}


def _doubtful_backgrounds(solution: Solution, head: Problem) -> dict[int, Floats]:
    """Return the head's background, on the unit scale, in channels that may hold more pulses."""
    solved = solution.problem
    lines, is_lit = solved.fits["line"] * _has_line(solved), solved.fits["shape"] >= 0
    clean = np.flatnonzero(~is_lit & ((lines > 0) | (solved.fits["misfit"] > 0)))
    backgrounds = dict.fromkeys(clean.tolist(), np.zeros(len(head.values)))
    backgrounds |= {c: light[: len(head.values)] for c, light in solution.backgrounds.items()}
    lines[list(backgrounds)] = 0
    for c in np.argsort(-lines, kind="stable")[:_N_SMOOTHED].tolist():
        if lines[c]:
            backgrounds[c] = _applying.background(head.channel(c))
    return backgrounds
