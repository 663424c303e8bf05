"""Between the data's own scale and the logarithms in which the model is additive."""

from collections.abc import Collection

import numpy as np

from .._utils.typing import Components, Floats, Mask
from ._model import HALF_COUNT, Background, to_counts

#: Natural logarithms per unit, for data that are already logarithms.
_NEPERS = {"log": 1.0, "log10": np.log(10), "decibel": np.log(10) / 10}
SCALES = ("linear", *_NEPERS, "signed")


def check_intensities(values: Floats) -> None:
    """Refuse negative values."""
    lowest = np.fmin.reduce(values, axis=None)
    if lowest < 0:
        raise ValueError(
            f"Negative values in data passed to SpinNoiseSeparator (down to {lowest:.3g}). Its "
            "model is multiplicative, so it needs intensities. For decibel or log data, set "
            "input_scale='decibel', 'log10' or 'log', and for a field with an added pattern, "
            "'signed'. Replace fill values by NaN."
        )


def to_logarithms(values: Floats, scale: str, gain: float = 0.0) -> Floats:
    """Return contiguous log data with NaN for gaps. Log data and signed fields stay as they are."""
    if scale != "linear":
        return np.ascontiguousarray(values)
    if gain:
        return np.log(values / gain + HALF_COUNT)
    logarithms = np.log(values, order="C")
    logarithms[logarithms == -np.inf] = np.nan
    return logarithms


def log_jacobian(logarithms: Floats, scale: str, gain: float) -> float:
    """Return what turns a likelihood of the log data, or of counts, into one of the data."""
    if gain:
        return -np.count_nonzero(~np.isnan(logarithms)) * float(np.log(gain))
    return -float(np.nansum(logarithms)) if scale == "linear" else 0.0


def components(
    logarithms: Floats,
    found: Background,
    is_signal: Mask,
    scale: str,
    gain: float,
    names: Collection[str],
) -> Components:
    """Return the components named, in the data's own scale."""
    linear = scale == "linear"

    if gain:
        logarithms = np.log(to_counts(logarithms))

    def restore(values: Floats) -> Floats:
        return np.exp(values) * (gain or 1) if linear else values

    def std(values: Floats, variance: Floats) -> Floats:
        return np.sqrt(variance) * (values if linear else 1)

    trend, log_background = restore(found.trend), found.trend + found.response
    signal = np.where(np.isnan(logarithms + log_background), np.nan, 0.0)
    if scale not in _NEPERS:
        signal[is_signal] = restore(logarithms[is_signal]) - restore(log_background[is_signal])
    else:  # the rise of trend + signal over the trend, with no overflow
        unit = _NEPERS[scale]
        excess = unit * (logarithms - log_background)[is_signal]
        relative = unit * found.response[is_signal] + excess + np.log(-np.expm1(-excess))
        signal[is_signal] = np.logaddexp(0, relative) / unit
    recipes = {
        "background": lambda: restore(log_background),
        "background_std": lambda: std(
            restore(log_background), found.trend_variance + found.response_variance
        ),
        "trend": lambda: trend,
        "trend_std": lambda: std(trend, found.trend_variance),
        "signal": lambda: signal,
        "noise_std": lambda: np.broadcast_to(found.noise_std, trend.shape),
        "is_signal": lambda: is_signal,
        "cleaned": lambda: trend + signal,
        "demodulated": lambda: restore(logarithms - found.response),
    }
    return {name: recipes[name]() for name in names}
