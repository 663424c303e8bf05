"""Quick, robust looks at a channel: does the paper's model fit, and does anything recur?"""

import numpy as np
from scipy.special import chdtrc, chdtri, gammaincc

from .._statespace.smoothness import causal_filter, fit_smoothness
from .._utils.fourier import rfft
from .._utils.typing import Floats, Integers, Mask

_TAIL = 0.02  # the share of rows, at either end, that may be spikes without moving the fences
_FENCE = 3.0  # times the span of the other rows
_WILD = 4.0  # standard deviations: a channel with no value so far out needs no fences
_FEWEST_TIES = 3  # rows at a ceiling
_RUNNERS_UP = 5  # the next highest values, which together must be rarer than a ceiling
_CLIP = 3.0  # local standard deviations
_KNEE = 1.5  # the same: larger errors count only by their logarithm
_CALMEST = 1e-3  # of the mean error: a stretch of constant values has no scale of its own
_RESOLUTIONS = (4, 8, 16, 32, 64, 128)  # bins in a turn, for pulses from broad to 3 degrees wide
_ROUNDING = 1e-6  # of a bin: keeps the rows of a sector together
_LOCAL_ROWS = 65  # that share a standard deviation
_FALSE_ALARM = 3e-5  # of each test of fit: an alarm costs as much time as some hundreds of channels
_N_BINS = 64  # of phase, at the finest
_BLOCK = 32  # rows that share a variance in the test of its constancy
_UPPER_SHARE = 0.75  # of the freedom, to be safe, in a test that sees only the noisier half
_SLIGHT_FOR_NOISE = 0.1  # a pattern with less than this share of the noise's variance ...
_SLIGHT_FOR_DATA = 0.005  # ... and this share of the data's is not worth another model
_SLIGHT_UNREST = 0.05  # nor is a change in the noise that costs less deviance than this a row


def measure(values: Floats, is_robust: bool) -> tuple[Floats, Floats, Floats]:
    """Return each column's mean, standard deviation and ceiling. `values` is overwritten."""
    highest = np.full(values.shape[1], np.nan)
    if is_robust:
        highest = ceilings(values)
        values[values == highest] = np.nan
        values = winsorise(values)
    return np.nanmean(values, axis=0), np.nanstd(values, axis=0), highest


def winsorise(values: Floats) -> Floats:
    """Return the columns with any spikes cut down to a few times the range of the other rows."""
    seen = ~np.isnan(values)
    n_seen, squares = np.maximum(seen.sum(axis=0), 1), np.where(seen, values, 0.0)
    squares -= seen * (squares.sum(axis=0) / n_seen)
    squares *= squares
    wild = np.flatnonzero(~(squares.max(axis=0) * n_seen <= _WILD**2 * squares.sum(axis=0)))
    if not len(wild):
        return values
    tamed = values.copy()
    for c in wild:
        low, high = quantiles(values[:, c], _TAIL, 1 - _TAIL)
        if high > low:
            tamed[:, c] = np.clip(
                values[:, c], low - _FENCE * (high - low), high + _FENCE * (high - low)
            )
    return tamed


def quantiles(values: Floats, *shares: float) -> Floats:
    """Do as np.nanquantile, whose fixed cost is many times that of sorting a short record."""
    ordered = np.sort(values[~np.isnan(values)])
    if not len(ordered):
        return np.full(len(shares), np.nan)
    return np.interp(np.multiply(shares, len(ordered) - 1), np.arange(len(ordered)), ordered)


def ceilings(values: Floats, known: Floats | float = np.nan) -> Floats:
    """Return the value at which each column saturates, or NaN: a maximum that is oddly common.

    A maximum that is the `known` ceiling need not be common.
    """
    highest = np.fmax.reduce(values)
    found = np.where(highest == known, highest, np.nan)
    for c in ((values == highest).sum(axis=0) >= _FEWEST_TIES).nonzero()[0]:
        counts = np.unique(values[values[:, c] <= highest[c], c], return_counts=True)[1]
        if len(counts) > _RUNNERS_UP and counts[-1] > counts[-1 - _RUNNERS_UP : -1].sum():
            found[c] = highest[c]
    return found


