"""Information criteria for the number of oscillators."""

import numpy as np

from .._utils.typing import Floats

CRITERIA = ("adjusted_aic", "aic", "bic")

# Free frequency and damping make a search worth this many tries per Fourier frequency.
# tests/benchmarks/accuracy_oscillator.py calibrates it on white noise.
TRIES_PER_FREQUENCY = 4
FALSE_LINE_RATE = 0.03
# In log-likelihood. A real periodogram has heavier tails than Gaussian noise's, so what is to be
# called a rhythm has to gain this much more: seven times as rare on noise.
RHYTHM_MARGIN = 2


def count_parameters(order: int, n_channels: int, shared_noise: bool) -> int:
    """Count as the paper does: the mean, removed first, is left out."""
    return (2 * n_channels + 1) * order + (1 if shared_noise else n_channels)


def search_penalty(n_rows: int, n_channels: int) -> float:
    """Return the deviance that one oscillator, free to go anywhere, seldom gains on noise alone.

    A periodogram ordinate of noise, summed over channels, follows a gamma law. A line on the
    highest of them, of height z, gains 2 (z - 1 - log z).
    """
    from scipy.special import gammainccinv

    z = gammainccinv(n_channels, FALSE_LINE_RATE / (TRIES_PER_FREQUENCY * n_rows / 2))
    return float(max(2 * (z - 1 - np.log(z)), 2 * (2 * n_channels + 1)))


def price_of_rhythm(name: str, n_rows: int, n_channels: int) -> float:
    """Return the log-likelihood that an oscillator must gain, by a criterion, to be a rhythm."""
    charged = {
        "adjusted_aic": search_penalty(n_rows, n_channels),
        "aic": 2 * (2 * n_channels + 1),
        "bic": np.log(n_rows) * (2 * n_channels + 1),
    }
    return charged[name] / 2 + RHYTHM_MARGIN


def criterion_path(
    name: str, aic_path: Floats, n_rows: int, n_channels: int, shared: bool
) -> Floats:
    """Return a criterion for 1, 2, ... oscillators, given the AIC of each."""
    orders = range(1, len(aic_path) + 1)
    counts = np.array([count_parameters(order, n_channels, shared) for order in orders])
    if name == "bic":
        return aic_path + counts * (np.log(n_rows) - 2)
    if name == "adjusted_aic":
        surcharge = search_penalty(n_rows, n_channels) - 2 * (2 * n_channels + 1)
        return aic_path + surcharge * np.array(orders)
    return aic_path.copy()
