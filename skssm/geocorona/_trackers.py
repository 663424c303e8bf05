"""A stream's filter state as named arrays, and as the struct that _tracker.pxd lays out."""

import numpy as np

from .._utils.typing import Floats
from ._procedure import TRACKER_SIZE

_N_MODES = 7


def unpack(trackers: Floats, orders: tuple[int, int]) -> dict[str, Floats]:
    """Return views of the channels' trackers. The states are intensity, trend and their slopes."""
    size = 2 * max(orders)
    first = 1 + _N_MODES
    modes = trackers[:, first : first + _N_MODES * size * (size + 1)]
    modes = modes.reshape(len(trackers), _N_MODES, size + 1, size)
    return {
        "started": trackers[:, 0],
        "chances": trackers[:, 1:first],
        "means": modes[:, :, 0],
        "covariances": modes[:, :, 1:],
        "log_unrest": trackers[:, -1],
    }


def pack(named: dict[str, Floats], n_channels: int, orders: tuple[int, int]) -> Floats:
    """Undo `unpack`. With nothing named, the trackers are at the start of a record."""
    trackers = np.zeros((n_channels, TRACKER_SIZE))
    for name, view in unpack(trackers, orders).items():
        view[...] = named.get(name, 0.0)
    return trackers
