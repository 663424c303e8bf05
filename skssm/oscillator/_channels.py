"""Channels that depend on others, and the channel through which each oscillator is reported."""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Floats, Integers
from ._system import System

# A channel depends on the others if they leave less than this share of its variance. Rounding to
# single precision leaves about 1e-14, times the square of the offset over the spread.
DEPENDENT = 1e-9
ROWS_PER_CHANNEL = 2  # with fewer complete rows, channels may look dependent by chance
MOST_ROWS = 20_000  # are enough to tell
# The first channel lacks an oscillator if its loading is within this many standard errors of zero
# while another's is CLEARER times as far: the phase that it would fix is then arbitrary.
LEAST_STANDARD_ERRORS, CLEARER = 7, 3


class Basis(NamedTuple):
    """R independent channels among J, and the weights that make all J from them."""

    kept: Integers
    spread: Floats  # (J, R)

    @classmethod
    def whole(cls, n_channels: int) -> "Basis":
        return cls(np.arange(n_channels), np.eye(n_channels))

    @classmethod
    def find(cls, y: Floats) -> "Basis":
        """Keep each channel that those before it do not determine."""
        n_channels = y.shape[1]
        if n_channels == 1:
            return cls.whole(1)
        rows = y[~np.isnan(y).any(axis=1)]
        rows = rows[:: 1 + len(rows) // MOST_ROWS]
        if len(rows) <= ROWS_PER_CHANNEL * n_channels + 2:
            return cls.whole(n_channels)
        rows = rows - rows.mean(axis=0)  # means over unequal gaps do not keep the relation
        scales = np.abs(rows).max(axis=0)
        if not scales.all():
            return cls.whole(n_channels)
        rows /= scales
        left = rows.T @ rows
        least, kept = DEPENDENT * left.diagonal(), []
        for j in range(n_channels):
            if left[j, j] > least[j]:
                kept.append(j)
                left = left - np.outer(left[j], left[j] / left[j, j])
        if len(kept) == n_channels:
            return cls.whole(n_channels)
        spread = np.linalg.lstsq(rows[:, kept], rows, rcond=None)[0].T
        spread[kept] = np.eye(len(kept))
        return cls(np.array(kept), spread * scales[:, None] / scales[kept])

    @property
    def is_whole(self) -> bool:
        return len(self.kept) == len(self.spread)

    def narrow(self, y: Floats) -> Floats:
        """Return the kept channels. Where one is missing, a row's other channels may give it."""
        if self.is_whole:
            return y
        narrow, missing = y.take(self.kept, axis=1), np.isnan(y)
        enough = (~missing).sum(axis=1) >= len(self.kept)
        rows = np.flatnonzero(enough & missing[:, self.kept].any(axis=1))
        for lost in np.unique(missing[rows], axis=0):
            if np.linalg.matrix_rank(self.spread[~lost]) == len(self.kept):
                alike = rows[(missing[rows] == lost).all(axis=1)]
                narrow[alike] = y[np.ix_(alike, ~lost)] @ np.linalg.pinv(self.spread[~lost]).T
        return narrow

    def widen(self, values: np.ndarray) -> np.ndarray:
        """Return all channels, given the kept ones along the last axis."""
        return values if self.is_whole else values @ self.spread.T


def loading_doubts(system: System, n_rows: int) -> np.ndarray:
    """Return the covariance of each oscillator's loadings, of shape (K, R, R), for each coordinate.

    A loading is a regression of a channel on the oscillator, with all else near its frequency as
    the noise, over the part of its variance that stands above that noise.
    """
    bank, doubts = system.bank, []
    for k in range(bank.order):
        clarity, rest = system.clarity(k)
        height = clarity * bank.stationary[k] / (1 - bank.damping[k] + 1 / n_rows)
        doubts.append(rest / (n_rows * bank.stationary[k] * -np.expm1(-np.log1p(height) / 2)))
    return np.array(doubts)


def reference_channels(system: System, n_rows: int) -> Integers:
    """Return for each oscillator the first channel, or if that lacks it, the clearest."""
    if len(system.white) == 1 or not system.white.diagonal().all():
        return np.zeros(system.bank.order, dtype=np.intp)
    variances = loading_doubts(system, n_rows).diagonal(axis1=1, axis2=2).real
    clarity = np.abs(system.bank.loadings.T) / np.sqrt(variances)
    lacks = (clarity[:, 0] < LEAST_STANDARD_ERRORS) & (
        CLEARER * clarity[:, 0] < clarity.max(axis=1)
    )
    return np.where(lacks, clarity.argmax(axis=1), 0)
