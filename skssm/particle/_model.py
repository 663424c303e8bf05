"""The base class of the models."""

import inspect
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

from .._base.persistence import Versioned, exported
from .._input import Record
from .._utils.parameters import check_number
from .._utils.typing import Components, Floats
from ._series import Series

_REQUIRED_METHODS = ("sample_initial", "sample_transition", "log_observation")
METHODS = (*_REQUIRED_METHODS, "log_transition", "propose", "sample_observation", "signal")


@lru_cache(maxsize=64)
def covariate_parameters(kind: type) -> dict[str, inspect.Parameter]:
    """Return the parameter `covariates` of each of a model's methods that has one."""
    signatures = {method: inspect.signature(getattr(kind, method)).parameters for method in METHODS}
    return {method: p["covariates"] for method, p in signatures.items() if "covariates" in p}


@exported("skssm.models")
class StateSpaceModel(Versioned, BaseEstimator):
    """Base class of the models that `skssm.ParticleSmoother` runs.

    To write a model, subclass this and define `sample_initial`, `sample_transition` and
    `log_observation`. Define `log_transition` too where it exists, as the best smoothers need it.
    Each method acts on all particles at once: states have the shape `(n_particles,)` or
    `(n_particles, n_states)`. States of integers stay integers. Rows count from 0 in each record.

    Give any method a further parameter `covariates`, and it gets that row's values of
    `ParticleSmoother`'s `covariate_columns`, as an array.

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
    n_channels : int
        The columns of `X` that make one observation. At 1, the default, each column is a problem
        of its own. Above 1, `y` is a vector, with NaN where a column is missing.
    restartable : bool
        Set this to True if the model suits a record that starts at any row: it does not depend on
        `row`, and its initial law is wide enough. A long record is then fitted from stretches all
        along it, and not from its first `max_fit_rows` rows.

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
    n_channels: int = 1
    restartable: bool = False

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

    def log_observation(self, y: Any, state: Floats, row: int) -> Floats:
        """Return the log-density of an observation under each state.

        Parameters
        ----------
        y : float or ndarray of shape (n_channels,)
            The observation. A vector may hold NaN, but a row with no data at all is never passed.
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

    def propose(
        self, y: Any, state: Floats, row: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw the state at a row, given the one before and the row's observation.

        This is optional. It takes the place of `sample_transition` at rows with data, and helps
        where they are so precise that blind steps seldom land near them.

        Parameters
        ----------
        y : float or ndarray of shape (n_channels,)
            The observation, as in `log_observation`.
        state : ndarray
            The states at `row - 1`. The method may overwrite them.
        row : int
            The row to move to.
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        states : ndarray
            The new states, in the same shape.
        log_ratios : ndarray of shape (n_particles,)
            The log-density of each under the transition, less that under the law it was drawn
            from, with all constants.
        """
        raise NotImplementedError

    def sample_observation(self, state: Floats, row: int, rng: np.random.Generator) -> Floats:
        """Draw an observation from each state.

        This is optional. Without it, predictions and forecasts integrate `log_observation` over
        `y`, which takes several times as long.

        Parameters
        ----------
        state : ndarray
            The states at `row`.
        row : int
            The row.
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        ndarray of shape (n_particles,) or (n_particles, n_channels)
            The observations.
        """
        raise NotImplementedError

    def signal(self, state: Floats, row: int) -> Floats:
        """Return the quantity to estimate: by default, the state's first column for each channel.

        Parameters
        ----------
        state : ndarray
            The states at `row`.
        row : int
            The row.

        Returns
        -------
        ndarray of shape (n_particles,) or (n_particles, n_channels)
            The quantity whose mean, standard deviation and quantiles are reported. A single one
            is shown for every channel.
        """
        if state.ndim == 1:
            return state
        return state[:, : self.n_channels] if 1 < self.n_channels <= state.shape[1] else state[:, 0]

    def initial_guess(self, y: Floats) -> dict[str, float]:
        """Suggest where the search for the parameters should start. This is optional.

        Parameters
        ----------
        y : ndarray of shape (n_observed,) or (n_observed, n_channels)
            The rows that have data.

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
        check_number(f"{type(self).__name__}.n_channels", self.n_channels, at_least=1, integer=True)
        for name, (low, high) in self.bounds.items():
            if name not in self.get_params() or not low < high:
                raise ValueError(
                    f"{type(self).__name__}.bounds must map parameters' names to (low, high) with "
                    f"low < high; got {name!r}: {(low, high)}."
                )

    def _check_record(self, record: Record) -> None:
        """Refuse data or covariates that do not suit the model."""
        if self.n_channels not in {1, n_columns := record.values.shape[1]}:
            raise ValueError(
                f"{type(self).__name__}.n_channels is {self.n_channels}, but X has {n_columns} "
                "column(s) of data. Pass that many, and name any others in covariate_columns."
            )
        self._check_covariates(0 if record.covariates is None else record.covariates.shape[1])

    def _check_covariates(self, n_covariates: int) -> None:
        """Refuse covariates that would be ignored, and the lack of any that are needed."""
        kind: type = type(self)
        name, asking = kind.__name__, covariate_parameters(kind)
        if n_covariates and not asking:
            raise ValueError(
                f"covariate_columns is set, but {name} would ignore them. They are regressors in "
                "Trend and SeasonalTrend; in a model of your own, give a method the parameter "
                "`covariates`."
            )
        needing = [method for method, p in asking.items() if p.default is p.empty]
        if needing and not n_covariates:
            raise ValueError(
                f"{name}.{needing[0]} takes `covariates`. Name those columns of X in "
                "ParticleSmoother's covariate_columns."
            )

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(StateSpaceModel, method)

    def _free_parameters(self) -> list[str]:
        return [name for name, value in self.get_params(deep=False).items() if value is None]

    def _has_unknowns(self, has_covariates: bool) -> bool:
        """Say whether a fit has anything to estimate."""
        return bool(self._free_parameters())

    def _with(self, values: Mapping[str, Any]) -> Self:
        """Return a shallow copy with other parameters, more cheaply than `clone`."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        for name, value in values.items():
            setattr(twin, name, value)
        return twin

    def _smoother_obstacle(self, smoother: str) -> str | None:
        """Say why a smoother cannot serve this model, if it cannot."""
        if smoother in {"backward", "two_filter"} and not self._defines("log_transition"):
            return "it does not define log_transition"
        return None

    def _is_exact(self) -> bool:
        """Say whether the engine's results are free of Monte Carlo error."""
        return False

    def _has_variance(self) -> bool:
        """Say whether the variance of a predicted observation is finite."""
        return True

    def _minimum_rows(self) -> int:
        return 3

    def _output_names(self) -> tuple[str, ...]:
        """Name the engine's outputs that follow the signal."""
        return tuple(self.state_names)

    def _derived_fills(self, has_covariates: bool) -> dict[str, Any]:
        """Name what `_derive` adds, each with its fill for a channel that is not modelled."""
        return {}

    def _derive(self, components: Components, series: Series) -> Components:
        """Return the components that follow from the others and from the data."""
        return {}

    def _regression(self, series: Series) -> Floats | float:
        """Return the part of the data that the covariates explain, unknown to the engine."""
        return 0.0

    def _origin(self, y: Floats, causal: bool) -> float:
        """Return the level of the data that is 0 to the engine; NaN if `y` cannot tell yet."""
        return 0.0

    def _unit(self) -> float:
        """Return the size of the data that is 1 to the engine."""
        return 1.0

    def _encode(self, y: Floats, origin: float, is_exact: bool) -> Floats:
        """Return the data as the engine takes them. A NumPy model's needs only the gaps."""
        return np.where(Series(y).seen, 0.0, np.nan)

    def _decode(self, name: str, values: Floats, origin: Floats | float) -> Floats:
        """Return one of the engine's summaries in the units of the data."""
        return values

    def _log_jacobian(self, y: Floats) -> float:
        """Return what to add to the engine's log-likelihood of `y`."""
        return -np.count_nonzero(y == y) * math.log(self._unit())
