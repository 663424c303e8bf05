"""Least-squares autoregressions: cheap enough to refit at every boundary, at any time scale.

Their lags are `step` rows apart. `channels` has a series of unit size in each row, NaN where
missing, and each is fitted as if white noise with its variance in `floors` were added.
"""

import numpy as np

from .._utils.typing import Floats, Integers
from ._boundaries import AR_ORDER, fit_both_sides, prediction_errors
from ._running import running_mean, typical

ORDER = AR_ORDER
N_PARAMETERS = ORDER + 2  # with the constant and the variance
LEAST_FIT = 2 * N_PARAMETERS  # steps that one fit needs


def split_gains(
    channels: Floats, splits: Integers, step: int, floors: Floats
) -> tuple[Floats, Floats]:
    """Compare two autoregressions that meet at each split with one of the same order.

    Return the deviance that they save, and the log ratio of the later variance to the earlier,
    each (n_channels, n_splits) and zero where a side is too short.
    """
    gains, louder = np.zeros((2, len(channels), len(splits)))
    ends = np.append(splits, channels.shape[1])
    for i, (y, floor) in enumerate(zip(channels, floors, strict=True)):
        squares, counts = fit_both_sides(y, ends, step, floor)
        counts /= step  # rows less than a step apart tell the same
        logs = np.log(squares / np.where(counts >= LEAST_FIT, counts - ORDER - 1, np.nan))
        early, late = (counts * logs)[:, :-1]
        saved = counts[0, -1] * logs[0, -1] - early - late
        known = np.isfinite(saved)
        np.copyto(gains[i], saved, where=known)
        np.copyto(louder[i], logs[1, :-1] - logs[0, :-1], where=known)
    return gains, louder


def levels(channels: Floats, quiet: slice, step: int, floors: Floats, smoothing: int) -> Floats:
    """Return each row's squared prediction error over the usual one of the `quiet` rows.

    The channels that can predict a row are averaged. Where none can, it is NaN.
    """
    ratios = []
    for y, floor in zip(channels, floors, strict=True):
        errors, n_used = prediction_errors(y, quiet.start, quiet.stop, step, floor)
        usual = typical(running_mean(errors[quiet], smoothing)) if n_used >= LEAST_FIT else np.nan
        ratios.append(errors / usual)
    if len(ratios) == 1:
        return ratios[0]
    known = np.isfinite(ratios)
    return np.asarray(np.where(known, ratios, 0).sum(axis=0) / known.sum(axis=0))
