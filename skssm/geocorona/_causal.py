"""What the compiled causal filter needs: its state as named arrays, and the responses' errors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._input import Record
from .._utils.typing import Floats
from ._learning import N_KNOTS
from ._procedure import MODES
from ._responses import as_cells


def start(n_channels: int, orders: tuple[int, int]) -> dict[str, Floats]:
    """Return the state before the first row. Each mode holds intensity, trend and any slopes."""
    size = 2 * max(orders)
    return {
        "chances": np.zeros((n_channels, MODES)),  # all zero until a channel's first value
        "means": np.zeros((n_channels, MODES, size)),
        "covariances": np.zeros((n_channels, MODES, size, size)),
        "log_unrest": np.zeros(n_channels),
        "known_phase": np.array([np.nan, 0.0]),  # the last that was known, and the rows since
    }


def migrate(state: dict[str, Any], orders: tuple[int, int]) -> None:
    """Name the numbers of format 1, which kept each channel's in one row and the phase in turns."""
    started, chances, modes = np.split(state.pop("trackers"), [1, 1 + MODES], axis=1)
    turns, age = state.pop("last_phase", (np.nan, 0))
    state.update(start(len(started), orders))
    size = state["means"].shape[-1]
    modes = modes[:, : MODES * size * (size + 1)].reshape(-1, MODES, size + 1, size)
    state["chances"][:], state["known_phase"][:] = started * chances, (math.tau * turns, age)
    state["means"][:], state["covariances"][:] = modes[:, :, 0], modes[:, :, 1:]


def steady_phase(record: Record, step: float, state: dict[str, Any]) -> Floats:
    """Return a phase that advances evenly from zero, over the chunks that `state` has seen."""
    first = state.get("n_rows", 0)
    state["n_rows"] = first + len(record.values)
    return step * (first + record.elapsed)


def doubts(stds: Sequence[Floats | None]) -> Floats:
    """Return each channel's standard error of its response as cells of phase."""
    cells = np.zeros((len(stds), N_KNOTS, 2))
    for c, std in enumerate(stds):
        if std is not None:
            cells[c] = as_cells(std)
    return cells
