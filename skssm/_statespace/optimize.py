"""The likelihood optimiser."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._kernels.optimizer import CallableObjective, Objective
from .._typing import Floats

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
