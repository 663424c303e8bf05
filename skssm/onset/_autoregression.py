"""Least-squares autoregressions: cheap enough to refit at every boundary, at any time scale.

Their lags are `step` rows apart. Series have unit size, and NaN where missing.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._utils.typing import Floats, Integers
from ._boundaries import AR_ORDER as ORDER
from ._boundaries import fit_both_sides

N_PARAMETERS = ORDER + 2  # with the constant and the variance
LEAST_FIT = 2 * N_PARAMETERS  # steps that one fit needs
_ROUNDING = 1e-12  # share of the variance that keeps normal equations solvable


def prediction_errors(y: Floats, weights: Floats, step: int = 1, floor: float = 0.0) -> Floats:
    """Return each row's squared error, from a fit that weighs the rows. NaN if a lag is missing.

    The errors are as if white noise of variance `floor` were added to `y`.
    """
    errors, reach = np.full(len(y), np.nan), ORDER * step
    if len(y) <= reach:
        return errors
    table = sliding_window_view(y, reach + 1)[:, ::step]
    used = np.flatnonzero((weights[reach:] > 0) & ~np.isnan(table @ np.ones(ORDER + 1)))
    if len(used) < LEAST_FIT:
        return errors
    rows, shares = table[used], weights[reach:][used]
    shares = shares / shares.sum()
    mean = shares @ rows
    rows -= mean
    gram = (rows.T * shares) @ rows
    gram.flat[:: ORDER + 2] += floor + _ROUNDING * gram[0, 0] + np.finfo(float).tiny
    taps = np.append(-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1)
    errors[reach:] = (table @ taps - mean @ taps) ** 2 + floor * (taps @ taps)
    return errors


def split_gains(channels: Floats, splits: Integers, step: int, floors: Floats) -> Floats:
    """Return the deviance saved by a second, louder autoregression from each split on, or zero.

    `channels` has a series in each row. The rival is one autoregression of the same order.
    """
    gains, rise = np.zeros((2, len(splits)))
    ends = np.append(splits, channels.shape[1])
    for y, floor in zip(channels, floors, strict=True):
        squares, counts = fit_both_sides(np.ascontiguousarray(y), ends, step, floor)
        counts /= step  # rows less than a step apart tell the same
        logs = np.log(squares / np.where(counts >= LEAST_FIT, counts - ORDER - 1, np.nan))
        early, late = (counts * logs)[:, :-1]
        saved = counts[0, -1] * logs[0, -1] - early - late
        known = np.isfinite(saved)
        gains += np.where(known, saved, 0)
        rise += np.where(known, logs[1, :-1] - logs[0, :-1], 0)
    return np.where(rise > 0, gains, 0)


def running_mean(values: Floats, width: int) -> Floats:
    """Return centred means of the values that are not NaN; NaN where over half are missing."""
    from scipy.ndimage import uniform_filter1d

    missing = np.isnan(values)
    if not missing.any():
        return np.asarray(uniform_filter1d(values, width))
    share = uniform_filter1d(1.0 - missing, width)
    sums = uniform_filter1d(np.where(missing, 0, values), width)
    return np.asarray(sums / np.where(share > 0.5, share, np.nan))


def typical(values: Floats, share: float = 0.5) -> float:
    """Return a quantile of the values that are not NaN, quickly; NaN if there are none."""
    known = values[~np.isnan(values)]
    rank = int(share * (len(known) - 1))
    return float(np.partition(known, rank)[rank]) if len(known) else np.nan
