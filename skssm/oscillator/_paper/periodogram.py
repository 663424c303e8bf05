"""The periodogram of one or more series, averaged in bands that keep its sharp peaks."""

from typing import NamedTuple

import numpy as np

from ..._utils.fourier import rfft
from ..._utils.typing import Floats, Integers
from .._bank import Complexes

N_EVEN_BANDS = 192  # enough for a search, as the exact likelihood finishes its work
LEAST_BANDS, MOST_ENTRIES = 16, 2**20  # many channels get fewer bands, to bound the memory
LEAST_FFT = 8  # so that the shortest record has a few ordinates
N_PEAKS = 24  # the most that get finer bands,
GROWTH, REACH = 1.5, 3  # which widen by this factor, out to this many even bands


class Periodogram(NamedTuple):
    """Mean periodogram matrices Y Y* / n in bands of frequency."""

    angles: Floats
    weights: Floats  # the independent ordinates in each band
    power: Complexes  # (n_bands, J, J)
    length: int  # of the longest series, which sets the resolution

    def within(self, lowest: float, highest: float) -> "Periodogram":
        kept = (lowest <= self.angles) & (self.angles <= highest)
        return Periodogram(self.angles[kept], self.weights[kept], self.power[kept], self.length)


def periodogram(y: Floats, bounds: Integers, oversampling: int = 1) -> Periodogram:
    """Return the banded periodogram of centred series without gaps, laid end to end."""
    from scipy.fft import next_fast_len

    lengths = np.diff(bounds)
    n_fft = next_fast_len(max(LEAST_FFT, oversampling * int(lengths.max())), real=True)
    transforms = [
        rfft(_tapered(y, bounds[:-1][lengths == length], length), n_fft, axis=1)
        for length in np.unique(lengths)
    ]
    level = sum(
        (transform.real**2 + transform.imag**2).sum(axis=(0, 2)) for transform in transforms
    )
    level = np.asarray(level)[1 : (n_fft + 1) // 2]  # the two real ordinates follow another law
    starts = _band_starts(
        level, max(LEAST_BANDS, min(N_EVEN_BANDS, MOST_ENTRIES // y.shape[1] ** 2))
    )
    sizes = np.diff(starts, append=len(level))
    power = np.zeros((len(starts), y.shape[1], y.shape[1]), dtype=complex)
    for transform in transforms:
        ordinates = transform[:, 1 : len(level) + 1]
        for j in range(y.shape[1]):
            cross = np.einsum("sf,sfl->fl", ordinates[:, :, j], ordinates.conj())
            power[:, j] += np.add.reduceat(cross, starts)
    power /= (sizes * len(y))[:, None, None]
    angles = 2 * np.pi / n_fft * (starts + (sizes + 1) / 2)
    return Periodogram(angles, sizes * len(y) / n_fft, power, int(lengths.max()))


def _tapered(y: Floats, starts: Integers, length: int) -> Floats:
    """Stack series of one length with their ends faded, so that a steep spectrum does not leak."""
    n_faded = int(np.sqrt(length))
    taper = np.ones(length)
    taper[:n_faded] = np.sin(np.pi / 2 * (np.arange(n_faded) + 0.5) / n_faded) ** 2
    taper *= taper[::-1].copy()
    taper /= np.sqrt(np.mean(taper**2))
    return np.stack([y[start : start + length] for start in starts]) * taper[:, None]


def _band_starts(level: Floats, n_even: int) -> Integers:
    """Return even bands, split ever finer toward frequency zero and toward each sharp peak."""
    n = len(level)
    width = n // n_even
    if width < 2:
        return np.arange(n)
    blocks = level[: n // width * width].reshape(-1, width)
    middle = np.median(blocks, axis=1)
    around = np.median([np.roll(middle, shift) for shift in range(-REACH, REACH + 1)], axis=0)
    contrast = blocks.max(axis=1) / (around + np.finfo(float).tiny)
    sharpest = np.argsort(-contrast, kind="stable")[:N_PEAKS]
    sharpest = sharpest[contrast[sharpest] > np.log2(n)]  # about the most that noise reaches
    peaks = np.append(sharpest * width + blocks[sharpest].argmax(axis=1), 0)
    reach = np.unique(np.round(GROWTH ** np.arange(np.log(REACH * width) / np.log(GROWTH)))).astype(
        np.intp
    )
    starts = np.append(np.arange(0, n, width), peaks[:, None] + np.append(reach, 1 - reach))
    return np.unique(starts[(starts >= 0) & (starts < n)])
