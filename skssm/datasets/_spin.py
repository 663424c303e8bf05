"""Simulated intensities from a spinning spacecraft."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._utils.parameters import check_number, make_generator
from .._utils.typing import Floats, Mask, Seed

_PEAK_WIDTHS = np.array([4.0, 7.0, 12.0, 20.0])  # standard deviations, in degrees
_PEAK_HEIGHTS = np.array([3.0, 1.5, 2.0, 1.0])  # natural logarithms
_LONGEST_BURST = 11
_WEAKEST_BURST, _STRONGEST_BURST = 0.5, 100.0  # multiples of the background


def make_spin_noise(
    n_samples: int = 20_394,
    *,
    n_channels: int = 1,
    phase_step: float = 6.9,
    noise_std: float = 0.1,
    signal_fraction: float = 0.08,
    signal_phases: tuple[float, float] | None = None,
    n_dropouts: int = 0,
    response_drift: float = 0.0,
    random_state: Seed = None,
    mean_count: float | None = None,
    rate_drift: float = 0.0,
    rate_step: float = 0.0,
) -> Bunch:
    """Simulate bursts of signal on a background that is locked to the spin.

    The background is a trend near 1e-14, which drifts and once rises quickly to three times its
    level, times a phase response with four peaks, 4 to 20 degrees wide and up to `exp(3)` high.
    Bursts last 1 to 11 rows and add 0.5 to 100 times the background, log-uniformly.

    Parameters
    ----------
    n_samples : int, default=20394
        Number of rows.
    n_channels : int, default=1
        Number of channels. They share only the phase.
    phase_step : float, default=6.9
        Degrees turned from one row to the next. It may be negative.
    noise_std : float, default=0.1
        Standard deviation of the logarithm of the background's fluctuation.
    signal_fraction : float, default=0.08
        Share of the rows in bursts, among those within `signal_phases`.
    signal_phases : (float, float), optional
        Confine the bursts to this range of phases, in degrees. It may cross 360.
    n_dropouts : int, default=0
        Number of rows without signal, in each channel, that read a thousand times too low.
    response_drift : float, default=0.0
        Share by which the peaks' logarithmic heights change from the first row to the last.
    random_state : int, Generator or RandomState, optional
        Seed.
    mean_count : float, optional
        Make the data Poisson counts, whose background has this mean. `noise_std` then adds to
        their scatter.
    rate_drift : float, default=0.0
        Share by which the spin's rate changes, evenly, from the first row to the last.
    rate_step : float, default=0.0
        Share by which it changes at once in the middle of the record, as in an eclipse.

    Returns
    -------
    sklearn.utils.Bunch
        `data`, `background` (`trend` times `response`), `trend`, `response`, `signal` and
        `is_signal`, each of shape (n_samples, n_channels); `phase`, in degrees, of shape
        (n_samples,); and `spin_period`, in rows, at the first row.

    Examples
    --------
    >>> from skssm.datasets import make_spin_noise
    >>> make_spin_noise(1000, random_state=0).data.shape
    (1000, 1)
    """
    check_number("n_samples", n_samples, at_least=1, integer=True)
    check_number("n_channels", n_channels, at_least=1, integer=True)
    check_number("phase_step", phase_step)
    check_number("the size of phase_step", abs(phase_step), above=0)
    check_number("noise_std", noise_std, at_least=0)
    check_number("signal_fraction", signal_fraction, at_least=0, at_most=0.95)
    check_number("n_dropouts", n_dropouts, at_least=0, at_most=n_samples, integer=True)
    check_number("response_drift", response_drift)
    check_number("mean_count", mean_count, above=0, also=[None])
    check_number("rate_drift", rate_drift, above=-0.5)
    check_number("rate_step", rate_step, above=-0.5)
    rng = make_generator(random_state)

    rows = np.arange(n_samples)
    slip = rate_drift * rows**2 / (2 * n_samples) + rate_step * np.maximum(rows - n_samples // 2, 0)
    phase = (rng.uniform(0, 360) + phase_step * (rows + slip)) % 360
    allowed = np.ones(n_samples, dtype=bool)
    if signal_phases is not None:
        start, stop = signal_phases
        allowed = (phase - start) % 360 < ((stop - start) % 360 or 360)

    def by_channel(draw: Any, *arguments: Any) -> Floats:
        return np.column_stack([draw(rng, *arguments) for _ in range(n_channels)])

    trend = 1e-14 * np.exp(by_channel(_log_trend, n_samples))
    response = np.exp(by_channel(_log_response, phase, response_drift))
    if mean_count:
        trend *= mean_count / np.mean(trend * response, axis=0)
    background = trend * response
    signal = background * by_channel(_bursts, allowed, signal_fraction)
    data = background * np.exp(rng.normal(0, noise_std, background.shape)) + signal
    for channel in range(n_channels):
        data[rng.permutation(np.flatnonzero(signal[:, channel] == 0))[:n_dropouts], channel] /= 1e3
    if mean_count:
        data = rng.poisson(data).astype(float)
    return Bunch(
        data=data,
        phase=phase,
        background=background,
        trend=trend,
        response=response,
        signal=signal,
        is_signal=signal > 0,
        spin_period=360 / abs(phase_step),
    )


def _log_trend(rng: np.random.Generator, n_samples: int) -> Floats:
    rows = np.arange(n_samples)
    swell = 0.2 * np.sin(2 * np.pi * (rows / 12_000 + rng.uniform()))
    rise = np.log(3) / 2 * (1 + np.tanh((rows - rng.uniform(0.3, 0.8) * n_samples) / 40))
    return swell + rise + np.cumsum(rng.normal(0, 0.001, n_samples))


def _log_response(rng: np.random.Generator, phase: Floats, drift: float) -> Floats:
    centers = rng.uniform(0, 360) + 90 * rng.permutation(4) + rng.uniform(-20, 20, 4)
    growth = drift * np.linspace(-0.5, 0.5, len(phase))
    total = np.zeros(len(phase))
    for i, (center, width) in enumerate(zip(centers, _PEAK_WIDTHS, strict=True)):
        distance = (phase - center + 180) % 360 - 180
        total += (
            _PEAK_HEIGHTS[i] * (1 + (-1) ** i * growth) * np.exp(-((distance / width) ** 2) / 2)
        )
    return total


def _bursts(rng: np.random.Generator, allowed: Mask, fraction: float) -> Floats:
    """Return the signal as a multiple of the background. Later bursts overwrite earlier ones."""
    # Overlaps leave exp(-expected number of bursts on a row) of the rows free.
    n_bursts = round(-np.log1p(-fraction) * len(allowed) / ((1 + _LONGEST_BURST) / 2))
    lengths = rng.integers(1, _LONGEST_BURST + 1, n_bursts)
    firsts = rng.integers(len(allowed), size=n_bursts)
    sizes = np.exp(rng.uniform(np.log(_WEAKEST_BURST), np.log(_STRONGEST_BURST), n_bursts))
    relative = np.zeros(len(allowed))
    for first, length, size in zip(firsts, lengths, sizes, strict=True):
        relative[first : first + length] = size
    return relative * allowed
