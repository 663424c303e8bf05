"""The data that one model sees."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.summaries import MAD_TO_STD
from .._utils.typing import Floats, Mask

N_TYPICAL = 3  # numbers that describe a channel: see `describe_channels`


class Series(NamedTuple):
    """One channel of a record, or all of them if the model spans several."""

    y: Floats  # of shape (n_rows,) or (n_rows, n_channels), NaN where missing
    covariates: Floats | None = None  # of shape (n_rows, n_covariates)

    @property
    def seen(self) -> Mask:
        """Mark the rows with data."""
        known = ~np.isnan(self.y)
        return known if known.ndim == 1 else np.asarray(known.any(axis=1))

    def cut(self, first: int, stop: int) -> "Series":
        """Return a stretch of the rows."""
        covariates = None if self.covariates is None else self.covariates[first:stop]
        return Series(self.y[first:stop], covariates)

    def hold_covariates(self, before: Floats | None = None) -> "Series":
        """Give rows without data the last known value of each covariate that they lack.

        `before` holds the covariates of the row before the first.
        """
        if self.covariates is None or not np.isnan(self.covariates).any():
            return self
        values = np.vstack([self.covariates[0] if before is None else before, self.covariates])
        rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
        held = np.take_along_axis(values, np.maximum.accumulate(rows), axis=0)[1:]
        return Series(self.y, np.where(self.seen[:, None], self.covariates, held))


def observed_values(series: list[Series]) -> Floats:
    """Return the rows with data, of all the series in turn."""
    return np.concatenate([each.y[each.seen] for each in series])


def describe_channels(series: list[Series]) -> Floats:
    """Return a row for each channel: its level, its spread, and 1 if all its values are whole."""
    observed = observed_values(series)
    columns = [column[~np.isnan(column)] for column in observed.reshape(len(observed), -1).T]
    return np.array(
        [
            (np.median(y), plain_spread(y), (y == np.round(y)).all()) if len(y) else (0, 0, 0)
            for y in columns
        ],
        dtype=float,
    )


def robust_spread(values: Floats) -> float:
    """Return a standard deviation that ignores outliers. It is 0 if most values are equal."""
    if not len(values):
        return math.inf
    return MAD_TO_STD * float(np.median(np.abs(values - np.median(values))))


def plain_spread(values: Floats) -> float:
    """Return the standard deviation, with no overflow or underflow."""
    deviations = values - np.median(values)
    size = np.abs(deviations).max()
    return float(size * np.std(deviations / size)) if size else 0.0
