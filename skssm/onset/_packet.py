"""The onset of a wave packet, by matching its first cycles to families of shapes.

The rows before the packet fit an autoregression, which whitens both the data and the shapes. A
shape is a sum of terms with Gaussian weights, which integrate out exactly, and the likelihood of
an onset is the mean over all shapes. The wave is thus followed back into the noise, and the pick
is not where it first stands out. Clean packets match a swelling sinusoid. Real ones often ride on
a bay or change their period, and match a free form.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats, Integers, Mask
from ._head import Head
from ._screening import runs

_MOST_ROWS = 200  # in a period; slower packets are matched on box means

# Shapes. Times are in periods.
_TUNINGS = 0.8, 1.0, 1.25  # periods tried, over the spectral peak; drifts bridge the steps
_SWELLS = 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0  # time constants of growth, besides a sudden start
_SOFT_SWELLS = 1 / 6, 1 / 3, 2 / 3  # the same for growth that starts with no slope
_HIDDEN_FOOT = 0.15  # share of such a time by which other laws of growth would move the onset
_DECAY = 3.0  # time constant of a usual Pi 2
_DRIFT = 0.3  # standard deviation of the change in size, and in radians, over one period
_SIZE = 1.5  # standard deviation of the peak, over the head's mean amplitude
_MISFIT_COST = 10.0  # deviance that a noise level of the packet's own must save

_KNOT_SPACINGS = 1 / 3, 1 / 4  # of a free form; several, so that no one grid favours an onset
_FREE_RISES = 1 / 2, 1.0  # in which a free form grows to its full size
_LONGEST_FREE = 4  # a longer head gets no more knots
_SPLINE_SPAN = 3  # knots under a quadratic spline

# Where only a free form fits, no shape is right, and the likelihood claims too much.
_FREE_COST, _FREE_BLEND = 6.0, 3.0  # deviance: its lead at which that is half so; the scale
_FREE_TEMPER = 5.0  # what the deviance's divisor then gains; it flattens the dips between knots
_USUAL_LEAD, _USUAL_SPREAD = 0.4, 0.25  # the prior that then holds for the rise less the onset
_QUARTILES = 1 / 4, 3 / 4

_SINGLE_LAGS = 8  # of the background; earlier rows enter as sums over ever wider boxes
_BOX_GROWTH = 1.4  # half an octave, as the screening's scales
_ROWS_PER_LAG = 5  # of background, for each row that the lags reach back


def match_packet(y: Floats, head: Head, noise_floor: float) -> tuple[Floats, float]:
    """Return the deviance of each onset from `head.first` on, and what the best one saves."""
    means, n_quiet, box = _in_boxes(y, head)
    onsets = np.arange(head.first, head.last + 1)
    if min(np.count_nonzero(~part) for part in np.split(np.isnan(means), [n_quiet])) < 2:
        return np.zeros(len(onsets)), 0.0
    tried = onsets[::box][: len(means) - n_quiet]
    sinusoids, forms = _match(means, n_quiet, len(tried), head.period / box, noise_floor / box)
    clean, free = _mean_over(sinusoids), _mean_over(forms)
    deviance = -2 * np.logaddexp(-clean / 2, -free / 2)
    doubt = expit((clean.min() - free.min() - _FREE_COST) / _FREE_BLEND)
    unusual = (((head.rise - tried) / head.period - _USUAL_LEAD) / _USUAL_SPREAD) ** 2
    profile = np.interp(onsets, tried, deviance / (1 + doubt * _FREE_TEMPER) + doubt * unusual)
    # Box means cannot tell the rows of one box apart, nor any shape those at the foot of a swell.
    blur = box - 1 + round(_HIDDEN_FOOT * _growth_time(sinusoids) * head.period)
    profile = sliding_window_view(np.pad(profile, blur, "edge"), 2 * blur + 1).min(axis=1)
    return profile, -float(deviance.min())


def refit_gain(y: Floats, head: Head, noise_floor: float) -> float:
    """Return the deviance that the background saves with no packet, if fitted to the head too."""
    means, n_quiet, box = _in_boxes(y, head)
    missing, means, period = np.isnan(means), interpolate_gaps(means), head.period / box
    _, errors, usable = _whiten(means, missing, n_quiet, period, noise_floor / box)
    rows = np.flatnonzero(usable)
    terms = _lagged(means, rows, _lags(missing[:n_quiet], period))
    left = errors[rows] - terms @ np.linalg.lstsq(terms, errors[rows], rcond=None)[0]
    return float(len(rows) * np.log(errors @ errors / (left @ left)))


def centre_of_likelihood(deviance: Floats) -> int:
    """Return the mean of the middle half of the onset's law. Its mode would hop between dips."""
    mass = np.cumsum(np.exp((deviance.min() - deviance) / 2))
    middle = np.diff(np.clip(mass / mass[-1], *_QUARTILES), prepend=_QUARTILES[0])
    return round(np.average(np.arange(len(middle)), weights=middle))


