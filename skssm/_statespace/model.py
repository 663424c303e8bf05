"""The linear Gaussian state-space model."""

import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._utils.typing import Floats, Mask
from .kalman import Kalman

_PREPARED_ROWS = 128  # that `filter_on` takes at a time


class State(NamedTuple):
    """The Gaussian law of the state at a row, before that row is seen.

    A stream stores it as `state._asdict()` and gets it back with `State(**stored)`.
    """

    mean: Floats
    covariance: Floats

    def packed(self) -> Floats:
        """Return the mean and then the covariance in one array, as `filter_on` takes them."""
        return np.concatenate((self.mean, self.covariance.ravel()))


class Likelihood(NamedTuple):
    """A log-likelihood, the common factor of the variances, and the observations behind it."""

    value: float
    scale: float
    n_observed: int


@dataclass(frozen=True)
class LinearGaussianModel:
    """y[t] = design[t] x[t] + noise, and x[t + 1] = transition x[t] + process noise.

    Every method takes `y` of shape (n_rows, n_channels), NaN where missing. With `bounds`, the
    rows `bounds[i]:bounds[i + 1]` are separate series that each start afresh. Keep the data and
    the design of about unit size.

    Attributes
    ----------
    transition : ndarray of shape (n_states, n_states)
        Fastest if made of 2x2 diagonal blocks; otherwise the cost follows its entries.
    design : ndarray of shape ([n_rows,] n_channels, n_states)
    process_variance : ndarray of shape ([n_rows,] n_states)
        Of independent noises. Row t is added on the way from row t to row t + 1.
    noise_variance : ndarray of shape ([n_rows,] n_channels)
    start : State
        The state at the first row.
    pattern : ndarray of bool, optional
        The entries of the transition to differentiate, if some of them are zero now.
    links : ndarray of shape (n_series, 2, n_states, n_states), optional
        Matrices M and W that join the series of `bounds`: each starts from M x plus noise of
        covariance W, where x is the state that the one before ended at, or else `start`.
    """

    transition: Floats
    design: Floats
    process_variance: Floats
    noise_variance: Floats
    start: State
    pattern: Mask | None = None
    links: Floats | None = None

    def log_likelihood(
        self, y: Floats, bounds: ArrayLike | None = None, *, concentrate: bool = False
    ) -> Likelihood:
        """Return the likelihood. With `concentrate`, all variances share the best common factor."""
        recursion = self.recursion(y, bounds)
        value = recursion.run_likelihood(concentrate)
        return Likelihood(value, recursion.scale, recursion.n_observed)

    def gradient(
        self, y: Floats, bounds: ArrayLike | None = None, *, concentrate: bool = False
    ) -> tuple[Likelihood, dict[str, Floats]]:
        """Return the likelihood and its derivative with respect to every array of the model.

        The keys are the attributes' names, with "mean" and "covariance" for the start.
        """
        recursion = self.recursion(y, bounds, gradient="all")
        value, slopes = recursion.run_gradient(concentrate)
        for name in ("design", "process_variance", "noise_variance"):
            slopes[name] = slopes[name].reshape(getattr(self, name).shape)
        return Likelihood(value, recursion.scale, recursion.n_observed), slopes

    def smooth(
        self,
        y: Floats,
        bounds: ArrayLike | None = None,
        *,
        readout: Floats | None = None,
        variances: bool = False,
    ) -> dict[str, Floats]:
        """Return the "means", and on request the "variances", of `readout @ x[t]` given all rows.

        `readout` has shape (n_outputs, n_states), and is the identity by default.
        """
        weights, outputs = self._outputs(y, readout, variances)
        self.recursion(y, bounds).run_smoother(weights, **outputs)
        return outputs

    def filter(
        self,
        y: Floats,
        bounds: ArrayLike | None = None,
        *,
        readout: Floats | None = None,
        variances: bool = False,
    ) -> tuple[dict[str, Floats], State]:
        """Return what `smooth` does, given the rows so far, and the start for the next chunk."""
        weights, outputs = self._outputs(y, readout, variances)
        return outputs, State(*self.recursion(y, bounds).run_filter(weights, **outputs))

    def filter_on(
        self,
        y: Floats,
        bounds: ArrayLike | None,
        estimate: Floats,
        readout: Floats,
        variances: bool = False,
    ) -> dict[str, Floats]:
        """Filter from a packed `estimate`, and move that past the rows.

        A model that is kept between calls prepares its recursion once in each thread, so a row
        costs microseconds. It then cannot be pickled.
        """
        if bounds is None and (prepared := self._prepared.recursion) is not None:
            outputs = {"means": np.empty((len(y), len(readout)))}
            if variances:
                outputs["variances"] = np.empty_like(outputs["means"])
            prepared.run_on(np.ascontiguousarray(y), estimate, readout, *outputs.values())
            return outputs
        n_states = len(self.transition)
        start = State(estimate[:n_states], estimate[n_states:].reshape(n_states, n_states))
        model = replace(self, start=start)
        outputs, end = model.filter(y, bounds, readout=readout, variances=variances)
        estimate[:] = end.packed()
        return outputs

    @cached_property
    def _prepared(self) -> "_Prepared":
        return _Prepared(replace(self))  # a copy, or the two would keep each other alive

    def recursion(
        self, y: Floats, bounds: ArrayLike | None = None, gradient: str | None = None
    ) -> Kalman:
        """Return the compiled recursion, which shares this model's contiguous float64 arrays."""
        entries = self.transition != 0
        return Kalman(
            np.ascontiguousarray(y, dtype=float),
            (0, len(y)) if bounds is None else bounds,
            self.transition,
            self.design if self.design.ndim == 3 else self.design[None],
            np.atleast_2d(self.process_variance),
            np.atleast_2d(self.noise_variance),
            *self.start,
            entries if self.pattern is None else entries | self.pattern,
            gradient,
            self.links,
        )

    def _outputs(
        self, y: Floats, readout: Floats | None, variances: bool
    ) -> tuple[Floats, dict[str, Floats]]:
        weights = np.eye(len(self.transition)) if readout is None else readout
        names = ("means", "variances") if variances else ("means",)
        return weights, {name: np.empty((len(y), len(weights))) for name in names}


class _Prepared(threading.local):
    """Each thread's recursion for any rows, or None if the model changes from row to row."""

    def __init__(self, model: LinearGaussianModel) -> None:
        ranks = model.design.ndim, model.process_variance.ndim, model.noise_variance.ndim
        rows = np.empty((_PREPARED_ROWS, len(model.design)))
        self.recursion = model.recursion(rows) if ranks == (2, 1, 1) else None