def misfits(errors: Floats, phase: Floats, noise: Floats) -> Mask:
    """Say which channels' forecast errors are not the white noise that their model expects.

    `errors`, in standard deviations, is (n_channels, n_rows), and `phase` broadcasts to it.
    `noise` is each channel's noise variance on the unit scale.
    """
    n_channels, n_rows = errors.shape
    seen = ~np.isnan(errors)
    errors = np.where(seen, errors, 0.0)
    squares, n_seen = errors * errors, seen.sum(axis=1)
    found = squares.max(axis=1) > chdtri(1, _FALSE_ALARM / n_rows)

    bins = (phase * (_N_BINS / (2 * np.pi))).astype(np.intp) % _N_BINS
    bins = (bins + _N_BINS * np.arange(n_channels)[:, None]).ravel()
    by_phase = np.array(
        [np.bincount(bins, part.ravel(), n_channels * _N_BINS) for part in (seen, errors, squares)]
    )
    slight = n_seen * np.minimum(_SLIGHT_FOR_NOISE, _SLIGHT_FOR_DATA / noise)
    for n_bins in (_N_BINS, _N_BINS // 4):
        counts, sums, powers = by_phase.reshape(3, n_channels, n_bins, -1).sum(axis=-1)
        pattern = np.sum(sums * sums / np.maximum(counts, 1), axis=1)
        found |= _is_excessive(pattern, counts, slight)
    starts = np.arange(0, n_rows, _BLOCK)
    by_time = (
        np.add.reduceat(seen, starts, axis=1, dtype=float),
        np.add.reduceat(squares, starts, axis=1),
    )
    for n_rows_in, power_in in [(counts, powers), by_time]:
        ratios = np.maximum(power_in / np.maximum(n_rows_in, 1), 1)  # low counts may be calmer
        unrest = np.sum(n_rows_in * (ratios - 1 - np.log(ratios)), axis=1)
        found |= _is_excessive(unrest, n_rows_in, n_seen * _SLIGHT_UNREST, share=_UPPER_SHARE)
    return found


def highest_line(errors: Floats) -> tuple[Floats, Floats]:
    """Return each channel's highest spectral line, over the mean power, and its step.

    `errors` is (n_channels, n_rows). The step is in radians a row.
    """
    from scipy.fft import next_fast_len

    errors = errors.astype(np.float32)  # enough for a screen, and its transform is quicker
    errors[np.isnan(errors)] = 0.0
    n_fft = next_fast_len(2 * errors.shape[1], real=True)
    spectrum = rfft(errors, n_fft)
    power = spectrum.real**2 + spectrum.imag**2
    mean = np.einsum("ci,ci->c", errors, errors) + np.finfo(np.float32).tiny
    return power.max(axis=1) / mean, 2 * np.pi / n_fft * power.argmax(axis=1)


def _is_excessive(deviance: Floats, counts: Floats, slight: Floats, share: float = 1.0) -> Mask:
    freedom = np.maximum(share * np.count_nonzero(counts, axis=1), 1)
    return (chdtrc(freedom, deviance) < _FALSE_ALARM) & (deviance - freedom > slight)


def tamed_errors(values: Floats, bounds: Integers) -> Floats:
    """Return a trend's forecast errors in local standard deviations, compressed, and 0 in gaps.

    Spikes and stormy stretches then count for little, and pulses of any shape still recur.
    """
    from scipy.ndimage import uniform_filter1d

    records = np.split(winsorise(values), bounds[1:-1])
    smoothness = fit_smoothness(records, 1).smoothness
    errors = np.full(values.shape, np.nan)
    for first, record in zip(bounds, records, strict=False):
        trend, variance, _ = causal_filter(record, 1, smoothness)
        errors[first + 1 : first + len(record)] = (record[1:] - trend[:-1]) / np.sqrt(
            variance[:-1] + 1 / smoothness + 1
        )
    seen = np.isfinite(errors)
    errors[~seen] = 0.0
    share_seen = np.maximum(
        uniform_filter1d(seen.astype(float), _LOCAL_ROWS, axis=0), 1 / _LOCAL_ROWS
    )
    least = _CALMEST * np.abs(errors).mean(axis=0) + np.finfo(float).tiny
    std = np.inf
    for _ in range(2):
        size = uniform_filter1d(np.minimum(np.abs(errors), _CLIP * std), _LOCAL_ROWS, axis=0)
        std = np.maximum(size / share_seen * np.sqrt(np.pi / 2), least)
    errors = _KNEE * np.arcsinh(errors / (_KNEE * std))
    return errors - seen * errors.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)


def chance_of_recurrence(errors: Floats, phase: Floats, bounds: Integers) -> float:
    """Return the chance that noise would repeat from turn to turn as well as these errors do.

    No single burst is evidence. One test sums products of different turns, and finds a faint
    pattern. The other sums the logarithms of ranks, and finds a few bright pulses. Each record
    may have a phase of its own.
    """
    record = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    turns = np.unwrap(phase) / (2 * np.pi)
    least = 1.0
    for n_bins in _RESOLUTIONS:
        places = np.floor(turns * n_bins + _ROUNDING).astype(np.intp)
        visits = np.flatnonzero(np.r_[True, (np.diff(places) != 0) | (np.diff(record) != 0)])
        sums, bins = np.add.reduceat(errors, visits), (places % n_bins + n_bins * record)[visits]
        squared = sums**2
        total, squares, fourths = (np.bincount(bins, part) for part in (sums, squared, squared**2))
        variance = 2 * np.sum(squares**2 - fourths)
        if variance > _ROUNDING:
            freedom = squares.sum() ** 2 / np.sum(squares**2)
            z = np.sum(total**2 - squares) / np.sqrt(variance)
            least = min(least, chdtrc(freedom, max(freedom + z * np.sqrt(2 * freedom), 0)))
        surprises = np.empty(len(sums))
        surprises[np.argsort(-sums, kind="stable")] = np.log(
            len(sums) / np.arange(1, len(sums) + 1)
        )
        n_visits = np.bincount(bins)
        chances = gammaincc(n_visits[n_visits > 0], np.bincount(bins, surprises)[n_visits > 0])
        least = min(least, chances.min() * len(chances))
    return min(least * len(_RESOLUTIONS), 1.0)