def _in_boxes(y: Floats, head: Head) -> tuple[Floats, int, int]:
    """Return box means of the background and the head, the background's number, and the width."""
    box = min(math.ceil(head.period / _MOST_ROWS), max((head.first - head.lead) // _MOST_ROWS, 1))
    n_quiet, n_head = (head.first - head.lead) // box, (head.stop - head.first) // box
    rows = y[head.first - n_quiet * box : head.first + n_head * box].reshape(-1, box)
    return np.nansum(rows, axis=1) / np.count_nonzero(~np.isnan(rows), axis=1), n_quiet, box


def _mean_over(deviances: Floats) -> Floats:
    """Return the deviance of the mean likelihood, over the first axis."""
    least = deviances.min(axis=0)
    return np.asarray(least - 2 * np.log(np.exp((least - deviances) / 2).mean(axis=0)))


def _growth_time(sinusoids: Floats) -> float:
    """Return the expected time constant of the packet's growth, in periods."""
    times = np.array([0, *_SWELLS, *_SOFT_SWELLS])
    weights = np.exp((sinusoids.min() - sinusoids) / 2).sum(axis=1)
    return float(weights.reshape(-1, len(times)).sum(axis=0) @ times / weights.sum())


def _match(
    y: Floats, n_quiet: int, n_onsets: int, period: float, noise_floor: float
) -> tuple[Floats, Floats]:
    """Return the deviances (shape, onset) of the sinusoids and the free forms, less a rival's.

    The rival is the same autoregression, with one noise level for the background and the head.
    """
    from scipy.signal import lfilter

    missing, y = np.isnan(y), interpolate_gaps(y)
    taps, errors, usable = _whiten(y, missing, n_quiet, period, noise_floor)
    amplitude = np.std(np.diff(y[n_quiet - 1 :])) / (math.sqrt(2) * math.sin(math.pi / period))
    # Entry [age, k] of these is the row that a wave with its onset at k reaches at that age.
    after_quiet = np.pad([errors[n_quiet:], usable[n_quiet:]], [(0, 0), (0, n_onsets - 1)])
    aged_errors, aged_usable = sliding_window_view(after_quiet, n_onsets, axis=1).copy()
    counts, squares = aged_usable.sum(axis=0), np.sum(aged_errors**2, axis=0)
    n_rows = max(int(usable.sum()), 1)
    rival = n_rows * np.log1p((squares[0] - counts[0]) / n_rows) + counts[0]

    def deviances(shapes: Floats, n_kinds: int) -> Floats:
        """Match each shape in `n_kinds` forms: with all its terms, and without its last few."""
        white = lfilter(taps, 1, _SIZE * amplitude * shapes)
        stages = _integrate_weights(white, aged_errors, aged_usable)[-n_kinds:]
        explained, log_det = (np.concatenate(part) for part in zip(*stages, strict=True))
        left = np.maximum(squares - explained, 0)
        noise = np.maximum(left / np.maximum(counts, 1), 1)
        own_noise = left / noise + counts * np.log(noise) + _MISFIT_COST
        return np.asarray(squares[0] - squares + log_det + np.minimum(left, own_noise) - rival)

    n_head = len(aged_errors)
    return deviances(_sinusoids(n_head, period), 2), deviances(_free_forms(n_head, period), 1)


def _whiten(
    y: Floats, missing: Mask, n_quiet: int, period: float, noise_floor: float
) -> tuple[Floats, Floats, Mask]:
    """Fit the first rows. Return the whitening filter, its output, and the rows where it holds."""
    lags, usable = _lags(missing[:n_quiet], period), ~missing
    usable[: lags[-1]] = False
    for first, stop in runs(missing, missing):  # a bridged gap misleads for about its own length
        usable[stop : stop + min(stop - first, lags[-1])] = False
    rows = np.flatnonzero(usable[:n_quiet])
    terms = _lagged(y, rows, lags)
    gram = terms.T @ terms + 2 * noise_floor * (len(rows) + 1) * np.eye(len(lags))
    weights = np.linalg.solve(gram, terms.T @ (y[rows] - y[rows - 1]))
    taps = np.convolve(np.append(1, -np.repeat(weights[:-1], np.diff(lags))), [1, -1])
    errors = np.where(usable, np.convolve(y, taps)[: len(y)] - weights[-1], 0)
    # Akaike's final prediction error: what the fit will miss on rows that it has not seen.
    variance = errors[rows] @ errors[rows] / max(len(rows) - 2 * len(lags), 1)
    spread = math.sqrt(max(variance, noise_floor * (taps @ taps)))
    return taps / spread, errors / spread, usable


def _lags(missing: Mask, period: float) -> list[int]:
    """Return lags that reach back about a period, or as far as the background's rows allow."""
    most = int(np.count_nonzero(~missing)) // _ROWS_PER_LAG
    lags = list(range(1, max(min(_SINGLE_LAGS, most // 2), 1) + 2))
    while len(lags) > _SINGLE_LAGS and lags[-1] * _BOX_GROWTH <= min(period, most):
        lags.append(round(lags[-1] * _BOX_GROWTH))
    return lags


def _lagged(y: Floats, rows: Integers, lags: list[int]) -> Floats:
    """Return what predicts each row's step: the changes between its lags, and a constant."""
    return np.column_stack([-np.diff(y[rows[:, None] - lags]), np.ones(len(rows))])


def _sinusoids(n_rows: int, period: float) -> Floats:
    """Return (shape, term, row): a sine, its drifts, and last the cosine that frees its phase."""
    age = np.arange(n_rows) / period
    swelling, soft = (age / np.array(swells)[:, None] for swells in (_SWELLS, _SOFT_SWELLS))
    swells = np.vstack([np.ones(n_rows), -np.expm1(-swelling), -np.expm1(-(soft**2))])
    envelopes = swells * np.exp(-age / _DECAY)
    envelopes /= np.maximum(envelopes.max(axis=1, keepdims=True), np.finfo(float).tiny)
    carriers = np.exp(2j * np.pi * age / np.array(_TUNINGS)[:, None])
    waves, drift = (carriers[:, None] * envelopes).reshape(-1, n_rows), _DRIFT * age
    drifts = [part * change for change in (drift, drift**2) for part in (waves.imag, waves.real)]
    return np.stack([waves.imag, *drifts, waves.real], axis=1)


def _free_forms(n_rows: int, period: float) -> Floats:
    """Return (shape, term, row): quadratic splines, which leave zero as a swelling sine does."""
    spacings = np.array(_KNOT_SPACINGS)[:, None, None] * max(period, n_rows / _LONGEST_FREE)
    knots = np.arange(math.ceil(n_rows / spacings.min()) + _SPLINE_SPAN)[:, None]
    ramps = np.maximum(np.arange(n_rows) / spacings - knots, 0)
    splines = -np.diff(ramps**2 / 2, _SPLINE_SPAN, axis=1)
    ages = knots[1 : 1 - _SPLINE_SPAN] * spacings / period
    return np.concatenate([np.minimum(ages / rise, 1) * splines for rise in _FREE_RISES])


def _integrate_weights(
    shapes: Floats, errors: Floats, usable: Floats
) -> list[tuple[Floats, Floats]]:
    """Return the squares explained and the log determinant, as each standard normal weight enters.

    This is a Cholesky factorisation for all shapes and onsets at once.
    """
    (n_shapes, n_terms, _), n_onsets = shapes.shape, errors.shape[1]
    upper, gram = np.triu_indices(n_terms), np.zeros((n_shapes, n_terms, n_terms, n_onsets))
    products = shapes[:, upper[0]] * shapes[:, upper[1]]
    if usable[:, 0].all():
        gram[:, *upper] = np.cumsum(products, axis=-1)[..., ::-1][..., :n_onsets]
    else:
        gram[:, *upper] = products @ usable
    cross = shapes @ errors
    explained, log_det = np.zeros((2, *cross[:, 0].shape))
    stages = []
    for i in range(cross.shape[1]):
        pivot = 1 + np.maximum(gram[:, i, i], 0)
        explained, log_det = explained + cross[:, i] ** 2 / pivot, log_det + np.log(pivot)
        shares = gram[:, i, i + 1 :] / pivot[:, None]
        cross[:, i + 1 :] -= shares * cross[:, i, None]
        gram[:, i + 1 :, i + 1 :] -= shares[:, :, None] * gram[:, i, None, i + 1 :]
        stages.append((explained, log_det))
    return stages
