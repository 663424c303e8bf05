"""The background from earlier rows alone, and the likelihood that goes with it."""

from collections.abc import Collection, Sequence
from math import sqrt, tau
from typing import Any

import numpy as np
from joblib import parallel_config

from .._input import Record
from .._utils.parallel import parallel_map
from .._utils.typing import Components, Floats
from ._adaptive import FULL_WEIGHT
from ._bursts import chain_of
from ._filter_kernel import STATE_WIDTHS, ChannelFilter
from ._model import GATE, LONGEST_DIP, AdaptiveModel, ChannelModel, Layout, Settings, to_counts
from ._scale import Reading
from ._surface import most_precision

_LEAST_SPREAD_GAIN = 0.002  # per row: a new record's noise may differ from a steady training's
_ROWS_FOR_THREADS = 4096  # fewer are filtered before a thread has started


class Filters:
    """The causal filters of all channels, prepared once for any number of chunks."""

    def __init__(
        self, models: Sequence[ChannelModel], readings: Sequence[Reading], settings: Settings
    ) -> None:
        self._filters = [_prepare(*pair, settings) for pair in zip(models, readings, strict=True)]
        self._n_nodes = max(len(model.drift_rates) for model in models)

    def advance(
        self, record: Record, names: Collection[str], state: dict[str, Any], n_jobs: int | None
    ) -> Components:
        """Go on from `state`, which may be empty, and return the components named."""
        values, phase = record.values, record.phase
        assert phase is not None
        if not state:
            state.update(_first_state(len(self._filters), self._n_nodes))
        out = {name: np.empty(values.shape) for name in names}

        def run(channel: int) -> None:
            self._filters[channel].advance(values, phase, tau, state, out, channel)

        if len(values) < _ROWS_FOR_THREADS:
            for channel in range(len(self._filters)):
                run(channel)
        else:
            with parallel_config(backend="threading"):  # the channels write to the same arrays
                parallel_map(run, range(len(self._filters)), n_jobs)
        return out


def log_likelihood(values: Floats, layout: Layout, model: ChannelModel) -> float:
    """Sum the one-step predictive log-likelihood over the records, each from a flat start.

    It is that of the log data or, for counts, of the counts themselves.
    """
    kernel = _prepare(model, Reading(), layout.settings)
    column = np.ascontiguousarray(to_counts(values) if model.family.gain else values)[:, None]
    total = 0.0
    for rows in map(slice, layout.bounds[:-1], layout.bounds[1:]):
        state = _first_state(1, len(model.drift_rates))
        total += kernel.advance(column[rows], layout.phase[rows], 1.0, state, {}, 0)
    return total


def migrate_state(state: dict[str, Any]) -> None:
    """Convert the state of a stream of format 1, which has 11 numbers for each channel."""
    channels, last_phase = state.pop("channels"), state.pop("last_phase")
    state.update(_first_state(len(channels), max(len(each["drift"]) for each in channels)))
    state["phase"][:] = last_phase
    for i, each in enumerate(channels):
        level, variance, support, bias, n_rows, *rivals = each["trend"]
        state["trend"][i] = level, variance, support, n_rows
        state["rivals"][i] = bias, *rivals
        state["drift"][i, : len(each["drift"])] = each["drift"]


def _first_state(n_channels: int, n_nodes: int) -> dict[str, Floats]:
    state = {name: np.zeros((n_channels, width)) for name, width in STATE_WIDTHS.items()}
    state["phase"][:, 0] = np.nan
    return state | {"drift": np.zeros((n_channels, n_nodes, 2))}


def _prepare(model: ChannelModel, reading: Reading, settings: Settings) -> ChannelFilter:
    step_variance = model.step_ratio * model.noise_std**2
    fields = vars(model) | {"step_variance": step_variance}
    if isinstance(model, AdaptiveModel):
        settings = settings.for_trend(model.restless)
        # The steady Kalman gain of the log spread, of which a row holds an information of about 2
        spread_gain = max(sqrt(2 * model.spread_step), _LEAST_SPREAD_GAIN)
        fields |= chain_of(model) | {
            "most_precision": most_precision(step_variance),
            "spread_gain": spread_gain * model.varies,
            "full_weight": FULL_WEIGHT,
        }
    fields |= {
        "gate": GATE,
        "longest_burst": settings.longest_burst,
        "longest_dip": LONGEST_DIP,
        "interpolates": settings.linear,
        "phase_step": settings.step,
        "excluded_ranges": settings.excluded_ranges,
    }
    return ChannelFilter(fields, reading._asdict())
