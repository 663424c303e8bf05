"""Look in the cleaned data for the pulses of a second source, which has a period of its own."""

from dataclasses import replace
from functools import cache

import numpy as np

from .._utils.typing import Floats
from . import _any_shape, _responses
from ._problem import Problem
from ._series import Series

_N_BINS = 32  # of phase
_ROWS_IN_BIN = 8  # at least, in the fold that takes out what is locked to the first source
_APART = 0.5  # turns in a record: closer to a harmonic of the first source, pulses go with it
_SLIGHT = 0.05  # of the variance of all else: fainter pulses do no harm, and their shape is unsure
_SKEWED = 1.0  # the skewness of a fold: a wave with one overtone reaches 0.82
_SMOOTH_HARMONICS = 3  # that make a rhythm
_DISTORTION = 0.01  # of a fold's variance: what the first source's fit may do to the second's shape
_LEAST_ROWS = 16  # over which the trend is averaged, so that they hold nearly whole turns


def second_step(solved: Problem, backgrounds: dict[int, Floats], step: float) -> float:
    """Return the step of pulses that some channels hold beside their backgrounds, or 0.

    The backgrounds are on the unit scale, and turn by `step`.
    """
    if not backgrounds:
        return 0.0
    cleaned = []
    for c, light in backgrounds.items():
        series = solved.channel(c).series()
        cleaned.append(_unlocked(replace(series, values=series.values - light)))
    rest = solved.select(np.array(list(backgrounds))).setting(scale=1.0, saturates=False)
    rest = replace(rest, values=np.column_stack(cleaned), is_poisson=False)
    first = max(np.arccos(np.cos(step)), 1 / rest.longest)  # as the rows see it
    for k, other in _any_shape.rough_steps(rest):
        harmonic = first * max(round(other / first), 1)
        is_apart = abs(other - harmonic) * rest.longest > 2 * np.pi * _APART
        if is_apart and _are_pulses(rest.channel(k).turning(other).series()):
            return other
    return 0.0


def _unlocked(series: Series) -> Floats:
    """Subtract the signal's own pattern at the first source's period, which would mask another."""
    lengths, seen = np.diff(series.bounds), ~np.isnan(series.values)
    n_bins = min(_N_BINS, 1 + lengths.max() // _ROWS_IN_BIN)
    bins = np.rint(series.phase * n_bins / (2 * np.pi)).astype(np.intp) % n_bins
    bins += n_bins * np.repeat(np.arange(len(lengths)), lengths)
    means = np.bincount(bins, series.fenced) / np.maximum(np.bincount(bins, seen), 1)
    return series.values - means[bins]


def _are_pulses(series: Series) -> bool:
    """Say whether what recurs rises from a dark floor, as a smooth rhythm does not."""
    means, counts, noise = _fold(series)
    variance = counts @ means**2 - noise * np.count_nonzero(counts)
    if variance <= _SLIGHT * noise * counts.sum():
        return False
    if counts @ means**3 * np.sqrt(counts.sum()) > _SKEWED * variance**1.5:
        return True
    # Broad pulses are no more skewed than a rhythm, so the paper's shapes must fit about as well.
    shapes = _shapes() - (_shapes() @ counts)[:, None] / counts.sum()
    match = np.maximum(shapes @ (counts * means), 0)
    of_shape = np.max(match**2 / (shapes**2 @ counts + np.finfo(float).tiny))
    angles = np.outer(np.arange(_N_BINS), np.arange(_SMOOTH_HARMONICS + 1)) * (2 * np.pi / _N_BINS)
    waves = np.hstack([np.cos(angles), np.sin(angles[:, 1:])]) * np.sqrt(counts)[:, None]
    fitted = waves @ np.linalg.lstsq(waves, means * np.sqrt(counts), rcond=None)[0]
    of_rhythm = fitted @ fitted - noise * 2 * (_SMOOTH_HARMONICS - 1)  # for its further numbers
    return bool(of_shape > of_rhythm - _DISTORTION * variance)


def _fold(series: Series) -> tuple[Floats, Floats, float]:
    """Return the mean and the rows in each bin of phase, and the variance about those means."""
    from scipy.ndimage import uniform_filter1d

    seen = ~np.isnan(series.values)
    values = np.nan_to_num(series.values - series.detrended + series.fenced)
    # A mean over whole turns leaves the shape as it is, which a smoothness prior does not.
    window = round(series.turn * np.ceil(_LEAST_ROWS / series.turn))
    level, share = uniform_filter1d([values, seen], window)
    rest = values[seen] - level[seen] / share[seen]
    rest -= rest.mean()
    phase = series.shifted(series.align_records()).phase[seen]
    bins = np.rint(phase * (_N_BINS / (2 * np.pi))).astype(np.intp) % _N_BINS
    counts = np.bincount(bins, minlength=_N_BINS).astype(float)
    means = np.bincount(bins, rest, _N_BINS) / np.maximum(counts, 1)
    return means, counts, float(np.var(rest - means[bins]))


@cache
def _shapes() -> Floats:
    """Return the paper's responses in each bin, at every quarter of a bin round the turn."""
    phase = np.arange(4 * _N_BINS, dtype=float) * (2 * np.pi / (4 * _N_BINS))
    shifted = phase[:, None] + phase + phase[1] / 2
    return np.vstack(
        [
            _responses.evaluate(name, shifted).reshape(len(phase), _N_BINS, -1).mean(axis=2)
            for name in _responses.NAMES
        ]
    )
