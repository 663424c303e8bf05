"""Find the bands that a filter has taken out. Narrow ones are filled, and wide ones reported."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._utils.typing import Floats, Integers
from .ordinates import OVERSAMPLING, Grid, band_means
from .passband import (
    CELL_RATIO,
    CLIFF,
    EDGE_LOSS,
    LEAST_CELLS,
    LEAST_ORDINATES,
    N_SIGMAS,
    PLATEAUS,
    STEEPEST_FALL,
    STEEPEST_RISE,
    cell_levels,
)

NOTCH_RATIO = 1.02  # notches are sought in finer cells than a passband,
NOTCH_FLANK = np.arange(4, 11)  # and against the cells this far away, 8 to 20% of the frequency
INNER_FLANK, OUTER_FLANK = np.arange(4, 6), np.arange(9, 17)  # a wide notch lowers the first


class Cells(NamedTuple):
    """Fine cells, and how far each lies under both its flanks, less an allowance for noise."""

    starts: Integers
    levels: Floats
    variances: Floats
    depths: Floats


def without_notches(grid: Grid, power: Floats) -> Floats:
    """Return the periodogram with its notches filled, as the rim of one would pass for a peak."""
    return _filled(power, _cells(grid, power))


def has_notch(grid: Grid, power: Floats) -> bool:
    """Tell whether a periodogram has a notch deeper than the valleys between oscillators."""
    return bool((_cells(grid, power).depths > CLIFF).any())


def find_stopband(grid: Grid, power: Floats) -> Floats | None:
    """Return about where a removed band ends on each side, if it is too wide to fill."""
    cells = _cells(grid, power)
    starts, levels, variances, depths = cells
    for cell in np.flatnonzero(depths > CLIFF):
        inner, outer = (cell + np.append(-flank, flank) for flank in (INNER_FLANK, OUTER_FLANK))
        if outer.min() >= 0 and outer.max() < len(levels):
            doubt = np.sqrt(sum(variances[part].mean() / len(part) for part in (inner, outer)))
            if np.median(levels[outer]) - levels[inner].mean() > EDGE_LOSS + N_SIGMAS * doubt:
                return grid.angles[starts[[inner.min(), inner.max()]]]
    return _trough(grid, _filled(power, cells))


def _trough(grid: Grid, power: Floats) -> Floats | None:
    """Find a stopband by the cliff before it and the step after it, which no valley has."""
    starts = grid.geometric_starts(CELL_RATIO, OVERSAMPLING * LEAST_ORDINATES)
    if len(starts) < 2 * LEAST_CELLS:
        return None
    (levels, variances), width = cell_levels(grid, power, starts), PLATEAUS[0]
    plateaus = sliding_window_view(levels, width).min(axis=1)
    before = np.append(np.full(width, -np.inf), plateaus[:-1])  # what ends just before each cell
    after = np.append(plateaus[1:], np.full(width, -np.inf))
    rims = np.minimum(np.maximum.accumulate(before), np.maximum.accumulate(after[::-1])[::-1])
    floor = int(np.argmax(rims - levels))
    logs = np.log(band_means(grid.angles, starts))
    lifted = levels[floor] + N_SIGMAS * np.sqrt(variances + variances[floor])
    distance = np.abs(logs - logs[floor])
    fall = (before - lifted - STEEPEST_FALL * distance)[: floor + 1]
    rise = (after - lifted - STEEPEST_RISE * distance)[floor:]
    if min(fall.max(), rise.max()) < 2 * CLIFF:
        return None
    return np.exp(logs[[np.argmax(fall), floor + np.argmax(rise)]])


def _cells(grid: Grid, power: Floats) -> Cells:
    starts = grid.geometric_starts(NOTCH_RATIO, OVERSAMPLING * LEAST_ORDINATES)
    levels, variances = cell_levels(grid, power, starts)
    inner, depths = np.arange(NOTCH_FLANK[-1], len(starts) - NOTCH_FLANK[-1]), np.zeros(len(starts))
    depths[inner] = levels[_flanks(inner[:, None])].min(axis=1) - levels[inner]
    return Cells(starts, levels, variances, depths - N_SIGMAS * np.sqrt(2 * variances))


def _flanks(cell: Integers | np.integer) -> Integers:
    return cell + np.append(NOTCH_FLANK, -NOTCH_FLANK)


def _filled(power: Floats, cells: Cells) -> Floats:
    starts, levels, _, depths = cells
    stops, filled = np.append(starts[1:], len(power)), power.copy()
    for cell in np.flatnonzero(depths > EDGE_LOSS):
        level = np.median(levels[_flanks(cell)])
        for near in range(cell - 1, cell + 2):
            if levels[near] < level:
                filled[starts[near] : stops[near]] = np.exp(level + np.euler_gamma)
    return filled
