"""Choose how many harmonics a seasonal pattern needs."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._utils.typing import Floats
from ._series import Series, robust_spread

_MOST_HARMONICS = 100  # of one period; the filter's cost goes as their square
_ROWS_PER_HARMONIC = 4  # leaves half the rows to measure the noise
_OUTLIER_SPREADS = 5.0  # residuals are cut off here, so that a jump is not taken for noise
_NEIGHBOURS = 21  # frequencies whose mean power is the local noise, to about 20%
_PRICE = 2.0  # of a harmonic, in standard deviations of its power if there were none


def frequencies(periods: Sequence[float], counts: Sequence[int]) -> tuple[float, ...]:
    """Return the harmonics in radians per row. One that several periods share comes once."""
    found: list[float] = []
    for period, count in zip(periods, counts, strict=True):
        harmonics = (2 * np.pi * j / period for j in range(1, count + 1))
        found += [each for each in harmonics if not np.isclose(each, found, atol=0).any()]
    return tuple(found)


def count_harmonics(periods: Sequence[float], series: list[Series]) -> tuple[int, ...]:
    """Return, for each period, the harmonics up to the last that stand clear of the noise."""
    longest = max(int(each.seen.sum()) for each in series)
    affordable = max(1, min(_MOST_HARMONICS, longest // (_ROWS_PER_HARMONIC * len(periods))))
    limits = [min(int(period / 2), affordable) for period in periods]
    candidates = np.array(frequencies(periods, limits))
    usable = [each for each in series if np.count_nonzero(each.seen) > 2 * len(candidates) + 2]
    power = sum((_power_over_noise(each, candidates) for each in usable), 0 * candidates)
    worth = power - len(usable) - _PRICE * np.sqrt(len(usable))
    counts = {}
    for period, limit in sorted(zip(periods, limits, strict=True)):
        own = [np.abs(candidates - each).argmin() for each in frequencies([period], [limit])]
        counts[period] = int(np.cumsum(worth[own]).argmax()) + 1
        worth[own[: counts[period]]] = 0  # a longer period gets these for nothing
    return tuple(counts[period] for period in periods)


def _power_over_noise(series: Series, candidates: Floats) -> Floats:
    """Return each harmonic's power over the noise near it, which is about 1 if it is absent."""
    rows = np.flatnonzero(series.seen)
    angles = np.outer(rows, candidates)
    # Differences take off the trend.
    waves = np.diff(np.hstack([np.cos(angles), np.sin(angles)]), axis=0)
    design, steps = np.column_stack([waves, np.diff(rows)]), np.diff(series.y[rows])
    residuals = steps - design @ _solve(design, steps)
    limit = _OUTLIER_SPREADS * robust_spread(residuals) or np.inf
    steps = steps - residuals + residuals.clip(-limit, limit)
    amplitudes = _solve(design, steps)
    padded = np.zeros(len(series.y))
    padded[rows[1:]] = steps - design @ amplitudes
    spectrum = np.abs(np.fft.fft(padded)) ** 2 / (len(steps) - design.shape[1])
    nearest = np.round(candidates / (2 * np.pi) * len(padded)).astype(int)
    noise = uniform_filter1d(spectrum, _NEIGHBOURS, mode="wrap")[nearest]
    cosines, sines = np.hsplit(waves * amplitudes[:-1], 2)
    power = np.sum((cosines + sines) ** 2, axis=0) / 2
    return np.nan_to_num(power / (noise + np.finfo(float).eps * np.var(steps)))


def _solve(design: Floats, values: Floats) -> Floats:
    solution = np.linalg.lstsq(design, values, rcond=np.sqrt(np.finfo(float).eps))[0]
    return np.asarray(solution, dtype=float)
