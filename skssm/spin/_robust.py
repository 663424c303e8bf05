"""First looks at a channel, which bursts and wild values do not spoil."""

import numpy as np
import pandas as pd

from .._utils.summaries import typical
from .._utils.typing import Floats
from ._model import Layout

_EXTREME, _ORDINARY_SHARE = 10, 0.98  # a multiple of that quantile, which no narrow peak reaches
_LEVEL_BINS = 200  # across the usual range of the values
_LEVEL_SHARE, _LEVEL_ROWS = 0.02, 20  # that must lie in two such bins to make a level
_LEVEL_CONTRAST = 4  # its height over that of the bins around it
_AROUND = np.r_[-8:-2, 3:9]
_FEWEST_HOPS = 10  # from one level to the other


def telemetry_step(values: Floats, response_range: float) -> float:
    """Return the step between the two commonest levels that the values hop between, or 0.

    Calibration blurs such levels and leaves values between them, so ties cannot be counted.
    """
    known = values[~np.isnan(values)]
    low, high = np.quantile(known, [1 - _ORDINARY_SHARE, _ORDINARY_SHARE])
    if not high > low:
        return 0.0
    width, margin = (high - low) / _LEVEL_BINS, len(_AROUND)
    edges = low + width * np.arange(-margin, _LEVEL_BINS + margin + 1)
    heights = np.convolve(np.histogram(known, edges)[0], [1, 1], "valid")
    around = np.take(heights, np.arange(len(heights))[:, None] + _AROUND, mode="clip")
    least = max(_LEVEL_SHARE * len(known), _LEVEL_ROWS)
    peaks = np.flatnonzero(heights > np.maximum(_LEVEL_CONTRAST * around.mean(axis=1), least))
    levels = edges[1 + peaks[np.argsort(-heights[peaks], kind="stable")]]
    for other in levels[1:]:
        at_first, at_other = (np.abs(known - level) <= width for level in (levels[0], other))
        n_hops = np.count_nonzero(np.diff(at_first[at_first | at_other]))
        step = float(abs(other - levels[0]))
        # A pattern without noise also has levels, but they are the response's.
        if step > max(2 * response_range, margin * width) and n_hops >= _FEWEST_HOPS:
            return step
    return 0.0


def without_extremes(values: Floats) -> Floats:
    """Clip the values that are far beyond nearly all the others, as fill values are."""
    reach = _EXTREME * typical(np.abs(values), _ORDINARY_SHARE)
    return np.clip(values, -reach, reach) if reach > 0 else values


def running_median(values: Floats, layout: Layout) -> Floats:
    """Return each record's median over twice the longest burst, carried across the gaps."""
    out = np.full(len(values), np.nan)
    for start, stop in zip(layout.bounds[:-1], layout.bounds[1:], strict=True):
        known = start + np.flatnonzero(~np.isnan(values[start:stop]))
        if len(known):
            width = 2 * min(layout.settings.longest_burst, len(known)) + 1
            medians = pd.Series(values[known]).rolling(width, 1, center=True).median()
            out[start:stop] = np.interp(np.arange(start, stop), known, medians.to_numpy())
    return out
