"""Process a record chunk by chunk."""

import copy
from collections.abc import Collection
from functools import cached_property
from typing import Any

from numpy.typing import NDArray
from sklearn.utils import Bunch

from .._input.clock import Clock
from .._input.step import instants
from .._utils.parameters import check_flag
from .._utils.typing import Components
from .fitted import Fitted, copy_state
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
    resume : bool, default=False
        As for the estimator's `stream`.
    """

    def __init__(self, estimator: Any, *, resume: bool = False) -> None:
        check_flag("resume", resume)
        fitted = Fitted(estimator)
        if resume:
            fitted.training_ending()  # if there is none, say so now
        self._estimator = copy.deepcopy(fitted.model)
        self._resume = resume
        self._state: dict[str, Any] = {}
        self._clock: Clock | None = None  # None before the first row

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

    @cached_property
    def _fitted(self) -> Fitted:
        return Fitted(self._estimator)

    def _advance(self, chunk: Any, names: Collection[str] | None) -> Components:
        if self._clock is None:
            record, resumed, clock = self._fitted.begin(chunk, chunked=True, resume=self._resume)
            state = resumed or {}
        else:
            record, clock = self._fitted.read_next(chunk, self._clock)
            state = copy_state(self._state)  # an interrupted update must leave no trace
        components = self._fitted.decompose(record, names, state)
        self._state, self._clock = state, clock
        return components

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_fitted", None)
        return state | {"_clock": self._clock and self._clock._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        clock = state.get("_clock")
        super().__setstate__(state | {"_clock": clock and Clock(**clock)})

    def _migrate(self, version: int) -> None:
        last_time, clock = vars(self).pop("_last_time"), Clock(self._estimator._step)
        if last_time is not None:
            is_zoned = getattr(last_time, "tz", None) is not None
            clock = clock._replace(recent=instants(last_time), is_zoned=is_zoned)
        self._resume, self._clock = vars(self).pop("resume"), clock
        if self._state:
            self._estimator._migrate_stream(self._state, version)
