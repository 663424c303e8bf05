"""The long-term trend of the background."""

import numpy as np

from .._statespace import smoothness
from .._utils.typing import Floats
from . import _trend_kernel
from ._model import GATE, LONGEST_DIP, Layout
from ._search import refine_minimum

#: The squared standardised residual from which a step's variance grows.
JUMP_SIGNIFICANCE = 4.0
_SHARPENING_PASSES = 3  # each of which gathers a jump into fewer rows
_FEWEST_ROWS_PER_MINIMUM = 16  # so that one of them is likely to be background, in a trough
_LOG_RATIOS = np.linspace(-17.5, 0.0, 8)  # from a reach of 6,000 rows to one of a single row
_NEARBY = np.array([-1.5, -0.5, 0.5, 1.5])  # in log ratio, around the last choice
_FREE_SELECTIONS = 10  # by when an ordinary fit has settled
_MEDIAN_WIDTH = 5  # minima: their running median ignores two dropouts in succession
_STRAY, _USUAL_SHARE = 3, 0.7  # a minimum is stray at this multiple of that quantile of deviations
_FLOOR_ROWS = 99  # at least, so that the floor passes under the longest burst


def trend_of_minima(values: Floats, layout: Layout) -> Floats:
    """Return the paper's first trend: each spin's minimum, smoothed by minimum ABIC."""
    offsets: Floats | float = 0.0
    if len(layout.bounds) > 2:  # records may lie at any levels
        levels = [_low_level(record) for record in np.split(values, layout.bounds[1:-1])]
        offsets = np.repeat(levels, np.diff(layout.bounds))
        values = values - offsets
    size = min(max(round(layout.settings.rows_per_spin), _FEWEST_ROWS_PER_MINIMUM), len(values))
    firsts = size * np.arange(len(values) // size)
    minima = np.fmin.reduceat(values, firsts)
    known = ~np.isnan(minima)
    if known.sum() < _MEDIAN_WIDTH:  # too few to smooth, or to tell a dropout among them
        minima[known] = [_low_level(values[first : first + size]) for first in firsts[known]]
    else:
        minima[known] = _without_spikes(minima[known])
        minima = smoothness.smooth(minima, 1, smoothness.fit_smoothness(minima, 1).smoothness)
    if not known.any():
        return np.zeros(len(values))
    return offsets + np.interp(np.arange(len(values)), firsts[known] + size / 2, minima[known])


def floor_of_spins(values: Floats, layout: Layout) -> Floats:
    """Return a quick trend of data that still hold the response: their floor from spin to spin."""
    floor = np.empty(len(values))
    width = int(np.clip(layout.settings.rows_per_spin + 1, _FLOOR_ROWS, len(values) + _FLOOR_ROWS))
    _trend_kernel.lower_envelope(values, layout.bounds, width, LONGEST_DIP, floor)
    return floor


def _low_level(values: Floats) -> float:
    ordered = np.sort(values[~np.isnan(values)])
    return float(ordered[len(ordered) // _FEWEST_ROWS_PER_MINIMUM]) if len(ordered) else 0.0


def _without_spikes(minima: Floats) -> Floats:
    """Replace only the stray values by a running median: replacing all would mislead ABIC."""
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(minima, _MEDIAN_WIDTH // 2, mode="reflect"), _MEDIAN_WIDTH
    )
    typical = np.sort(windows)[:, _MEDIAN_WIDTH // 2]
    deviation = np.abs(minima - typical)
    return np.where(deviation > _STRAY * np.quantile(deviation, _USUAL_SHARE), typical, minima)


class Trend:
    """A trend under revision, with the rows that it rests on.

    The methods take log data less the response, with NaN in the rows that must not be used.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.level, self.variance, self.weights, self._extra = np.zeros((4, len(layout.phase)))
        self._n_selections = 0
        self._times_dropped = np.zeros(len(layout.phase), dtype=np.uint8)

    def restart(self, values: Floats, noise_std: float) -> None:
        """Select the background rows by the lower envelope, which needs no earlier trend."""
        bounds, longest_burst = self._layout.bounds, self._layout.settings.longest_burst
        _trend_kernel.lower_envelope(values, bounds, longest_burst, LONGEST_DIP, self.level)
        self.level += noise_std / 2
        self.variance[:] = 0
        if not self.select(values - self.level, noise_std)[0]:
            self.weights = 1.0 - np.isnan(values)

    def select(self, residual: Floats, noise_std: float) -> tuple[float, float]:
        """Select the background rows. Return their number, and lower over whole variance."""
        weights = np.empty(len(residual))
        count, squares, n_low, low_squares = _trend_kernel.select_background(
            residual, self.variance, GATE * noise_std, weights
        )
        self._n_selections += 1
        if self._n_selections > _FREE_SELECTIONS:  # a row that keeps changing sides would cycle
            self._times_dropped += weights < self.weights
            weights[self._times_dropped > 1] = 0
        if count and weights.any():
            self.weights = weights
        return count, low_squares / n_low * count / squares if low_squares > 0 else 1.0

    def choose_step_ratio(self, values: Floats, near: float | None) -> tuple[float, float]:
        """Return the step variance of minimum ABIC, over the noise variance, and the latter."""
        if near is None:
            return self._best_ratio(values, _LOG_RATIOS)
        center = min(max(np.log(near), _LOG_RATIOS[0] - _NEARBY[0]), -_NEARBY[-1])
        return self._best_ratio(values, center + _NEARBY)

    def smooth(self, values: Floats, step_ratio: float, noise_std: float) -> None:
        """Smooth the selected rows, and let the steps vary more where the trend has jumped."""
        _trend_kernel.smooth_walk(
            values,
            self.weights,
            self._layout.bounds,
            step_ratio,
            self._extra,
            JUMP_SIGNIFICANCE * noise_std**2,
            self.level,
            self.variance,
        )

    def sharpen(self, values: Floats, step_ratio: float, noise_std: float) -> None:
        """Locate the jumps before a blurred trend can cost them the rows on either side."""
        for _ in range(_SHARPENING_PASSES):
            self.smooth(values, step_ratio, noise_std)

    def _best_ratio(self, values: Floats, grid: Floats) -> tuple[float, float]:
        bounds = self._layout.bounds
        terms = np.empty((2, len(bounds) - 1, len(grid)))
        _trend_kernel.walk_likelihood(
            values, self.weights, bounds, self._extra, np.exp(grid), *terms
        )
        squares, log_determinant = terms.sum(axis=1)
        n_free = max(self.weights.sum() - (len(bounds) - 1), 1)
        if not squares.min() > 0:
            return float(np.exp(grid[0])), 0.0
        best = refine_minimum(grid, n_free * np.log(squares) + log_determinant)
        return float(np.exp(best)), float(np.interp(best, grid, squares) / n_free)
