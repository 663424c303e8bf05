"""The background from earlier rows alone, and the likelihood that goes with it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._utils.typing import Floats
from . import _burst_kernel, _filter_kernel
from ._adaptive import FULL_WEIGHT
from ._bursts import chain_of
from ._model import GATE, LONGEST_DIP, AdaptiveModel, Background, ChannelModel, Layout, to_counts
from ._surface import most_precision

_NO_ROWS = np.zeros(0)  # a filter keeps no weights
_LEAST_SPREAD_GAIN = 0.002  # per row: a new record's noise may differ from a steady training's
_ADAPTIVE_START = {
    **dict.fromkeys(["level", "variance", "log_spread", "in_burst", "support", "run", "row"], 0.0),
    "previous": dict.fromkeys(["deviation", "spread", "as_burst"], 0.0),
}


def named_state(numbers: Sequence[float]) -> dict[str, Any]:
    """Return the steady filter's state from its 11 numbers, as streams of format 1 hold them."""
    rival = ["level", "support", "run"]
    return {
        **dict(zip(["level", "variance", "support", "bias", "row"], numbers[:5], strict=True)),
        "above": dict(zip(rival, numbers[5:8], strict=True)),
        "below": dict(zip(rival, numbers[8:], strict=True)),
    }


_STEADY_START = named_state([0.0] * 11)


def filter_channel(
    values: Floats, layout: Layout, model: ChannelModel, state: dict[str, Any]
) -> tuple[Background, float]:
    """Continue from `state`. Return the background and the log-likelihood of the log data.

    That of counts is of the counts themselves.
    """
    if isinstance(model, AdaptiveModel):
        return _filter_adaptive(values, layout.for_trend(model.restless), model, state)
    return _filter_steady(values, layout, model, state)


def _filter_steady(
    values: Floats, layout: Layout, model: ChannelModel, state: dict[str, Any]
) -> tuple[Background, float]:
    fixed = layout.response_at_rows(model.response)
    constants = {
        "noise_variance": model.noise_std**2,
        "step_variance": model.step_ratio * model.noise_std**2,
        "gate": GATE,
        "longest_burst": layout.settings.longest_burst,
        "longest_dip": LONGEST_DIP,
        "signal_fraction": model.signal_fraction,
        "signal_size": model.signal_size,
        "drift_start": model.drift_start,
    }
    out = np.empty((4, len(values)))
    total, state["trend"] = _filter_kernel.advance(
        values - fixed,
        layout.phase,
        layout.excluded.view(np.uint8),
        constants,
        model.drift_rates,
        state.get("trend", _STEADY_START),
        state.setdefault("drift", np.zeros((len(model.drift_rates), 2))),
        out,
    )
    trend, trend_variance, drift, drift_variance = out
    response = fixed + drift
    residual = values - trend - response
    return Background(
        trend, response, trend_variance, drift_variance, residual, _NO_ROWS, model.noise_std
    ), total


def _filter_adaptive(
    values: Floats, layout: Layout, model: AdaptiveModel, state: dict[str, Any]
) -> tuple[Background, float]:
    fixed = layout.response_at_rows(model.response)
    step = model.step_ratio * model.noise_std**2
    # The steady Kalman gain of the log spread, of which a row holds an information of about 2
    spread_gain = max(np.sqrt(2 * model.spread_step), _LEAST_SPREAD_GAIN)
    constants = {
        "step_variance": step,
        "most_precision": most_precision(step),
        "usual_spread": model.usual_spread,
        "least_spread": model.least_spread,
        "spread_gain": spread_gain * model.varies,
        "full_weight": FULL_WEIGHT,
        "longest_burst": layout.settings.longest_burst,
        "longest_dip": LONGEST_DIP,
        "drift_start": model.drift_start,
    }
    out = np.empty((7, len(values)))
    total, state["trend"] = _burst_kernel.advance(
        to_counts(values) if model.gain else values,
        fixed,
        model.usual_spread * np.exp(layout.response_at_rows(model.spread_response)),
        layout.phase,
        layout.excluded.view(np.uint8),
        chain_of(model),
        model.sizes,
        constants,
        model.drift_rates,
        state.get("trend", _ADAPTIVE_START),
        state.setdefault("drift", np.zeros((len(model.drift_rates), 2))),
        out,
    )
    trend, trend_variance, drift, drift_variance, spread, deviation, in_burst = out
    response = fixed + drift
    return Background(
        trend=trend,
        response=response,
        trend_variance=trend_variance,
        response_variance=drift_variance,
        residual=_NO_ROWS,
        weights=_NO_ROWS,
        noise_std=spread * np.exp(-(trend + response) / 2) if model.gain else spread,
        deviation=deviation / spread,
        in_burst=in_burst,
    ), total


def log_likelihood(values: Floats, layout: Layout, model: ChannelModel) -> float:
    """Sum the one-step predictive log-likelihood over the records, each from a flat start."""
    total = 0.0
    for start, stop in zip(layout.bounds[:-1], layout.bounds[1:], strict=True):
        rows = slice(start, stop)
        bounds = np.array([0, stop - start])
        record = Layout(layout.phase[rows], bounds, layout.excluded[rows], layout.settings)
        total += filter_channel(values[rows], record, model, {})[1]
    return total
