"""Find the spin's frequency from the data: the comb of spectral lines with most evidence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._utils.fourier import rfft
from .._utils.typing import Floats, Integers
from ._search import refine_minimum

FEW_SPINS = 12  # in a record of fewer, the lines are too close to make clear peaks
N_GUIDES = 4  # the channels that the phase is taken from
_MOST_VALUES = 2**23  # of all channels together: the rest are not searched
_PADDING = 4  # frequencies per Fourier frequency, so that no peak falls between two
_N_PEAKS = 10  # the tallest, which propose the periods
_N_HARMONICS = 64  # enough for a feature a few degrees wide
_HIGHEST_ORDER = 10  # a peak may be up to this harmonic of the spin
_SCANNED_SPINS = np.arange(2.0, FEW_SPINS, 0.004)  # a step moves the last harmonic a quarter line
_LINE_STRENGTHS = np.array([1.0, 5.0, 30.0])  # a harmonic's power over the noise floor, a priori
_SATURATION = 60.0  # log odds, beyond which a line's evidence grows only as its logarithm
_CLIPPED_SHARE = 0.005  # of the values at each end, so that a spike does not raise the floor
_TAPER_STEEPNESS = 10  # which tapers the outer tenth at each end
_FLOOR_BLOCKS, _FLOOR_WIDTHS = 64, (24, 256)  # in the spectrum, and Fourier frequencies in each
_DYNAMIC_RANGE = 1e-9  # of the tallest line: a lower floor is rounding error
_LEAKAGE = 0.6  # of a line's power, over the squared distance: a bound on the taper's side lobes
_LEAKAGE_RADII = 2 ** np.arange(8)  # in Fourier frequencies
_STEP_PRICE = 3  # in log odds, of a peak being a higher harmonic, and again of its being aliased
_SCAN_PRICE = 8.0  # in log odds: the logarithm of the number of scanned periods
_RESOLUTION = 1.5  # Fourier frequencies, within which two lines are one
_SHARPENING_REACH = 0.2  # Fourier frequencies: about the error of a peak's position
_TOO_FEW_PHASES = 24  # to judge smoothness well, so that a whole number of rows is favoured


class Spin(NamedTuple):
    """The result of `find_spin`."""

    frequency: float  # turns per row
    evidence: float  # roughly a log Bayes factor, less the price of the search
    guides: Integers  # the channels that show it best


def find_spin(records: Sequence[Floats]) -> Spin:
    """Search records of log data, of shape (n_rows, n_channels), for a common period."""
    n_rows, n_channels = max(map(len, records)), records[0].shape[1]
    stride = n_channels * sum(map(len, records)) // _MOST_VALUES + 1
    channels = np.arange(0, n_channels, stride)
    raw = np.array([_spectrum_of_steps([r[:, c] for r in records], n_rows) for c in channels])
    spectra = np.array([_whiten(spectrum, n_rows) for spectrum in raw])
    best = np.argsort(-spectra.max(axis=1), kind="stable")[:N_GUIDES]
    power = spectra[best].mean(axis=0)
    lines = line_evidence(_without_leakage(power))

    candidates, prices = _candidates(power, n_rows)
    totals = _comb_evidence(candidates, lines, n_rows) - prices[:, None]
    winner, last = np.unravel_index(np.argmax(totals), totals.shape)
    frequency = _sharpen(candidates[winner], int(last) + 1, power, n_rows)
    if (alias := _smoothest_alias(frequency, raw[best[0]], n_rows)) != frequency:
        frequency = _sharpen(alias, int(last) + 1, power, n_rows)
    return Spin(frequency, float(totals.max() - np.log(n_rows)), channels[best])


def _spectrum_of_steps(records: Sequence[Floats], n_rows: int) -> Floats:
    """Return the periodogram of the differences, in which the trend leaks nothing."""
    from scipy.fft import next_fast_len

    size = 2 * next_fast_len(_PADDING * n_rows // 2, real=True)
    power = np.zeros(size // 2 + 1)
    for values in records:
        known = np.flatnonzero(~np.isnan(values))
        if len(known) > 2:
            clipped = np.clip(
                values[known], *np.quantile(values[known], [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE])
            )
            steps = np.diff(np.interp(np.arange(len(values)), known, clipped))
            taper = np.minimum(
                1, _TAPER_STEEPNESS * np.sin(np.linspace(0, np.pi, len(steps) + 2)[1:-1]) ** 2
            )
            power += np.abs(rfft((steps - steps.mean()) * taper, size)) ** 2
    return power


def _whiten(power: Floats, n_rows: int) -> Floats:
    """Divide a periodogram by its local floor, so that noise of any colour has mean 1."""
    width = min(_PADDING * int(np.clip(n_rows // _FLOOR_BLOCKS, *_FLOOR_WIDTHS)), len(power))
    blocks = power[: len(power) // width * width].reshape(-1, width)
    floor = np.maximum(
        np.median(blocks, axis=1) / np.log(2), _DYNAMIC_RANGE * power.max() + np.finfo(float).tiny
    )
    centers = width * (np.arange(len(floor)) + 0.5)
    return power / np.exp(np.interp(np.arange(len(power)), centers, np.log(floor)))


def _without_leakage(power: Floats) -> Floats:
    """Lower the shoulders and side lobes of each line to the floor, so that it counts once."""
    from scipy.ndimage import maximum_filter1d

    leakage = np.zeros(len(power))
    for radius in _LEAKAGE_RADII:
        tallest = maximum_filter1d(power, 2 * _PADDING * radius + 1, mode="mirror")
        np.maximum(leakage, tallest * _LEAKAGE / radius**2, out=leakage)
    return np.where(power < leakage, np.minimum(power, 1), power)


def line_evidence(power: Floats) -> Floats:
    """Return the log odds of a line. They saturate, so that one huge peak is not a comb."""
    capped = _SATURATION * np.log1p(power / _SATURATION)
    odds = sum(np.exp(capped * s / (1 + s) - capped) / (1 + s) for s in _LINE_STRENGTHS)
    return capped + np.log(odds / len(_LINE_STRENGTHS))


def _candidates(power: Floats, n_rows: int) -> tuple[Floats, Floats]:
    """Return the frequencies that have a tall peak as a harmonic, aliased or not, with prices."""
    inner = power[1:-1]
    peaks = 1 + np.flatnonzero((inner > power[:-2]) & (inner >= power[2:]))
    tallest = peaks[np.argsort(-power[peaks], kind="stable")[:_N_PEAKS]]
    around = np.arange(-1.0, 2.0)
    lines = [peak + refine_minimum(around, -power[peak - 1 : peak + 2]) for peak in tallest]
    frequencies = np.array([*lines, len(power) - 1]) / (2 * (len(power) - 1))

    orders, wraps = np.tril_indices(_HIGHEST_ORDER)
    combs = fold((frequencies[:, None] + wraps) / (orders + 1)).ravel()
    prices = np.tile(
        2 * np.log(orders + 1) + _STEP_PRICE * (np.sign(orders) + np.sign(wraps)), len(frequencies)
    )
    combs = np.append(combs, _SCANNED_SPINS / n_rows)
    prices = np.append(prices, np.full(len(_SCANNED_SPINS), _SCAN_PRICE))
    possible = (combs >= min(2 / n_rows, 0.5)) & (combs <= 0.5)
    return combs[possible], prices[possible]


def _comb_evidence(frequencies: Floats, lines: Floats, n_rows: int) -> Floats:
    """Sum the evidence of each frequency's first 1, 2, ... harmonics."""
    harmonics = fold(np.outer(frequencies, np.arange(1, 2 * _N_HARMONICS)))
    evidence = lines[np.rint(harmonics[:, :_N_HARMONICS] * 2 * (len(lines) - 1)).astype(np.intp)]
    # If the phase repeats after q rows, the harmonics past q / 2 fall on the earlier ones.
    repeats = np.logical_or.accumulate(harmonics < _RESOLUTION / n_rows, axis=1)[:, ::2]
    return np.cumsum(np.where(repeats, 0, evidence), axis=1)


