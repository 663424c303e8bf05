"""The background from earlier rows alone, and the likelihood that goes with it."""

from typing import Any

import numpy as np

from .._utils.typing import Floats
from . import _filter_kernel
from ._background import Background
from ._model import GATE, LONGEST_DIP, ChannelModel, Layout


def filter_channel(
    values: Floats, layout: Layout, model: ChannelModel, state: dict[str, Any]
) -> tuple[Background, float]:
    """Continue from `state`. Return the background and the log-likelihood of the log data."""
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
    total = _filter_kernel.advance(
        values - fixed,
        layout.phase,
        layout.excluded.view(np.uint8),
        constants,
        model.drift_rates,
        state.setdefault("trend", np.zeros(_filter_kernel.STATE_SIZE)),
        state.setdefault("drift", np.zeros((len(model.drift_rates), 2))),
        out,
    )
    trend, trend_variance, drift, drift_variance = out
    return Background(trend, fixed + drift, trend_variance, drift_variance, np.zeros(0)), total


def log_likelihood(values: Floats, layout: Layout, model: ChannelModel) -> float:
    """Sum the one-step predictive log-likelihood over the records, each from a flat start."""
    total = 0.0
    for start, stop in zip(layout.bounds[:-1], layout.bounds[1:], strict=True):
        rows = slice(start, stop)
        bounds = np.array([0, stop - start])
        record = Layout(layout.phase[rows], bounds, layout.excluded[rows], layout.settings)
        total += filter_channel(values[rows], record, model, {})[1]
    return total
