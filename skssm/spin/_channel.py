"""The tasks that are spread over channels. Each takes one channel, in the data's own scale."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._input.phase import wrap
from .._utils.typing import Components, Floats, Mask
from . import _scale
from ._adaptive import fit_adaptive
from ._causal import filter_channel, log_likelihood
from ._counts import gain_of_counts
from ._diagnostics import (
    corrects,
    has_restless_trend,
    has_steady_noise,
    hides_bursts,
    is_noisier,
    leaves_drift,
)
from ._either import fit_channel, follow
from ._model import (
    GATE,
    AdaptiveModel,
    Background,
    ChannelFit,
    ChannelModel,
    Family,
    Layout,
    to_counts,
)
from ._search import refine_minimum

State = dict[str, Any] | None

_COUNT_LIKE_NOISE = 0.16  # of the log data: that of 40 counts, beyond which the two laws agree
_COUNT_LIKE_CORRELATION = 0.4  # of neighbouring rows: beyond it, most noise is not from counting
_EXPLAINED_ZEROS = 0.3  # of the zeros seen, that a Poisson law must expect if it is to own them
_FEWEST_ZEROS = 10  # that can decide by themselves
_DECISIVE = 10.0  # log-likelihood by which counts must win, as the paper's law is the default
_STEPS_OF_SIGNAL = 1.15  # of the telemetry, so that a single step never is
_MIRROR_BINS = 15  # about half a standard deviation each


class Options(NamedTuple):
    """The estimator's parameters, as a channel's fit needs them."""

    scale: str
    n_bins: int
    threshold: Any
    with_drift: bool
    max_iter: int
    varies: bool | None  # the noise's size; None leaves it to the data
    may_be_counts: bool  # even if they lie on no lattice


class Fitted(NamedTuple):
    """What the estimator keeps of a channel's fit."""

    model: ChannelModel
    threshold: float
    log_likelihood: float
    n_parameters: float
    n_iter: int
    converged: bool
    leaves_drift: bool
    leaves_varying_noise: bool


class Separated(NamedTuple):
    """The result of `separate_one`."""

    components: Components
    state: State  # after the last row, if causal
    is_noisier: bool  # than a steady model allows


def fit_one(channel: tuple[Floats, Family], *, layout: Layout, options: Options) -> Fitted:
    """Choose a channel's model, fit it and set its threshold."""
    values, family = channel
    fit = _choose_fit(values, family, layout, options)
    model, threshold = fit.model, options.threshold
    if threshold == "mirror":
        limit = _mirror_threshold(fit.residual, model.noise_std)
    else:
        limit = model.noise_std * (GATE if threshold in ("auto", None) else threshold)
    # The response has no level of its own.
    n_parameters = fit.degrees_of_freedom - 1 + model.n_scalars + 2 * bool(len(model.drift_rates))
    return Fitted(
        model,
        limit,
        score_one((values, model), layout=layout, scale=options.scale),
        n_parameters,
        fit.n_iter,
        fit.converged,
        not options.with_drift and leaves_drift(fit, layout),
        options.varies is False
        and type(model) is ChannelModel
        and not has_steady_noise(fit, layout),
    )


def separate_one(
    channel: tuple[Floats, ChannelModel, float, State],
    *,
    layout: Layout,
    scale: str,
    by_chain: bool,
    names: list[str],
) -> Separated:
    """Return the components named, causally if there is a state.

    With `by_chain`, an adaptive model's chain says which rows are signal, and not the threshold.
    """
    values, model, threshold, state = channel
    logarithms = _scale.to_logarithms(values, scale, model.family.gain)
    if state is None:
        found = follow(logarithms, layout, model)
    else:
        found, _ = filter_channel(logarithms, layout, model, state)
    if isinstance(model, AdaptiveModel):
        is_signal = _adaptive_signal(found, model, None if by_chain else threshold)
    else:
        is_signal = found.residual > threshold
    is_signal &= ~layout.excluded
    if layout.phase_error:
        is_signal &= ~_within_phase_error(found, layout, model, threshold / model.noise_std)
    parts = _scale.components(logarithms, found, is_signal, scale, model.family.gain, names)
    judged = state is None and type(model) is ChannelModel
    return Separated(
        parts,
        state,
        judged and is_noisier(layout.without_excluded(found.residual), model.noise_std),
    )


def score_one(channel: tuple[Floats, ChannelModel], *, layout: Layout, scale: str) -> float:
    """Return the log-likelihood of a channel, in the data's own unit."""
    values, model = channel
    gain = model.family.gain
    logarithms = _scale.to_logarithms(values, scale, gain)
    return log_likelihood(logarithms, layout, model) + _scale.log_jacobian(logarithms, scale, gain)


