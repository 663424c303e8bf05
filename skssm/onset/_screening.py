"""Quick looks at a record, at every time scale: spikes, rapid changes and bursts of waves."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats, Integers, Mask

_MAD_TO_STD = 1.4826
_SPIKE_SIZE = 8.0  # in local standard deviations of the first differences
_RAPID_SLOPE = 3.0  # in robust standard deviations of the slopes at the same scale
_MOST_REBOUND = 0.4  # share of a change that may be undone nearby, if it is not a wave's swing
_BURST_EDGE, _BURST_PEAK = 4.0, 10.0  # power relative to the quiet level
_PERIOD_IN_WIDTHS = 2.7  # where the second difference of box means responds most


class Change(NamedTuple):
    """A rapid change of level: its rough ends and its size."""

    start: float
    end: float
    size: float


class Burst(NamedTuple):
    """Rows of raised power near one period. `rise` is where it first nears its peak."""

    start: int
    rise: int
    stop: int
    period: float
    strength: float

    def shifted(self, rows: int) -> "Burst":
        """Return the same burst some rows later."""
        return self._replace(start=self.start + rows, rise=self.rise + rows, stop=self.stop + rows)


def resolution(y: Floats) -> float:
    """Return the smallest step between observations, which is the quantum of rounded data."""
    steps = np.abs(np.diff(y[~np.isnan(y)]))
    return float(steps[steps > 0].min()) if steps.any() else 0.0


def find_spikes(y: Floats) -> Mask:
    """Mark outliers of up to three rows, which stand out from both sides' levels and roughness."""
    from scipy.ndimage import median_filter

    spikes, rows = np.zeros(len(y), dtype=bool), np.flatnonzero(~np.isnan(y))
    if len(rows) < 32:
        return spikes
    values = y[rows]
    steps, quantum = np.abs(np.diff(values)), min(resolution(values), np.ptp(values) / 10)
    excess = np.abs(values - median_filter(values, 7, mode="mirror"))
    for_all = max(_MAD_TO_STD * float(np.median(steps)), quantum)
    suspects = np.flatnonzero(excess > _SPIKE_SIZE / 2 * for_all)
    sides = [suspects[:, None] + sign * np.arange(1, 16) for sign in (-1, 1)]
    rough = np.max([np.median(steps.take(side, mode="clip"), axis=1) for side in sides], axis=0)
    bar = np.maximum(_SPIKE_SIZE * rough, _SPIKE_SIZE / 2 * for_all)
    spikes[rows[suspects]] = excess[suspects] > bar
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
    means, stride, lag = _box_means(sums, width)
    slope = (means[lag:] - means[:-lag]) / (lag * stride)
    if isinstance(threshold, str):
        known = slope[seen[np.arange(len(slope)) * stride + width]]
        if not len(known):
            return []
        slope -= (typical := np.median(known))
        threshold = max(
            _RAPID_SLOPE * _MAD_TO_STD * np.median(np.abs(known - typical)), 2 * quantum / width
        )
        if width < 16:  # so many independent values pass a low bar by chance
            threshold *= 2
    changes: list[Change] = []
    for sign in (-1, 1):
        signed = sign * slope
        for first, last in _runs(signed > threshold / 2, signed > threshold):
            run = signed[first:last]
            steep = np.flatnonzero(run > run.max() / 10)
            first, last = first + steep[0], first + steep[-1] + 1
            reach = max(2 * (last - first), 4 * lag, 100 // stride)
            area = signed[first:last].sum()
            rebound = max(
                _largest_fall(side)
                for side in (signed[max(first - reach, 0) : first], signed[last : last + reach])
            )
            inside = first > 0 or last < len(slope)
            if rebound < _MOST_REBOUND * area and inside and last - first < len(slope) / 3:
                middle = (first + last - 1) / 2 * stride + (width + lag * stride + 1) / 2
                half = math.sqrt(max(((last - first) * stride) ** 2 - 2 * width**2, 1)) / 2
                changes.append(Change(middle - half, middle + half, sign * area * stride))
    return sorted(changes, key=lambda change: -abs(change.size))


def find_bursts(y: Floats, periods: tuple[float, float], noise_floor: float) -> list[Burst]:
    """Return disjoint bursts, strongest first."""
    sums, seen = np.cumsum(interpolate_gaps(y)), np.cumsum(~np.isnan(y), dtype=float)
    shortest, longest = (period / _PERIOD_IN_WIDTHS for period in periods)
    scales = widths(min(len(y) / 24, 1.5 * longest))
    found = [
        burst
        for width in [w for w in scales if w >= shortest / 1.5] or scales[-1:]
        for burst in _bursts_at(sums, seen, width, noise_floor)
    ]
    taken, bursts = np.zeros(len(y), dtype=bool), []
    for burst in sorted(found, key=lambda burst: -burst.strength):
        if not taken[burst.start : burst.stop].any():
            taken[burst.start : burst.stop] = True
            bursts.append(burst)
    return bursts


def _bursts_at(sums: Floats, seen: Floats, width: int, noise_floor: float) -> Iterator[Burst]:
    from scipy.ndimage import uniform_filter1d

    means, stride, lag = _box_means(sums, width)
    if len(means) < 2 * lag + 8:
        return
    shares = _box_means(seen, width)[0]
    valid = np.minimum(np.minimum(shares[2 * lag :], shares[lag:-lag]), shares[: -2 * lag]) > 0
    if not valid.any():
        return
    power = (means[2 * lag :] - 2 * means[lag:-lag] + means[: -2 * lag]) ** 2
    # Gaps are closed up, so that they neither split a burst nor pass for quiet.
    rows = np.flatnonzero(valid) * stride + (width + 2 * lag * stride) // 2
    power = power[valid]
    level = uniform_filter1d(power, max(5 * lag, 24 // stride))
    quiet = max(float(np.quantile(level, 0.2)) * 1.5, 6 * noise_floor / width)
    staircase = 12 * noise_floor * (1 + 2 / width)  # the most that rounding a smooth trend can give
    edges = _runs(level > _BURST_EDGE * quiet, level > max(_BURST_PEAK * quiet, staircase))
    for first, last in edges:
        run, peak = power[first:last], level[first:last].max()
        start = rows[first + np.argmax(run > _BURST_EDGE * quiet)]
        rise = rows[first + np.argmax(run > peak / 4)]
        yield Burst(
            int(min(start, rise)),
            int(rise),
            int(rows[last - 1]) + 1,
            _PERIOD_IN_WIDTHS * width,
            peak / quiet,
        )


def _largest_fall(steps: Floats) -> float:
    level = np.cumsum(np.append(0, steps))
    return float(np.max(np.maximum.accumulate(level) - level))


def _box_means(sums: Floats, width: int) -> tuple[Floats, int, int]:
    """Return means of `width` rows, the rows between them, and their number to a width."""
    stride = max(width // 4, 1)
    means = (sums[width::stride] - sums[:-width:stride]) / width
    return means, stride, round(width / stride)


def _runs(inside: Mask, required: Mask) -> Integers:
    """Return the start and stop of each run of `inside` that holds a row of `required`."""
    if not required.any():
        return np.empty((0, 2), dtype=np.intp)
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
    return edges[np.logical_or.reduceat(required, edges[:, 0])]
