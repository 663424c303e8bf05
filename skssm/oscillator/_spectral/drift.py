"""Find a rhythm whose frequency drifts, which a stationary model can only split up or smear.

A band's width comes from changes of its amplitude and of its frequency (Cohen, 1995). In any
stationary Gaussian process, and in any sum of unrelated lines, the two have equal shares. A rhythm
that drifts owes nearly all of it to the second.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._utils.typing import Floats, Integers
from .._bank import Complexes
from .ordinates import FADE, OVERSAMPLING, Grid, band_means, piece_lengths, power_of

CELL_RATIO, LEAST_ORDINATES = 1.02, 4  # of the cells in which humps are sought
VALLEY_CELLS = 8  # whose mean is a level that noise does not make
HUMP = 6  # times the lowest level at lower frequencies; in a lower one, noise hides any drift
MOST_HUMPS = 6  # the tallest
MOST_AMPLITUDE_SHARE = 0.2  # one stationary record in thousands has a hump with less
LEAST_SPREAD = np.pi  # radians per record; less stays within one ordinate of the periodogram


class Drift(NamedTuple):
    """In radians per row."""

    middle: float
    spread: float  # the standard deviation over time
    lowest: float  # the ends of the hump
    highest: float


def find_drifts(grid: Grid, coefficients: Complexes, bounds: Integers) -> Iterator[Drift]:
    """Yield each hump of `fourier_coefficients` that is one drifting rhythm."""
    lengths = piece_lengths(bounds)
    for span in _humps(grid, power_of(coefficients).mean(axis=1)):
        band = coefficients[span]
        rows = band.reshape(-1, band.shape[2])
        if rows.shape[1] > 1:
            band = band @ np.linalg.eigh(rows.conj().T @ rows)[1][:, -1:]
        share, middle, spread = _shares(band[..., 0], grid.angles[span], grid.step, lengths)
        if share < MOST_AMPLITUDE_SHARE and spread * grid.length > LEAST_SPREAD:
            yield Drift(middle, spread, *grid.angles[span][[0, -1]])


def _humps(grid: Grid, power: Floats) -> Iterator[slice]:
    """Yield the tallest humps, each down to half its height in decibels, and a cell further."""
    starts = grid.geometric_starts(CELL_RATIO, OVERSAMPLING * LEAST_ORDINATES)
    levels, edges = band_means(power, starts), np.append(starts, len(power))
    if len(levels) <= VALLEY_CELLS:
        return
    means = np.convolve(levels, np.ones(VALLEY_CELLS))[: len(levels)]
    means /= np.minimum(np.arange(1, len(levels) + 1), VALLEY_CELLS)
    means[: VALLEY_CELLS // 2 - 1] = np.inf
    heights = levels / np.minimum.accumulate(means)
    for _ in range(MOST_HUMPS):
        top = int(np.argmax(heights))
        if heights[top] < HUMP:
            return
        outside = np.flatnonzero(heights < np.sqrt(heights[top]))
        first = outside[outside < top].max(initial=-1) + 1
        stop = outside[outside > top].min(initial=len(heights))
        first, stop = max(first - 1, 0), min(stop + 1, len(heights))
        if heights[first:stop].all():  # or it is only the skirt of a taller one
            yield slice(edges[first], edges[stop])
        heights[first:stop] = 0


def _shares(
    band: Complexes, angles: Floats, step: float, lengths: Integers
) -> tuple[float, float, float]:
    """Return the amplitude's share of the squared width, and the frequency's mean and spread."""
    from scipy.fft import ifft, next_fast_len

    n_times = next_fast_len(2 * len(band))
    wave, moved = ifft(np.array([band, band * angles[:, None]]), n_times, axis=1)
    elapsed = np.arange(n_times)[:, None] * (2 * np.pi / step / n_times) / lengths
    inside = np.abs(elapsed - 0.5) < 0.5 - 3 * FADE  # where the taper no longer moves the amplitude
    weights, rates = np.abs(wave[inside]) ** 2, moved[inside] / wave[inside]
    weights /= weights.sum()
    middle = weights @ rates.real
    by_amplitude, by_frequency = weights @ rates.imag**2, weights @ (rates.real - middle) ** 2
    return by_amplitude / (by_amplitude + by_frequency), middle, np.sqrt(by_frequency)
