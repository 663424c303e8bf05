"""The base of the estimators that can forecast."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.utils import Bunch

from .._utils.memory import check_memory
from .._utils.parameters import check_number
from .._utils.typing import Components, Floats
from .estimator import BaseSeparator
from .fitted import Fitted, copy_state

_BYTES_PER_VALUE = 100.0  # the four results, and the filter's own arrays


class Forecaster(BaseSeparator):
    """An estimator whose filter gives the law of future observations."""

    @abstractmethod
    def _predict(self, state: dict[str, Any], n_steps: int, level: float) -> Components:
        """Return the arrays of `forecast`, going on from a `state` of `_separate`."""

    @property
    def _keeps_ending(self) -> bool:
        return True

    def forecast(self, n_steps: int, X: Any = None, level: float = 0.95) -> Bunch:
        """Forecast the observations that follow a record, with the parameters taken as known.

        Parameters
        ----------
        n_steps : int
            How many time steps to forecast.
        X : array-like of shape (n_samples, n_channels), optional
            The record so far. By default it is the training record.
        level : float, default=0.95
            The probability that the band holds an observation.

        Returns
        -------
        sklearn.utils.Bunch
            `mean`, `std`, `lower` and `upper`, each of shape (n_steps, n_channels). They include
            the observation noise. A channel that is passed through keeps its last value.
        """
        fitted = Fitted(self)
        check_number("n_steps", n_steps, at_least=1, integer=True)
        check_number("level", level, above=0, below=1)
        shape = (int(n_steps), len(fitted.modelled))
        request = f"Forecasting {n_steps:,} steps"
        check_memory(_BYTES_PER_VALUE * shape[0] * shape[1], request, "Lower n_steps.")
        if X is None:
            ending = fitted.training_ending()
        else:
            record, state, clock = fitted.begin(X)
            ending = fitted.ending_of(record, clock, state)
        parts = {name: np.zeros(shape) for name in ("mean", "std", "lower", "upper")}
        for name in ("mean", "lower", "upper"):
            parts[name][:, ~fitted.modelled] = ending.passed_through
        if fitted.modelled.any():
            with np.errstate(all="ignore"):
                found = fitted.core()._predict(copy_state(ending.state), shape[0], level)
            for name, part in parts.items():
                part[:, fitted.modelled] = found[name]
        return Bunch(**parts)


def gaussian_forecast(mean: Floats, std: Floats, level: float) -> Components:
    """Return the arrays of `forecast` for observations that are Gaussian."""
    margin = ndtri((1 + level) / 2) * std
    return {"mean": mean, "std": std, "lower": mean - margin, "upper": mean + margin}
