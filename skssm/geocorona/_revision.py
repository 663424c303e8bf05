"""Give the channels that contradict the paper's model the extended one, where that is better."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._utils.parallel import parallel_map
from .._utils.typing import Floats
from . import _bursts
from ._complaints import MISSHAPEN, SHADOW, SLIPPING, TOPLESS
from ._extended import GATE, Extended
from ._learning import KNOT_PHASES, LearnedResponse, interpolate
from ._problem import Problem, is_restless
from ._procedure import FIXED
from ._screening import chance_of_recurrence, tamed_errors
from ._slipping import HARMFUL, slips
from ._starting import fit_named, learn_pulses, sketch

CHANCE = 5e-4  # that a clean channel's errors recur well enough to be given a response
CLEAR_GAIN = 10.0  # in ABIC: the simpler model stays unless it is this far behind
_PACES = (0.0, 0.02, 0.08)  # of the causal filter's noise level: none, or some 50 or 12 rows
_UNLIKE = 0.8  # a squared cosine between responses: any two of the paper's have more
_BEYOND_DOUBT = 1000.0  # in deviance: of a background so clear, no model can miss a fifth
_TOP = 0.9  # of a response's peak
_MOSTLY = 0.75  # of the rows there
_WIDEST_PULSE = 0.6  # of the turn, at half its height: a plain wave has 0.5


@dataclass(frozen=True)
class Revision:
    """A channel's model, and what is wrong with it."""

    solved: Problem  # of this channel alone
    curve: Floats | None = None  # a learned response, at the knots
    std: Floats | None = None  # the standard error of an extended model's response, likewise
    faults: tuple[str, ...] = ()  # of `_complaints`
    background: Floats | None = None  # of an extended model, on the unit scale


def revise(
    pairs: list[tuple[Problem, Problem]], *, phase_is_free: bool, records_differ: bool, verbose: int
) -> list[Revision]:
    """Revise channels, each given as the paper's fit to all its rows and to those without spikes.

    With `records_differ`, each record has a phase of its own.
    """
    work = partial(_revise, phase_is_free=phase_is_free, records_differ=records_differ)
    return parallel_map(work, pairs, pairs[0][0].n_jobs, verbose, "Revising", holds_gil=True)


def _revise(pair: tuple[Problem, Problem], phase_is_free: bool, records_differ: bool) -> Revision:
    paper, despiked = pair
    series, is_lit = paper.series(), despiked.fits["shape"][0] >= 0
    if not is_lit and not _recurs(paper):
        return Revision(_clean(paper))

    nominal = np.zeros(paper.n_records) if phase_is_free else paper.phases[0]
    learner = learn_pulses if paper.tables.may_learn else sketch  # only to judge the given one
    free, curve = learner(series.shifted(nominal), may_shift=records_differ)
    curve_std = curve.std(free.smoother, free.phase)
    learned = _as_learned(paper, free, curve, curve_std, nominal, phase_is_free)
    if not is_lit or paper.tables.must_learn:
        return learned if paper.tables.may_learn else Revision(_clean(paper), faults=(MISSHAPEN,))

    start = series.shifted(despiked.phases[0])
    shape = int(despiked.fits["shape"][0])
    height = float(np.abs(free.rows["intensity"]).mean())
    may_shift = phase_is_free and (records_differ or paper.n_records == 1)
    response, jumps = paper.tables.response(shape), bool(paper.tables.jumps[shape])
    if paper.tables.may_learn and _is_unlike(free, response(start.phase)):
        return learned
    named = fit_named(start, response, height, may_shift=may_shift, jumps=jumps)
    best = _scored(paper, named, shape, despiked.phases[0] + named.shifts, 0.0)
    std = _doubt(named, free, curve_std) if paper.tables.may_learn else None
    is_sound = paper.fits["shape"][0] >= 0 and not is_restless(paper.fits)[0]
    if is_sound and _abic(paper) < _abic(best) + CLEAR_GAIN:
        best, std = paper, None
    if _abic(best) < _abic(learned.solved) + CLEAR_GAIN:
        faults = (SLIPPING,) * slips(named, is_learned=False)
        return Revision(best, std=std, faults=faults, background=named.background)
    if paper.tables.may_learn:
        return learned
    ours, theirs = (model.components()["background"] for model in (free, named))
    is_harmful = bool(np.std(ours - theirs) > HARMFUL * np.std(ours))
    return Revision(best, faults=(MISSHAPEN,) * is_harmful, background=ours)


