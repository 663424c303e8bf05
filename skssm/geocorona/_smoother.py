"""The compiled smoother on one channel, with variances that may differ in every row."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._utils.typing import Floats, Integers
from . import _procedure

# These mirror the structs of _background.pxd.
_ROW = np.dtype(
    [
        (name, float)
        for name in (
            *("value", "response", "slope", "noise", "intensity_step", "trend_step"),
            *("variance", "precision", "scaled_error", "intensity", "trend", "squares", "freedom"),
        )
    ]
)
_DETAIL = np.dtype(
    [
        *((name, float) for name in ("residual", "weight", "pull")),
        *((name, float, 4) for name in ("gain", "echo")),
        *((name, float) for name in ("trend_squares", "trend_freedom")),
    ]
)


class Smoother:
    """Set the first six fields of `rows`, call `run`, and read the rest and `details`."""

    def __init__(self, values: Floats, bounds: Integers, orders: tuple[int, int]) -> None:
        self.rows, self.details = np.zeros(len(values), _ROW), np.zeros(len(values), _DETAIL)
        self.rows["value"] = values
        self.variances = np.empty((len(values), 2))  # of the intensity and the trend
        plain = [part.view(float).reshape(len(part), -1) for part in (self.rows, self.details)]
        self._records = [(slice(a, b), plain[0][a:b], plain[1][a:b]) for a, b in pairwise(bounds)]
        self._has_slope = [order == 2 for order in orders]

    def run(self) -> float:
        """Smooth the rows, and return minus twice their log-likelihood."""
        return sum(
            _procedure.smooth_record(rows, details, self.variances[span], *self._has_slope)
            for span, rows, details in self._records
        )

    def information(self, columns: Integers, entries: Floats, width: int) -> Iterator[Floats]:
        """Yield each record's information on the coefficients of regressors added to the model.

        In row i, the regressors `columns[i]` have the values `entries[i]`, and the rest are zero.
        """
        for span, rows, details in self._records:
            half = np.zeros((width, width))
            _procedure.inform(
                rows, details, any(self._has_slope), columns[span], entries[span], half
            )
            yield half + half.T
