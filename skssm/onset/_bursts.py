"""Bursts of power at every time scale, which say where to look for an onset.

The power at a scale is the squared second difference of box means. A burst's strength is its peak
power over the quiet level at the same scale, so the background may have any spectrum.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats, Integers
from ._model import QUANTUM_SQUARED, SECOND_DIFFERENCE_GAIN
from ._screening import box_means, runs, widths

_PERIOD_IN_WIDTHS = 2.7  # where the second difference of box means responds most
_LEAST_WIDTHS = 24  # in a record, so that it holds about nine periods
_LEAST_POWERS = 8  # values, for a quiet level to mean anything
_SMOOTH_WIDTHS, _SMOOTH_ROWS = 5, 24  # the least that power is averaged over: about two periods
_QUIET_PERCENT = 20  # the percentile of the level that is surely background
_QUIET_TO_MEAN = 1.5  # from that percentile to the mean, for a broad spectrum
_NEARBY = 15  # smoothing lengths on either side that give a local quiet level
_EDGE, _PEAK = 4.0, 10.0  # the least power of a burst's ends and of its peak, over the quiet level
_EDGE_SHARE = 1 / 3  # of a burst's strength in dB, below which its neighbours are no part of it
_RISEN = 1 / 4  # of the peak power: half the amplitude
_HALF_SCALE = 2**0.25  # half the ratio of two neighbouring scales
_SCALE_REACH = 1.5  # ratio of periods over which a scale still responds well
_TAIL_SCALE, _TAIL_MARGIN = 3.0, 4.0  # see `Burst.over_chance`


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

    def over_chance(self, n_values: int) -> float:
        """Return the strength over what stationary noise of any spectrum rarely gives at a scale.

        The worst case is a narrow band. Its power is exponential, with a mean of `_TAIL_SCALE`
        quiet levels, and the largest of n cycles passes log n + `_TAIL_MARGIN` means once in 50.
        """
        return self.strength / (_TAIL_SCALE * (math.log(n_values / self.period) + _TAIL_MARGIN))


class _Scale(NamedTuple):
    """The power near one period. Gaps are closed up: they neither split a burst nor seem quiet."""

    rows: Integers
    power: Floats
    level: Floats  # the power, averaged over `smoothing` values
    smoothing: int
    period: float
    least_quiet: float
    staircase: float  # the most that rounding a smooth trend can give

    def burst(self, first: int, last: int, edge: float, peak: float, quiet: float) -> Burst:
        """Describe some values, of which those above `edge` belong to the burst."""
        run = self.power[first:last]
        rise = int(self.rows[first + np.argmax(run > _RISEN * peak)])
        start = min(int(self.rows[first + np.argmax(run > edge)]), rise)
        return Burst(start, rise, int(self.rows[last - 1]) + 1, self.period, float(peak / quiet))


def local_bursts(y: Floats, periods: tuple[float, float], noise_floor: float) -> Iterator[Burst]:
    """Yield the bursts above the quiet level near them, whatever the rest of the record holds.

    One that is already under way in the first rows starts at -1.
    """
    from scipy.ndimage import percentile_filter

    for scale in _scales(y, periods, noise_floor, _HALF_SCALE):
        level, skip = scale.level, scale.smoothing // 2
        lows = percentile_filter(level[::skip], _QUIET_PERCENT, _nearby(len(level[::skip])))
        quiet = np.interp(np.arange(len(level)), skip * np.arange(len(lows)), lows)
        quiet = np.maximum(_QUIET_TO_MEAN * quiet, scale.least_quiet)
        raised = level > np.maximum(_PEAK * quiet, scale.staircase)
        for first, last in runs(raised, raised):
            top = first + int(np.argmax(level[first:last]))
            usual = quiet[first]
            edge = usual * max(_EDGE, (level[top] / usual) ** _EDGE_SHARE)
            first, last = top - _count_above(level[top::-1], edge) + 1, top
            last += _count_above(level[top:], edge)
            burst = scale.burst(first, last, edge, level[top], usual)
            opens = not first and scale.power[: skip // 2].mean() > edge
            yield burst._replace(start=-1) if opens else burst


def record_bursts(y: Floats, periods: tuple[float, float], noise_floor: float) -> Iterator[Burst]:
    """Yield the bursts above one quiet level for the whole record, as the paper assumes."""
    for scale in _scales(y, periods, noise_floor, _SCALE_REACH):
        level = scale.level
        quiet = float(np.percentile(level, _QUIET_PERCENT))
        quiet = max(_QUIET_TO_MEAN * quiet, scale.least_quiet)
        for first, last in runs(level > _EDGE * quiet, level > max(_PEAK * quiet, scale.staircase)):
            yield scale.burst(first, last, _EDGE * quiet, level[first:last].max(), quiet)


def rise_of(y: Floats, period: float, start: int) -> int:
    """Return the row, from about `start` on, where the power at a period is half its peak."""
    from scipy.ndimage import uniform_filter1d

    width = max(round(period / _PERIOD_IN_WIDTHS), 1)
    means = np.pad(uniform_filter1d(y, width, mode="nearest"), width, "edge")
    first = max(start - width // 2, 0)
    power = ((means[2 * width :] - 2 * means[width:-width] + means[: -2 * width]) ** 2)[first:]
    level = uniform_filter1d(power, max(round(period), _SMOOTH_ROWS // 2))
    return first + int(np.argmax(level > level.max() / 2))


def disjoint(bursts: Iterable[Burst], n_rows: int) -> list[Burst]:
    """Return the bursts that no stronger one overlaps, strongest first."""
    taken, kept = np.zeros(n_rows, dtype=bool), []
    for burst in sorted(bursts, key=lambda burst: -burst.strength):
        rows = slice(max(burst.start, 0), burst.stop)
        if not taken[rows].any():
            taken[rows] = True
            kept.append(burst)
    return kept


def outgrows(periods: tuple[float, float], n_rows: int) -> bool:
    """Tell whether every period of a range is beyond the reach of a record's scales."""
    return periods[0] > _SCALE_REACH * _PERIOD_IN_WIDTHS * max(n_rows / _LEAST_WIDTHS, 1)


