"""Start the extended model on a training channel, with a named response or one to be learned."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._utils.typing import Floats
from ._extended import LEAST_NOISE, Extended, Variances
from ._learning import N_KNOTS, LearnedResponse, interpolate
from ._series import Series

_FIRST_CHANGE = 1e-3  # a variance: the intensity's step and its flicker start at 3% of it
_QUICK_ROUNDS = 4  # enough to see a response's shape and period, though not its finest details
_NARROW = N_KNOTS // 8  # the widest pulse that is told from the host's modulation: 45 degrees
_HOST_HARMONICS = 4  # of that modulation: the highest has humps just as wide
_STEADY_TURNS = 4  # at least, over which the modulation keeps its strength
_MOST_STRENGTHS = 32  # in a record: each costs ABIC
_PULSE_FOOT = 0.05  # of a narrow pulse's height: where it is taken to end
_LEAST_LIT = 1 / 3  # of the turn: a modulation that matters lights more


def fit_named(
    series: Series,
    response: Callable[[Floats], Floats],
    height: float,
    *,
    may_shift: bool,
    jumps: bool = False,
) -> Extended:
    """Fit the extended model with a given response, for an intensity of about this height."""
    model = Extended(series, response, _first_variances(series, height), jumps=jumps)
    model.settle(fitting=True, may_shift=may_shift and not jumps)
    return model


def learn(
    series: Series, *, may_shift: bool, may_drift: bool = False
) -> tuple[Extended, LearnedResponse]:
    """Fit the extended model with a learned response. With `may_shift`, records are aligned."""
    shifts = series.align_records() if may_shift else np.zeros(len(series.bounds) - 1)
    series, response = series.shifted(shifts), LearnedResponse()
    height = response.start(series.phase, np.clip(series.detrended, *series.usual_range))
    model = Extended(series, response, _first_variances(series, height))
    may_shift = may_shift and len(shifts) > 1  # the curve itself takes up a lone record's shift
    model.settle(fitting=True, learning=response, may_shift=may_shift, may_drift=may_drift)
    model.shifts += shifts
    return model, response


def sketch(
    series: Series, *, may_shift: bool, may_drift: bool = False
) -> tuple[Extended, LearnedResponse]:
    """Do as `learn`, roughly."""
    return learn(replace(series, max_iter=_QUICK_ROUNDS), may_shift=may_shift, may_drift=may_drift)


def learn_pulses(series: Series, *, may_shift: bool) -> tuple[Extended, LearnedResponse]:
    """Do as `learn`, but leave alone a smooth modulation that narrow pulses stand on.

    A particle flux that depends on the direction makes one. It is the host's own, and no part of
    the response, if ABIC prefers a strength of its own to the source's intensity.
    """
    model, response = learn(series, may_shift=may_shift)
    if (found := _modulation(model, response)) is None:
        return model, response
    modulation, cost = found
    aligned = replace(series, phase=model.phase)
    is_saturated = series.values == series.ceiling
    level = np.where(is_saturated, series.values, series.values - modulation)
    rival, pulses = learn(replace(aligned, values=level), may_shift=False)
    if rival.deviance + pulses.cost + cost > model.deviance + response.cost:
        return model, response
    final = fit_named(aligned, pulses, rival.rows["intensity"].mean(), may_shift=False)
    final.shifts, final.shift_variances = model.shifts, model.shift_variances
    return final, pulses


def _modulation(model: Extended, response: LearnedResponse) -> tuple[Floats, float] | None:
    """Return the smooth part of the background beside any narrow pulses, and its cost in ABIC."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d, white_tophat

    narrow = white_tophat(response.curve, _NARROW, mode="wrap")
    if narrow.max() < 1 / 2 or np.mean(model.rows["response"] > 0) < _LEAST_LIT:
        return None
    nearby = maximum_filter1d(narrow, _NARROW // 4, mode="wrap")
    threshold = max(_PULSE_FOOT * narrow.max(), np.quantile(nearby, 1 - _LEAST_LIT))
    is_clear = interpolate(nearby, model.phase) <= threshold
    angles = model.phase[:, None] * np.arange(1, _HOST_HARMONICS + 1)
    waves = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    coefficients = np.linalg.lstsq(waves[is_clear], model.light[is_clear], rcond=None)[0]
    fitted = waves @ coefficients * is_clear
    window = max(_STEADY_TURNS * round(model.series.turn), len(fitted) // _MOST_STRENGTHS)
    found, expected = uniform_filter1d([fitted * model.light, fitted**2], window)
    strength = found / (expected + LEAST_NOISE)
    cost = 2 * _HOST_HARMONICS * np.log(len(fitted)) + len(fitted) / window * np.log(window)
    return strength * (waves[:, 1:] @ coefficients[1:]), cost


def _first_variances(series: Series, height: float) -> Variances:
    """Guess the variances for a background of this height, on the high side: they fall fast."""
    spread = max(float(np.var(series.fenced)), LEAST_NOISE)
    flicker = _FIRST_CHANGE * series.is_robust
    return Variances(
        noise=series.count or spread,
        trend_step=spread / series.stiffness ** series.orders[1],
        intensity_step=height**2 * _FIRST_CHANGE ** series.orders[0],
        shot=flicker * abs(height),
        flicker=flicker,
    )
