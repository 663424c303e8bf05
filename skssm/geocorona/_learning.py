"""Learn a response from the data: a non-negative curve through evenly spaced knots of phase.

Each step is one of Gauss and Newton on the likelihood, with the intensity and the trend integrated
out. The prior has two parts, whose variances follow the curve itself. One limits the bend at each
knot, so that a pulse may have sharp edges and yet be smooth elsewhere. The other draws faint
stretches to exactly zero, which tells the background's floor from the trend.
"""

from functools import cache
from typing import Any

import numpy as np

from .._utils.typing import Floats, Integers, Mask
from ._smoother import Smoother

N_KNOTS = 256
KNOT_PHASES: Floats = np.arange(N_KNOTS, dtype=float) * (2 * np.pi / N_KNOTS)

_FIRST_BEND = 1e-4  # variance of a second difference: that of a pulse some 30 degrees wide
_FIRST_HEIGHT = 3.0  # of a pulse, in standard deviations of all the values
_LEAST_BEND = 1e-9  # the same, for a curve that is straight to 1% over a quarter turn
_BEND_REACH = 3.0  # knots that share the variance of their bends
_FAINTEST = 1e-4  # of the peak: less is zero
_DARK_SHARE = 0.25  # of the rows, which the first curve takes to be dark
_DARKEST_SHARE = 0.03  # of the rows, whose mean is the floor
_FLOOR_STD = 0.003  # of the peak: only a changing intensity can show a floor above zero
_LOBE_EVIDENCE = 25.0  # in deviance: noise raises a lobe so clear in about 1 curve in 10,000
_MOST_PINNINGS = 6  # times that a step is solved again, with its negative knots held at zero
_EDGE_REACH = N_KNOTS // 16  # beyond a lobe, where a tail too faint to see may lie
_SLIGHT = 1e-3  # of a row or a degree of freedom: it keeps ratios finite where there are no data

_KNOTS = np.arange(N_KNOTS)
_BEND = [((_KNOTS + offset) % N_KNOTS, factor) for offset, factor in [(-1, 1), (0, -2), (1, 1)]]


def between_knots(phase: Floats) -> tuple[Integers, Floats]:
    """Return the two knots around each phase, and their weights."""
    position = phase * (N_KNOTS / (2 * np.pi))
    floor = np.floor(position)
    share, left = position - floor, floor.astype(np.intp)
    return np.column_stack([left, left + 1]) % N_KNOTS, np.column_stack([1 - share, share])


def interpolate(curve: Floats, phase: Floats) -> Floats:
    """Return a curve's values at phases in radians."""
    position = phase * (N_KNOTS / (2 * np.pi))
    floor = np.floor(position)
    left = floor.astype(np.intp) % N_KNOTS
    return curve[left] + (position - floor) * (np.roll(curve, -1) - curve)[left]


class LearnedResponse:
    """A response in the making. Its peak is 1."""

    def __init__(self) -> None:
        self.curve, self.std = np.zeros(N_KNOTS), np.zeros(N_KNOTS)
        self.cost = 0.0  # what integrating the curve out adds to the deviance
        self._bends = np.full(N_KNOTS, _FIRST_BEND)

    def __call__(self, phase: Floats) -> Floats:
        return interpolate(self.curve, phase)

    def peak(self) -> int:
        """Return the knot at the middle of the highest pulse."""
        return int(np.argmax(blur(self.curve, _BEND_REACH)))

    def start(self, phase: Floats, detrended: Floats) -> float:
        """Start from a smooth fold of values without a trend, and return its height."""
        seen = ~np.isnan(detrended)
        knots, weights = between_knots(phase[seen])
        unit = np.std(detrended[seen]) or 1.0
        counts, sums = (
            _FIRST_HEIGHT**2 * _by_knot(knots, weights, part)
            for part in (seen[seen], detrended[seen])
        )
        curve: Any = np.linalg.solve(np.diag(counts + _SLIGHT) + self._roughness(), sums / unit)
        curve = np.maximum(curve - np.quantile(interpolate(curve, phase[seen]), _DARK_SHARE), 0)
        peak = max(interpolate(curve, phase[seen]).max(), _FAINTEST)
        self.curve = np.maximum(curve / peak, _FAINTEST)
        return unit * peak

    def improve(self, smoother: Smoother, phase: Floats) -> float:
        """Take a step from rows just smoothed. Return the factor by which the peak had grown."""
        knots, weights = between_knots(phase)
        entries = weights * smoother.rows["intensity"][:, None]
        information = np.asarray(sum(smoother.information(knots, entries, N_KNOTS)))
        target = information @ self.curve + _by_knot(knots, weights, smoother.details["pull"])
        counts = _by_knot(knots, weights, smoother.details["weight"] > 0)
        prior = self._roughness()
        # The whole curve weighs as one number: a stronger pull would shave off faint wings.
        size = N_KNOTS * blur(self.curve**2, 1.0) + _FAINTEST**2
        prior[_KNOTS, _KNOTS] += (counts / counts.mean() + _SLIGHT) / size
        order = np.argsort(blur(self.curve, _BEND_REACH), kind="stable")
        darkest = order[
            : np.searchsorted(np.cumsum(counts[order]), _DARKEST_SHARE * counts.sum()) + 1
        ]
        floor = counts[darkest] / counts[darkest].sum() / _FLOOR_STD
        prior[np.ix_(darkest, darkest)] += np.outer(floor, floor)
        # The intensity can undo any change of scale, so the data leave that open: hold it.
        gauge = counts * self.curve / (counts @ self.curve**2)
        stiffness = (np.diag(information) @ self.curve**2 + 1) / _SLIGHT
        posterior = information + prior + stiffness * np.outer(gauge, gauge)

        free = np.flatnonzero(blur(self.curve, 1.0) > 0)  # a lobe may widen by a few knots
        try:
            curve, free = _solve_non_negative(posterior, target + stiffness * gauge, free)
            covariance, log_determinant = _invert(posterior, free)
            prior_covariance, prior_log_determinant = _invert(prior, free)
        except np.linalg.LinAlgError:  # noise-free values can leave only rounding to learn from
            return 1.0
        curve = _without_faint_lobes(curve, information)
        peak = interpolate(curve, phase).max()
        if not peak > 0:
            return 1.0
        self.cost = float(curve @ prior @ curve) + log_determinant - prior_log_determinant
        self._learn_bends(curve, prior_covariance - covariance)
        self.curve = curve / peak
        self.std = np.sqrt(np.diag(covariance) + _unseen_variance(curve, information)) / peak
        return peak

    def _roughness(self) -> Floats:
        precision = np.zeros((N_KNOTS, N_KNOTS))
        for rows, a in _BEND:
            for columns, b in _BEND:
                precision[rows, columns] += a * b / self._bends
        return precision

    def _learn_bends(self, curve: Floats, explained: Floats) -> None:
        """Move the bends' variances towards the least ABIC, given the covariance data remove."""
        squares = sum(a * curve[rows] for rows, a in _BEND) ** 2
        freedom = sum(a * b * explained[rows, columns] for rows, a in _BEND for columns, b in _BEND)
        found, expected = (
            blur(part / self._bends, _BEND_REACH) + _SLIGHT
            for part in (squares, np.maximum(freedom, 0))
        )
        logs = blur(np.log(self._bends * found / expected), 1.0)
        self._bends = np.clip(np.exp(logs), _LEAST_BEND, 1.0)


