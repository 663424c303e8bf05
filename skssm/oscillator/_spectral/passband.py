"""Find the frequencies that the recorder's and the user's filters have left intact.

A filter shows as a cliff: a fall, steeper than nature's spectra, from which the spectrum does not
recover. A peak's flank is steep too, so each fall is measured from the level that the spectrum
sustains over a wide stretch, which no peak raises. A steep or band-passed spectrum sustains little,
so its lower edge is also sought as a step: a rise to a plateau, too sheer for any peak's skirt.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._utils.typing import Floats, Integers
from .ordinates import OVERSAMPLING, Grid, band_means, band_sizes, leakage

CELL_RATIO = 2 ** (1 / 8)  # levels are read every eighth of an octave,
LEAST_ORDINATES = 3  # from at least this many ordinates
LOG_SPREAD = np.pi / np.sqrt(6)  # the standard deviation of an ordinate's logarithm
N_SIGMAS = 2.5  # the allowance for noise in the difference of two levels
SUSTAINED_RATIO = 3  # over this ratio of frequencies, one oscillator never sustains a doubling
STEEPEST_FALL, STEEPEST_RISE = 5, 3  # exponents of frequency; beyond them lies a filter
CLIFF = np.log(10)  # how far the spectrum must drop below such a slope: 10 dB
HOLLOW = np.log(2)  # a low end this far under what is sustained later may have been filtered
N_SLOW_CYCLES = 12  # a high-pass filter below this many cycles a record is too narrow to see
SLOW_SHARE = 0.005  # in a short record, the same limit in cycles per row
EDGE_LOSS = np.log(1.5)  # the range ends where the spectrum is this far under the steepest slope
ROUNDING = 1e-5  # of a record of unit size that was kept in single precision
MOST_ROWS, LEAST_BREAKS = 20_000, 50  # to read, and to find, for signs of interpolation
LEAST_CELLS = 6  # a passband has at least this many, unless a step begins it
PLATEAUS = 3, 5, 9  # the widths to try, in cells
PEAK_SKIRT, LINE_SKIRT = 2, 4  # the powers of distance by which a peak and a tapered line fall
LINE_ORDINATES, LINE_SHARE = 4, 0.8  # a line has this much of the power within so many of its top
MOST_LEAKAGE = 30  # times a steady line's; one that is loudest at an end of the record leaks more
LEAST_LINE_CYCLES = 40  # beside a slower line, an ordinary background is no higher than that


class Passband(NamedTuple):
    """Angles, in radians per row."""

    lowest: float
    highest: float
    rise_ends: float  # below this, the spectrum may rise with frequency


def find_passband(grid: Grid, power: Floats, is_leakage: bool) -> Passband:
    """Return the passband of a periodogram. `is_leakage` says that it has a `lone_line`."""
    starts = grid.geometric_starts(CELL_RATIO, OVERSAMPLING * LEAST_ORDINATES)
    angles = band_means(grid.angles, starts)
    slow = grid.angles[0] * min(N_SLOW_CYCLES, SLOW_SHARE * grid.length)
    if len(starts) < 2 * LEAST_CELLS or is_leakage:
        return Passband(0.0, np.pi, slow)
    raw, variances = cell_levels(grid, power, starts)
    levels = raw.copy()  # a running median of three drops lines and notches
    levels[1:-1] = np.sort([raw[:-2], raw[1:-1], raw[2:]], axis=0)[1]
    doubt = N_SIGMAS * np.sqrt(variances[:, None] + variances)
    distance = np.log(angles) - np.log(angles)[:, None]  # [i, j] is from cell i up to cell j
    reach = np.log(SUSTAINED_RATIO)

    # From below: what is sustained from cell j on, against the most that comes up to cell i.
    sustained = _lowest(levels, (distance >= 0) & (distance <= reach))
    sustained[distance[:, -1] < reach / 2] = -np.inf
    rise = sustained - np.maximum.accumulate(levels)[:, None] - doubt
    rise[distance <= 0] = -np.inf
    first = top = 0
    if rise.max() > HOLLOW:
        top = int(np.argmax(sustained >= sustained.max() - EDGE_LOSS / 2))
        excess = (rise - STEEPEST_RISE * distance)[:, : top + 1]
        if excess.max() > CLIFF:
            first = int(np.argmax(excess.max(axis=0)))
    gentle, sheer = _steps(angles, levels, doubt, distance)
    top = max(top, _first_near_best(gentle))
    first = max(first, step := _first_near_best(sheer))
    top = max(top, step)

    # From above: what is sustained up to cell i, against the level of cell j.
    cells = np.arange(len(levels))
    sustained = _lowest(levels, (distance <= 0) & (distance >= -reach) & (cells >= top))
    excess = sustained[:, None] - levels - STEEPEST_FALL * distance
    excess[(distance <= 0) | (cells < top)[:, None]] = -np.inf
    fallen = (excess - doubt).max(axis=0) > CLIFF
    highest = np.pi
    if fallen.any():
        fall = excess[:, np.argmax(fallen)]
        edge = np.flatnonzero(fall > fall.max() - EDGE_LOSS)[-1]
        if edge >= first + LEAST_CELLS or step:
            highest = grid.angles[starts[min(max(edge, first + PLATEAUS[0]), cells[-1])]]
    rise_ends = max(slow, 2 * angles[top] * bool(top))  # a skirt reaches an octave past its corner
    return Passband(angles[first] if first else 0.0, highest, rise_ends)


def lone_line(grid: Grid, power: Floats) -> int | None:
    """Return the top line if the octaves beside it hold only its leakage, which mimics a filter."""
    top = int(np.argmax(power * grid.angles**2))  # which discounts a trend
    if top < OVERSAMPLING * LEAST_LINE_CYCLES:
        return None
    around = grid.between(grid.angles[top] / 2, 2 * grid.angles[top])
    away = np.abs(np.arange(around.start, around.stop) - top) / OVERSAMPLING
    heights, is_core = power[around] / power[top], away <= LINE_ORDINATES
    if heights[is_core].sum() < LINE_SHARE * heights.sum():
        return None
    is_bare = np.median(heights[~is_core] / leakage(away[~is_core])) < MOST_LEAKAGE
    return top if is_bare else None


def _steps(angles: Floats, levels: Floats, doubt: Floats, distance: Floats) -> Floats:
    """Return how far the rise to a plateau that starts at each cell exceeds a skirt.

    The first row is for a peak's, and the second for a line's or the steepest slope.
    """
    # A step rises from a whole octave, unlike a notch's far side, and a stopband holds none.
    floors = -_lowest(-levels, (distance <= 0) & (distance >= -np.log(2)))
    tilted = levels + STEEPEST_RISE * np.log(angles)
    is_passed = tilted > np.maximum.accumulate(tilted) - CLIFF
    gaps, best = np.maximum(angles - angles[:, None], 0), np.full((2, len(angles)), -np.inf)
    rises = np.where((distance > 0) & is_passed, -floors[:, None] - doubt, -np.inf)
    for width in PLATEAUS:
        plateaus = sliding_window_view(levels, width).min(axis=1)
        n = len(plateaus)
        away = np.log1p(2 * gaps[:, :n] / (angles[width - 1 :] - angles[:n]))
        skirts = [PEAK_SKIRT * away, np.maximum(LINE_SKIRT * away, STEEPEST_RISE * distance[:, :n])]
        best[:, :n] = np.maximum(best[:, :n], plateaus + (rises[:, :n] - skirts).max(axis=1))
    return best


def _first_near_best(excess: Floats) -> int:
    """Return the first cell whose excess is about the greatest, or 0 if none is positive."""
    return int(np.argmax(excess > excess.max() - EDGE_LOSS)) if excess.max() > 0 else 0


def interpolation_factor(y: Floats) -> int:
    """Return k if the record holds each value for k rows, or joins every k-th by a line.

    That leaves mirror images of the spectrum above the old Nyquist frequency, and no cliff.
    """
    head = y[:MOST_ROWS]
    for order in (1, 2):
        breaks = np.flatnonzero((np.abs(np.diff(head, order, axis=0)) > ROUNDING).any(axis=1))
        if len(breaks) > LEAST_BREAKS and (factor := np.gcd.reduce(np.diff(breaks))) > 1:
            return int(factor) if np.median(np.diff(breaks)) == factor else 1
    return 1


def cell_levels(grid: Grid, power: Floats, starts: Integers) -> tuple[Floats, Floats]:
    """Return each cell's mean logarithm, which a line hardly moves, and its variance."""
    counts = band_sizes(starts, len(power)) * grid.weight
    return band_means(np.log(power), starts), LOG_SPREAD**2 / counts


def _lowest(levels: Floats, within: np.ndarray) -> Floats:
    return np.where(within, levels, np.inf).min(axis=1)
