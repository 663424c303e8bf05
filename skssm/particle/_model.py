"""The base class of the models."""

import copy
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

from .._base.persistence import Versioned, exported
from .._utils.typing import Components, Floats
from ._engines import Engine
from ._numpy_engine import NumpyEngine

_REQUIRED_METHODS = ("sample_initial", "sample_transition", "log_observation")


@exported("skssm.models")
class StateSpaceModel(Versioned, BaseEstimator):
    """Base class of the models that `skssm.ParticleSmoother` runs.

    To write a model, subclass this and define `sample_initial`, `sample_transition` and
    `log_observation`. Define `log_transition` too where it exists, as the best smoothers need it.
    Each method acts on all particles at once: states have the shape `(n_particles,)` or
    `(n_particles, n_states)`. Rows count from 0.

    As in any scikit-learn estimator, `__init__` only stores its arguments under their own names.
    `ParticleSmoother.fit` estimates those that are None.

    Attributes
    ----------
    bounds : dict
        For a parameter that may be estimated, its open interval `(low, high)`. Either end may be
        infinite. A parameter that is not listed is positive.
    state_names : tuple of str
        Names for the leading columns of the state. Each becomes a component in
        `ParticleSmoother.decompose`, with its `*_std`.

    Examples
    --------
    >>> import math
    >>> import numpy as np
    >>> from skssm.models import StateSpaceModel
    >>> class Counts(StateSpaceModel):
    ...     def __init__(self, step=None):
    ...         self.step = step
    ...
    ...     def sample_initial(self, n_particles, rng):
    ...         return rng.normal(0, 2, n_particles)
    ...
    ...     def sample_transition(self, state, row, rng):
    ...         return state + self.step * rng.standard_normal(len(state))
    ...
    ...     def log_observation(self, y, state, row):
    ...         return y * state - np.exp(state) - math.lgamma(y + 1)
    """

    bounds: ClassVar[Mapping[str, tuple[float, float]]] = {}
    state_names: ClassVar[tuple[str, ...]] = ()

    def sample_initial(self, n_particles: int, rng: np.random.Generator) -> Floats:
        """Draw the state one step before the first row.

        Parameters
        ----------
        n_particles : int
            How many to draw.
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        ndarray of shape (n_particles,) or (n_particles, n_states)
            The states.
        """
        raise NotImplementedError

    def sample_transition(self, state: Floats, row: int, rng: np.random.Generator) -> Floats:
        """Draw the state at a row, given the one before.

        Parameters
        ----------
        state : ndarray
            The states at `row - 1`. The method may overwrite them.
        row : int
            The row to move to.
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        ndarray
            The new states, in the same shape.
        """
        raise NotImplementedError

    def log_observation(self, y: float, state: Floats, row: int) -> Floats:
        """Return the log-density of an observation under each state.

        Parameters
        ----------
        y : float
            The observation. It is never NaN.
        state : ndarray
            The states at `row`.
        row : int
            The row.

        Returns
        -------
        ndarray of shape (n_particles,)
            With all constants, so that likelihoods compare across models.
        """
        raise NotImplementedError

    def log_transition(self, state: Floats, previous: Floats, row: int) -> Floats:
        """Return the log-density of each state, given the previous state beside it.

        This is optional. The smoothers "backward" and "two_filter" need it.

        Parameters
        ----------
        state, previous : ndarray
            States at `row` and at `row - 1`, in pairs.
        row : int
            The row of `state`.

        Returns
        -------
        ndarray of shape (n_particles,)
            Constants may be left out.
        """
        raise NotImplementedError

    def signal(self, state: Floats, row: int) -> Floats:
        """Return the quantity to estimate: by default, the first column of the state.

        Parameters
        ----------
        state : ndarray
            The states at `row`.
        row : int
            The row.

        Returns
        -------
        ndarray of shape (n_particles,)
            The quantity whose mean, standard deviation and quantiles are reported.
        """
        return state if state.ndim == 1 else state[:, 0]

    def initial_guess(self, y: Floats) -> dict[str, float]:
        """Suggest where the search for the parameters should start. This is optional.

        Parameters
        ----------
        y : ndarray of shape (n_observed,)
            The channel's observed values.

        Returns
        -------
        dict
            A value for any of the parameters, inside its bounds.
        """
        return {}

    # What the estimator asks of a model. The compiled models override these.

    def _check_parameters(self) -> None:
        missing = [name for name in _REQUIRED_METHODS if not self._defines(name)]
        if missing:
            raise TypeError(
                f"{type(self).__name__} must define {', '.join(missing)}. "
                "See skssm.models.StateSpaceModel."
            )
        for name, (low, high) in self.bounds.items():
            if name not in self.get_params() or not low < high:
                raise ValueError(
                    f"{type(self).__name__}.bounds must map parameters' names to (low, high) with "
                    f"low < high; got {name!r}: {(low, high)}."
                )

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(StateSpaceModel, method)

    def _free_parameters(self) -> list[str]:
        return [name for name, value in self.get_params(deep=False).items() if value is None]

    def _with(self, values: Mapping[str, Any]) -> Self:
        """Return a shallow copy with other parameters, more cheaply than `clone`."""
        twin = copy.copy(self)
        for name, value in values.items():
            setattr(twin, name, value)
        return twin

    def _smoother_obstacle(self, smoother: str) -> str | None:
        """Say why a smoother cannot serve this model, if it cannot."""
        if smoother in {"backward", "two_filter"} and not self._defines("log_transition"):
            return "it does not define log_transition"
        return None

    def _engine(self) -> Engine:
        return NumpyEngine(self)

    def _minimum_rows(self) -> int:
        return 3

    def _output_names(self) -> tuple[str, ...]:
        """Name the engine's outputs that follow the signal."""
        return tuple(self.state_names)

    def _derived_fills(self) -> dict[str, Any]:
        """Name what `_derive` adds, each with its fill for a channel that is not modelled."""
        return {}

    def _derive(self, components: Components, y: Floats) -> Components:
        """Return the components that follow from the others and from the data."""
        return {}

    def _origin(self, y: Floats, causal: bool) -> float:
        """Return the level of the data that is 0 to the engine; NaN if `y` cannot tell yet."""
        return 0.0

    def _unit(self) -> float:
        """Return the size of the data that is 1 to the engine."""
        return 1.0

    def _encode(self, y: Floats, origin: float) -> Floats:
        """Return the data as the engine takes them."""
        return np.ascontiguousarray(y)

    def _decode(self, name: str, values: Floats, origin: Floats | float) -> Floats:
        """Return one of the engine's summaries in the units of the data."""
        return values

    def _log_jacobian(self, y: Floats) -> float:
        """Return what to add to the engine's log-likelihood of `y`."""
        return -np.count_nonzero(y == y) * math.log(self._unit())
