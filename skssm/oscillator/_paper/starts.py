"""Starting banks: from autoregressions, and from a neighbouring order's solution."""

from typing import Any

import numpy as np

from ..._utils.typing import Floats
from .._bank import Bank
from .periodogram import Periodogram

MOST_AR_ROWS, MOST_AR_STATES = 20_000, 64  # more would cost time, and not give a better start
LAGS_PER_OSCILLATOR = 4  # two for its poles, and two to stand in for the zeros that noise adds
ROWS_PER_COEFFICIENT = 3
# A start keeps off the boundaries, where gradients vanish and a search could not leave them.
LEAST_DAMPING, MOST_ROOT_DAMPING = 0.05, 0.999
LEAST_ANGLE = 1e-3  # radians from 0 and from pi, which are saddle points
ANGLE_MARGIN = 0.3  # the same, in half-widths
LEAST_DECAYS, LEAST_LENGTH = 0.2, 10  # per record, which counts as at least this many rows
LEAST_VARIANCE = 1e-10  # of channels of unit size
NOISE_SHARE = 0.3  # of an autoregression's innovation variance
LEAST_NOISE = 0.1  # of the oscillators' own lowest spectrum
# A new oscillator starts no wider than this decay per row, and this much above the spectrum.
MOST_DECAY, LEAST_HEIGHT = 0.7, 0.3
LEAST_EXCESS = 1e-3  # that a window is taken to have, so that all of them can be ranked
ALIKE = 4  # windows that overlap, and differ in width by no more than this factor, give one start


