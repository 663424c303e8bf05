"""The tasks that are spread over channels. Each chooses between the two models."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._input.phase import wrap
from .._utils.typing import Components, Floats, Mask
from . import _scale
from ._adaptive import fit_adaptive, follow_adaptive
from ._background import fit_steady, follow_steady
from ._causal import log_likelihood
from ._counts import gain_of_counts, gain_of_low_counts
from ._diagnostics import (
    corrects,
    has_restless_trend,
    has_steady_noise,
    hides_bursts,
    is_noisier,
    leaves_drift,
)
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
from ._swell import find_swell

_COUNT_LIKE_NOISE = 0.16  # of the log data: that of 40 counts, beyond which the two laws agree
_COUNT_LIKE_CORRELATION = 0.4  # of neighbouring rows: beyond it, most noise is not from counting
_EXPLAINED_ZEROS = 0.3  # of the zeros seen, that a Poisson law must expect if it is to own them
_FEWEST_ZEROS = 10  # that can decide by themselves
_DECISIVE = 10.0  # log-likelihood by which counts must win, as the paper's law is the default
_MIRROR_BINS = 15  # about half a standard deviation each


class Options(NamedTuple):
    """The estimator's parameters of these names, which a channel's fit needs."""

    input_scale: str
    threshold: Any
    response_drift: bool
    max_iter: int
    noise: str
    varying_noise: Any

    @property
    def may_be_counts(self) -> bool:
        """Whether the data are to say if they are counts."""
        return self.noise == "auto" and self.input_scale == "linear" and self.threshold != "mirror"

    @property
    def varies(self) -> bool | None:
        """Whether the noise may change its size, or None if the data are to say."""
        if self.varying_noise in ("auto", None):
            return False if self.threshold == "mirror" else None
        return bool(self.varying_noise)

    def keeps_zeros(self, values: Floats) -> bool:
        """Say, before the fit, if a channel's zeros may be counts."""
        if not self.may_be_counts:
            return self.noise == "poisson"
        return len(np.unique(values[values > 0])) > 1  # else it is more likely a flag

    def family(self, values: Floats) -> Family:
        """Say what a channel is, as far as its values tell without a fit."""
        if self.noise == "poisson":
            return Family(gain_of_counts(values))
        if self.may_be_counts:
            return Family(gain_of_low_counts(values))
        return Family(two_sided=self.input_scale == "signed")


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
    swell: tuple[int, int] | None  # rows in which the pattern has another size


class Separated(NamedTuple):
    """The result of `separate_one`."""

    components: Components
    is_noisier: bool  # than a steady model allows


def fit_one(
    channel: tuple[Floats, Family], *, layout: Layout, n_bins: int, options: Options
) -> Fitted:
    """Choose a channel's model, fit it and set its threshold."""
    values, family = np.ascontiguousarray(channel[0]), channel[1]  # it is read several times
    fit = _choose_fit(values, family, layout, n_bins, options)
    model, threshold = fit.model, options.threshold
    if threshold == "mirror":
        limit = _mirror_threshold(fit.residual, model.noise_std)
    else:
        limit = model.noise_std * (GATE if threshold in ("auto", None) else threshold)
    # The response has no level of its own.
    n_parameters = fit.degrees_of_freedom - 1 + model.n_scalars + 2 * bool(len(model.drift_rates))
    drifts = not options.response_drift and leaves_drift(fit, layout)
    return Fitted(
        model,
        limit,
        score_one((values, model), layout=layout, scale=options.input_scale),
        n_parameters,
        fit.n_iter,
        fit.converged,
        drifts,
        options.varies is False
        and type(model) is ChannelModel
        and not has_steady_noise(fit, layout),
        find_swell(fit, layout) if isinstance(model, AdaptiveModel) and not drifts else None,
    )


def separate_one(
    channel: tuple[Floats, ChannelModel, _scale.Reading],
    *,
    layout: Layout,
    scale: str,
    names: Collection[str],
) -> Separated:
    """Return the components named, from the smoothed background."""
    values, model, reading = channel
    found = follow(_scale.to_logarithms(values, scale, model.family.gain), layout, model)
    never_signal = layout.excluded
    if layout.phase_error:
        never_signal = never_signal | _within_phase_error(
            found, layout, model, reading.n_deviations
        )
    return Separated(
        _scale.components(values, found, layout.phase, never_signal, reading, names),
        type(model) is ChannelModel
        and is_noisier(layout.without_excluded(found.residual), model.noise_std),
    )


def score_one(channel: tuple[Floats, ChannelModel], *, layout: Layout, scale: str) -> float:
    """Return the log-likelihood of a channel, in the data's own unit."""
    values, model = channel
    gain = model.family.gain
    logarithms = _scale.to_logarithms(values, scale, gain)
    return log_likelihood(logarithms, layout, model) + _scale.log_jacobian(logarithms, scale, gain)


def fit_channel(
    values: Floats, layout: Layout, n_bins: int, with_drift: bool, max_iter: int, family: Family
) -> ChannelFit:
    """Fit the paper's model, or the adaptive one to counts and signed fields."""
    if family == Family():
        return fit_steady(values, layout, n_bins, with_drift, max_iter)
    return fit_adaptive(values, layout, n_bins, with_drift, max_iter, family)


def follow(values: Floats, layout: Layout, model: ChannelModel) -> Background:
    """Find a record's own background under a fitted model."""
    if isinstance(model, AdaptiveModel):
        return follow_adaptive(values, layout, model)
    return follow_steady(values, layout, model)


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


def _choose_fit(
    values: Floats, family: Family, layout: Layout, n_bins: int, options: Options
) -> ChannelFit:
    """Fit the paper's model where it suits the channel, and otherwise the adaptive one."""
    logarithms = _scale.to_logarithms(values, options.input_scale, family.gain)
    if np.isnan(layout.without_excluded(logarithms)).all():
        raise ValueError("excluded_phases covers every observed row of a channel. Narrow it.")
    shared = n_bins, options.response_drift, options.max_iter
    varies = options.varies is not False
    if family != Family():
        return fit_adaptive(logarithms, layout, *shared, family, varies)

    fit = fit_channel(logarithms, layout, *shared, family)
    steady = has_steady_noise(fit, layout)
    if options.varies or (varies and not steady):
        # The paper's response is the better start under dense signal, unless its trend ran wild.
        start = None if has_restless_trend(fit) else fit.model.response
        fit = fit_adaptive(logarithms, layout, *shared, family, response=start)
    noisy = options.input_scale == "linear" and fit.model.noise_std > _COUNT_LIKE_NOISE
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
