"""First looks at a channel, which bursts and wild values do not spoil."""

import numpy as np
import pandas as pd

from .._utils.typing import Floats
from ._model import Layout

_EXTREME, _ORDINARY_SHARE = 10, 0.98  # a multiple of that quantile, which no narrow peak reaches


def without_extremes(values: Floats) -> Floats:
    """Clip the values that are far beyond nearly all the others, as fill values are."""
    if np.isnan(values).all():
        return values
    reach = _EXTREME * np.nanquantile(np.abs(values), _ORDINARY_SHARE)
    return np.clip(values, -reach, reach) if reach else values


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
