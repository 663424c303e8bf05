"""The likelihood optimiser."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._utils.typing import Floats
from .optimize_kernel import CallableObjective, Objective

Function = Callable[[Floats], tuple[float, Floats]]


class Minimum(NamedTuple):
    """Where a search ended."""

    x: Floats
    value: float
    n_iter: int
    converged: bool


def minimize(
    objective: Objective | Function,
    start: ArrayLike,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    *,
    max_iter: int = 200,
    tolerance: float = 1e-6,
    curvature: Floats | None = None,
    give_up_above: float = np.inf,
) -> Minimum:
    """Minimise a negative log-likelihood by quasi-Newton steps within bounds.

    Parameters
    ----------
    objective : Objective or callable
        Gives the value and the gradient. Parameters should be of about unit size, as logarithms
        and angles are: no step moves one by more than 2.
    start, lower, upper : array-like
        The first guess and the bounds. Equal bounds fix a parameter.
    max_iter : int
        The most steps to take.
    tolerance : float
        The gain in log-likelihood that is too small to pursue.
    curvature : ndarray, optional
        A guess of the inverse Hessian, which saves many steps where scales differ.
    give_up_above : float
        Stop once the pace shows that the value will stay above this, as for a poor restart.
    """
    x = np.array(start, dtype=float)
    if not isinstance(objective, Objective):
        objective = CallableObjective(objective, len(x))
    bounds = np.empty((2, len(x)))
    bounds[0], bounds[1] = lower, upper
    outcome = objective.run(x, bounds[0], bounds[1], max_iter, tolerance, curvature, give_up_above)
    return Minimum(x, *outcome)


def minimize_in_trust_region(
    objective: Function,
    start: Floats,
    lower: Floats,
    upper: Floats,
    spreads: Floats,
    max_iter: int,
    tolerance: float,
) -> Minimum:
    """Minimise by Newton steps in a trust region whose shape is set by `spreads`."""
    from scipy import optimize

    def scaled(z: Floats) -> tuple[float, Floats]:
        x = start + z * spreads
        inside = np.clip(x, lower, upper)
        value, gradient = objective(inside)
        if not np.isfinite(value):
            return np.inf, np.zeros_like(z)
        return value, gradient * spreads * (x == inside)

    ones = np.ones_like(start)
    result = optimize.minimize(
        scaled,
        0 * ones,
        method="trust-exact",
        jac=True,
        hess=lambda z: _hessian(scaled, z, ones),
        options={"maxiter": max_iter, "gtol": np.sqrt(tolerance) / 30},
    )
    x = np.clip(start + result.x * spreads, lower, upper)
    # SciPy calls it a failure when rounding stops it just short of its own, tighter, test.
    flat = np.linalg.norm(result.jac) < np.sqrt(tolerance) * 10
    return Minimum(x, result.fun, max(result.nit, 1), bool(flat and result.nit < max_iter))


def numerical_curvature(objective: Function, x: Floats, spreads: Floats) -> Floats:
    """Return a positive definite inverse Hessian, given rough standard errors `spreads`."""
    hessian = _hessian(objective, x, spreads)
    if not np.isfinite(hessian).all():
        return np.diag(spreads**2)
    bends, axes = np.linalg.eigh(hessian)
    axes *= spreads[:, None]
    return (axes / np.maximum(np.abs(bends), 1e-3)) @ axes.T


def _hessian(objective: Function, x: Floats, spreads: Floats) -> Floats:
    """Return the Hessian in units of `spreads`, from differences of the exact gradient."""
    step, gradient = 1e-4, objective(x)[1]
    rows = [objective(x + shift)[1] - gradient for shift in np.diag(step * spreads)]
    hessian = np.array(rows) * spreads / step
    return (hessian + hessian.T) / 2
