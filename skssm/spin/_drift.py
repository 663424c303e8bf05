"""Slow change of the phase response: a random walk in time at each of some evenly spread phases.

Time is cut into blocks of at least a spin, and each walk sees its cell means. Before each record's
first block lies a slot for the prior.
"""

import numpy as np

from .._utils.typing import Floats
from . import _trend_kernel
from ._model import ChannelModel, Layout

_NODE_COUNTS = (6, 12, 24, 48, 96, 192)  # from a drifting tone to a drifting edge
_LOG_RATES = np.linspace(-14.0, 1.0, 16)  # per block, over the noise variance
_LEAST_GAIN = 8.0  # in log-likelihood: AIC's price of the rates' distribution and the node count
_EM_STEPS = 30  # of the rates' distribution, which by then moves no rate by much
_LEAST_WEIGHT = 1e-6  # of a cell, in rows: lighter ones would overflow the likelihood


class Cells:
    """The grid of phases and blocks of time on which the drift is estimated."""

    def __init__(self, layout: Layout, n_nodes: int) -> None:
        self.n_nodes = n_nodes
        self.block = max(round(layout.settings.rows_per_spin), 2 * n_nodes)
        lengths = np.diff(layout.bounds)
        n_blocks = -(-lengths // self.block)
        self._priors = np.cumsum([0, *(n_blocks + 1)])
        self._width = int(self._priors[-1])
        self._bounds = np.append(
            np.add.outer(self._width * np.arange(n_nodes), self._priors[:-1]), n_nodes * self._width
        )
        first, last = np.repeat([self._priors[:-1] + 1, self._priors[1:] - 1], lengths, axis=1)
        time = first + np.concatenate([np.arange(length) for length in lengths]) / self.block
        node = np.minimum((layout.phase * n_nodes).astype(np.intp), n_nodes - 1)
        self._cell = node * self._width + time.astype(np.intp)
        self._time = np.clip(time - 0.5, first, last)
        self._position = layout.phase * n_nodes + 0.5  # among nodes that are padded by wrapping

    def means(self, residual: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return each cell's mean over the background rows, and their weight."""
        size = self.n_nodes * self._width
        counts = np.bincount(self._cell, weights, size).astype(float)
        sums = np.bincount(self._cell, np.where(weights > 0, weights * residual, 0), size)
        counts[counts < _LEAST_WEIGHT] = 0
        return np.divide(sums, counts, out=np.zeros(size), where=counts > 0), counts

    def choose_rates(self, means: Floats, counts: Floats, noise_std: float) -> tuple[Floats, float]:
        """Return each node's step variance per row, and the log-likelihood gained over no drift.

        The rates' distribution is fitted by marginal likelihood, so a drift that is confined to a
        few phases is followed there without adding noise to the rest.
        """
        rates = np.exp(_LOG_RATES)
        rates[0] = 0
        terms = np.empty((2, len(self._bounds) - 1, len(rates)))
        _trend_kernel.walk_likelihood(means, counts, self._bounds, 0 * means, rates, *terms)
        deviance = terms[0] / noise_std**2 + terms[1]
        gains = (deviance[:, :1] - deviance).reshape(self.n_nodes, -1, len(rates)).sum(axis=1) / 2
        peaks = gains.max(axis=1, keepdims=True)
        likelihoods, prior = np.exp(gains - peaks), np.full(len(rates), 1 / len(rates))
        for _ in range(_EM_STEPS):
            evidence = likelihoods @ prior
            posterior = likelihoods * prior / evidence[:, None]
            prior = posterior.mean(axis=0)
        per_row = (posterior @ np.sqrt(rates) * noise_std) ** 2 / self.block
        return per_row, float(np.log(evidence).sum() + peaks.sum())

    def smooth(self, means: Floats, counts: Floats, model: ChannelModel) -> tuple[Floats, Floats]:
        """Return the drift in each cell, and its variance."""
        ratios = np.maximum(model.drift_rates / model.noise_std**2, 1e-30)
        means, counts = means.copy(), counts.copy()
        priors = self._bounds[:-1]
        means[priors] = 0
        counts[priors] = np.repeat(1 / (ratios * model.drift_start), len(self._priors) - 1)
        steps = np.repeat(ratios * self.block, self._width)
        drift, variance = np.empty((2, len(means)))
        _trend_kernel.smooth_walk(means, counts, self._bounds, 0.0, steps, 0.0, drift, variance)
        return drift, variance * model.noise_std**2

    def at_rows(self, cells: Floats) -> Floats:
        """Interpolate between the cells' centres, in phase and in time."""
        from scipy.ndimage import map_coordinates

        grid = np.pad(cells.reshape(self.n_nodes, self._width), ((1, 1), (0, 0)), mode="wrap")
        return map_coordinates(grid, [self._position, self._time], order=1, mode="nearest")


def choose_drift(
    residual: Floats, weights: Floats, layout: Layout, noise_std: float, n_bins: int
) -> Floats:
    """Return the drift rates of minimum ABIC: none, if a fixed response does as well."""
    best, best_gain = np.zeros(0), _LEAST_GAIN
    for n_nodes in (count for count in _NODE_COUNTS if count <= max(n_bins, _NODE_COUNTS[0])):
        cells = Cells(layout, n_nodes)
        rates, gain = cells.choose_rates(*cells.means(residual, weights), noise_std)
        if gain > best_gain:
            best, best_gain = rates, gain
    return best


def without_slow_noise(
    residual: Floats, weights: Floats, layout: Layout, correlation: float
) -> tuple[Floats, Floats]:
    """Return the residuals and weights by which to judge a drift under AR(1) noise.

    Such noise is mostly slower than a quick spin. Taken for white, it would hide the spin's line.
    """
    from scipy.ndimage import uniform_filter1d

    period = layout.settings.rows_per_spin
    line = np.exp(2j * np.pi / period)
    relative_power = (1 - correlation**2) / abs(1 - correlation * line) ** 2
    if relative_power >= 1:
        return residual, weights
    sums = np.array([np.where(weights > 0, weights * residual, 0), weights])
    for _ in range(2):  # twice, as a spin is seldom a whole number of rows
        sums = uniform_filter1d(sums, round(period))
    return residual - sums[0] / np.maximum(sums[1], _LEAST_WEIGHT), weights / relative_power


class Drift:
    """A drift under revision."""

    def __init__(self, layout: Layout, n_nodes: int) -> None:
        self._cells = Cells(layout, n_nodes)
        self._in_cells: Floats | float = 0.0
        self.level = np.zeros(len(layout.phase))

    def update(self, residual: Floats, weights: Floats, model: ChannelModel) -> None:
        """Take in what is left of the data, with the present drift already subtracted."""
        means, counts = self._cells.means(residual, weights)
        self._in_cells, self._variance = self._cells.smooth(means + self._in_cells, counts, model)
        self.level = self._cells.at_rows(self._in_cells)

    def variance(self) -> Floats:
        """Return the drift's variance at every row."""
        return self._cells.at_rows(self._variance)
