"""Give back the second that timestamps lose at a leap second.

NumPy and pandas have no 23:59:60, so a reader stamps that second like one of its neighbours.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats

# The years in which UTC gained a second at the end of June, and at the end of December.
_IN_JUNE = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_IN_DECEMBER = (*range(1972, 1980), 1987, 1989, 1990, 1995, 1998, 2005, 2008, 2016)
_MIDNIGHTS = np.array(
    [*(f"{year}-07-01" for year in _IN_JUNE), *(f"{year + 1}-01-01" for year in _IN_DECEMBER)],
    dtype="M8[s]",
)
_SECOND = np.timedelta64(1, "s")


def restore_leap_seconds(instants: NDArray[Any], intervals: Floats, step: float | None) -> None:
    """Add a second to each of the `intervals` between UTC `instants` that shows it lost one.

    It shows that by going back or standing still, or else by then lying nearer the grid of `step`.
    """
    first, last = instants[[0, -1]].astype("M8[s]")
    for midnight in _MIDNIGHTS[np.abs(np.clip(_MIDNIGHTS, first, last) - _MIDNIGHTS) <= _SECOND]:
        near = (instants[1:] >= midnight - _SECOND) & (instants[:-1] <= midnight + _SECOND)
        rows = np.flatnonzero(near)
        lost = (intervals[rows] > -1) & (intervals[rows] <= 0)
        if step is not None and step > 1 and not lost.any():
            lost = _off_grid((intervals[rows] + 1) / step) < _off_grid(intervals[rows] / step) / 2
        intervals[rows[lost][:1]] += 1


def _off_grid(steps: Floats) -> Floats:
    return np.abs(steps - np.round(steps))