def _sharpen(frequency: float, n_harmonics: int, power: Floats, n_rows: int) -> float:
    grid = (
        frequency
        + np.linspace(-_SHARPENING_REACH, _SHARPENING_REACH, 2 * _PADDING * n_harmonics + 1)
        / n_rows
    )
    harmonics = fold(np.outer(grid, np.arange(1, n_harmonics + 1)))
    total = np.interp(harmonics, np.linspace(0, 0.5, len(power)), power).sum(axis=1)
    return min(refine_minimum(grid, -total), 0.5)


def _smoothest_alias(frequency: float, power: Floats, n_rows: int) -> float:
    """Choose among frequencies with the same lines, as when a spin is a whole number of rows.

    If the phase repeats after q rows, any k / q in lowest terms visits the same phases in another
    order. The true order is taken to be the one that gives the smoothest response.
    """
    multiples = frequency * np.arange(1, 2 * _N_HARMONICS + 1)
    repeats = np.flatnonzero(fold(multiples) < _RESOLUTION / n_rows)
    if not len(repeats) or repeats[0] < 4:
        return frequency
    q = int(repeats[0]) + 1
    orders = np.arange(1, q // 2 + 1)
    lines = fold(frequency * orders)
    levels = np.interp(lines, np.linspace(0, 0.5, len(power)), power) / np.sin(np.pi * lines) ** 2
    aliases = orders[np.gcd(orders, q) == 1]
    harmonics = np.outer(aliases, orders) % q
    roughness = levels[np.minimum(harmonics, q - harmonics) - 1] @ np.sin(np.pi * orders / q) ** 2
    if q <= _TOO_FEW_PHASES:
        roughness[np.argmin(lines[aliases - 1])] /= 2
    return float(lines[aliases[np.argmin(roughness)] - 1])


def fold(frequencies: ArrayLike) -> Floats:
    """Return the aliases, from 0 to half a turn per row."""
    return np.abs(np.subtract(frequencies, np.rint(frequencies)))
