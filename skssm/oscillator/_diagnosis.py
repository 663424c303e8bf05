"""What the data say about a fit: which oscillators are rhythms, and whether white noise will do."""

import numpy as np

from .._utils.typing import Floats, Integers, Mask
from ._bank import Bank, Complexes
from ._rows import Rows
from ._spectral.curve import BAND_RATIO, Peaks, lobes, starts_around
from ._spectral.drift import Drift, find_drifts
from ._spectral.ordinates import (
    LONGEST_PIECE,
    OVERSAMPLING,
    Grid,
    band_means,
    band_sizes,
    fourier_coefficients,
    power_of,
)
from ._spectral.peak_search import are_peaks
from ._system import System

FALSE_ALARM_RATE = 1e-3
# A spectrum contradicts the model where it is surely off by this factor over a band. A long
# record reveals smaller departures too, but they do not move the oscillators.
TOLERATED_RATIO = 1.3
TOLERATED_CORRELATION = 0.1  # likewise, between the channels' residuals
CELL_RATIO, LEAST_ORDINATES = 2**0.25, 8  # of those bands
LEAKING = 2  # ordinates that leakage raises by this factor are not independent, and are left out
N_ANGLES = 256  # on which the shape of a spectrum is judged, besides those around each peak
LEAST_CYCLES = 2  # in the record; a line with fewer stands for a trend
PEAK_OFFSETS = np.sinh(np.linspace(-4, 4, 33))  # in half-widths

Spectrum = tuple[Grid, Complexes, Integers]  # the result of `fourier_coefficients`, and its bounds


def white_rhythms(bank: Bank, n_rows: float, price: float) -> Mask:
    """Mark the oscillators that are peaks in some channel, and gain `price` over `n_rows` rows."""
    peaks = _peaks(bank)
    around = peaks.angle[:, None] + (peaks.decay + 1 / n_rows)[:, None] * PEAK_OFFSETS
    angles = np.union1d(np.linspace(0, np.pi, N_ANGLES), around.clip(0, np.pi))
    each = lobes(angles, peaks, n_rows)
    is_peak, heights = np.zeros(bank.order, dtype=bool), np.zeros_like(each)
    for shares, noise in zip(np.abs(bank.loadings) ** 2, bank.noise, strict=True):
        own, rest = each * shares[:, None], np.full(len(angles), noise + np.finfo(float).tiny)
        is_peak |= are_peaks(peaks.angle, peaks.decay, angles, rest, own)
        heights += own / (own.sum(axis=0) - own + rest)
    gains = n_rows / (2 * np.pi) * ((heights - np.log1p(heights)) @ np.gradient(angles))
    return is_peak & (gains > price) & (bank.angle > LEAST_CYCLES * 2 * np.pi / n_rows)


def head_spectrum(system: System, y: Floats, bounds: Integers) -> Spectrum | None:
    """Return the spectrum of as much of the data as a check needs, if there is enough."""
    y, bounds = _head(y, bounds)
    if np.diff(bounds).max() < 2 * LEAST_ORDINATES or np.isnan(y).all():
        return None
    filled = system.filled(y, bounds) if np.isnan(y).any() else y
    return *fourier_coefficients(filled, bounds, 1), bounds


def spectral_misfit(
    bank: Bank, spectrum: Spectrum, angle_range: Floats
) -> tuple[float, float] | None:
    """Return where the spectrum most contradicts a white-noise model, and by what factor."""
    from scipy.special import gammainccinv, gammaincinv

    grid, coefficients, _ = spectrum
    span, peaks, shares = grid.between(*angle_range), _peaks(bank), np.abs(bank.loadings.T) ** 2
    grid, power = grid.cut(span), power_of(coefficients[span])
    starts = grid.geometric_starts(CELL_RATIO, OVERSAMPLING * LEAST_ORDINATES)
    fine = starts_around(grid, np.union1d(starts, grid.geometric_starts(BAND_RATIO)), peaks)
    angles, cells = band_means(grid.angles, fine), np.searchsorted(fine, starts)
    expected = lobes(angles, peaks, grid.length).T @ shares + bank.noise
    clean = expected < LEAKING * (np.add(*bank.responses(angles)) @ shares + bank.noise)
    weights = clean * (grid.weight * band_sizes(fine, len(power)))[:, None]
    counts = np.add.reduceat(weights, cells)
    ratios = np.add.reduceat(weights * band_means(power, fine) / expected, cells) / counts
    chance = FALSE_ALARM_RATE / (2 * counts.size)
    lowest = np.minimum(gammaincinv(counts, chance) / counts, 1) / TOLERATED_RATIO
    highest = np.maximum(gammainccinv(counts, chance) / counts, 1) * TOLERATED_RATIO
    beyond = np.nan_to_num(np.maximum(ratios / highest, lowest / ratios)) * (counts >= 1)
    cell, channel = np.unravel_index(np.argmax(beyond), beyond.shape)
    middles = (starts + np.append(starts[1:], len(power))) // 2
    return (grid.angles[middles[cell]], ratios[cell, channel]) if beyond.max() > 1 else None


def misread_drift(angles: Floats, angle_range: Floats, spectrum: Spectrum) -> Drift | None:
    """Return a drifting rhythm that the fitted `angles` do not show as one, in its middle."""
    resolution = 2 * np.pi / spectrum[0].length
    for drift in find_drifts(*spectrum):
        within = angles[(drift.lowest <= angles) & (angles <= drift.highest)]
        is_shown = len(within) == 1 and abs(within[0] - drift.middle) < drift.spread + resolution
        if not is_shown and drift.lowest < angle_range[1] and drift.highest > angle_range[0]:
            return drift
    return None


def has_odd_residuals(system: System, y: Floats, bounds: Integers) -> bool:
    """Tell whether the residuals' covariance differs from that of a record drawn from the model."""
    from scipy.special import ndtri

    y, bounds = _head(y, bounds)
    drawn = np.where(np.isnan(y), np.nan, system.simulate(len(y), np.random.default_rng(0)))
    covariances = []
    for record in (y, drawn):
        residuals = np.nan_to_num(record - system.means("signal", Rows(record, bounds)))
        covariances.append(residuals.T @ residuals)
    sizes = np.sqrt(np.add(*covariances).diagonal() / 2)
    differences = np.abs(np.subtract(*covariances)) / np.outer(sizes, sizes)
    # Two variances differ by 2 / sqrt(n), and by more since residuals are not white.
    spread = np.sqrt(8 / (~np.isnan(y)).sum(axis=0).min())
    allowed = TOLERATED_CORRELATION - spread * ndtri(FALSE_ALARM_RATE / differences.size)
    return bool((differences > allowed).any())


def _peaks(bank: Bank) -> Peaks:
    return Peaks(bank.angle, -np.log(bank.damping), bank.stationary, np.empty((bank.order, 2)))


def _head(y: Floats, bounds: Integers) -> tuple[Floats, Integers]:
    """Return as much of the data as a check needs."""
    return y[:LONGEST_PIECE], np.unique(np.minimum(bounds, LONGEST_PIECE))
