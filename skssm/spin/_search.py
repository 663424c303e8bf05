"""The minimum of a smooth curve that is known on an even grid."""

import numpy as np

from .._utils.typing import Floats


def refine_minimum(grid: Floats, curve: Floats) -> float:
    """Return the vertex of the parabola around the lowest point, or the grid's lowest end."""
    best = int(np.argmin(curve))
    if not 0 < best < len(grid) - 1:
        return float(grid[best])
    before, lowest, after = curve[best - 1 : best + 2]
    curvature = before - 2 * lowest + after
    shift = (before - after) / (2 * curvature) if 0 < curvature < np.inf else 0.0
    return float(grid[best] + shift * (grid[1] - grid[0]))
