"""Any array or data frame to a float64 matrix with NaN for gaps."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from .._typing import Floats


def read_values(X: Any) -> Floats:
    """Return `X` as a C-contiguous float64 matrix, which may share its memory."""
    if np.ma.isMaskedArray(X):
        X = X.astype(float).filled(np.nan)
    return check_array(X, dtype=np.float64, order="C", ensure_all_finite="allow-nan")
