"""A simulated magnetogram with a Pi 2 pulsation."""

import numpy as np
from sklearn.utils import Bunch

from .._utils.parameters import check_number, check_option, make_generator
from .._utils.typing import Seed

_DROP_SHAPES = {
    "quarter_cosine": lambda u: 1 - np.cos(np.pi * u / 2),
    "half_cosine": lambda u: (1 - np.cos(np.pi * u)) / 2,
}


def make_pulsation(
    n_samples: int = 3600,
    *,
    onset: int | None = None,
    duration: int | None = None,
    amplitude: float = 10.0,
    period: float = 80.0,
    phase: float = 0.0,
    swell: float = 0.0,
    ar_noise: float = 0.02,
    drop: float = 0.0,
    drop_delay: float = 20.0,
    drop_duration: float = 120.0,
    drop_shape: str = "quarter_cosine",
    noise_std: float = 0.2,
    baseline: float = 12000.0,
    random_state: Seed = None,
) -> Bunch:
    """Simulate a damped wave that starts on a smooth trend, with an optional rapid drop.

    All times are in rows.

    Parameters
    ----------
    n_samples : int, default=3600
        Number of rows.
    onset : int, optional
        First row of the wave. By default it is drawn between 30% and 60% of the record.
    duration : int, optional
        Length of the wave, over which it decays to 5%. By default eight periods.
    amplitude : float, default=10.0
        Starting amplitude of the wave. 0 gives a record with no event.
    period : float, default=80.0
        Period of the wave.
    phase : float, default=0.0
        Starting phase in radians: 0 is a sine, and pi / 2 starts with a jump.
    swell : float, default=0.0
        Time constant of the wave's growth. 0 starts it at once.
    ar_noise : float, default=0.02
        Innovation standard deviation of the AR(2) noise in the event, relative to `amplitude`.
    drop : float, default=0.0
        Size of the rapid decrease in the trend. A negative size is a rise.
    drop_delay : float, default=20.0
        Start of the drop, counted from the onset.
    drop_duration : float, default=120.0
        Length of the drop.
    drop_shape : {"quarter_cosine", "half_cosine"}, default="quarter_cosine"
        The first ends abruptly, the second smoothly.
    noise_std : float, default=0.2
        Standard deviation of the white observation noise.
    baseline : float, default=12000.0
        Level of the trend.
    random_state : int, Generator or RandomState, optional
        Seed.

    Returns
    -------
    sklearn.utils.Bunch
        `data` and its parts `trend` (with the drop), `oscillation` and `autoregressive`, each
        of shape (n_samples, 1); `wave`, the sum of the last two; `onset` and `offset` (one past
        the last row), both -1 without an event; and `period`.
    """
    from scipy.signal import lfilter

    check_number("n_samples", n_samples, at_least=1, integer=True)
    check_number("onset", onset, at_least=0, below=n_samples, integer=True, also=[None])
    check_number("duration", duration, at_least=1, integer=True, also=[None])
    check_number("period", period, above=2)
    check_number("drop_duration", drop_duration, above=0)
    check_option("drop_shape", drop_shape, _DROP_SHAPES)
    sizes = {"amplitude": amplitude, "swell": swell, "ar_noise": ar_noise, "noise_std": noise_std}
    for name, value in sizes.items():
        check_number(name, value, at_least=0)
    signed = {"phase": phase, "drop": drop, "drop_delay": drop_delay, "baseline": baseline}
    for name, value in signed.items():
        check_number(name, value)
    rng = make_generator(random_state)

    rows = np.arange(n_samples)
    onset = int(rng.uniform(0.3, 0.6) * n_samples) if onset is None else onset
    duration = duration or round(8 * period)
    offset = min(onset + duration, n_samples)
    age = np.arange(offset - onset)
    envelope = amplitude * np.exp(-3 * age / duration)
    if swell:
        envelope *= -np.expm1(-age / swell)
    oscillation, autoregressive = np.zeros((2, n_samples))
    oscillation[onset:offset] = envelope * np.sin(2 * np.pi * age / period + phase)
    shocks = rng.normal(0, ar_noise * amplitude, len(age))
    autoregressive[onset:offset] = lfilter([1.0], [1.0, -0.9, 0.3], shocks)

    slow_periods, slow_phases = rng.uniform(3000, 12000, (3, 1)), rng.uniform(0, 2 * np.pi, (3, 1))
    trend = baseline + 5 * np.sin(2 * np.pi * rows / slow_periods + slow_phases).sum(axis=0)
    progress = np.clip((rows - onset - drop_delay) / drop_duration, 0, 1)
    trend -= drop * _DROP_SHAPES[drop_shape](progress)

    wave = oscillation + autoregressive
    return Bunch(
        data=(trend + wave + rng.normal(0, noise_std, n_samples))[:, None],
        trend=trend[:, None],
        wave=wave[:, None],
        oscillation=oscillation[:, None],
        autoregressive=autoregressive[:, None],
        onset=onset if amplitude else -1,
        offset=offset if amplitude else -1,
        period=period,
    )
