"""The smoothness-prior smoother.

The trend minimises `sum(weights * (values - trend)**2) + smoothness * sum(diff(trend, order)**2)`.
As a model, a value's noise has variance `noise_variance / weight`, each difference has variance
`noise_variance / smoothness`, and the start is flat. In the periodic form the differences wrap
from the last row to the first.

`values` is `(n,)` or `(n, n_channels)`, and each result follows it: a number or one per channel,
a vector or a matrix. `weights` is `(n,)`. A NaN value or a weight of zero is a gap.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Floats, Integers
from . import smoothness_kernel as kernel

# What a causal filter carries for each channel, in the order of the kernel's `Walk`.
WALK_FIELDS = (
    "level",
    "slope",
    "level_variance",
    "covariance",
    "slope_variance",
    "observations_needed",
    "rows_since_first",
)


class SmoothnessFit(NamedTuple):
    """The minimum of ABIC. Each field is a number, or an array with one for each channel."""

    smoothness: Any
    noise_variance: Any
    abic: Any
    n_free: Any  # the observations that ABIC covers: all but those that the flat start takes up
    n_iter: Any
    converged: Any


def fit_smoothness(
    values: Floats | Sequence[Floats],
    order: int,
    *,
    weights: Floats | Sequence[Floats] | None = None,
    periodic: bool = False,
    start: float | None = None,
    fixed: float | None = None,
) -> SmoothnessFit:
    """Choose the smoothness by minimum ABIC: a coarse grid, then Newton's method.

    Lists of `values` and `weights` are records that share one model, by their summed ABIC.
    `start` replaces the grid, and `fixed` the whole search.
    """
    rows, joined_weights, bounds, is_vector = _end_to_end(values, weights)
    choices = np.empty((len(rows), len(SmoothnessFit._fields)))
    first = fixed or start or np.nan
    kernel.search(rows, joined_weights, bounds, order, periodic, first, bool(fixed), choices)
    fields = choices[0] if is_vector else choices.T.copy()
    return SmoothnessFit._make([*fields[:3], *fields[3:5].astype(int), fields[5].astype(bool)])


def log_likelihood(
    values: Floats | Sequence[Floats],
    order: int,
    smoothness: Any,
    noise_variance: Any,
    *,
    weights: Floats | Sequence[Floats] | None = None,
    periodic: bool = False,
) -> tuple[Any, Any]:
    """Return the marginal log-likelihood, and how many observations it covers (`n_free`)."""
    rows, joined_weights, bounds, is_vector = _end_to_end(values, weights)
    terms = np.empty((len(rows), 3))
    each = _per_channel(smoothness, len(rows))
    kernel.likelihood_terms(rows, joined_weights, bounds, order, periodic, each, terms)
    squares, log_determinant, n_free = terms[0] if is_vector else terms.T
    scale_term = n_free * np.log(2 * np.pi * noise_variance)
    return -0.5 * (scale_term + log_determinant + squares / noise_variance), n_free


def one_step_errors(records: Sequence[Floats], order: int, smoothness: Floats) -> Floats:
    """Return the errors of prediction, (n_channels, n), scaled to have the noise's variance.

    They are 0 in gaps, and at the observations that fix the flat start.
    """
    rows, _, bounds, _ = _end_to_end(records, None)
    errors = np.zeros(rows.shape)
    kernel.one_step_errors(rows, bounds, order, _per_channel(smoothness, len(rows)), errors)
    return errors


def smooth(
    values: Floats,
    order: int,
    smoothness: Any,
    *,
    weights: Floats | None = None,
    periodic: bool = False,
) -> Floats:
    """Return the trend given all rows, through the gaps too. It is NaN if there are no data."""
    table = _as_table(values)
    trend = np.empty(table.shape)
    each = _per_channel(smoothness, table.shape[1])
    kernel.smooth(table, _as_weights(weights), order, periodic, each, trend, None)
    return trend.reshape(values.shape)


def smooth_with_variance(
    values: Floats,
    order: int,
    smoothness: Any,
    *,
    weights: Floats | None = None,
    periodic: bool = False,
) -> tuple[Floats, Floats]:
    """Return the trend given all rows, and its variance in units of the noise variance."""
    table = _as_table(values)
    trend, variance = np.empty(table.shape), np.empty(table.shape)
    each = _per_channel(smoothness, table.shape[1])
    kernel.smooth(table, _as_weights(weights), order, periodic, each, trend, variance)
    return trend.reshape(values.shape), variance.reshape(values.shape)


def causal_filter(
    values: Floats,
    order: int,
    smoothness: Any,
    state: dict[str, Floats] | None = None,
    *,
    weights: Floats | None = None,
) -> tuple[Floats, Floats, dict[str, Floats]]:
    """Return the trend given the rows up to each, its variance, and the state to resume from.

    The variance is in units of the noise variance, and infinite where the rows so far do not
    determine the trend. Before the first observation the trend is NaN.
    """
    table = _as_table(values)
    trend, variance = np.empty(table.shape), np.empty(table.shape)
    each = _per_channel(smoothness, table.shape[1])
    if state is None:
        after = np.empty((len(each), len(WALK_FIELDS)))
    else:
        after = np.array([state[name] for name in WALK_FIELDS], order="F").T
    kernel.advance(table, _as_weights(weights), order, each, after, state is None, trend, variance)
    named = dict(zip(WALK_FIELDS, after.T, strict=True))
    return trend.reshape(values.shape), variance.reshape(values.shape), named


def _as_table(values: Floats) -> Floats:
    return np.ascontiguousarray(values[:, None] if values.ndim == 1 else values, dtype=float)


def _as_weights(weights: Floats | None) -> Floats | None:
    return None if weights is None else np.ascontiguousarray(weights, dtype=float)


def _per_channel(smoothness: Any, n_channels: int) -> Floats:
    each = np.empty(n_channels)
    each[:] = smoothness  # quicker than np.full, which a streamed row would notice
    return each


def _end_to_end(values: Any, weights: Any) -> tuple[Floats, Floats | None, Integers, bool]:
    """Join the records, with one row for each channel, and say where each record starts."""
    if isinstance(values, np.ndarray):
        bounds = np.array([0, len(values)], dtype=np.intp)
    else:
        bounds = np.cumsum([0, *map(len, values)], dtype=np.intp)
        values = np.concatenate(values)
        weights = None if weights is None else np.concatenate(weights)
    rows = np.ascontiguousarray(np.atleast_2d(values.T), dtype=float)
    return rows, _as_weights(weights), bounds, values.ndim == 1
