"""The ranges of phase to exclude, in turns."""

from typing import Any

import numpy as np

from .._input.phase import wrap
from .._utils.typing import Floats, Mask

NO_RANGES = np.zeros((0, 2))


def read_ranges(excluded_phases: Any, turn: float) -> Floats:
    """Return the start and the width of each excluded range, where `turn` is 360 or 2 pi."""
    if excluded_phases is None:
        return NO_RANGES
    try:
        ranges = np.array(excluded_phases, dtype=float)
    except (TypeError, ValueError):
        ranges = np.array(np.nan)
    if ranges.size and (ranges.shape[-1:] != (2,) or not np.isfinite(ranges).all()):
        raise ValueError(
            "excluded_phases must be a pair (start, stop) of finite phases, a list of such pairs "
            f"or None; got {excluded_phases!r}."
        )
    starts, stops = ranges.reshape(-1, 2).T / turn
    if (np.abs(stops - starts) >= 1).any():
        raise ValueError(
            f"excluded_phases={excluded_phases!r} covers a whole spin. Give narrower ranges, in "
            "degrees or radians as phase_unit says."
        )
    return np.column_stack([starts, wrap(stops - starts)])


def in_ranges(phase: Floats, ranges: Floats) -> Mask:
    """Mark the rows whose phase lies in any of the ranges, ends included."""
    inside = np.zeros(len(phase), dtype=bool)
    for start, width in ranges:
        inside |= wrap(phase - start + 1e-12) <= width + 2e-12
    return inside
