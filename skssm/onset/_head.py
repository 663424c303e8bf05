"""The head of a packet: which rows are background, where the onset may lie, and its period."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.gaps import interpolate_gaps
from .._utils.summaries import typical
from .._utils.typing import Floats
from ._bursts import Burst, rise_of
from ._screening import runs
from ._search import LEAST_QUIET, NEAR, strongest_line
from ._traces import running_mean

_LEAST_SPAN = 20  # rows that a period counts as, at the least, so that a head can be fitted
_ROUNDS = 2  # of refining the period and the rise; the first frees them from the screening

# Lengths in periods. The rise is where the packet's power is half its peak.
_LEAD = 6.0  # of background that is fitted; a real one changes over longer times
_BEFORE_START, _BEFORE_RISE = 0.75, 1.5  # of the earliest onset: a wave is hidden at first
_AFTER_RISE = 0.5  # of the latest onset; smoothing makes a sudden start rise early
_HEAD = 1.75  # matched after the rise; later cycles tell of the source, and not of the start
_SLOWEST_RISE = 2.0  # from a burst's start; a slower packet is matched on its foot
_FOR_PERIOD = 3.0  # after the rise, which give the period before the packet has faded
_FOR_PEAK = 6.0  # after a burst's rise, within which even a slow packet peaks
_GLIMPSE = 1 / 8  # that an amplitude is measured over, so that a short lull shows

# A lull parts a packet from a bump ahead of it. Ratios of amplitudes.
_BUMP = 4.0  # over the background's usual amplitude, which noise rarely reaches
_LULL_TO_BUMP, _LULL_TO_PACKET = 1 / 3, 0.15  # the most; a growing wave never falls so low
_DEEPEST = 2.0  # over the lull's least amplitude, from which on the bump is over


class Head(NamedTuple):
    """The rows that place an onset: background from `lead`, and onsets from `first` to `last`."""

    lead: int
    first: int
    last: int
    stop: int
    rise: int
    period: float


def head_of(y: Floats, burst: Burst, free: int, periods: tuple[float, float]) -> Head | None:
    """Lay out the rows around a burst, none before `free`. Return None if too few are quiet."""
    rise, period = _rise_and_period(y, burst, periods)
    span = max(period, _LEAST_SPAN)
    calm, start = _lull(y, burst.start, rise, period)
    seen = free + np.flatnonzero(~np.isnan(y[free:start]))
    if len(seen) < LEAST_QUIET:
        return None
    rise = min(rise, start + int(_SLOWEST_RISE * span))
    first = max(int(min(start - _BEFORE_START * span, rise - _BEFORE_RISE * span)), calm)
    first = max(first, int(seen[max(len(seen) // 2, LEAST_QUIET) - 1]) + 1)
    quiet = seen[seen < first][-int(_LEAD * span) :]
    stop = min(rise + int(_HEAD * span), len(y))
    last = min(rise + int(_AFTER_RISE * span), stop - 2)  # its interval gains a row
    return Head(int(quiet[0]), first, last, stop, rise, period)


def _rise_and_period(y: Floats, burst: Burst, periods: tuple[float, float]) -> tuple[int, float]:
    """Refine these in turn on single rows: the screening's grid moves with the record's start."""
    first = max(burst.start - int(_FOR_PERIOD * burst.period), 0)
    near = interpolate_gaps(y[first : burst.rise + int(NEAR * _FOR_PEAK * burst.period)])
    start, rough = burst.start - first, burst.rise - first
    rise, period = rough, burst.period
    for _ in range(_ROUNDS):
        cycles = near[max(rise - int(period / 2), 0) : rise + int(_FOR_PERIOD * period)]
        period, _ = strongest_line(cycles, burst.period, periods, least_cycles=1)
        rise = rise_of(near[: rough + int(_FOR_PEAK * period)], period, start)
    return first + rise, period


def _lull(y: Floats, start: int, rise: int, period: float) -> tuple[int, int]:
    """Return the first and last row of the last lull before the rise, or else 0 and `start`."""
    if period < _LEAST_SPAN:  # the amplitude of so few rows falls and rises by chance
        return 0, start
    width, earliest = int(_GLIMPSE * period), min(start, rise - int(_BEFORE_RISE * period))
    first = max(earliest - int(_LEAD * period), 0)
    near = np.ascontiguousarray(interpolate_gaps(y[first : rise + int(period)]))
    means = np.pad(running_mean(near, width), width, "edge")
    steps = means[width:] - means[:-width]
    early, late = steps[:-width], steps[width:]
    angle = math.pi * width / period
    slope = early + late - typical(early + late)
    size = np.hypot(slope / math.cos(angle), (late - early) / math.sin(angle))
    n_quiet = max(earliest - first - width, 0)
    usual, ahead = typical(size[:n_quiet]), size[n_quiet : rise - first]
    bump = np.maximum.accumulate(ahead)
    calm = ahead < np.minimum(_LULL_TO_BUMP * bump, _LULL_TO_PACKET * size[n_quiet:].max())
    lulls = runs(calm, calm & (bump > _BUMP * usual))
    if not len(lulls := lulls[lulls[:, 1] - lulls[:, 0] > 2 * width]):  # else the shoulder of a bay
        return 0, start
    rows = np.arange(*lulls[-1])
    over = rows[np.argmax(ahead[rows] <= _DEEPEST * max(ahead[rows].min(), usual))]
    return first + n_quiet + int(over) - width, first + n_quiet + int(rows[-1])
