"""The phase as a function of time, for records that have no phase column."""

from typing import NamedTuple

import numpy as np

from .._input.phase import wrap
from .._utils.typing import Floats, Integers
from ._model import ChannelModel, Layout
from ._robust import without_extremes

_LEVELLING_ROWS = 129  # enough to hold most spins whole
_LEAST_SIZE = 0.1  # of the mean step, so that a flat stretch is not blown up


class Series(NamedTuple):
    """Some rows of a record."""

    values: Floats  # log data, of shape (n_rows, n_channels)
    elapsed: Floats  # each row's time, in steps

    def head(self, n_rows: int) -> "Series":
        """Return at most `n_rows`, from the first that has data."""
        first = int(np.argmin(np.isnan(self.values).all(axis=1)))
        return Series(self.values[first : first + n_rows], self.elapsed[first : first + n_rows])

    def select(self, channels: Integers) -> "Series":
        """Return only some channels."""
        return Series(self.values[:, channels], self.elapsed)


class Rotation(NamedTuple):
    """A steady spin, and what the true one has gained on it."""

    start: float  # turns at time 0
    step: float  # turns per row
    log_cost: float = 0.0  # the log-likelihood that integrating over the unknowns takes off
    slip: tuple[Floats, Floats] | None = None  # some times, and the turns gained by them
    error: float = 0.0  # the slip's standard error, in turns

    def turns(self, elapsed: Floats) -> Floats:
        """Return the unwrapped phase at some times."""
        steady = self.start + self.step * elapsed
        return steady if self.slip is None else steady + np.interp(elapsed, *self.slip)

    def phases(self, elapsed: Floats) -> Floats:
        """Return the phase at some times, from 0 to 1."""
        return wrap(self.turns(elapsed))

    def mean_step(self, elapsed: Floats) -> float:
        """Return the turns per row, from the first time to the last."""
        if self.slip is None:
            return self.step
        first, last = self.turns(elapsed[[0, -1]])
        return float((last - first) / (elapsed[-1] - elapsed[0]))


class Guide(NamedTuple):
    """A channel that the phase is taken from, fitted at the present phase."""

    model: ChannelModel
    residual: Floats
    weights: Floats

    def standardised(self, layout: Layout) -> tuple[Floats, Floats]:
        """Return the response's slope per turn at each row, and the residual, over the noise."""
        response = self.model.response
        ring = np.concatenate([response[-1:], response, response[:1]])
        slopes = layout.response_at_rows((ring[2:] - ring[:-2]) * (len(response) / 2))
        scale = np.sqrt(self.weights) / self.model.noise_std
        return slopes * scale, np.where(scale > 0, self.residual * scale, 0)


def bridged_steps(series: Series) -> Floats:
    """Return the change from row to row, of shape (n_channels, n_rows), and 0 in the gaps.

    A trend leaks nothing into them. Each is divided by their size nearby, so that a stormy stretch
    does not drown the rest.
    """
    from scipy.ndimage import uniform_filter1d

    out = np.zeros(series.values.shape[::-1])
    for steps, values in zip(out, series.values.T, strict=True):
        known = np.flatnonzero(~np.isnan(values))
        changes = without_extremes(np.diff(values[known]))
        if changes.any():
            sizes = np.sqrt(np.abs(uniform_filter1d(changes**2, _LEVELLING_ROWS)))
            steps[known[1:]] = changes / (sizes + _LEAST_SIZE * sizes.mean())
    return out
