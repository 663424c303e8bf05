"""Summaries that skip NaN. On a short record, NumPy's own have a large fixed cost."""

import math

import numpy as np

from .typing import Floats

MAD_TO_STD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


def mean(values: Floats) -> float:
    """Return the mean, or NaN if there are no data."""
    if math.isnan(total := values.sum()):
        values = values[~np.isnan(values)]
        total = values.sum()
    return float(total) / len(values) if len(values) else math.nan


def variances(channels: Floats) -> Floats:
    """Return the variance of each row, or NaN if it has no data."""
    return np.array([_variance(y) for y in channels])


def typical(values: Floats, share: float = 0.5) -> float:
    """Return a quantile, by default the median, or NaN if there are no data."""
    known = values[~np.isnan(values)]
    if not len(known):
        return math.nan
    known.partition(rank := int(share * (len(known) - 1)))
    return float(known[rank])


def _variance(values: Floats) -> float:
    offsets = values - mean(values)
    if math.isnan(square := offsets @ offsets) or not len(offsets):
        return mean(offsets**2)
    return float(square) / len(offsets)
