"""Particle counts contaminated by the geocorona."""

import numpy as np
from sklearn.utils import Bunch

from .._utils.parameters import check_flag, check_number, check_option, make_generator
from .._utils.typing import Floats, Seed
from ..geocorona import _responses, phase_offsets

_SAMPLING_INTERVAL, _SPIN_PERIOD = 7.75, 8.014  # Akebono on 14 April 1989, in seconds
_FAINTEST, _BRIGHTEST = 60.0, 300.0
_CALM_STEP, _AGITATED_STEP = 0.7, 6.0


def make_geocorona(
    n_samples: int = 512,
    *,
    n_channels: int = 1,
    instrument: bool = False,
    period: float = 220.4,
    initial_phase: float | None = None,
    response: str | _responses.Response = "cos",
    noise: str = "gaussian",
    noise_std: float = 2.0,
    trend_level: float = 10.0,
    clean_fraction: float = 0.0,
    missing_fraction: float = 0.0,
    random_state: Seed = None,
) -> Bunch:
    """Simulate particle counts with a background that returns once in each aliased spin.

    Rows are 7.75 s apart. The source's intensity wanders between 60 and 300 counts: calmly in
    the first and last thirds of the record, and with agitation in between.

    Parameters
    ----------
    n_samples : int, default=512
        Number of rows.
    n_channels : int, default=1
        Number of channels. Their phase offsets are spread evenly round the circle.
    instrument : bool, default=False
        Simulate all 1,240 series of Akebono's analyser instead: 2 species, 10 channeltrons and
        62 places in the energy sweep. Each phase strays about 2 degrees from its nominal offset.
    period : float, default=220.4
        Period of the background in seconds. A negative one turns the phase backwards.
    initial_phase : float, optional
        Phase in degrees at the first row, for an offset of zero. Random by default.
    response : {"cos", "cos_squared", "exp_sin_squared", "quadratic"} or callable, default="cos"
        The response, as in `GeocoronaRemover`.
    noise : {"gaussian", "poisson"}, default="gaussian"
        Add Gaussian noise, or draw counts.
    noise_std : float, default=2.0
        Standard deviation of the Gaussian noise.
    trend_level : float, default=10.0
        Where the trend starts. Its steps have a standard deviation of 1% of this.
    clean_fraction : float, default=0.0
        Share of the channels that have no background.
    missing_fraction : float, default=0.0
        Share of the values that are NaN.
    random_state : int, Generator or RandomState, optional
        Seed.

    Returns
    -------
    sklearn.utils.Bunch
        Of shape (n_samples, n_channels): `data`, `background`, `intensity`, `trend`, `phase` in
        degrees, and `envelope`, the standard deviation of the intensity's next step. For each
        channel: `initial_phase`, `phase_offsets` and `contaminated`, and for the instrument
        `species`, `channeltron`, `energy_step` and `leg`. Numbers: `period`, `sampling_rate`, and
        `trend_step`, the standard deviation of the trend's steps.
    """
    check_number("n_samples", n_samples, at_least=1, integer=True)
    check_number("n_channels", n_channels, at_least=1, integer=True)
    check_flag("instrument", instrument)
    check_number("period", period)
    check_number("initial_phase", initial_phase, also=[None])
    check_option("noise", noise, ("gaussian", "poisson"))
    check_number("noise_std", noise_std, at_least=0)
    check_number("trend_level", trend_level, at_least=0)
    check_number("clean_fraction", clean_fraction, at_least=0, at_most=1)
    check_number("missing_fraction", missing_fraction, at_least=0, at_most=1)
    if not callable(response):
        check_option("response", response, _responses.NAMES)
    if period == 0:
        raise ValueError("period must not be 0.")
    if instrument and n_channels not in (1, 1240):
        raise ValueError("instrument=True makes 1,240 channels. Leave n_channels out.")
    rng = make_generator(random_state)

    truth = (
        _akebono() if instrument else Bunch(phase_offsets=np.arange(n_channels) * 360 / n_channels)
    )
    shape = (n_samples, len(truth.phase_offsets))
    common = rng.uniform(0, 360) if initial_phase is None else initial_phase
    truth.initial_phase = (
        common + truth.phase_offsets + rng.normal(0, 2 * instrument, shape[1])
    ) % 360
    turned = 360 * _SAMPLING_INTERVAL / period * np.arange(n_samples)
    truth.phase = (truth.initial_phase + turned[:, None]) % 360
    truth.contaminated = rng.permutation(shape[1]) >= round(clean_fraction * shape[1])

    is_agitated = 3 * np.arange(n_samples) // n_samples == 1
    truth.envelope = np.where(is_agitated, _AGITATED_STEP, _CALM_STEP)[:, None] * truth.contaminated
    wandering = rng.uniform(120, 240, shape[1]) + _random_walk(truth.envelope, rng)
    truth.intensity = _reflect(wandering, _FAINTEST, _BRIGHTEST) * truth.contaminated
    truth.background = truth.intensity * _responses.evaluate(response, np.deg2rad(truth.phase))
    relative_trend = _reflect(1 + _random_walk(np.full(shape, 0.01), rng), 0.5, 1.5)
    truth.trend, truth.trend_step = trend_level * relative_trend, 0.01 * trend_level

    rate = truth.background + truth.trend
    data = rng.poisson(rate).astype(float) if noise == "poisson" else rng.normal(rate, noise_std)
    data[rng.random(shape) < missing_fraction] = np.nan
    return Bunch(data=data, period=period, sampling_rate=1 / _SAMPLING_INTERVAL, **truth)


def _akebono() -> Bunch:
    """Describe the 1,240 series, in the order that `split_sweeps` gives them."""
    species, channeltron, place = np.mgrid[1:3, 1:11, -30:32].reshape(3, -1)
    series = Bunch(channeltron=channeltron, energy_step=2 * np.abs(place), leg=1 + (place < 0))
    offsets = phase_offsets(
        **series, sampling_interval=_SAMPLING_INTERVAL, spin_period=_SPIN_PERIOD
    )
    return Bunch(species=species, phase_offsets=offsets, **series)


def _random_walk(step_std: Floats, rng: np.random.Generator) -> Floats:
    steps = rng.normal(0, step_std)
    return np.cumsum(steps, axis=0) - steps


def _reflect(path: Floats, lowest: float, highest: float) -> Floats:
    span = highest - lowest
    return highest - np.abs((path - lowest) % (2 * span) - span)
