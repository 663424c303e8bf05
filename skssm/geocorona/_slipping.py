"""Tell whether the pulses slip against the phase, by enough to matter.

A gross slip shows in the folds of separate stretches, and a slight one in the model's own errors.
Even that matters if the source is so bright that it leaves more than the noise.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from .._utils.typing import Floats
from ._extended import Extended

HARMFUL = 0.15  # of the background's sd: an error that the user must hear of
_NEGLIGIBLE = 0.01  # of the same: never reported, however faint the noise
_N_KNOTS = 9  # at most, between which the phase's error is a straight line
_TURNS_A_KNOT = 2  # at least: each pulse could have a lopsided intensity of its own
_CHANCE = 1e-4  # that errors without a slip follow one so well
_N_STEPS = 3  # of Gauss and Newton


def slips(model: Extended, *, is_learned: bool) -> bool:
    """Say whether a settled model's phase slips."""
    share = model.series.moved(model.phase).slip(model.rows["response"])
    if share > HARMFUL or _matters(share * model.background, model):
        return True
    return _leaves_more_than_noise(model, is_learned)


def _matters(error: Floats, model: Extended) -> bool:
    """Say whether an error in the background exceeds the noise of a model's forecasts."""
    seen = ~np.isnan(model.series.values)
    noise = np.mean((model.noise() + model.rows["trend_step"])[seen])
    return bool(np.var(error[seen]) > max(noise, _NEGLIGIBLE**2 * np.var(model.background)))


def _leaves_more_than_noise(model: Extended, is_learned: bool) -> bool:
    """Fit again with a phase that may wander, and compare the backgrounds."""
    n_knots = min(_N_KNOTS, int(len(model.phase) / (_TURNS_A_KNOT * model.series.turn)))
    if n_knots < 2:
        return False
    wander, evidence = _wander(model, n_knots)
    if chdtrc(n_knots - 1, evidence) > _CHANCE:
        return False
    rival = model
    for _ in range(_N_STEPS):
        series = model.series.moved(rival.phase + wander)
        rival = Extended(series, model.response, replace(rival.variances))
        rival.settle(fitting=True)
        wander, _ = _wander(rival, n_knots)
    ours, better = (fit.components(is_learned=is_learned)["background"] for fit in (model, rival))
    return _matters(ours - better, rival)


def _wander(model: Extended, n_knots: int) -> tuple[Floats, float]:
    """Return the likeliest change of each row's phase, and what it gains over a constant one."""
    position = np.linspace(0, n_knots - 1, len(model.phase), endpoint=False)
    left = position.astype(np.intp)
    knots = np.column_stack([left, left + 1])
    weights = np.column_stack([1 - (position - left), position - left])
    slopes = weights * model.slope()[:, None]
    entries = slopes * model.rows["intensity"][:, None]
    information = sum(model.smoother.information(knots, entries, n_knots)) + np.eye(n_knots)
    pulls = np.bincount(knots.ravel(), (slopes * model.details["pull"][:, None]).ravel(), n_knots)
    shifts = np.linalg.solve(information, pulls)
    evidence = pulls @ shifts - pulls.sum() ** 2 / information.sum()
    return np.interp(position, np.arange(n_knots), shifts), float(evidence)
