"""Gap filling for first guesses and plots. The models themselves skip gaps."""

import numpy as np

from .typing import Floats


def interpolate_gaps(y: Floats) -> Floats:
    """Bridge the gaps of a series, or of each column, with straight lines."""
    seen = ~np.isnan(y)
    if seen.all():
        return y
    if y.ndim == 2:
        return np.column_stack([interpolate_gaps(column) for column in y.T])
    return np.interp(np.arange(len(y)), np.flatnonzero(seen), y[seen])
