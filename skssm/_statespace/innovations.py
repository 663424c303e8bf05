"""Judge a filter by its one-step errors, which are white and Gaussian if its model is right.

`errors` is (n_channels, n_rows), in units of their standard deviation, and 0 in gaps. `counts` has
the rows of each channel that are no gaps. `false_alarms` is the chance that any channel is marked
although the model is right.
"""

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.special import chdtri, stdtrit

from .._utils.typing import Floats, Mask

_FEWEST_ERRORS = 32  # with fewer, their spread is too uncertain to judge them by
_RUN_DOUBLINGS = 3  # runs of 1, 2, 4 and 8 rows: a filter catches up with a clear jump in as many
_MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard Gaussian error
_MEAN_SIZE_EFFICIENCY = 0.87  # of that mean as a scale, beside the root mean square
_LEAST_LEAP = 5.0  # standard deviations; less hardly bends a smoother
_MOST_BANDS, _FEWEST_ORDINATES = 32, 4  # of the spectrum, and in each band
_LEAST_GAIN = 0.05  # share of the errors' variance that a better model would have predicted
_LONGEST_PIECE = 2**16  # rows in one Fourier transform, so that Ctrl-C is soon obeyed


def leaps(errors: Floats, counts: Floats, false_alarms: float) -> Mask:
    """Mark the channels with an error, or a short run of errors, too large to be Gaussian."""
    scale = np.abs(errors).sum(axis=1) / counts / _MEAN_SIZE
    largest, sums = np.abs(errors).max(axis=1), errors
    for doubling in range(_RUN_DOUBLINGS):
        length = 2**doubling
        sums = sums[:, length:] + sums[:, :-length]
        size = np.maximum(sums.max(axis=1, initial=0), -sums.min(axis=1, initial=0))
        largest = np.maximum(largest, size / np.sqrt(2 * length))
    tail = false_alarms / (2 * (1 + _RUN_DOUBLINGS) * counts.sum())
    limit = np.maximum(-stdtrit(_MEAN_SIZE_EFFICIENCY * counts, tail), _LEAST_LEAP)
    return (counts >= _FEWEST_ERRORS) & (largest > limit * scale)


def coloured(errors: Floats, counts: Floats, false_alarms: float) -> Mask:
    """Mark the channels whose errors could have been predicted, as their spectrum is not flat.

    This is Bartlett's test of equal variances, on bands of the periodogram.
    """
    n_rows = errors.shape[1]
    if n_rows < _FEWEST_ERRORS:
        return np.zeros(len(errors), dtype=bool)
    length = next_fast_len(min(n_rows, _LONGEST_PIECE), real=True)
    n_bands = min(_MOST_BANDS, length // 2 // _FEWEST_ORDINATES)
    edges = np.linspace(0, length // 2, n_bands + 1).astype(int)
    power = np.zeros((len(errors), n_bands))
    for first in range(0, n_rows, length):
        ordinates = rfft(errors[:, first : first + length], length)[:, 1:].view(errors.dtype)
        power += np.add.reduceat(ordinates**2, 2 * edges[:-1], axis=1) / np.diff(edges)
    log_gain = np.log(power.mean(axis=1)) - np.log(power).mean(axis=1)
    by_chance = (n_bands - 1) / counts
    limit = chdtri(n_bands - 1, false_alarms / len(errors)) * (1 + by_chance / 3) / counts
    return (counts >= _FEWEST_ERRORS) & (log_gain > np.maximum(limit, by_chance + _LEAST_GAIN))
