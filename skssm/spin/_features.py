"""What a record, and a fit, contribute to a table of features."""

import numpy as np

from .._base.features import describe
from .._utils.typing import Components, Floats
from ._scale import to_logarithms

NEEDED = ["trend", "background", "signal", "is_signal"]


def record_features(values: Floats, parts: Components, scale: str, full: bool) -> dict[str, Floats]:
    """Summarise a record from its `NEEDED` components."""
    residual = to_logarithms(values, scale) - to_logarithms(parts["background"], scale)
    trend, is_signal = to_logarithms(parts["trend"], scale), parts["is_signal"]
    n_observed = np.count_nonzero(~np.isnan(parts["signal"]), axis=0)
    return {
        "signal_fraction": is_signal.sum(axis=0) / n_observed,
        "log_signal": np.where(is_signal, residual, 0).sum(axis=0) / n_observed,
        "log_trend_mean": trend.mean(axis=0),
        "log_trend_spread": trend.std(axis=0),
    } | (describe("residual", residual) if full else {})


def parameter_features(response: Floats, noise_std: Floats, scale: str) -> dict[str, Floats]:
    """Summarise a fit to one record."""
    return {"noise_std": noise_std, "response_range": np.ptp(to_logarithms(response, scale), -1)}
