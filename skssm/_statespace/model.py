"""The linear Gaussian state-space model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import kalman, kalman_tangent
from .._typing import Floats, Mask


class State(NamedTuple):
    """The law of the state at a row, before that row is seen.

    Its covariance is `covariance` plus an infinite multiple of `diffuse`, of rank `n_diffuse`.
    A stream stores it as `tuple(state)` and gets it back with `State(*stored)`.
    """

    mean: Floats
    covariance: Floats
    diffuse: Floats
    n_diffuse: int


def known_start(mean: ArrayLike, covariance: ArrayLike, diffuse: ArrayLike = False) -> State:
    """Return a Gaussian start, in which the states marked `diffuse` are wholly unknown."""
    mean = np.asarray(mean)
    unknown = np.zeros(len(mean)) + np.asarray(diffuse)
    return State(mean, np.asarray(covariance), np.diag(unknown), int(unknown.sum()))


def diffuse_start(n_states: int) -> State:
    """Return the exact diffuse start."""
    return known_start(np.zeros(n_states), np.zeros((n_states, n_states)), True)


def stationary_start(transition: Floats, process_variance: Floats) -> State:
    """Return the stationary law of a stable transition."""
    from scipy.linalg import solve_discrete_lyapunov

    covariance = solve_discrete_lyapunov(transition, np.diag(process_variance))
    return known_start(np.zeros(len(transition)), (covariance + covariance.T) / 2)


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
    the design of about unit size. Under a diffuse start, precision falls with the cube of a gap
    that comes before the first observations of a second-order trend, so cut such a gap off.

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
    """

    transition: Floats
    design: Floats
    process_variance: Floats
    noise_variance: Floats
    start: State
    pattern: Mask | None = None

    def log_likelihood(
        self, y: Floats, bounds: ArrayLike | None = None, *, concentrate: bool = False
    ) -> Likelihood:
        """Return the likelihood. With `concentrate`, all variances share the best common factor."""
        recursion = self.recursion(y, bounds)
        value = recursion.run_likelihood(concentrate)
        return Likelihood(value, recursion.scale, recursion.sums["n_observed"])

    def gradient(
        self, y: Floats, bounds: ArrayLike | None = None, *, concentrate: bool = False
    ) -> tuple[Likelihood, dict[str, Floats]]:
        """Return the likelihood and its derivative with respect to every array of the model.

        The keys are the attributes' names, with "mean" and "covariance" for the start. If the
        transition is complex, the derivatives of the arrays' tiny imaginary parts are carried
        through to the result, which gives a row of the Hessian.
        """
        recursion = self.recursion(y, bounds, gradient="all")
        value, slopes = recursion.run_gradient(concentrate)
        for name in ("design", "process_variance", "noise_variance"):
            slopes[name] = slopes[name].reshape(getattr(self, name).shape)
        return Likelihood(value, recursion.scale, recursion.sums["n_observed"]), slopes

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
        *,
        readout: Floats | None = None,
        variances: bool = False,
        covariances: bool = False,
        innovations: bool = False,
    ) -> tuple[dict[str, Floats], State]:
        """Return what `smooth` does, given the rows so far, and the start for the next chunk.

        A variance is infinite while its readout is still diffuse. On request the result also
        holds the state's "covariances", and the "innovations" with their "precisions", which
        are zero for missing values and for those spent on the diffuse start.
        """
        weights, outputs = self._outputs(y, readout, variances)
        if covariances:
            outputs["covariances"] = np.empty((len(y), *self.transition.shape))
        if innovations:
            outputs.update(innovations=np.empty(y.shape), precisions=np.empty(y.shape))
        return outputs, State(*self.recursion(y).run_filter(weights, **outputs))

    def recursion(
        self, y: Floats, bounds: ArrayLike | None = None, gradient: str | None = None
    ) -> Any:
        """Return the compiled recursion, which shares this model's contiguous float64 arrays."""
        kernel = kalman_tangent if np.iscomplexobj(self.transition) else kalman
        entries = self.transition != 0
        return kernel.Kalman(
            np.ascontiguousarray(y, dtype=float),
            (0, len(y)) if bounds is None else bounds,
            self.transition,
            self.design if self.design.ndim == 3 else self.design[None],
            np.atleast_2d(self.process_variance),
            np.atleast_2d(self.noise_variance),
            *self.start,
            entries if self.pattern is None else entries | self.pattern,
            gradient,
        )

    def _outputs(
        self, y: Floats, readout: Floats | None, variances: bool
    ) -> tuple[Floats, dict[str, Floats]]:
        weights = np.eye(len(self.transition)) if readout is None else readout
        names = ("means", "variances") if variances else ("means",)
        return weights, {name: np.empty((len(y), len(weights))) for name in names}
