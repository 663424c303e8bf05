"""Between the data's own scale and the logarithms in which the model is additive."""

from collections.abc import Collection

import numpy as np

from .._utils.typing import Components, Floats, Mask
from .._utils.warnings import warn
from ._background import Background

#: Natural logarithms per unit, for data that are already logarithms.
_NEPERS = {"log": 1.0, "log10": np.log(10), "decibel": np.log(10) / 10}
SCALES = ("linear", *_NEPERS)


def check_intensities(values: Floats) -> None:
    """Refuse negative values, and say that zeros are missing."""
    lowest = np.fmin.reduce(values, axis=None)
    if lowest < 0:
        raise ValueError(
            f"Negative values in data passed to SpinNoiseSeparator (down to {lowest:.3g}). Its "
            "model is multiplicative, so it needs intensities. For decibel or log data, set "
            "input_scale='decibel', 'log10' or 'log'. Replace fill values by NaN."
        )
    if lowest == 0:
        warn(
            f"X has {np.count_nonzero(values == 0)} zero(s), which count as missing because the "
            "model is multiplicative. Replace them by NaN to silence this warning."
        )


def to_logarithms(values: Floats, scale: str) -> Floats:
    """Return contiguous log data with NaN for gaps. Log data keep their own unit."""
    if scale != "linear":
        return np.ascontiguousarray(values)
    logarithms = np.log(values, order="C")
    logarithms[logarithms == -np.inf] = np.nan
    return logarithms


def log_jacobian(logarithms: Floats, scale: str) -> float:
    """Return what turns a likelihood of the log data into one of the data."""
    return -float(np.nansum(logarithms)) if scale == "linear" else 0.0


def components(
    logarithms: Floats, found: Background, is_signal: Mask, scale: str, names: Collection[str]
) -> Components:
    """Return the components named, in the data's own scale."""
    linear = scale == "linear"

    def restore(values: Floats) -> Floats:
        return np.exp(values) if linear else values

    def std(values: Floats, variance: Floats) -> Floats:
        return np.sqrt(variance) * (values if linear else 1)

    trend, log_background = restore(found.trend), found.trend + found.response
    signal = np.where(np.isnan(logarithms + log_background), np.nan, 0.0)
    if linear:
        signal[is_signal] = np.exp(logarithms[is_signal]) - np.exp(log_background[is_signal])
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
        "is_signal": lambda: is_signal,
        "cleaned": lambda: trend + signal,
        "demodulated": lambda: restore(logarithms - found.response),
    }
    return {name: recipes[name]() for name in names}
