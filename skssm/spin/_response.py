"""The phase response: a level for each bin, then periodic smoothing or a simple shape."""

import numpy as np

from .._statespace import smoothness
from .._utils.typing import Floats, Integers
from . import _bins_kernel
from ._search import refine_minimum

_CLUSTER_WIDTH = 4.0  # in noise standard deviations
_LOG_SMOOTHNESS = np.arange(-9.0, 25.0, 3.0)  # from following every bin to a flat response
_NEARBY = np.array([-1.0, 0.0, 1.0])  # in log smoothness, around the last choice
_ROWS_PER_BIN = 8  # the fewest in which a cluster can be told from a burst
_FEWEST_BINS, _MOST_BINS = 4, 360  # what second differences need, and the paper's
_WIDE_BIN = 1.3  # times the noise: such a bin has kept some signal
_STRAYS = 6  # a bin with this many times fewer rows than a neighbour holds only strays
_WEAK_CLUSTER = 0.4  # share of its bin's rows
_BESIDE = np.arange(-3, 4)  # the bins whose median a weak cluster is checked against
_DISAGREEMENT = 2.5  # noise standard deviations
_PRICE = 3.0  # in chi-square, of a degree of freedom: between AIC's and BIC's
_MOST_HARMONICS = 6
_MOST_SECTOR_BINS = 720  # with data: the search's time grows as their square


