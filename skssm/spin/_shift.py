"""Find how far a record's phases must be shifted to match a fitted response."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._input.phase import wrap
from .._utils.typing import Floats
from ._model import GATE, AdaptiveModel, ChannelModel, Layout
from ._response import cluster_levels, mean_levels, median_levels
from ._robust import running_median, without_extremes
from ._search import refine_minimum
from ._trend import floor_of_spins

_NOISE_REACH = 3  # standard deviations
_STEEP_SHARE = 0.1  # of the bins: if so many are steep, too few rows are left to refine a shift
_COMPARED_ROWS = 2000
_ZOOM, _N_ZOOMS = 4, 6  # each pass is so much finer; the last, a four-thousandth of a bin


def best_shift(values: Floats, layout: Layout, models: Sequence[ChannelModel]) -> float:
    """Return the shift in turns, near enough that most rows then count as background.

    The bins give it to half a bin. Under very little noise that is not enough.
    """
    shift, model = _shift_of_bins(values, layout, models), models[0]
    rises = np.abs(np.diff(model.response)) / 2
    if np.mean(rises > GATE * model.noise_std) < _STEEP_SHARE:
        return shift
    changes, phase = np.diff(values[:_COMPARED_ROWS, 0]), layout.phase[:_COMPARED_ROWS]

    def misfit(tried: float) -> float:
        """Neither a trend nor a few bursts move the summed size of the unexplained changes."""
        pattern = replace(layout, phase=wrap(phase + tried)).response_at_rows(model.response)
        return float(np.nansum(np.abs(changes - np.diff(pattern))))

    offsets = np.array(sorted(range(-2 * _ZOOM, 2 * _ZOOM + 1), key=abs)) / len(model.response)
    for _ in range(_N_ZOOMS):
        offsets = offsets / _ZOOM
        shift = min((shift + offsets).tolist(), key=misfit)
    return shift


def _shift_of_bins(values: Floats, layout: Layout, models: Sequence[ChannelModel]) -> float:
    """Slide the record's own level in each bin along the response, by least squares."""
    n_bins = len(models[0].response)
    misfit = np.zeros(n_bins)
    for column, model in zip(np.ascontiguousarray(values.T), models, strict=True):
        response = model.response
        levels, counts = _own_levels(column, layout, model)
        if not counts.any():
            continue
        # Beyond this lie only bursts and dropouts.
        reach = np.ptp(response) + _NOISE_REACH * model.noise_std
        levels = np.clip(levels, -reach, reach)
        levels -= levels @ counts / counts.sum()
        left = np.fft.rfft([counts * levels, counts, counts]).conj()
        cross, total, squares = np.fft.irfft(
            left * np.fft.rfft([response, response, response**2]), n_bins
        )
        misfit += (squares - total**2 / counts.sum() - 2 * cross) / model.noise_std**2
    around = np.argmin(misfit) + np.arange(-1, 2)
    return refine_minimum(around / n_bins, misfit[around % n_bins])


def _own_levels(values: Floats, layout: Layout, model: ChannelModel) -> tuple[Floats, Floats]:
    """Return a record's level in each bin, and the rows that it rests on."""
    if isinstance(model, AdaptiveModel):
        residual = without_extremes(values - running_median(values, layout))
        known = 1.0 - np.isnan(residual)
        if not model.gain:  # the median of low counts is blind
            residual = median_levels(residual, layout.phase, len(model.response))
        return mean_levels(residual, known, layout.phase, len(model.response))
    residual = values - floor_of_spins(values, layout)
    return cluster_levels(residual, layout.phase, 0 * model.response, model.noise_std)
