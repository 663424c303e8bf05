"""The full features: what a fixed bank of oscillators sees in each channel.

A fitted bank spends its few oscillators where the variance is, and classes often differ elsewhere.
This one covers the whole spectrum, with the same variance in every octave and no noise, so its
oscillators sum to the series. Far from the ends, the Kalman smoother of such a model is a filter
whose gain is an oscillator's share of the spectrum, and so costs an FFT.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.features import Features, Typical
from .._base.profile import standardize
from .._input import Record
from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats, Integers, Mask

_HIGHEST = 0.45  # cycles per row; the last oscillator's flank reaches the Nyquist frequency
_LONGEST_PERIOD_FLOOR = 8  # rows, so that the bank of a very short series still spans octaves
_N_OSCILLATORS = 15  # more gained nothing on series of up to 1,500 rows
_PER_OCTAVE = 1.5  # keeps that density in longer series
_ROWS_PER_OSCILLATOR = 3  # each has three features, and a series has no more to give than its rows
_GROUP_SIZE = 2**14  # complex values worked on at once, to stay in a core's cache

_N_BANDS = 32  # of equal width, for the lines that the wide, fast oscillators cannot tell apart
_ROWS_PER_BAND = 8  # so that a band averages four Fourier frequencies
_LEAST_POWER = 1e-16  # share of the variance; below it is rounding

_FILL_ORDER = 16  # of the autoregression that fills gaps: enough for eight peaks
_ROWS_PER_COEFFICIENT = 8
_FILL_ROUNDS = 8  # of fitting and filling; with half the rows missing, more change little
_RIDGE = 1e-10  # relative; keeps the equations of a noiseless series solvable


def full_features(block: Record, typical: Typical) -> Features:
    """Return the oscillators' and the bands' features for each channel of a block."""
    z, lengths, _, spread, is_flat = standardize(block, typical)
    seen = ~np.isnan(z)
    count = seen.sum(axis=1)
    for i in np.flatnonzero((count < lengths) & ~is_flat):
        z[i, : lengths[i]] = fill_gaps(z[i, : lengths[i]])
    z[np.isnan(z)] = 0
    log_variance = 2 * np.log(spread)

    def log_power(share: Floats) -> Floats:
        return np.log(np.where(is_flat, 1, np.maximum(share, _LEAST_POWER))) + log_variance

    angles, damping, process = bank(typical.n_rows)
    groups = smoothed_states(z, lengths, angles, damping, process)
    power, amplitude, turn = map(
        np.concatenate, zip(*(_sums(g, seen) for g in groups), strict=True)
    )
    power, amplitude = power / count, amplitude / count
    variation = np.sqrt(np.maximum(power - amplitude**2, 0) / (amplitude**2 + _LEAST_POWER))
    shift = np.where(turn == 0, 0, np.angle(turn * np.exp(-1j * angles[:, None])))
    tables = {
        "log_power": log_power(power / 2),
        "envelope_variation": variation,
        "frequency_shift": shift / angles[:, None],
    }
    features = {
        f"oscillator{k}_{name}": table[k]
        for k in range(len(angles))
        for name, table in tables.items()
    }
    n_bands = min(_N_BANDS, typical.n_rows // _ROWS_PER_BAND)
    for k, row in enumerate(log_power(_band_powers(z, lengths, n_bands)) if n_bands else []):
        features[f"band{k}_log_power"] = row
    return features


def bank(n_rows: int) -> tuple[Floats, Floats, Floats]:
    """Return the angles per row, dampings and process variances for series of about this length."""
    lowest = 1 / max(n_rows, _LONGEST_PERIOD_FLOOR)
    most = max(_N_OSCILLATORS, round(_PER_OCTAVE * np.log2(_HIGHEST / lowest)))
    order = min(most, max(n_rows // _ROWS_PER_OSCILLATOR, 2))
    angles = 2 * np.pi * np.geomspace(lowest, _HIGHEST, order)
    damping = np.exp(-np.gradient(angles) / 2)  # neighbours meet at half power
    return angles, damping, 1 - damping**2


def smoothed_states(
    z: Floats, lengths: Integers, angles: Floats, damping: Floats, process: Floats
) -> Iterator[NDArray[np.complex128]]:
    """Yield the two coordinates as complex numbers, (n_oscillators, *z.shape), a few at a time."""
    from scipy import fft

    n_rows = z.shape[1]
    # Mirrored at both its ends, a series has no jump there. The FFT's own lies far from both.
    times = np.arange(2 * n_rows)
    times = np.where(times < n_rows + lengths[:, None] // 2, times, times - 2 * n_rows)
    times %= 2 * lengths[:, None]
    mirrored = np.take_along_axis(z, np.minimum(times, 2 * lengths[:, None] - 1 - times), axis=1)
    spectrum = fft.fft(mirrored)

    grid = 2 * np.pi * fft.fftfreq(2 * n_rows)
    cosines, sines = np.cos(grid), np.sin(grid)

    size = max(_GROUP_SIZE // spectrum.size, 1)
    groups = [slice(first, first + size) for first in range(0, len(angles), size)]

    def densities(group: slice) -> Floats:
        angle, radius = angles[group, None], damping[group, None]
        alignment = np.cos(angle) * cosines + np.sin(angle) * sines
        return process[group, None] / ((1 - radius) ** 2 + 2 * radius * np.abs(1 - alignment))

    total = sum((row for group in groups for row in densities(group)), np.zeros(len(grid)))
    total = (total + np.roll(total[::-1], 1)) / 2  # the series shows only the first coordinates
    for group in groups:
        gains = densities(group) / total
        yield fft.ifft(spectrum * gains[:, None], overwrite_x=True)[..., :n_rows]


def _sums(states: NDArray[np.complex128], seen: Mask) -> tuple[Floats, Floats, NDArray[Any]]:
    """Return the sums, over the observed rows, of the squared radius, the radius and the turn."""
    states = states * seen
    radii = np.abs(states)
    turns = np.einsum("...t,...t", states[..., 1:], states[..., :-1].conj())
    return np.einsum("...t,...t", radii, radii), radii.sum(axis=-1), turns


def _band_powers(z: Floats, lengths: Integers, n_bands: int) -> Floats:
    """Return a row for each equal band up to the Nyquist frequency, from a tapered periodogram."""
    from scipy import fft

    position = (np.arange(z.shape[1]) + 0.5) / lengths[:, None]
    taper = np.sin(np.pi * position) * (position < 1)
    per_band = -(-z.shape[1] // n_bands)
    spectrum = fft.rfft(z * taper, 2 * n_bands * per_band)
    power = spectrum.real**2 + spectrum.imag**2
    power = (power[:, :-1] + power[:, 1:]).reshape(len(z), n_bands, per_band).mean(axis=2) / 2
    return power.T / (n_bands * (taper**2).sum(axis=1))


def fill_gaps(series: Floats) -> Floats:
    """Fill the gaps of a standardised series with a draw from its own autoregression.

    Any best guess is smoother than the data, and would lower the power at high frequencies. The
    seed is fixed, so the result depends on the series alone.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded

    is_missing = np.isnan(series)
    missing, filled = np.flatnonzero(is_missing), interpolate_gaps(series)
    order = min(_FILL_ORDER, (len(series) - len(missing)) // _ROWS_PER_COEFFICIENT)
    # How far each missing row lies from those before it, in LAPACK's banded layout.
    earlier = np.arange(len(missing)) - np.arange(order, -1, -1)[:, None]
    distances = np.minimum(missing - missing[np.maximum(earlier, 0)], order + 1)
    generator = np.random.default_rng(0)
    for _ in range(_FILL_ROUNDS if order else 0):
        windows = np.lib.stride_tricks.sliding_window_view(filled, order + 1)[~is_missing[order:]]
        moments = windows.T @ windows / len(windows) + _RIDGE * np.eye(order + 1)
        whitener = np.linalg.solve(moments, np.eye(order + 1)[-1])
        whitener /= np.sqrt(whitener[-1])  # turns a window into its innovation, of unit variance
        precision = np.correlate(whitener, whitener, "full")
        precision[order] *= 1 + _RIDGE

        known = np.pad(filled, order, "reflect", reflect_type="odd")
        known[missing + order] = 0
        pull = -np.convolve(known, precision, "valid")[missing]
        factor = cholesky_banded(np.append(precision[order:], 0)[distances])
        draw = solve_banded((0, order), factor, generator.standard_normal(len(missing)))
        filled[missing] = cho_solve_banded((factor, False), pull) + draw
    return filled
