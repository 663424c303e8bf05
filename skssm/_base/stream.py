"""Process a record chunk by chunk."""

import copy
from collections.abc import Collection
from typing import Any

from numpy.typing import NDArray
from sklearn.utils import Bunch

from .._utils.typing import Components
from .fitted import Fitted
from .persistence import Versioned, exported


@exported("skssm")
class Stream(Versioned):
    """A causal estimator part-way through a record, in constant memory.

    Get one from the `stream` method of a fitted estimator with `causal=True`. It can be pickled
    between chunks, and refitting the estimator does not affect it.

    Parameters
    ----------
    estimator : estimator
        A fitted causal estimator.
    """

    def __init__(self, estimator: Any) -> None:
        self._estimator = copy.deepcopy(Fitted(estimator).model)
        self._state: dict[str, Any] = {}
        self._last_time: Any = None

    def update(self, chunk: Any) -> NDArray[Any]:
        """Take in the next rows and return what `transform` gives for them.

        Parameters
        ----------
        chunk : array-like of shape (n_samples, n_channels)
            The rows that follow those already seen. Rows of NaN give forecasts.

        Returns
        -------
        ndarray of shape (n_samples, n_features_out)
            One row for each input row.
        """
        return self._advance(chunk, [self._estimator.output])[self._estimator.output]

    def decompose(self, chunk: Any) -> Bunch:
        """Take in the next rows, as `update` does, and return every component.

        Parameters
        ----------
        chunk : array-like of shape (n_samples, n_channels)
            The rows that follow those already seen.

        Returns
        -------
        sklearn.utils.Bunch
            What the estimator's `decompose` gives for these rows, uncertainties included.
        """
        return Bunch(**self._advance(chunk, None))

    def _advance(self, chunk: Any, names: Collection[str] | None) -> Components:
        fitted = Fitted(self._estimator)
        record = fitted.read(chunk, self._last_time)
        state = copy.deepcopy(self._state)  # an interrupted update must leave no trace
        components = fitted.decompose(record, names, state)
        self._state = state
        self._last_time = None if record.times is None else record.times[-1:]
        return components

    def _migrate(self, version: int) -> None:
        if self._state:
            self._estimator._migrate_stream(self._state, version)
