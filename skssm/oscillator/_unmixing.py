"""Turn channels into independent sources of background, of which few see the oscillators."""

import numpy as np

from .._utils.typing import Floats
from ._bank import Complexes
from ._spatial import FLANK_ORDINATES, RIDGE, Source, SpatialSearch, cell_sums, ridged, whitener_of

MOST_ROTATIONS = 30  # Newton's steps toward independent sources,
LEAST_BEND = 0.03  # whose curvature is kept above this where two sources are alike
LEAST_CONTRAST = 0.1  # by which two oscillators' patterns differ, for each to get its own filter


def unmix_background(search: SpatialSearch, sources: list[Source]) -> tuple[Floats, int]:
    """Return the matrix that makes independent sources of the background, and how many are coupled.

    The rows after those are blind to the oscillators. The coupled rows span the oscillators' own
    filters, so that a smoother which sees only them loses nothing near the peaks.
    """
    grid, n_channels = search.grid, search.n_channels
    starts = grid.geometric_starts(
        np.sqrt(2), int(np.ceil(FLANK_ORDINATES * n_channels / grid.weight))
    )
    cells = ridged(cell_sums(search.coefficients, starts, search.level))
    sizes = np.diff(starts, append=len(grid.angles))
    cells, weights = cells / sizes[:, None, None], np.sqrt(sizes)
    whitener = whitener_of(np.average(cells, axis=0, weights=weights))
    patterns = whitener.T @ _real_columns([source.pattern for source in sources])
    filters = np.linalg.solve(whitener, _real_columns([source.filter for source in sources]))
    basis, strengths = np.linalg.svd(patterns / np.linalg.norm(patterns, axis=0))[:2]
    n_coupled = int((strengths > RIDGE).sum())
    inside, outside = basis[:, :n_coupled], basis[:, n_coupled:]
    filters /= np.linalg.norm(filters, axis=0)
    along = inside.T @ filters
    slack = np.eye(n_coupled) * LEAST_CONTRAST**2 / n_coupled
    tilt = np.linalg.solve(along @ along.T + slack, along @ filters.T @ outside)
    rows = [(inside.T + tilt @ outside.T) @ whitener.T, outside.T @ whitener.T]
    rows = [_separated(part @ cells @ part.T, weights) @ part for part in rows if len(part)]
    return np.vstack(rows), n_coupled


def _separated(cells: Floats, weights: Floats) -> Floats:
    """Return the rows that make the cells most nearly diagonal, by Pham's criterion.

    Each step is Newton's, with the curvature that holds at an exact solution (Ablin and others).
    """
    weights, identity = weights / weights.sum(), np.eye(cells.shape[1])
    rows = whitener_of(np.tensordot(weights, cells, 1)).T

    def cost(rows: Floats) -> tuple[float, Floats]:
        seen = rows @ cells @ rows.T
        logs = np.log(seen.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return weights @ logs / 2 - np.linalg.slogdet(rows)[1], seen

    (value, seen), length = cost(rows), 1.0
    for _ in range(MOST_ROTATIONS):
        variances = seen.diagonal(axis1=1, axis2=2)
        slope = np.tensordot(weights, seen / variances[:, :, None], 1) - identity
        bend = (weights / variances.T) @ variances
        step = (slope * bend.T - slope.T) / np.maximum(bend * bend.T - 1, LEAST_BEND)
        trial = rows - length * step @ rows
        if (found := cost(trial))[0] < value:
            rows, (value, seen), length = trial, found, min(2 * length, 1)
        else:
            length /= 2
    return rows / np.sqrt(weights @ seen.diagonal(axis1=1, axis2=2))[:, None]


def _real_columns(vectors: list[Complexes]) -> Floats:
    columns = np.concatenate([np.real(vectors), np.imag(vectors)])
    return columns[columns.any(axis=1)].T
