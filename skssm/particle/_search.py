"""Maximise a log-likelihood that is known only up to Monte Carlo error.

Common random numbers do not make a particle likelihood smooth, as resampling jumps. Gradients by
small differences are then noise, so this search fits a quadratic to points that lie far enough
apart for the curvature to stand clear of the noise.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._utils.typing import Floats

Function = Callable[[Floats], float]

_STRIDE = 1.2  # of the coarse search, and the widest stencil; parameters are like logarithms


class Peak(NamedTuple):
    """Where a search ended."""

    x: Floats
    value: float
    n_iter: int
    converged: bool


def stride_uphill(function: Function, x: Floats, value: float, box: Floats) -> tuple[Floats, float]:
    """Find the right orders of magnitude, one parameter at a time and across plateaus."""
    for _ in range(4):
        start = value
        for axis in range(len(x)):
            for stride in (_STRIDE, -_STRIDE):
                before = value
                x, value = _stride_along(function, x, value, box, axis, stride)
                if value > before:
                    break
        if not value > start + 10:
            break
    return x, value


def _stride_along(
    function: Function, x: Floats, value: float, box: Floats, axis: int, stride: float
) -> tuple[Floats, float]:
    trial = x
    for _ in range(12):
        position = np.clip(trial[axis] + stride, *box[:, axis])
        if position == trial[axis]:
            break
        trial = trial.copy()
        trial[axis] = position
        found = function(trial)
        if found > value + 0.1:
            x, value = trial, found
        elif found < value - 0.5:
            break
    return x, value


def refine(
    function: Function, x: Floats, value: float, box: Floats, noise: float, max_iter: int
) -> Peak:
    """Climb by fitted quadratics, until no gain can be told from `noise`."""
    stencil = _stencil(len(x))
    wanted_drop, tolerance = max(4 * noise, 0.02), max(noise / 2, 2e-3)
    widths = np.full(len(x), 0.4 if noise else 0.1)
    for n_iter in range(1, max_iter + 1):
        points = x + stencil * widths
        values = np.array([value, *map(function, points[1:])])
        if not np.isfinite(values).all():
            widths /= 3
            continue
        slope, curvature = _fit_quadratic(stencil, values - value)
        low, high = np.clip((box - x) / widths, -_reach(noise), _reach(noise))
        step = _best_step(slope, curvature, low, high)
        gain = slope @ step - step @ curvature @ step / 2
        trial = x + step * widths
        found = function(trial)
        drops = np.maximum(np.diag(curvature) / 2, 1e-9 * wanted_drop)
        resolved = (drops < 10 * wanted_drop).all()
        settled = gain < tolerance or max(found, values.max()) < value + tolerance
        if found >= value - 2 * noise:
            x, value = trial, found
        else:
            values[((points < box[0]) | (points > box[1])).any(axis=1)] = -np.inf
            settled |= values.max() < value + tolerance
            x, value = points[values.argmax()], values.max()
        if settled and (resolved or widths.min() < 1e-3):
            return Peak(x, value, n_iter, True)
        widths = np.minimum(widths * np.clip(np.sqrt(wanted_drop / drops), 0.2, 2.5), _STRIDE)
    return Peak(x, value, max_iter, False)


def _reach(noise: float) -> float:
    """Return how many stencil widths away the quadratic can be trusted."""
    return 2.0 if noise else 6.0


def _stencil(n: int) -> Floats:
    """Return the centre, both ways along each axis, and both ways between each two axes."""
    axes = np.eye(n)
    arms = np.array([*axes, *(0.7 * (a + b) for a, b in combinations(axes, 2))])
    return np.vstack([np.zeros(n), arms, -arms])


def _fit_quadratic(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the slope at 0 and minus the Hessian, by least squares."""
    n = points.shape[1]
    rows, columns = np.triu_indices(n)
    design = np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]])
    coefficients = np.linalg.lstsq(design, values, rcond=None)[0]
    upper = np.zeros((n, n))
    upper[rows, columns] = coefficients[n + 1 :]
    return coefficients[1 : n + 1], -(upper + upper.T)


def _best_step(slope: Floats, curvature: Floats, low: Floats, high: Floats) -> Floats:
    """Maximise the quadratic within limits, one coordinate at a time."""
    step = np.zeros(len(slope))
    for _ in range(50):
        before = step.copy()
        for axis, row in enumerate(curvature):
            move = (slope[axis] - row @ step) / max(row[axis], 1e-9)
            step[axis] = min(max(step[axis] + move, low[axis]), high[axis])
        if np.abs(step - before).max() < 1e-3:
            break
    return step