def _recurs(channel: Problem) -> bool:
    """Say whether something keeps to the base phase."""
    errors = tamed_errors(channel.values, channel.bounds)[:, 0]
    chance = chance_of_recurrence(errors, channel.base_phase, channel.bounds)
    return chance <= CHANCE or has_burst_in_each_turn(channel)


def has_burst_in_each_turn(channel: Problem) -> bool:
    """Say whether a channel has a few bursts that keep to the base phase."""
    rows = channel.longest_rows
    return _bursts.chance_at(channel.values[rows, 0], channel.base_phase[rows]) < _bursts.SUGGESTIVE


def _is_unlike(free: Extended, named: Floats) -> bool:
    """Say whether a named response is too far from a clear learned one to be worth a fit."""
    learned, weight = free.rows["response"], free.details["weight"]
    match = (learned @ named) ** 2 / ((learned @ learned) * (named @ named) + np.finfo(float).tiny)
    return bool(match < _UNLIKE and weight @ free.background**2 > _BEYOND_DOUBT)


def _doubt(named: Extended, free: Extended, std: Floats) -> Floats:
    """Return how far a named response may be from the truth, by its distance from a learned one."""
    phase = KNOT_PHASES + free.phase[0] - named.phase[0]
    seen = named.rows["response"], free.rows["response"]
    scale = seen[0] @ seen[1] / (seen[1] @ seen[1])
    distance = named.response(KNOT_PHASES) - scale * free.response(phase)
    return np.hypot(distance, scale * interpolate(std, phase))


def _clean(paper: Problem) -> Problem:
    return paper if paper.fits["shape"][0] < 0 else paper.fit_trend_alone(0)


def _as_learned(
    paper: Problem,
    model: Extended,
    response: LearnedResponse,
    std: Floats,
    nominal: Floats,
    is_free: bool,
) -> Revision:
    """Express a learned model as a solved problem. A free phase is zero at the peak."""
    peak = response.peak() if is_free else 0
    curve, std = np.roll([response.curve, std], -peak, axis=1)
    problem = replace(paper, tables=paper.tables.including([curve]))
    phases = nominal + model.shifts - KNOT_PHASES[peak]
    solved = _scored(problem, model, len(paper.tables.names), phases, response.cost)
    background = model.background
    return Revision(solved, curve, std, _faults_of_learned(model), background)


def _faults_of_learned(model: Extended) -> tuple[str, ...]:
    response, values = model.rows["response"], model.series.values
    at_top = values[(response > _TOP * response.max()) & ~np.isnan(values)]
    is_found = {
        SLIPPING: slips(model, is_learned=True),
        SHADOW: np.mean(response > 1 / 2) > _WIDEST_PULSE,
        TOPLESS: np.count_nonzero(at_top == model.series.ceiling) > _MOSTLY * len(at_top),
    }
    return tuple(fault for fault in is_found if is_found[fault])


def _scored(problem: Problem, model: Extended, shape: int, phases: Floats, cost: float) -> Problem:
    """Return the problem with the model's parameters, and the deviance of its forecasts."""
    variances, is_robust = model.variances, problem.is_robust
    unrest = float(np.median(model.unrest.factor))
    fitted = problem.starting(phases).setting(
        is_extended=True,
        shape=shape,
        noise=max(variances.noise * unrest, model.series.count),
        trend_step=variances.trend_step * unrest,
        intensity_step=model.rows["intensity_step"].mean(),
        shot=variances.shot,
        flicker=variances.flicker,
        gate=GATE * is_robust,
        n_iter=model.n_iter,
        converged=model.converged,
    )
    paces = _PACES if is_robust else (0.0,)
    best = min((fitted.setting(pace=pace).scored(FIXED) for pace in paces), key=_abic)
    return best.setting(deviance=_abic(best) + cost + phase_cost(model))


def phase_cost(model: Extended) -> float:
    """Return the deviance due for phases taken from the data: they are integrated out."""
    variances = model.shift_variances
    return float(np.log1p(2 * np.pi / variances[variances > 0]).sum())


def _abic(problem: Problem) -> float:
    return float(problem.fits["deviance"][0])
