"""The phase response: a level for each bin, then periodic smoothing."""

import numpy as np

from .._kernels import spin_bins
from .._statespace import smoothness
from .._typing import Floats, Integers
from ._search import refine_minimum

_CLUSTER_WIDTH = 4.0  # in noise standard deviations
_LOG_SMOOTHNESS = np.arange(-9.0, 25.0, 3.0)
_NEARBY = np.arange(-2.0, 3.0)


def default_n_bins(n_observed: int) -> int:
    """Use the paper's one-degree bins, or as many as still hold a few rows each."""
    return int(np.clip(n_observed // 8, 4, 360))


def robust_levels(
    residual: Floats, phase: Floats, n_bins: int, noise_std: float | None, least_std: float
) -> tuple[Floats, Floats, float]:
    """Return each bin's background level, how many rows it rests on, and the noise's size.

    The Kitagawa-Akaike posterior keeps everything in a bin that is mostly signal, as it knows
    nothing of the other bins. A bin that is left much wider than the noise takes its lowest
    cluster instead.
    """
    ordered, bounds = _sort_by_bin(residual, phase, n_bins)
    levels, counts, spreads, lowest, lowest_counts = np.empty((5, n_bins))
    spin_bins.reject_outliers(ordered, bounds, levels, counts, spreads)
    if noise_std is None:
        known = spreads[counts > 1]
        noise_std = max(float(np.quantile(known, 0.3)) if known.size else 0.0, least_std)
    spin_bins.lowest_cluster(ordered, bounds, _CLUSTER_WIDTH * noise_std, lowest, lowest_counts)
    trusted = (spreads < 1.3 * noise_std) & (counts >= lowest_counts)
    return np.where(trusted, levels, lowest), np.where(trusted, counts, lowest_counts), noise_std


def mean_levels(
    residual: Floats, weights: Floats, phase: Floats, n_bins: int
) -> tuple[Floats, Floats]:
    """Return each bin's mean over the background rows, and their number."""
    levels, counts = np.empty((2, n_bins))
    spin_bins.bin_means(phase, residual, weights, levels, counts)
    return levels, counts


def smooth_levels(levels: Floats, counts: Floats, noise_std: float) -> tuple[Floats, float]:
    """Smooth around the circle, by minimum ABIC, and count the degrees of freedom used.

    The noise variance is known from within the bins. Estimated from the levels alone, it would
    explain away any response that is seen at only a few phases.
    """
    if np.count_nonzero(counts) < 2:
        return np.full(len(levels), levels[np.argmax(counts)]), 1.0

    def abic(grid: Floats) -> Floats:
        tiled = np.broadcast_to(levels, (len(grid), len(levels))).T
        likelihood, _ = smoothness.log_likelihood(
            tiled, 2, np.exp(grid), noise_std**2, weights=counts, periodic=True
        )
        return -2 * likelihood

    nearby = _LOG_SMOOTHNESS[np.argmin(abic(_LOG_SMOOTHNESS))] + _NEARBY
    best = np.exp(refine_minimum(nearby, abic(nearby)))
    response, variance = smoothness.smooth_with_variance(
        levels, 2, best, weights=counts, periodic=True
    )
    return response, float(variance @ counts)


def _sort_by_bin(values: Floats, phase: Floats, n_bins: int) -> tuple[Floats, Integers]:
    """Sort by bin, then by value, in one sort of a combined key. NaN is left out."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if np.isnan(low):
        return np.zeros(0), np.zeros(n_bins + 1, dtype=np.intp)
    spacing = 3 * (high - low) or 1.0
    floors = spacing * np.arange(n_bins + 1)
    keys = np.empty(len(values))
    spin_bins.response_at(phase, floors[:-1] - low, False, keys)
    keys += values
    keys.sort()
    bounds = np.searchsorted(keys, floors - spacing / 3)
    return keys[: bounds[-1]] - np.repeat(floors[:-1] - low, np.diff(bounds)), bounds
