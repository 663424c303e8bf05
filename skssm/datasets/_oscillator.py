"""Records made of stochastic oscillators."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._utils.parameters import check_number, make_generator
from .._utils.typing import Seed
from ..oscillator._given import read_bank


def make_oscillators(
    n_samples: int = 1000,
    *,
    frequencies: ArrayLike = (0.05, 0.2),
    damping: ArrayLike = 0.97,
    process_variances: ArrayLike = 1.0,
    noise_variance: ArrayLike = 1.0,
    loadings: ArrayLike | None = None,
    sampling_rate: float = 1.0,
    random_state: Seed = None,
) -> Bunch:
    """Simulate the model of `OscillatorDecomposer`.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    frequencies : array-like of shape (K,), default=(0.05, 0.2)
        In the unit of `sampling_rate`.
    damping : float or array-like of shape (K,), default=0.97
        The factor by which each oscillator shrinks per row.
    process_variances : float or array-like of shape (K,), default=1.0
        Of the noise that drives each coordinate.
    noise_variance : float or array-like of shape (n_channels,), default=1.0
        Of the observation noise.
    loadings : array-like of shape (n_channels, K, 2), optional
        With (1, 0) throughout the first channel. By default there is one channel.
    sampling_rate : float, default=1.0
        Rows per unit of time.
    random_state : int, Generator or RandomState, optional
        The source of randomness.

    Returns
    -------
    sklearn.utils.Bunch
        `data` and `denoised`, of shape (n_samples, n_channels); `components`, `amplitude` and
        `phase`, of shape (n_samples, K); and the ascending `frequencies`.
    """
    check_number("n_samples", n_samples, at_least=1, integer=True)
    check_number("sampling_rate", sampling_rate, above=0)
    bank = read_bank(
        frequencies, damping, process_variances, noise_variance, loadings, sampling_rate
    )
    data, states = bank.simulate(n_samples, make_generator(random_state))
    return Bunch(
        data=data,
        denoised=states.view(float) @ bank.design.T,
        components=states.real.copy(),
        amplitude=np.abs(states),
        phase=np.angle(states),
        frequencies=bank.angle * sampling_rate / (2 * np.pi),
    )