def autoregressive_banks(y: Floats, noise_shape: Floats, most_oscillators: int) -> list[Bank]:
    """Return the roots of AR or VAR models of rising order, by falling variance."""
    y = y[:MOST_AR_ROWS]
    n_rows, n_channels = y.shape
    highest = min(
        LAGS_PER_OSCILLATOR * most_oscillators,
        n_rows // (ROWS_PER_COEFFICIENT * n_channels),
        MOST_AR_STATES // n_channels,
    )
    banks = []
    for order in sorted({max(1, highest // 4), max(1, highest // 2), highest} - {0}):
        try:
            bank = _roots(*_fit_autoregression(y, order), noise_shape)
        except np.linalg.LinAlgError:
            continue  # as for a record without noise; the other starts remain
        if bank.order and all(np.isfinite(part).all() for part in bank):
            banks.append(bank)
    return banks


def _fit_autoregression(y: Floats, order: int) -> tuple[Floats, Floats]:
    """Return the coefficients, of shape (J, J * order), and the innovation covariance."""
    n_rows, n_channels = y.shape
    if n_channels == 1:
        return _burg(y[:, 0], order)
    lagged = np.hstack([y[order - lag : n_rows - lag] for lag in range(1, order + 1)])
    coefficients: Any = np.linalg.lstsq(lagged, y[order:], rcond=None)[0]
    errors = y[order:] - lagged @ coefficients
    return coefficients.T, errors.T @ errors / max(len(errors) - lagged.shape[1], 1)


def _burg(y: Floats, order: int) -> tuple[Floats, Floats]:
    """Fit by Burg's recursion."""
    forward, backward, coefficients = y, y, np.empty(0)
    for _ in range(order):
        forward, backward = forward[1:], backward[:-1]
        energy = forward @ forward + backward @ backward
        reflection = 2 * (forward @ backward) / energy
        forward, backward = forward - reflection * backward, backward - reflection * forward
        coefficients = np.append(coefficients - reflection * coefficients[::-1], reflection)
    return coefficients[None], np.array([[(1 - reflection**2) * energy / (2 * len(forward))]])


def _roots(coefficients: Floats, covariance: Floats, noise_shape: Floats) -> Bank:
    n_channels, n_states = coefficients.shape
    companion = np.eye(n_states, k=-n_channels)
    companion[:n_channels] = coefficients
    poles, modes = np.linalg.eig(companion)
    inputs = np.linalg.inv(modes)[:, :n_channels]
    drive = np.einsum("kj,jl,kl->k", inputs, covariance, inputs.conj()).real
    sizes = np.linalg.norm(modes[:n_channels], axis=0)
    loadings = (modes[:n_channels] / sizes).conj() if n_channels > 1 else np.ones((1, n_states))
    bank = Bank(
        np.clip(np.abs(poles), LEAST_DAMPING, MOST_ROOT_DAMPING),
        np.abs(np.angle(poles)).clip(LEAST_ANGLE, np.pi - LEAST_ANGLE),
        np.maximum(drive * sizes**2, LEAST_VARIANCE) * np.where(poles.imag > 0, 2, 1),
        loadings.astype(complex),
        noise_shape * max(NOISE_SHARE * np.min(np.diag(covariance) / noise_shape), LEAST_VARIANCE),
    ).take(poles.imag >= 0)
    return bank.take(np.argsort(-bank.stationary, kind="stable"))


def empty_bank(bands: Periodogram, noise_shape: Floats) -> Bank:
    """Return the bank without oscillators, whose noise lies at the periodogram's median."""
    level = np.median(bands.power.real.diagonal(axis1=1, axis2=2), axis=0)
    noise = noise_shape * max(np.min(level / noise_shape), LEAST_VARIANCE)
    nothing = np.empty(0)
    return Bank(nothing, nothing, nothing, np.empty((len(noise), 0), dtype=complex), noise)


def loosened(bank: Bank, bands: Periodogram, noise_shape: Floats, shared: bool) -> Bank:
    """Move a bank off its boundaries."""
    if not bank.order:
        return bank
    damping = np.minimum(
        np.maximum(bank.damping, LEAST_DAMPING), 1 - LEAST_DECAYS / max(bands.length, LEAST_LENGTH)
    )
    margin = ANGLE_MARGIN * (1 - damping)
    angle = np.minimum(np.maximum(bank.angle, margin), np.pi - margin)
    lowest = np.abs(bank.loadings) ** 2 @ (bank.process / (1 + damping) ** 2)
    if shared:
        lowest = noise_shape * (lowest / noise_shape).min()
    noise = np.maximum(bank.noise, LEAST_NOISE * lowest)
    return Bank(damping, angle, bank.stationary * (1 - damping**2), bank.loadings, noise)


def additions(bank: Bank, bands: Periodogram, count: int) -> list[Bank]:
    """Return the bank with one more oscillator, at each of the places where it fits worst.

    The whitened periodogram is averaged over windows of every width. Each window is scored by
    what a bump of that width would gain in likelihood.
    """
    n_bands, n_channels = bands.power.shape[:2]
    spectrum = bank.spectrum(bands.angles)
    spectrum += LEAST_VARIANCE * spectrum.real * np.eye(n_channels)
    root = np.linalg.cholesky(spectrum) if n_channels > 1 else np.sqrt(spectrum.real)
    inverse = np.linalg.inv(root) if n_channels > 1 else 1 / root
    white = inverse @ bands.power @ inverse.conj().swapaxes(1, 2)
    excess = bands.weights * (np.trace(white, axis1=1, axis2=2).real - n_channels)
    total_excess, total_weight = (np.append(0, np.cumsum(a)) for a in (excess, bands.weights))

    widths = 2 ** np.arange(max(1, int(np.log2(n_bands))))
    first = np.concatenate([np.arange(n_bands - width + 1) for width in widths])
    stop = first + np.repeat(widths, n_bands - widths + 1)
    weight = total_weight[stop] - total_weight[first]
    height = np.maximum((total_excess[stop] - total_excess[first]) / weight, LEAST_EXCESS)
    gain = np.maximum(weight, 1) * (height - np.log1p(height))

    banks = []
    for _ in range(count):
        best = int(np.argmax(gain))
        if gain[best] < 0:
            break
        window = slice(first[best], stop[best])
        banks.append(bank.join(_bump(bands, window, white[window], root[window])))
        size, overlap = stop - first, np.minimum(stop, stop[best]) - np.maximum(first, first[best])
        gain[(overlap >= 0) & (size <= ALIKE * size[best]) & (ALIKE * size >= size[best])] = -1
    return banks


def _bump(bands: Periodogram, window: slice, white: np.ndarray, root: np.ndarray) -> Bank:
    """Return the one oscillator that would explain the excess power in a window."""
    weights = bands.weights[window] / bands.weights[window].sum()
    mean = (weights @ white.reshape(len(white), -1)).reshape(white.shape[1:])
    heights, directions = np.linalg.eigh(mean) if len(mean) > 1 else (mean[0].real, np.ones((1, 1)))
    loading = (root[len(root) // 2] @ directions[:, -1]).conj()
    size = np.vdot(loading, loading).real ** 0.5
    share = bands.weights[window].sum() / bands.weights.sum()
    decay = min(max(np.pi * share / 2, 1 / bands.length), MOST_DECAY)
    process = 2 * max(heights[-1] - 1, LEAST_HEIGHT) * (size * decay) ** 2
    pole = np.array([[1 - decay], [weights @ bands.angles[window]], [process]])
    loadings = loading[:, None] / size if len(loading) > 1 else np.ones((1, 1), dtype=complex)
    return Bank(pole[0], pole[1], pole[2], loadings, np.empty(0))


def splits(bank: Bank, bands: Periodogram, count: int) -> list[Bank]:
    """Return the bank with one of its strongest oscillators split into two neighbours."""
    power = bank.stationary * (np.abs(bank.loadings) ** 2).sum(axis=0)
    banks = []
    for k in np.argsort(-power, kind="stable")[:count]:
        split = bank.take(np.append(np.arange(bank.order), k))
        split.angle[[k, -1]] += np.array([-0.5, 0.5]) * (1 - bank.damping[k] + 2 / bands.length)
        split.process[[k, -1]] /= 2
        banks.append(split)
    return banks


def removals(bank: Bank) -> list[Bank]:
    """Return the bank less each of its oscillators in turn."""
    return [bank.take(np.arange(bank.order) != k) for k in range(bank.order)]
