"""A few bright pulses, judged by their times alone.

With under some six turns, neither a spectrum nor a fold can tell pulses from the signal's own
bursts. Their timing can: one in every turn, each at the same phase.
"""

import numpy as np

from .._utils.summaries import MAD_TO_STD
from .._utils.typing import Floats, Mask

SUGGESTIVE = 0.05  # the chance that bursts fall in step: enough to ask the user, or to believe one
MOST_BURSTS = 8  # more are left to the comb of harmonics
_N_LEVELS = 6  # medians that make the baseline, each over more rows than a pulse fills
_BRIGHTEST, _BRIGHT = 4.0, 3.0  # standard deviations that one burst must reach, and the others
_FAINTEST = 1 / 3  # of the brightest burst


def free_step(values: Floats, elapsed: Floats) -> tuple[float, float]:
    """Return the step in radians of a record's evenly spaced bursts, and the chance of that."""
    rows = _centres(values)
    if len(rows) < 3:  # two fit any period
        return 0.0, 1.0
    times = np.interp(rows, np.arange(len(values)), elapsed)
    spacings = np.diff(times)
    turns = np.r_[0, np.rint(spacings / spacings.min()).cumsum()]
    step = 2 * np.pi / np.polyfit(turns, times, 1)[0]
    return step, _scatter(values, step * elapsed, rows) ** (len(rows) - 2)


def chance_at(values: Floats, phase: Floats) -> float:
    """Return the chance that a record's bursts would keep to a given phase as well as they do."""
    rows = _centres(values)
    return _scatter(values, np.unwrap(phase), rows) ** (len(rows) - 1) if len(rows) else 1.0


def _scatter(values: Floats, phase: Floats, rows: Floats) -> float:
    """Return the share of a turn over which the bursts fall, or 1 unless each turn has one."""
    turns = phase / (2 * np.pi)
    at_bursts = np.interp(rows, np.arange(len(turns)), turns)
    turns, at_bursts = turns - at_bursts[0], at_bursts - at_bursts[0]
    counts = np.rint(at_bursts)
    one_row = np.median(np.abs(np.diff(turns)))
    # Where a burst is due and the rows are there to see it, they must not be dark.
    is_due = (np.abs(turns - np.rint(turns)) <= one_row / 2) & ~np.isin(np.rint(turns), counts)
    if len(set(counts)) < len(counts) or np.any(is_due & _is_inside(values)):
        return 1.0
    return min(float(np.ptp(at_bursts - counts) + one_row), 1.0)


def _is_inside(values: Floats) -> Mask:
    """Mark the rows that, with their neighbours, are clear of gaps and of the record's ends."""
    return np.convolve(~np.isnan(values), np.ones(5), "same") == 5


def _middle(values: Floats) -> Floats:
    """Return a median along the last axis, without np.median's fixed cost."""
    half = values.shape[-1] // 2
    return np.partition(values, half)[..., half]


def _centres(values: Floats) -> Floats:
    """Return the middle row of each burst, or nothing if there are many."""
    rows, seen = np.arange(len(values)), np.flatnonzero(~np.isnan(values))
    if len(seen) < _N_LEVELS * MOST_BURSTS:
        return np.empty(0)
    blocks = seen[: len(seen) // _N_LEVELS * _N_LEVELS].reshape(_N_LEVELS, -1)
    rest = values - np.interp(rows, blocks.mean(axis=1), _middle(values[blocks]))
    std = MAD_TO_STD * _middle(np.abs(rest[seen]))
    rest = np.interp(rows, seen, rest[seen])
    low, high = np.minimum(rest[:-2], rest[2:]), np.maximum(rest[:-2], rest[2:])
    rest[1:-1] = np.minimum(np.maximum(rest[1:-1], low), high)  # a spike is no burst
    if rest.max() <= _BRIGHTEST * std:
        return np.empty(0)
    bright = max(_BRIGHT * std, _FAINTEST * rest.max())
    # A burst lasts until it has fallen to half that level, so noise does not split it.
    labels = np.cumsum(rest <= bright / 2)
    bursts = np.unique(labels[rest > bright])
    if len(bursts) > MOST_BURSTS:
        return np.empty(0)
    weights = [np.where(labels == burst, rest, 0) for burst in bursts]
    weights = [np.maximum(part - part.max() / 2, 0) for part in weights]
    return np.array([part @ rows / part.sum() for part in weights if not part[[0, -1]].any()])
