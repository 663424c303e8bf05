"""Simple shapes of the response: a few harmonics, or a few flat sectors.

A smoothness prior spends a degree of freedom on every wiggle of a pure tone, and cannot pool the
sectors on either side of an edge. Where one of these shapes fits as well, it is less noisy.
"""

import numpy as np

from .._utils.typing import Floats

_PRICE = 3.0  # in chi-square, of a degree of freedom: between AIC's and BIC's
_MOST_HARMONICS = 6
_MOST_BINS = 720  # with data, to be cut into sectors: the time grows as their square


def choose_shape(
    levels: Floats, precision: Floats, smooth: Floats, degrees_of_freedom: float
) -> Floats | None:
    """Return the basis, of shape (n_bins, n_terms), that beats the smooth response, if any does."""
    seen = np.flatnonzero(precision)
    best, lowest = None, precision @ (levels - smooth) ** 2 + _PRICE * degrees_of_freedom
    angles = 2 * np.pi * (np.arange(len(levels)) + 0.5) / len(levels)
    waves = np.exp(1j * np.outer(angles, np.arange(_MOST_HARMONICS + 1))).view(float)
    waves = np.delete(waves, 1, axis=1)  # 1, cos, sin, cos 2, sin 2, ...
    # Between a few phases, harmonics that are aliased could swing anywhere.
    n_harmonics = min(_MOST_HARMONICS, len(seen) // 4)
    candidates = [(waves[:, : 2 * k + 1], _PRICE) for k in range(n_harmonics + 1)]
    if 2 < len(seen) <= _MOST_BINS:
        price = _PRICE + 2 * np.log(len(seen))  # a sector's level, and where it starts
        candidates.append((_sectors(levels, precision, price), price))
    for basis, price in candidates:
        cost = precision @ (levels - fit_shape(basis, levels, precision)) ** 2
        if (cost := cost + price * basis.shape[1]) < lowest:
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
    values, weights = levels[seen] - np.average(values, weights=weights), precision[seen]
    totals, sums = (np.append(0, np.cumsum(x)) for x in (weights, weights * values))
    costs, starts = np.zeros(len(totals)), np.zeros(len(totals), dtype=int)
    for stop in range(1, len(totals)):
        spans = np.maximum(totals[stop] - totals[:stop], weights[stop - 1])
        tried = costs[:stop] - (sums[stop] - sums[:stop]) ** 2 / spans
        starts[stop] = np.argmin(tried)
        costs[stop] = tried[starts[stop]] + price
    is_first, stop = np.zeros(len(seen), dtype=bool), len(seen)
    while stop:
        stop = starts[stop]
        is_first[stop] = True
    sectors, order = np.cumsum(is_first) - 1, np.argsort(seen)
    # An empty bin goes with the nearest one that has data.
    ring = np.r_[seen[order][-1] - len(levels), seen[order], seen[order][0] + len(levels)]
    places = np.interp(np.arange(len(levels)), ring, np.arange(-1, len(seen) + 1))
    nearest = order[np.rint(places).astype(int) % len(seen)]
    return np.eye(sectors[-1] + 1)[sectors[nearest]]
