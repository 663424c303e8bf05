"""A function of time plus one of phase, fitted to rows of unequal precision.

The adaptive model has two: the log background, and the log spread of the noise.
"""

import numpy as np

from .._utils.typing import Floats, Integers, Mask
from . import _trend_kernel
from ._model import Layout
from ._response import choose_shape, choose_smoothness, fit_shape, mean_levels, smooth_levels
from ._search import refine_minimum
from ._trend import JUMP_SIGNIFICANCE

#: A trend averages at least this many rows on either side, so that it cannot follow a burst.
SHORTEST_REACH = 10
_LOG_RATIOS = np.linspace(-17.5, 2.0, 14)  # of the step variance to a usual row's noise variance
_LEAST_WEIGHT = 1e-7  # of the mean: lighter rows would overflow the likelihood's running product
_JUMP_PASSES = 8  # each of which gathers a jump into fewer rows
_KEPT_UP = 0.25  # of a burst's rise: if it falls back by less, it is a step
_LEAST_STEP = 2.0  # in noise standard deviations, between two means of ten rows
_NOISY_SHARE = 0.1  # of the rows, which the limit on the step variance need not suit


class Surface:
    """A trend and a response under revision. Each update takes what is left of the data."""

    def __init__(self, layout: Layout, response: Floats, trend: Floats, step: float = 0.0) -> None:
        self._layout = layout
        self.response, self.trend = response, trend
        self.response_at_rows = layout.response_at_rows(response)
        self.step = step  # the trend's variance per row
        self.variance, self._jumps = np.zeros((2, len(trend)))
        self.degrees_of_freedom = 1.0  # of the response
        self._stiffness: float | None = None
        self._basis: Floats | None = None  # of a simple shape, if the response has one

    @property
    def total(self) -> Floats:
        """The value at every row."""
        return self.trend + self.response_at_rows

    def update_response(self, residual: Floats, precision: Floats, reshape: bool = False) -> Floats:
        """Revise the response and, with `reshape`, choose its shape. Return the new residual."""
        if not (usual := precision.mean()) > 0:
            return residual
        phase, n_bins = self._layout.phase, len(self.response)
        levels, counts = mean_levels(residual, _relative(precision, usual), phase, n_bins)
        levels += self.response
        if reshape or self._basis is None:
            self._stiffness = choose_smoothness(levels, counts, usual**-0.5, self._stiffness)
            self.response, self.degrees_of_freedom = smooth_levels(levels, counts, self._stiffness)
        if reshape:
            smooth = self.response, self.degrees_of_freedom
            self._basis = choose_shape(levels, counts * usual, *smooth)
        if self._basis is not None:
            self.response = fit_shape(self._basis, levels, counts)
            self.degrees_of_freedom = self._basis.shape[1]
        before, self.response_at_rows = (
            self.response_at_rows,
            self._layout.response_at_rows(self.response),
        )
        return residual + before - self.response_at_rows

    def choose_step(self, residual: Floats, precision: Floats, share: Floats) -> bool:
        """Set the step variance by ABIC. `share` is how far each row is background.

        Return whether the trend is restless: whether ABIC asks for less than the shortest reach.
        """
        if not (usual := float(np.mean(precision * share))) > 0:
            return False
        bounds = self._layout.bounds
        terms = np.empty((2, len(bounds) - 1, len(_LOG_RATIOS)))
        _trend_kernel.walk_likelihood(
            self.trend + residual,
            _relative(precision * share, usual),
            bounds,
            self._jumps * usual,
            np.exp(_LOG_RATIOS),
            *terms,
        )
        squares, log_determinant = terms.sum(axis=1)
        best = np.exp(refine_minimum(_LOG_RATIOS, squares * usual + log_determinant)) / usual
        used = precision[share > 0]
        rank = int(_NOISY_SHARE * len(used))
        noisy = np.partition(used, rank)[rank]
        self.step = float(min(best, 1 / (SHORTEST_REACH**2 * noisy)))
        return bool(usual > most_precision(best))

    def allow_jumps(self, residual: Floats, precision: Floats, usable: Mask) -> Mask:
        """Raise the step variance where the present trend jumps. Mark the rows around.

        That trend must be a running median: jumps found in the data would include the edges of
        every burst that has been missed. The data then say at which row each jump lies.
        """
        from scipy.ndimage import maximum_filter1d

        for _ in range(_JUMP_PASSES):
            self._smooth(self.trend, precision, usable.astype(float), JUMP_SIGNIFICANCE)
        abrupt = self._jumps * np.minimum(precision, most_precision(self.step)) > 1
        near = maximum_filter1d(abrupt, 2 * SHORTEST_REACH + 1)
        if near.any():
            elsewhere = self._jumps.copy()
            self._jumps = maximum_filter1d(self._jumps, 2 * SHORTEST_REACH + 1) / SHORTEST_REACH
            values = self.trend + np.where(near, residual, 0)
            for _ in range(_JUMP_PASSES):
                self._smooth(values, precision, usable.astype(float), JUMP_SIGNIFICANCE)
                self._jumps = np.where(near, self._jumps, elsewhere)
        return near

    def reclaim_steps(self, flat: Floats, in_burst: Floats, noise_std: Floats) -> Mask:
        """Let the trend jump at each burst that the rows beside it keep up. Mark its rows.

        Such a burst is the edge of a step which the trend took too late or too early. `flat` is
        the data less the response, and `in_burst` each row's probability of being in a burst.
        """
        edges = np.flatnonzero(np.diff(in_burst > 0.5, prepend=False, append=False))
        starts, stops, known = edges[::2], edges[1::2], ~np.isnan(flat)
        flat, bounds = np.where(known, flat, 0), self._layout.bounds
        record = np.searchsorted(bounds, starts, "right")

        def levels(weights: Floats, firsts: Integers, ends: Integers, fewest: float) -> Floats:
            totals, sums = (np.append(0, np.cumsum(x)) for x in (weights, weights * flat))
            firsts, ends = (x.clip(bounds[record - 1], bounds[record]) for x in (firsts, ends))
            support = totals[ends] - totals[firsts]
            return np.where(support > fewest, (sums[ends] - sums[firsts]) / support, np.nan)

        quiet, inside = known * (1 - in_burst), levels(known * in_burst, starts, stops, 0)
        before, after = (
            inside - levels(quiet, firsts, firsts + SHORTEST_REACH, SHORTEST_REACH / 2)
            for firsts in (starts - SHORTEST_REACH, stops)
        )
        jumps_first = np.abs(before) > np.abs(after)
        jump, rest = np.where(jumps_first, [before, after], [after, before])
        is_step = (rest / jump < _KEPT_UP) & (np.abs(jump - rest) > _LEAST_STEP * noise_std[starts])
        self._jumps[np.where(jumps_first, starts, stops)[is_step]] = jump[is_step] ** 2
        rows = np.zeros(len(flat), dtype=bool)
        for start, stop in zip(starts[is_step], stops[is_step], strict=True):
            rows[start:stop] = True
        return rows

    def update_trend(self, residual: Floats, precision: Floats, share: Floats) -> None:
        """Smooth the trend. `share` is how far each row is background."""
        smoothed = self._smooth(self.trend + residual, precision, share, 0.0)
        self.trend = np.where(np.isnan(smoothed), self.trend, smoothed)

    def _smooth(
        self, values: Floats, precision: Floats, share: Floats, significant: float
    ) -> Floats:
        weights = share * np.minimum(precision, most_precision(self.step))
        if not (usual := weights.mean()) > 0:
            return self.trend
        smoothed, jumps = np.empty(len(values)), self._jumps * usual
        _trend_kernel.smooth_walk(
            values,
            _relative(weights, usual),
            self._layout.bounds,
            self.step * usual,
            jumps,
            significant / usual,
            smoothed,
            self.variance,
        )
        self.variance /= usual
        self._jumps = jumps / usual
        return smoothed


def most_precision(step: float) -> float:
    """Return the precision of rows at which a walk of this step variance has the shortest reach."""
    return 1 / (SHORTEST_REACH**2 * step) if step else np.inf


def _relative(weights: Floats, usual: float) -> Floats:
    return np.where(weights > _LEAST_WEIGHT * usual, weights / usual, 0)
