"""Simulated records for ParticleSmoother, after the examples of Kitagawa (1993)."""

import numpy as np
from sklearn.utils import Bunch

from .._utils.parameters import check_number, make_generator
from .._utils.typing import Floats, Integers, Seed

# Where the breaks fall, as shares of the record, and what holds between them.
_SHIFTS, _LEVELS = [0.2, 0.5, 0.7], np.array([0.0, -1, 1, 0])  # in jumps
_BENDS, _SLOPES = [0.3, 0.5, 0.8], np.array([0, 1, -1, 0.5])  # in units of `slope`
_SEASONAL_BREAK, _EARLY_SLOPE, _LATE_SLOPE = [0.5], 0.08, 0.02  # per row


def _rows_at(shares: list[float], n_samples: int) -> Integers:
    check_number("n_samples", n_samples, at_least=1, integer=True)
    return (np.array(shares) * n_samples).astype(np.intp)


def _observe(signal: Floats, noise_std: float, rng: np.random.Generator) -> Floats:
    check_number("noise_std", noise_std, at_least=0)
    return (signal + noise_std * rng.standard_normal(len(signal)))[:, None]


def make_shifting_mean(
    n_samples: int = 500, *, jump: float = 1.0, noise_std: float = 1.0, random_state: Seed = None
) -> Bunch:
    """Simulate a level that jumps three times, in Gaussian noise.

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows.
    jump : float, default=1.0
        The level goes from 0 to `-jump`, to `jump`, and back to 0.
    noise_std : float, default=1.0
        The standard deviation of the noise.
    random_state : int, Generator, RandomState or None, default=None
        The seed.

    Returns
    -------
    sklearn.utils.Bunch
        `data` and `trend`, of shape (n_samples, 1), and `breaks`, the first row after each jump.
    """
    check_number("jump", jump)
    breaks = _rows_at(_SHIFTS, n_samples)
    trend = jump * _LEVELS[np.searchsorted(breaks, range(n_samples), "right")]
    data = _observe(trend, noise_std, make_generator(random_state))
    return Bunch(data=data, trend=trend[:, None], breaks=breaks)


def make_bent_trend(
    n_samples: int = 500, *, slope: float = 0.05, noise_std: float = 0.6, random_state: Seed = None
) -> Bunch:
    """Simulate a line that bends three times, in Gaussian noise.

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows.
    slope : float, default=0.05
        The rise per row goes from 0 to `slope`, to `-slope`, and to `slope / 2`.
    noise_std : float, default=0.6
        The standard deviation of the noise.
    random_state : int, Generator, RandomState or None, default=None
        The seed.

    Returns
    -------
    sklearn.utils.Bunch
        `data` and `trend`, of shape (n_samples, 1), and `breaks`, the first row after each bend.
    """
    check_number("slope", slope)
    breaks = _rows_at(_BENDS, n_samples)
    slopes = slope * _SLOPES[np.searchsorted(breaks, range(n_samples), "right")]
    trend = np.cumsum(slopes)
    data = _observe(trend, noise_std, make_generator(random_state))
    return Bunch(data=data, trend=trend[:, None], breaks=breaks)


def make_broken_seasonal(
    n_samples: int = 100,
    *,
    period: int = 4,
    jump: float = -4.0,
    noise_std: float = 0.3,
    random_state: Seed = None,
) -> Bunch:
    """Simulate a seasonal series whose level, slope and pattern all break half-way.

    Parameters
    ----------
    n_samples : int, default=100
        The number of rows.
    period : int, default=4
        Rows in a season.
    jump : float, default=-4.0
        The change of level at the break. The seasonal pattern has an amplitude of about 2.
    noise_std : float, default=0.3
        The standard deviation of the noise.
    random_state : int, Generator, RandomState or None, default=None
        The seed.

    Returns
    -------
    sklearn.utils.Bunch
        `data`, `trend` and `seasonal`, of shape (n_samples, 1), and `breaks`, which holds the
        first row after the break.
    """
    check_number("period", period, at_least=2, integer=True)
    check_number("jump", jump)
    breaks = _rows_at(_SEASONAL_BREAK, n_samples)
    rows = np.arange(n_samples)
    after = rows >= breaks[0]
    trend = np.cumsum(np.where(after, _LATE_SLOPE, _EARLY_SLOPE)) + jump * after
    angle = 2 * np.pi * rows / period
    seasonal = np.where(after, 2 * np.cos(angle - 1), 2 * np.cos(angle))
    data = _observe(trend + seasonal, noise_std, make_generator(random_state))
    return Bunch(data=data, trend=trend[:, None], seasonal=seasonal[:, None], breaks=breaks)


def make_nonlinear_growth(
    n_samples: int = 100,
    *,
    system_scale: float = 1.0,
    observation_scale: float = 10**0.5,
    random_state: Seed = None,
) -> Bunch:
    """Simulate `skssm.models.NonlinearGrowth` with Gaussian noises.

    Parameters
    ----------
    n_samples : int, default=100
        The number of rows.
    system_scale : float, default=1.0
        The standard deviation of the state's noise.
    observation_scale : float, default=10**0.5
        The standard deviation of the data's noise.
    random_state : int, Generator, RandomState or None, default=None
        The seed.

    Returns
    -------
    sklearn.utils.Bunch
        `data` and `state`, of shape (n_samples, 1).
    """
    check_number("n_samples", n_samples, at_least=1, integer=True)
    check_number("system_scale", system_scale, at_least=0)
    check_number("observation_scale", observation_scale, at_least=0)
    rng = make_generator(random_state)
    x = rng.normal(0, 5**0.5)  # all numbers are the paper's, from its equation (27)
    state = 8 * np.cos(1.2 * np.arange(1, n_samples + 1)) + rng.normal(0, system_scale, n_samples)
    for row in range(n_samples):
        x = state[row] = state[row] + x / 2 + 25 * x / (1 + x * x)
    return Bunch(data=_observe(state**2 / 20, observation_scale, rng), state=state[:, None])


def make_stochastic_volatility(
    n_samples: int = 1000,
    *,
    persistence: float = 0.97,
    system_scale: float = 0.25,
    random_state: Seed = None,
) -> Bunch:
    """Simulate `skssm.models.StochasticVolatility` with Gaussian noises.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    persistence : float, default=0.97
        The share of the log-variance that is left after a row.
    system_scale : float, default=0.25
        The standard deviation of the log-variance's noise.
    random_state : int, Generator, RandomState or None, default=None
        The seed.

    Returns
    -------
    sklearn.utils.Bunch
        `data` and `volatility`, of shape (n_samples, 1). The typical volatility is 1.
    """
    check_number("n_samples", n_samples, at_least=1, integer=True)
    check_number("persistence", persistence, above=-1, below=1)
    check_number("system_scale", system_scale, at_least=0)
    rng = make_generator(random_state)
    log_variance = rng.normal(0, system_scale, n_samples)
    log_variance[0] /= np.sqrt(1 - persistence**2)
    for row in range(1, n_samples):
        log_variance[row] += persistence * log_variance[row - 1]
    volatility = np.exp(log_variance / 2)[:, None]
    return Bunch(data=volatility * rng.standard_normal((n_samples, 1)), volatility=volatility)
