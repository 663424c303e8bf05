"""Recognise counts, and find the value of one count: the gain."""

import numpy as np

from .._utils.typing import Floats

_MOST_ROWS = 2**16  # that are looked at
_GLANCE = 500  # rows, among which low counts are sure to recur
_N_COMMONEST = 12  # values whose spacing is taken for the gain
_OFF_LATTICE = 0.05  # in counts: how far rounding in a file may move a value
_ON_LATTICE_SHARE = 0.75  # of the rows: the rest may hold signal that was never counted
_CHECKED_COUNTS = 200  # beyond it, the gain's own rounding error adds up
_BLUR, _MOST_BLURRED = 0.25, 3.5  # in counts: how far calibration may move the lowest counts
_LOW_COUNT = 25  # where Poisson noise is 20%, and its logarithm is visibly skewed
_LOW_SHARE = 0.02  # of the rows above zero, at least, that are that low
_BLOCK = 16  # rows over which variance and mean are compared
_LEAST_DISPERSION = 0.5  # variance over mean: rounded telemetry is steadier than counts can be
_DISPERSION_MARGIN = 0.8  # the gain sets a floor to the noise, so it errs on the low side
_MANY_ZEROS = 0.1  # share of rows: then the smallest other values are single counts
_SINGLE_SHARE = 0.1  # the quantile of those values that is taken for one count


def gain_of_low_counts(values: Floats) -> float:
    """Return the gain if the values are low counts times a constant, and otherwise 0."""
    glance = np.sort(values[:: len(values) // _GLANCE + 1])
    if np.diff(glance).all() and not np.isnan(glance[len(glance) // 2]):
        return 0.0  # no value recurs
    known = _sample(values)
    gain = _lattice_step(known) or _blurred_step(known)
    if not gain or np.quantile(known[known > 0], _LOW_SHARE) > _LOW_COUNT * gain:
        return 0.0
    return gain if _dispersion(known) > _LEAST_DISPERSION * gain else 0.0


def gain_of_counts(values: Floats) -> float:
    """Return the gain of values that are taken for counts, even if they lie on no lattice."""
    known = _sample(values)
    if gain := _lattice_step(known) or _blurred_step(known):
        return gain
    if np.array_equal(known, np.rint(known)) and _dispersion(known) > _LEAST_DISPERSION:
        return 1.0
    positive = known[known > 0]
    if len(positive) < (1 - _MANY_ZEROS) * len(known):
        return float(np.quantile(positive, _SINGLE_SHARE))
    return _DISPERSION_MARGIN * _dispersion(known) or float(positive.min())


def _sample(values: Floats) -> Floats:
    """Return whole blocks of observed rows, from all over the record."""
    known = values[~np.isnan(values)]
    if len(known) <= _MOST_ROWS:
        return known
    blocks = known[: len(known) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    return blocks[:: len(known) // _MOST_ROWS + 1].ravel()


def _lattice_step(known: Floats) -> float:
    """Return the step of which most values are whole multiples, or 0."""
    levels, repeats = np.unique(known, return_counts=True)
    if len(levels) < 2 or repeats.max() < 2:
        return 0.0
    commonest = np.sort(np.argsort(-repeats, kind="stable")[:_N_COMMONEST])
    candidates = np.unique(np.diff(np.union1d(levels[commonest], 0)))[:, None]
    counts = levels / candidates
    checked = repeats * (counts < _CHECKED_COUNTS) * (levels > 0)
    fitting = np.sum(
        checked * (np.abs(counts - np.rint(counts)) < _OFF_LATTICE) * (counts > 0.5), 1
    )
    best = len(fitting) - 1 - np.argmax(fitting[::-1])  # the widest of those that do as well
    n_zeros = repeats[0] * (levels[0] == 0)
    if fitting[best] + n_zeros < max(_ON_LATTICE_SHARE * (checked[best].sum() + n_zeros), _BLOCK):
        return 0.0
    return float(candidates[best, 0])


def _blurred_step(known: Floats) -> float:
    """Return the step of sparse counts whose calibration varies a little by row, or 0."""
    positive = known[known > 0]
    if not _BLOCK < len(positive) < (1 - _MANY_ZEROS) * len(known):
        return 0.0
    gain = float(np.median(positive[positive < 1.5 * np.quantile(positive, _SINGLE_SHARE)]))
    several = positive[(positive > 1.5 * gain) & (positive < _MOST_BLURRED * gain)] / gain
    n_whole = np.count_nonzero(np.abs(several - np.rint(several)) < _BLUR)
    return gain if n_whole >= max(_ON_LATTICE_SHARE * len(several), _BLOCK) else 0.0


def _dispersion(known: Floats) -> float:
    """Return the usual ratio of variance to mean, from the steps between rows."""
    firsts = np.arange(0, max(len(known) - _BLOCK, 1), _BLOCK)
    variances = np.add.reduceat(np.diff(known, append=known[-1]) ** 2, firsts) / 2
    totals = np.add.reduceat(known, firsts)
    return float(np.median(variances[totals > 0] / totals[totals > 0]))