def deviation_of(
    channel: tuple[Floats, ChannelModel], layout: Layout, scale: str, causal: bool
) -> Floats | None:
    """Return an adaptive model's residuals, in standard deviations of the noise at each row."""
    values, model = channel
    if not isinstance(model, AdaptiveModel):
        return None
    logarithms = _scale.to_logarithms(values, scale, model.gain)
    if causal:
        return filter_channel(logarithms, layout, model, {})[0].deviation
    return follow(logarithms, layout, model).deviation


def _adaptive_signal(found: Background, model: AdaptiveModel, threshold: float | None) -> Mask:
    """Mark the rows that the chain puts in bursts, or those over a threshold that is given."""
    assert found.deviation is not None
    assert found.in_burst is not None
    size = np.abs(found.deviation) if model.two_sided else found.deviation
    if threshold is not None:
        return size > threshold / model.noise_std
    return (found.in_burst > 0.5) & (
        size * found.noise_std > _STEPS_OF_SIGNAL * model.telemetry_step
    )


def _within_phase_error(
    found: Background, layout: Layout, model: ChannelModel, n_deviations: float
) -> Mask:
    """Mark the rows on a steep edge that would be background at a slightly different phase."""
    reach = max(GATE * layout.phase_error, 1 / len(model.response))
    before, here, after = (
        replace(layout, phase=wrap(layout.phase + shift)).response_at_rows(model.response)
        for shift in (-reach, 0, reach)
    )
    towards = np.sign(found.residual)
    explained = np.maximum(towards * (before - here), towards * (after - here))
    rise = np.log1p(found.residual) if model.family.gain else found.residual
    is_steep = explained > found.noise_std
    return is_steep & (np.abs(rise) - explained < n_deviations * found.noise_std)


def _choose_fit(values: Floats, family: Family, layout: Layout, options: Options) -> ChannelFit:
    """Fit the paper's model where it suits the channel, and otherwise the adaptive one."""
    logarithms = _scale.to_logarithms(values, options.scale, family.gain)
    if np.isnan(layout.without_excluded(logarithms)).all():
        raise ValueError("excluded_phases covers every observed row of a channel. Narrow it.")
    shared = options.n_bins, options.with_drift, options.max_iter
    varies = options.varies is not False
    if family != Family():
        return fit_adaptive(logarithms, layout, *shared, family, varies)

    fit = fit_channel(logarithms, layout, *shared, family)
    steady = has_steady_noise(fit, layout)
    if options.varies or (varies and not steady):
        # The paper's response is the better start under dense signal, unless its trend ran wild.
        start = None if has_restless_trend(fit) else fit.model.response
        fit = fit_adaptive(logarithms, layout, *shared, family, response=start)
    noisy = options.scale == "linear" and fit.model.noise_std > _COUNT_LIKE_NOISE
    if noisy and varies and not isinstance(fit.model, AdaptiveModel) and hides_bursts(fit):
        other = fit_adaptive(logarithms, layout, *shared, family, response=fit.model.response)
        fit = other if corrects(other, fit) else fit
    white = getattr(fit.model, "correlation", 0) < _COUNT_LIKE_CORRELATION
    if options.may_be_counts and noisy and white and not (steady and values.all()):
        family = Family(gain_of_counts(values))
        as_counts = fit_adaptive(
            _scale.to_logarithms(values, "linear", family.gain), layout, *shared, family, varies
        )
        if _counts_do_better(values, layout, as_counts, fit):
            return as_counts
    return fit


def _counts_do_better(
    values: Floats, layout: Layout, counts: ChannelFit, other: ChannelFit
) -> bool:
    """Compare the two on the rows that are not zero, unless the zeros settle it."""
    gain = counts.model.family.gain
    zeros = values == 0
    if zeros.sum() >= _FEWEST_ZEROS:
        rates = to_counts(_scale.to_logarithms(values, "linear", gain)) / (1 + counts.residual)
        expected = np.exp(-rates[rates > 0]).sum()
        if expected >= _EXPLAINED_ZEROS * zeros.sum():
            return True
    positive = np.where(zeros, np.nan, values)
    scores = [
        score_one((positive, fit.model), layout=layout, scale="linear") for fit in (counts, other)
    ]
    return scores[0] > scores[1] + _DECISIVE


def _mirror_threshold(residual: Floats, noise_std: float) -> float:
    """Return twice the peak of the residuals' histogram, less their minimum."""
    known = residual[~np.isnan(residual)]
    counts, edges = np.histogram(known, _MIRROR_BINS, range=(-GATE * noise_std, GATE * noise_std))
    peak = refine_minimum((edges[:-1] + edges[1:]) / 2, -counts.astype(float))
    return max(2 * peak - float(known.min(initial=0)), 0.0)
