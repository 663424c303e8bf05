"""Apply fitted channels to a new record.

The compiled procedure serves the paper's model. The extended model takes over in the channels
that were fitted with it, and in any other where this record has spikes or saturates.
"""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from .._utils.parallel import parallel_map
from .._utils.typing import Components, Floats, Mask
from ._extended import Extended, Variances
from ._learning import interpolate
from ._problem import PAPER_GATE, Problem
from ._procedure import COMPONENTS, FIXED, LIKELY
from ._responses import wrap
from ._revision import phase_cost
from ._slipping import slips

_LEAST_STEP = 1e-2  # of the noise's variance: from next to nothing, an envelope could not rise
_AGREEMENT = 3.0  # standard errors, within which a record's phase confirms the given one

Stds = Sequence[Floats | None]  # the standard error of each channel's response, at the knots


def smooth(
    problem: Problem, knowledge: int, wanted: Collection[str], stds: Stds
) -> tuple[Components, list[int]]:
    """Return what `finish` needs for some components, and the channels whose phase slips."""
    needed = set(wanted)
    if "cleaned" in needed:
        needed.add("background")
    if problem.fits["saturates"].any():
        needed.add("trend")
    names = [name for name in COMPONENTS if name in needed - {"cleaned"}]
    components, fits = _paper_part(problem).smooth(knowledge, names)
    channels = np.flatnonzero(_needs_extension(problem, fits["surprise"])).tolist()
    if not channels:
        return components, []
    tasks = [(problem.channel(c), stds[c]) for c in channels]
    work = partial(_smooth_channel, knowledge=knowledge, names=names)
    results = parallel_map(work, tasks, problem.n_jobs, holds_gil=True)
    for c, (parts, _) in zip(channels, results, strict=True):
        for name, part in parts.items():
            components[name][:, c] = part * problem.fits["scale"][c]
    return components, [c for c, (_, slipped) in zip(channels, results, strict=True) if slipped]


def background(channel: Problem) -> Floats:
    """Return a fitted channel's background in its training records, on the unit scale."""
    return _adapt(channel, FIXED)[0].background


def deviance(problem: Problem, knowledge: int) -> Floats:
    """Return minus twice each channel's log-likelihood, on the unit scale."""
    if knowledge == FIXED:
        return problem.scored(FIXED).fits["deviance"]
    fits = _paper_part(problem).scored(knowledge).fits
    for c in np.flatnonzero(_needs_extension(problem, fits["surprise"])).tolist():
        channel = problem.channel(c)
        model, phases = _adapt(channel, knowledge)
        scored = channel.starting(phases).scored(FIXED)
        fits["deviance"][c] = scored.fits["deviance"][0] + phase_cost(model)
    return fits["deviance"]


def finish(components: Components, values: Floats, problem: Problem, centres: Floats) -> None:
    """Undo the centring and the response's scaling, and subtract the background from `values`."""
    is_lit = problem.fits["shape"] >= 0
    if "trend" in components:
        components["trend"] += centres
    for name in {"intensity", "intensity_std", "envelope"} & components.keys():
        components[name] *= is_lit / problem.tables.height
    if "background" in components:
        cleaned = components["cleaned"] = values - components["background"]
        for c in np.flatnonzero(is_lit & (problem.fits["saturates"] > 0)):
            # The ceiling is only a lower bound, so less than the trend is no measurement.
            fit = problem.fits[c]
            rows = problem.values[:, c] * (1 / fit["scale"]) == fit["ceiling"]
            cleaned[rows, c] = np.maximum(cleaned[rows, c], components["trend"][rows, c])
        cleaned[np.isnan(problem.values) & is_lit] = np.nan


def _paper_part(problem: Problem) -> Problem:
    is_extended = problem.fits["is_extended"]
    if not is_extended.any():
        return problem
    return problem.setting(shape=np.where(is_extended, -1, problem.fits["shape"]))


def _needs_extension(problem: Problem, surprise: Floats) -> Mask:
    fits = problem.fits
    is_spoilt = (surprise > PAPER_GATE) | (fits["saturates"] > 0)
    return (fits["is_extended"] > 0) | (is_spoilt & (fits["shape"] >= 0))


def _smooth_channel(
    task: tuple[Problem, Floats | None], knowledge: int, names: Sequence[str]
) -> tuple[Components, bool]:
    """Return components on the unit scale, unless the paper's will do, and whether it slips."""
    channel, std = task
    model, _ = _adapt(channel, knowledge)
    is_learned = bool(channel.fits["is_learned"][0])
    is_slipping = slips(model, is_learned=is_learned)
    if not channel.fits["is_extended"][0] and not model.excess.any():
        return {}, is_slipping
    at_rows = 0.0 if std is None else interpolate(std, model.phase)
    parts = model.components(at_rows, is_learned=is_learned)
    return {name: parts[name].copy() for name in names}, is_slipping


def _adapt(channel: Problem, knowledge: int) -> tuple[Extended, Floats]:
    """Return the model of a new record, with the parameters as fitted, and its phase."""
    fit, series, given = channel.fits[0], channel.series(), channel.phases[0]
    shape = int(fit["shape"])
    response, jumps = channel.tables.response(shape), bool(channel.tables.jumps[shape])
    if knowledge == FIXED:
        start = given
    elif fit["is_learned"]:
        start = series.locate(response)
    else:
        start = channel.despiked([0]).scored(knowledge).phases[0]
    step = max(fit["intensity_step"], _LEAST_STEP * fit["noise"] * series.has_envelope)
    variances = Variances(fit["noise"], fit["trend_step"], step, fit["shot"], fit["flicker"])
    model = Extended(series.shifted(start), response, variances, jumps=jumps)
    model.settle(fitting=False, may_shift=knowledge != FIXED and not jumps)
    found = start + model.shifts
    if knowledge == LIKELY and wrap(found - given) ** 2 < _AGREEMENT**2 * model.shift_variances:
        return _adapt(channel, FIXED)
    return model, found