def default_n_bins(n_observed: int) -> int:
    """Use the paper's one-degree bins, or as many as still hold a few rows each."""
    return int(np.clip(n_observed // _ROWS_PER_BIN, _FEWEST_BINS, _MOST_BINS))


def first_levels(
    residual: Floats, phase: Floats, n_bins: int, least_std: float
) -> tuple[Floats, Floats, float]:
    """Return each bin's background level, how many rows it rests on, and the noise's size.

    The Kitagawa-Akaike posterior keeps everything in a bin that is mostly signal, as it knows
    nothing of the other bins. A bin that is left much wider than the noise takes its lowest
    cluster instead.
    """
    ordered, bounds = _sort_by_bin(residual, phase, n_bins)
    levels, counts, spreads = np.empty((3, n_bins))
    _bins_kernel.reject_outliers(ordered, bounds, levels, counts, spreads)
    known = np.sort(spreads[counts > 1])
    # The lower third's edge, since signal widens many bins
    noise_std = max(float(known[len(known) // 3]) if known.size else 0.0, least_std)
    lowest, lowest_counts = _lowest_clusters(ordered, bounds, np.zeros(n_bins), noise_std)
    trusted = (spreads < _WIDE_BIN * noise_std) & (counts >= lowest_counts) & (lowest_counts > 0)
    return np.where(trusted, levels, lowest), np.where(trusted, counts, lowest_counts), noise_std


def cluster_levels(
    residual: Floats, phase: Floats, response: Floats, noise_std: float
) -> tuple[Floats, Floats]:
    """Return the level and the size of each bin's lowest cluster, relative to `response`."""
    return _lowest_clusters(*_sort_by_bin(residual, phase, len(response)), response, noise_std)


def mean_levels(
    residual: Floats, weights: Floats, phase: Floats, n_bins: int
) -> tuple[Floats, Floats]:
    """Return each bin's mean over the background rows, and their number."""
    levels, counts = np.empty((2, n_bins))
    _bins_kernel.bin_means(phase, residual, weights, levels, counts)
    return levels, counts


def median_levels(residual: Floats, phase: Floats, n_bins: int) -> Floats:
    """Return, at every row, the median of its bin."""
    ordered, bounds = _sort_by_bin(residual, phase, n_bins)
    middles = np.add.outer([-1, 0], bounds[:-1] + bounds[1:]) // 2
    out = np.empty(len(phase))
    _bins_kernel.response_at(phase, np.take(ordered, middles, mode="clip").mean(axis=0), False, out)
    return out


def choose_smoothness(
    levels: Floats, counts: Floats, noise_std: float, near: float | None
) -> float:
    """Return the smoothness of minimum ABIC, searching from `near` if that is known.

    The noise variance is known from within the bins. Estimated from the levels alone, it would
    explain away any response that is seen at only a few phases.
    """

    def abic(grid: Floats) -> Floats:
        tiled = np.tile(levels, (len(grid), 1)).T
        likelihood, _ = smoothness.log_likelihood(
            tiled, 2, np.exp(grid), noise_std**2, weights=counts, periodic=True
        )
        return -2 * likelihood

    if near is not None:
        grid = np.log(near) + _NEARBY
        if np.argmin(curve := abic(grid)) == 1:
            return float(np.exp(refine_minimum(grid, curve)))
    grid = refine_minimum(_LOG_SMOOTHNESS, abic(_LOG_SMOOTHNESS)) + _NEARBY
    return float(np.exp(refine_minimum(grid, abic(grid))))


def smooth_levels(levels: Floats, counts: Floats, stiffness: float) -> tuple[Floats, float]:
    """Smooth around the circle, and count the degrees of freedom used."""
    response, variance = smoothness.smooth_with_variance(
        levels, 2, stiffness, weights=counts, periodic=True
    )
    seen = response[counts > 0]  # across a long empty arc the curve could swing anywhere
    return np.clip(response, seen.min(), seen.max()), float(variance @ counts)


def choose_shape(
    levels: Floats, precision: Floats, smooth: Floats, degrees_of_freedom: float
) -> Floats | None:
    """Return the basis, of shape (n_bins, n_terms), that beats the smooth response, if any does.

    It is a few harmonics or a few flat sectors. A smoothness prior spends a degree of freedom on
    every wiggle of a pure tone, and cannot pool the sectors on either side of an edge.
    """
    seen = np.flatnonzero(precision)
    best, lowest = None, precision @ (levels - smooth) ** 2 + _PRICE * degrees_of_freedom
    angles = 2 * np.pi * (np.arange(len(levels)) + 0.5) / len(levels)
    waves = np.exp(1j * np.outer(angles, np.arange(_MOST_HARMONICS + 1))).view(float)
    waves = np.delete(waves, 1, axis=1)  # 1, cos, sin, cos 2, sin 2, ...
    # Between a few phases, harmonics that are aliased could swing anywhere.
    n_harmonics = min(_MOST_HARMONICS, len(seen) // 4)
    candidates = [(waves[:, : 2 * k + 1], _PRICE * (2 * k + 1)) for k in range(n_harmonics + 1)]
    if 2 < len(seen) <= _MOST_SECTOR_BINS:
        price = _PRICE + 2 * np.log(len(seen))  # a sector's level, and where it starts
        sectors = _sectors(levels, precision, price)
        # Edges spare the curve's roughness, which at minimum ABIC is 1 for each degree of freedom.
        spared = degrees_of_freedom if sectors.shape[1] > 1 else 0
        candidates.append((sectors, price * sectors.shape[1] - spared))
    for basis, price in candidates:
        cost = precision @ (levels - fit_shape(basis, levels, precision)) ** 2 + price
        if cost < lowest:
            best, lowest = basis, cost
    return best


def fit_shape(basis: Floats, levels: Floats, precision: Floats) -> Floats:
    """Return the weighted least-squares fit to the bins' levels."""
    root = np.sqrt(precision)
    return basis @ np.linalg.lstsq(basis * root[:, None], levels * root, rcond=None)[0]


def _sectors(levels: Floats, precision: Floats, price: float) -> Floats:
    """Return the indicators of the best flat sectors, found by dynamic programming."""
    seen = np.flatnonzero(precision)
    values, weights = levels[seen], precision[seen]
    # The circle is cut where an edge is surest.
    jumps = (values - np.roll(values, 1)) ** 2 / (1 / weights + 1 / np.roll(weights, 1))
    seen = np.roll(seen, -np.argmax(jumps))
    centred = levels[seen] - np.average(values, weights=weights)
    is_first = np.empty(len(seen), np.uint8)
    _bins_kernel.sector_starts(centred, precision[seen], price, is_first)
    sectors, order = np.cumsum(is_first, dtype=np.intp) - 1, np.argsort(seen)
    # An empty bin goes with the nearest one that has data.
    ring = np.r_[seen[order][-1] - len(levels), seen[order], seen[order][0] + len(levels)]
    places = np.interp(np.arange(len(levels)), ring, np.arange(-1, len(seen) + 1))
    nearest = order[np.rint(places).astype(int) % len(seen)]
    return np.eye(sectors[-1] + 1)[sectors[nearest]]


def _lowest_clusters(
    ordered: Floats, bounds: Integers, response: Floats, noise_std: float
) -> tuple[Floats, Floats]:
    """A cluster that is a small part of its bin counts only if the bins beside it agree."""
    levels, counts = np.empty((2, len(response)))
    _bins_kernel.lowest_cluster(ordered, bounds, _CLUSTER_WIDTH * noise_std, levels, counts)
    sizes = np.diff(bounds)
    ring = np.concatenate([sizes[-1:], sizes, sizes[:1]])
    counts[_STRAYS * sizes < np.maximum(ring[:-2], ring[2:])] = 0
    weak = np.flatnonzero(counts < _WEAK_CLUSTER * sizes)
    total = response + levels
    beside = (weak[:, None] + _BESIDE) % len(response)
    nearby = np.where(counts[beside] > 0, total[beside], total[weak, None])
    medians = np.sort(nearby)[:, len(_BESIDE) // 2]
    counts[weak[np.abs(total[weak] - medians) > _DISAGREEMENT * noise_std]] = 0
    return levels, counts


def _sort_by_bin(values: Floats, phase: Floats, n_bins: int) -> tuple[Floats, Integers]:
    """Sort by bin, then by value, in one sort of a combined key. NaN is left out."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if np.isnan(low):
        return np.zeros(0), np.zeros(n_bins + 1, dtype=np.intp)
    spacing = 3 * (high - low) or 1.0
    floors = spacing * np.arange(n_bins + 1)
    keys = np.empty(len(values))
    _bins_kernel.response_at(phase, floors[:-1] - low, False, keys)
    keys += values
    keys.sort()
    bounds = np.searchsorted(keys, floors - spacing / 3)
    return keys[: bounds[-1]] - np.repeat(floors[:-1] - low, np.diff(bounds)), bounds