def _nearby(n_values: int) -> int:
    """Return the width of the filter, in half smoothing lengths, which no short record outgrows."""
    return 2 * min(2 * _NEARBY, n_values - 1) + 1


def _count_above(level: Floats, edge: float) -> int:
    return int(np.argmax(np.append(level < edge, True)))


def _scales(
    y: Floats, periods: tuple[float, float], noise_floor: float, reach: float
) -> Iterator[_Scale]:
    """Yield the scales whose periods are within a factor `reach` of the range."""
    from scipy.ndimage import uniform_filter1d

    sums, seen = np.cumsum(interpolate_gaps(y)), np.cumsum(~np.isnan(y), dtype=float)
    shortest, longest = (period / _PERIOD_IN_WIDTHS for period in periods)
    possible = widths(min(len(y) / _LEAST_WIDTHS, reach * longest))
    for width in [w for w in possible if w >= shortest / reach] or possible[-1:]:
        means, stride, lag = box_means(sums, width)
        if len(means) < 2 * lag + _LEAST_POWERS:
            continue
        shares = box_means(seen, width)[0]
        valid = np.minimum(np.minimum(shares[2 * lag :], shares[lag:-lag]), shares[: -2 * lag]) > 0
        if not valid.any():
            continue
        power = ((means[2 * lag :] - 2 * means[lag:-lag] + means[: -2 * lag]) ** 2)[valid]
        smoothing = max(_SMOOTH_WIDTHS * lag, _SMOOTH_ROWS // stride)
        yield _Scale(
            rows=np.flatnonzero(valid) * stride + (width + 2 * lag * stride) // 2,
            power=power,
            level=uniform_filter1d(power, smoothing),
            smoothing=smoothing,
            period=_PERIOD_IN_WIDTHS * width,
            least_quiet=SECOND_DIFFERENCE_GAIN * noise_floor / width,
            staircase=QUANTUM_SQUARED * noise_floor * (1 + 2 / width),
        )
