"""The first arrival in a seismogram, from locally stationary autoregressions.

Their least-squares fits are cheap enough to redo exactly at every boundary.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats, Integers

_ORDER = 8
_LEAST = 20  # rows in a segment
_CONTEXT = 3000  # rows before the peak that are searched
_LEAST_GAIN = 40.0  # deviance that an arrival must save
_LEAST_RISE = 1.5  # its prediction error power over the background's
_MOST_LATER = 25.0  # a later phase has at most this times the power of the first
_VISIBLE = 2e-3  # share of an arrival's power below which a precursor is the recorder's ringing


def first_arrival(y: Floats) -> tuple[int, Floats] | None:
    """Return a row, and the deviance of an onset at it and at each later one; None for none."""
    from scipy.ndimage import uniform_filter1d

    # A gap, or the constant padding that stands for one, would look like the quietest segment.
    frozen = uniform_filter1d((np.diff(y, prepend=np.inf) == 0).astype(float), _LEAST) > 0.99
    rows = np.flatnonzero(~np.isnan(y) & ~frozen)
    if len(rows) < 5 * _LEAST:
        rows = np.flatnonzero(~np.isnan(y))
    if len(rows) < 5 * _LEAST:
        return None
    y = y[rows]
    peak = len(y)
    for _ in range(2):  # first with the whole trace as the background, then with its start
        power = _error_power(y, min(max(peak // 2 if peak < len(y) else peak, 100), _CONTEXT))
        peak = int(np.argmax(uniform_filter1d(power, 30)))
    first = max(peak - _CONTEXT, 0)
    y, rows = y[first : peak + 200], rows[first : peak + 200]
    gains = _split_gains(y[: max(peak - first + 30, 100)])
    if not gains.max() > 0:
        return None
    onset = _earliest_phase(y, int(np.argmax(gains)))
    first = max(onset - 200, 0)
    floor = _VISIBLE * float(np.var(np.diff(y[onset : onset + 50])))
    gains = _split_gains(y[first : onset + 70], floor)
    possible = np.flatnonzero(gains > 0)
    if not len(possible):
        return None
    at = rows[first + possible]
    deviance = np.full(at[-1] - at[0] + 1, np.nan)
    deviance[at - at[0]] = -gains[possible]
    return int(at[0]), interpolate_gaps(deviance)


def _earliest_phase(y: Floats, onset: int) -> int:
    """Step back from the strongest arrival, often S, to weaker ones that lead up to it."""
    while onset > 150:
        gains = _split_gains(y[:onset])
        earlier = int(np.argmax(gains))
        if gains[earlier] < _LEAST_GAIN:
            break
        power = _error_power(y[: onset + 100], earlier)
        quiet, weak, strong = (part.mean() for part in np.split(power, [earlier, onset]))
        if weak < _LEAST_RISE * quiet or strong > _MOST_LATER * weak:
            break
        onset = earlier
    return onset


def _lagged(y: Floats) -> Floats:
    """Return rows of a constant, the lags and the value, for every row that has all lags."""
    lags = sliding_window_view(y - y.mean(), _ORDER + 1)
    return np.column_stack([np.ones(len(lags)), lags])


def _error_power(y: Floats, n_quiet: int) -> Floats:
    """Return the squared prediction errors of an autoregression fitted to the first rows."""
    table = _lagged(y[:n_quiet])
    weights = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=None)[0]
    errors = np.correlate(y - y[:n_quiet].mean(), np.append(-weights[1:], 1)) - weights[0]
    return np.pad(errors**2, (_ORDER, 0), constant_values=np.median(errors[:n_quiet] ** 2))


def _split_gains(y: Floats, floor: float = 0.0) -> Floats:
    """Return the deviance saved by a louder autoregression from each row on, else zero."""
    table, gains = _lagged(y), np.zeros(len(y))
    n, counts = len(table), np.arange(_LEAST, len(table) - _LEAST)
    sums = table[:, :, None] * table[:, None, :]
    np.einsum("nii->ni", sums)[:, 1:] += floor + 1e-10 * y.var() + 1e-30
    np.cumsum(sums, axis=0, out=sums)

    def variance(gram: Floats, count: Integers | int) -> Floats:
        return np.linalg.cholesky(gram)[..., -1, -1] ** 2 / (count - _ORDER - 1)

    early = variance(sums[counts - 1], counts)
    late = variance(sums[-1] - sums[counts - 1], n - counts)
    saved = n * np.log(variance(sums[-1], n)) - counts * np.log(early) - (n - counts) * np.log(late)
    gains[counts + _ORDER] = np.where(late > early, saved, 0)
    return gains
