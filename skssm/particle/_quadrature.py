"""Predict the observations of a model that gives their density, but cannot draw them."""

from collections.abc import Callable

import numpy as np

from .._utils.typing import Floats

_FIRST_NODES = np.array([-3.0, -1, 0, 1, 3])  # standard deviations from the signal's mean
_MOST_SWEEPS = 24  # each doubles the range or halves the spacing where that is needed
_TAIL_MASS = 0.002  # that may lie beyond an end node
_ROUGH_MASS = 0.04  # an interval is halved if its two ends disagree on its mass by more
_MASS_TOLERANCE = 0.2  # a total further from 1 shows a density that was not resolved
_SUBDIVISIONS = 16  # of each interval, along which the log-density is taken as straight
_LOG_FLOOR = -50.0  # below the peak; it stands for minus infinity in that interpolation


def draw_from_density(
    log_density: Callable[[float], float], signal: Floats, level: float, spread: float, whole: float
) -> Floats:
    """Return evenly spaced quantiles of a law, one for each entry of `signal`; NaN on failure.

    The mass is sought near the `signal`, and near the training data's `level` and `spread`. If
    those data were `whole` numbers, only whole numbers are tried.
    """
    known: dict[float, float] = {}
    wanted = np.append(
        signal.mean() + signal.std() * _FIRST_NODES, level + spread * _FIRST_NODES[1::2]
    )
    for _ in range(_MOST_SWEEPS):
        fresh = set((np.round(wanted) if whole else wanted).tolist()) - known.keys()
        if not fresh:
            break
        known |= {node: log_density(node) for node in fresh}
        nodes, logs = np.array(sorted(known.items())).T
        wanted = _next_nodes(nodes, np.exp(logs - logs.max()))

    points = np.linspace(nodes[:-1], nodes[1:], _SUBDIVISIONS + 1).ravel()
    points = np.unique(np.round(points) if whole else points)
    if len(points) < 2:
        return np.full(len(signal), np.nan)
    heights = np.exp(np.interp(points, nodes, np.maximum(logs, logs.max() + _LOG_FLOOR)))
    masses = np.cumsum(heights * np.gradient(points))
    if not abs(masses[-1] - 1) < _MASS_TOLERANCE:
        return np.full(len(signal), np.nan)
    shares = (np.arange(len(signal)) + 0.5) / len(signal)
    return points[np.searchsorted(masses, masses[-1] * shares)]


def _next_nodes(nodes: Floats, heights: Floats) -> Floats:
    widths, span = np.diff(nodes), np.ptp(nodes) or 1.0
    mass = widths @ (heights[:-1] + heights[1:]) / 2
    rough = widths * np.abs(np.diff(heights)) > _ROUGH_MASS * mass
    open_ends = ~(heights[[0, -1]] * span <= _TAIL_MASS * mass)
    beyond = np.array([nodes[0] - span / 2, nodes[-1] + span / 2])
    return np.append((nodes[:-1] + widths / 2)[rough], beyond[open_ends])
