"""The tasks that are spread over channels. Each takes one channel, in the data's own scale."""

from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Components, Floats
from . import _scale
from ._background import fit_channel, follow
from ._causal import filter_channel, log_likelihood
from ._model import GATE, ChannelModel, Layout
from ._search import refine_minimum

State = dict[str, Any] | None


class Fitted(NamedTuple):
    """What the estimator keeps of a channel's fit."""

    model: ChannelModel
    threshold: float
    log_likelihood: float
    n_parameters: float
    n_iter: int
    converged: bool


def fit_one(
    values: Floats,
    *,
    layout: Layout,
    scale: str,
    n_bins: int,
    threshold: Any,
    with_drift: bool,
    max_iter: int,
) -> Fitted:
    """Fit a channel and set its threshold."""
    logarithms = _scale.to_logarithms(values, scale)
    if np.isnan(layout.without_excluded(logarithms)).all():
        raise ValueError("excluded_phases covers every observed row of a channel. Narrow it.")
    fit = fit_channel(logarithms, layout, n_bins, with_drift, max_iter)
    model = fit.model
    if threshold == "mirror":
        limit = _mirror_threshold(fit.residual, model.noise_std)
    else:
        limit = model.noise_std * (GATE if threshold in ("auto", None) else threshold)
    likelihood = log_likelihood(logarithms, layout, model) + _scale.log_jacobian(logarithms, scale)
    # The response has no level of its own; then come two variances and two figures of the signal.
    n_parameters = fit.degrees_of_freedom - 1 + 4 + 2 * bool(len(model.drift_rates))
    return Fitted(model, limit, likelihood, n_parameters, fit.n_iter, fit.converged)


def separate_one(
    channel: tuple[Floats, ChannelModel, float, State],
    *,
    layout: Layout,
    scale: str,
    names: list[str],
) -> tuple[Components, State]:
    """Return the components named, causally if there is a state, and the state after them."""
    values, model, threshold, state = channel
    logarithms = _scale.to_logarithms(values, scale)
    if state is None:
        found = follow(logarithms, layout, model)
    else:
        found, _ = filter_channel(logarithms, layout, model, state)
    is_signal = (logarithms - found.trend - found.response > threshold) & ~layout.excluded
    return _scale.components(logarithms, found, is_signal, scale, names), state


def score_one(channel: tuple[Floats, ChannelModel], *, layout: Layout, scale: str) -> float:
    """Return the log-likelihood of a channel, in the data's own unit."""
    values, model = channel
    logarithms = _scale.to_logarithms(values, scale)
    return log_likelihood(logarithms, layout, model) + _scale.log_jacobian(logarithms, scale)


def _mirror_threshold(residual: Floats, noise_std: float) -> float:
    """Return twice the peak of the residuals' histogram, less their minimum."""
    known = residual[~np.isnan(residual)]
    counts, edges = np.histogram(known, 15, range=(-GATE * noise_std, GATE * noise_std))
    peak = refine_minimum((edges[:-1] + edges[1:]) / 2, -counts.astype(float))
    return max(2 * peak - float(known.min(initial=0)), 0.0)
