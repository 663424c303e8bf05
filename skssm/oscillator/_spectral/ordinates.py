"""The Fourier coefficients of a record at full resolution, and their means in bands."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._utils.fourier import rfft
from ..._utils.typing import Floats, Integers
from .._bank import Complexes

# A line's leakage depends on where it falls between two Fourier frequencies. Sampled twice as
# finely, neighbours average to the smooth window that BLUR describes.
OVERSAMPLING = 2
# Each end fades in with this time constant, as a share of the length. It costs 5% of the
# information, and leakage falls with the fourth power of distance from six ordinates on.
FADE = 1 / 40
# The taper's autocorrelation as a sum of exponentials: their rates per record, and their shares.
# The first two have the area and the first slope of a flat taper's triangle. The third is the fade.
BLUR = np.array([[3, 4, 1 / FADE], np.array([3, -2, -FADE]) / (1 - FADE)])
QUIET = 1e-28  # of the highest ordinate, or of data of unit size: about what rounding leaves
LONGEST_PIECE = 2**17  # rows; longer series are cut up, which bounds the cost of a search
# A record that has this share of its variance in its slowest cycles is differenced first.
TRENDING_SHARE, N_TREND_CYCLES = 0.3, 3


class Grid(NamedTuple):
    """Equally spaced angles, in radians per row."""

    angles: Floats
    step: float
    weight: float  # the independent ordinates that each stands for
    length: int  # of the longest series, which sets the resolution

    def cut(self, kept: slice) -> "Grid":
        return self._replace(angles=self.angles[kept])

    def between(self, lowest: float, highest: float) -> slice:
        """Return the positions of the angles within two limits."""
        first = np.searchsorted(self.angles, lowest)
        return slice(int(first), int(np.searchsorted(self.angles, highest, side="right")))

    def geometric_starts(self, ratio: float, least: int = 1) -> Integers:
        """Return where bands start that widen by `ratio`, each of `least` angles or more."""
        return _geometric_starts(self.angles[0] / self.step, len(self.angles), ratio, least)


class Bands(NamedTuple):
    """One series' periodogram, averaged in bands."""

    angles: Floats
    weights: Floats  # the independent ordinates in each
    power: Floats


def fourier_coefficients(y: Floats, bounds: Integers, seen: float) -> tuple[Grid, Complexes]:
    """Return coefficients of shape (n_angles, n_series, n_channels), for series without gaps.

    Their squares, summed over the series, estimate the spectrum. `seen` is the share of `y` that
    was observed and not filled in.
    """
    from scipy.fft import next_fast_len

    pieces = np.split(y, piece_lengths(bounds).cumsum()[:-1])
    length = max(map(len, pieces))
    n_fft = next_fast_len(OVERSAMPLING * length, real=True)
    # The first ordinate holds little but the error of the mean, and the last is real.
    kept, step = slice(OVERSAMPLING, (n_fft + 1) // 2), 2 * np.pi / n_fft
    angles = step * np.arange(kept.start, kept.stop)
    coefficients = _transform(pieces, n_fft) / np.sqrt(len(y))
    power = power_of(coefficients)
    slowest = power[: OVERSAMPLING * N_TREND_CYCLES + 1].sum(axis=0)
    if (slowest > TRENDING_SHARE * power.sum(axis=0)).any():
        steps = [np.diff(piece, axis=0, prepend=piece[:1]) for piece in pieces]
        coefficients = _transform(steps, n_fft) / np.sqrt(len(y))
        coefficients[kept] /= (1 - np.exp(-1j * angles))[:, None, None]
    efficiency = 1 / np.mean(_taper(length) ** 4)
    return Grid(angles, step, efficiency * seen * len(y) / n_fft, length), coefficients[kept]


def piece_lengths(bounds: Integers) -> Integers:
    """Return the lengths of the series, with the longest cut into nearly equal pieces."""
    lengths = []
    for length in np.diff(bounds).tolist():
        count = -(-length // LONGEST_PIECE)
        lengths += [length // count + (i < length % count) for i in range(count)]
    return np.array(lengths)


def power_of(coefficients: Complexes) -> Floats:
    """Return the periodogram, by summing over the series. No ordinate is zero."""
    power = (coefficients.real**2 + coefficients.imag**2).sum(axis=1)
    return power + QUIET * max(power.max(initial=0), QUIET)


def band_sizes(starts: Integers, n_angles: int) -> Integers:
    return np.concatenate((starts[1:], (n_angles,))) - starts  # np.diff takes five times as long


def band_means(values: np.ndarray, starts: Integers) -> np.ndarray:
    """Average along the first axis, from each start to the next."""
    sizes = band_sizes(starts, len(values))
    return (np.add.reduceat(values, starts).T / sizes).T


def banded(grid: Grid, power: Floats, starts: Integers) -> Bands:
    sizes = band_sizes(starts, len(power))
    angles = grid.angles[starts] + grid.step * (sizes - 1) / 2
    weights: Floats = grid.weight * sizes.astype(float)
    return Bands(angles, weights, np.add.reduceat(power, starts) / sizes)


@lru_cache(maxsize=16)  # a fit asks for the same few again and again
def _geometric_starts(first: float, n_angles: int, ratio: float, least: int) -> Integers:
    n_even = max(0, int(np.ceil(1 / (ratio - 1) - first / least)))
    turn = first + n_even * least
    n_widening = np.log((first + n_angles) / turn) / np.log(ratio)
    widening = turn * ratio ** np.arange(max(n_widening, 0)) - first
    starts = np.append(least * np.arange(n_even), np.rint(widening)).astype(np.intp)
    starts = np.unique(np.append(0, starts[starts <= n_angles - least]))
    starts.flags.writeable = False
    return starts


def leakage(away: Floats) -> Floats:
    """Return the share of a line's height that the taper leaks to so many ordinates away."""
    return 1 / ((np.pi * away) ** 2 * (1 + (2 * np.pi * FADE * away) ** 2))


def _taper(length: int) -> Floats:
    rise = -np.expm1(-(np.arange(length) + 0.5) / (FADE * length))
    taper = rise * rise[::-1]
    return taper / np.sqrt(np.mean(taper**2))


def _transform(pieces: list[Floats], n_fft: int) -> Complexes:
    tapers = {length: _taper(length)[:, None] for length in set(map(len, pieces))}
    stacked = np.zeros((max(tapers), len(pieces), pieces[0].shape[1]))
    for i, piece in enumerate(pieces):
        stacked[: len(piece), i] = piece * tapers[len(piece)]
    return rfft(stacked, n_fft, axis=0)
