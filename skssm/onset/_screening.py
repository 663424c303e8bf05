"""Quick looks at a record: filled gaps, spikes, and rapid changes at every time scale."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.summaries import MAD_TO_STD, typical
from .._utils.typing import Floats, Integers, Mask
from ._traces import mark_spikes

_SIDE = 15  # rows on each side whose median step is the local roughness
_SIDES = np.outer([-1, 1], np.arange(1, _SIDE + 1))
_SPIKE_ROWS = 3  # the longest outlier
_SPIKE_SIZE = 8.0  # in local roughnesses; over five standard deviations of a step
_LEAST_SPIKE = 4.0  # in standard deviations of all steps, since a calm spell is no yardstick
_LEAST_FOR_SPIKES = 2 * (_SIDE + 1)  # rows
_FROZEN = 20  # equal rows; where most steps are not zero, chance gives them once in a million
COARSEST_QUANTUM = 0.1  # of the range; a larger smallest step is a feature, and no rounding

_RAPID_SLOPE = 3.0  # in robust standard deviations of the slopes at the same scale
_FINE_WIDTH, _FINE_FACTOR = 16, 2  # rows; finer scales hold so many slopes that the bar is raised
_LEAST_QUANTA = 2  # in a change; one is a mere step of the rounding
_TAIL = 0.1  # share of its steepest slope at which a change begins and ends
_REBOUND_ROWS, _REBOUND_WIDTHS = 100, 4  # the least reach in which a rebound is sought
_MOST_REBOUND = 0.4  # share of a change that may be undone nearby, if it is not a wave's swing
_LONGEST_CHANGE = 1 / 3  # of the record; anything slower is its trend
_MEANS_PER_WIDTH = 4  # box means overlap, so more would tell nothing new


class Change(NamedTuple):
    """A rapid change of level: its rough ends and its size."""

    start: float
    end: float
    size: float


def resolution(y: Floats) -> float:
    """Return the smallest step between observations, which is the quantum of rounded data."""
    return _smallest(np.abs(np.diff(y[~np.isnan(y)])))


def find_fills(y: Floats) -> tuple[Mask, Mask]:
    """Mark the constant runs that stand for gaps, and those of them that may be a true calm.

    A run is a gap if the data around it move too much to have paused for so long, or if they jump
    to it and back. One that opens or closes the record without a jump may also be the background
    of a noise-free event.
    """
    fills, calm = np.zeros((2, len(y)), dtype=bool)
    rows = np.flatnonzero(~np.isnan(y))
    steps = np.abs(np.diff(y[rows]))
    still = steps == 0
    if still.all() or not (still[2:] & still[1:-1] & still[:-2]).any():
        return fills, calm
    ends = runs(still, still)
    ends = ends[ends[:, 1] - ends[:, 0] >= _SPIKE_ROWS]
    edges = ends - np.array([1, 0])  # the steps onto the run and off it
    outside = (edges < 0) | (edges == len(steps))
    rough = np.sort(steps.take(edges[..., None] + _SIDES, mode="clip"))[..., _SIDE // 2]
    lively = ((rough > 0) | outside).all(axis=1)
    jumps = ((steps.take(edges, mode="clip") > _SPIKE_SIZE * rough) | outside).all(axis=1)
    for i in np.flatnonzero(lively & (jumps | (ends[:, 1] - ends[:, 0] >= _FROZEN))):
        run = rows[ends[i, 0] : ends[i, 1] + 1]
        fills[run], calm[run] = True, outside[i].any() and not jumps[i]
    return fills, calm


def find_spikes(y: Floats) -> Mask:
    """Mark short outliers, which stand out from both sides' levels and roughness."""
    spikes, rows = np.zeros(len(y), dtype=bool), np.flatnonzero(~np.isnan(y))
    if len(rows) < _LEAST_FOR_SPIKES:
        return spikes
    values = y[rows]
    steps = np.abs(values[1:] - values[:-1])
    quantum = min(_smallest(steps), COARSEST_QUANTUM * (values.max() - values.min()))
    least = _LEAST_SPIKE * max(MAD_TO_STD * typical(steps), quantum)
    spikes[rows] = mark_spikes(values, _SPIKE_ROWS, _SIDE, least, _SPIKE_SIZE)
    return spikes


def widths(largest: float) -> list[int]:
    """Return box widths from 1 to `largest`, half an octave apart."""
    count = int(2 * math.log2(max(largest, 1))) + 1
    return sorted({round(2 ** (i / 2)) for i in range(count)})


def find_changes(
    sums: Floats, width: int, seen: Mask, threshold: float | str, quantum: float
) -> list[Change]:
    """Find runs of steep first differences, averaged over `width`, that no rebound undoes.

    `sums` is the cumulative sum of the record with its gaps bridged, and `seen` marks the rest.
    """
    means, stride, lag = box_means(sums, width)
    slope = (means[lag:] - means[:-lag]) / (lag * stride)
    if isinstance(threshold, str):
        known = slope[seen[np.arange(len(slope)) * stride + width]]
        if not len(known):
            return []
        slope -= (usual := np.median(known))
        threshold = max(
            _RAPID_SLOPE * MAD_TO_STD * np.median(np.abs(known - usual)),
            _LEAST_QUANTA * quantum / width,
        )
        if width < _FINE_WIDTH:
            threshold *= _FINE_FACTOR
    changes: list[Change] = []
    for sign in (-1, 1):
        signed = sign * slope
        for first, last in runs(signed > threshold / 2, signed > threshold):
            run = signed[first:last]
            steep = np.flatnonzero(run > _TAIL * run.max())
            first, last = first + steep[0], first + steep[-1] + 1
            reach = max(2 * (last - first), _REBOUND_WIDTHS * lag, _REBOUND_ROWS // stride)
            area = signed[first:last].sum()
            rebound = max(
                _largest_fall(side)
                for side in (signed[max(first - reach, 0) : first], signed[last : last + reach])
            )
            if rebound < _MOST_REBOUND * area and last - first < _LONGEST_CHANGE * len(slope):
                middle = (first + last - 1) / 2 * stride + (width + lag * stride + 1) / 2
                half = math.sqrt(max(((last - first) * stride) ** 2 - 2 * width**2, 1)) / 2
                changes.append(Change(middle - half, middle + half, sign * area * stride))
    return sorted(changes, key=lambda change: -abs(change.size))


def box_means(sums: Floats, width: int) -> tuple[Floats, int, int]:
    """Return means of `width` rows, the rows between them, and their number to a width."""
    stride = max(width // _MEANS_PER_WIDTH, 1)
    means = (sums[width::stride] - sums[:-width:stride]) / width
    return means, stride, round(width / stride)


def runs(inside: Mask, required: Mask) -> Integers:
    """Return the start and stop of each run of `inside` that holds a row of `required`."""
    if not required.any():
        return np.empty((0, 2), dtype=np.intp)
    padded = np.concatenate([[False], inside, [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)
    return edges[np.logical_or.reduceat(required, edges[:, 0])]


def _smallest(steps: Floats) -> float:
    steps = steps[steps > 0]
    return float(steps.min()) if len(steps) else 0.0


def _largest_fall(steps: Floats) -> float:
    level = np.cumsum(np.append(0, steps))
    return float(np.max(np.maximum.accumulate(level) - level))