def _solve_non_negative(matrix: Floats, target: Floats, free: Integers) -> tuple[Floats, Integers]:
    """Return a solution that is zero except at some of the knots `free`, and those knots."""
    from scipy.linalg import cho_factor, cho_solve

    for _ in range(_MOST_PINNINGS):
        solution = np.zeros(N_KNOTS)
        factor = cho_factor(matrix[free][:, free], check_finite=False)
        solution[free] = cho_solve(factor, target[free], check_finite=False)
        if solution.min() >= 0 or not solution.max() > 0:
            break
        free = np.flatnonzero(solution > 0)
    return np.where(solution > _FAINTEST, solution, 0), free


def _invert(matrix: Floats, free: Integers) -> tuple[Floats, float]:
    """Return the inverse of the part of a matrix at some knots, and its log determinant."""
    from scipy.linalg import cholesky, lapack

    factor = cholesky(matrix[free][:, free], check_finite=False)
    upper, inverse = lapack.dpotri(factor)[0], np.zeros((N_KNOTS, N_KNOTS))
    inverse[np.ix_(free, free)] = upper + np.triu(upper, 1).T
    return inverse, 2 * np.log(np.diag(factor)).sum()


def _without_faint_lobes(curve: Floats, information: Floats) -> Floats:
    """Remove each stretch between zeros that noise could have raised."""
    lobes = np.cumsum(curve == 0) % max(np.count_nonzero(curve == 0), 1)
    members = np.unique(lobes[curve > 0])[:, None] == lobes
    evidence = np.sum((members * curve) @ information * (members * curve), axis=1)
    # The largest lobe has no evidence of its own: the intensity can take up its whole height.
    sizes = members @ (curve**2 * np.diag(information))
    is_clear = (evidence > _LOBE_EVIDENCE) | (sizes == sizes.max(initial=0))
    return curve * members[is_clear].any(axis=0)


def _unseen_variance(curve: Floats, information: Floats) -> Floats:
    """Return the variance of any detail on or beside a lobe that the prior has smoothed away."""
    from scipy.ndimage import maximum_filter1d

    precision = blur(np.diag(information), _EDGE_REACH / 2) * _BEND_REACH
    is_near = maximum_filter1d(curve, 2 * _EDGE_REACH + 1, mode="wrap") > 0
    return is_near / (np.maximum(precision, 0) + 1)


def blur(curve: Floats, reach: float) -> Floats:
    """Smooth a curve, or each column, over about `reach` knots."""
    return _blurring(reach) @ curve


@cache
def _blurring(reach: float) -> Floats:
    """Return the matrix of a Gaussian blur round the circle, which ends at four times `reach`."""
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(np.eye(N_KNOTS), reach, mode="wrap")


def _by_knot(knots: Integers, weights: Floats, amounts: Floats | Mask) -> Floats:
    return np.bincount(knots.ravel(), (weights * amounts[:, None]).ravel(), N_KNOTS).astype(float)
