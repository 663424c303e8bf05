"""A validated record, as the estimators' numerical code sees it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats, Integers, Mask


@dataclass(slots=True)  # not frozen, which would take longer than filtering a row
class Record:
    """Equally spaced rows of float64, NaN where missing.

    Attributes
    ----------
    values : ndarray of shape (n_steps, n_channels)
        C-contiguous and read-only: it may be the caller's own memory. Steps that a time index
        skips are rows of NaN.
    channels : ndarray of shape (n_channels,)
        Position of each column among the input's data channels.
    phase : ndarray of shape (n_steps,) or None
        The phase column in radians, NaN where unknown.
    rows : ndarray of shape (n_samples,) or None
        The step of each input row; None if no step was skipped.
    times : pandas.Index or None
        The time of each input row: datetimes, durations or numbers.
    covariates : ndarray of shape (n_steps, n_covariates) or None
        The covariate columns, NaN where unknown and at skipped steps.
    slips : ndarray of shape (n_steps,) or None
        How far each step lies off the grid, in steps, after a clock has restarted; None if
        none does. In a stream they count from the first chunk's grid.
    lead : int
        Steps skipped between the previous chunk and the first of `values`.
    """

    values: Floats
    channels: Integers
    phase: Floats | None = None
    rows: Integers | None = None
    times: Any = None
    covariates: Floats | None = None
    slips: Floats | None = None
    lead: int = 0

    @property
    def elapsed(self) -> Floats:
        """The true time of each step, in steps since the record's first."""
        grid = np.arange(len(self.values), dtype=float)
        return grid if self.slips is None else grid + self.slips

    @property
    def n_samples(self) -> int:
        """Number of rows in the input."""
        return len(self.values if self.rows is None else self.rows)

    @property
    def n_rows_with_data(self) -> int:
        """Number of rows with a value in some channel."""
        return len(self.values) - int(np.isnan(self.values).all(axis=1).sum())

    def at_input_rows(self, array: NDArray[Any]) -> NDArray[Any]:
        """Drop the steps that were inserted for skipped times."""
        return array if self.rows is None else array[self.rows]

    def gap(self, n_steps: int) -> "Record":
        """Return a record like this one in which nothing was observed."""

        def blank(array: Floats | None) -> Any:
            return None if array is None else np.full((n_steps, *array.shape[1:]), np.nan)

        phase, covariates = blank(self.phase), blank(self.covariates)
        return Record(blank(self.values), self.channels, phase, covariates=covariates)

    def select(self, keep: Mask) -> "Record":
        """Return the record with only some of its channels."""
        if keep.all():
            return self
        return replace(self, values=self.values.compress(keep, 1), channels=self.channels[keep])
