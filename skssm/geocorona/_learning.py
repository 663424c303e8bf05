"""Learn a response from the data: a non-negative curve through evenly spaced knots of phase.

Each step is one of Gauss and Newton on the likelihood, with the intensity and the trend integrated
out. The prior has two parts, whose variances follow the curve itself. One limits the bend at each
knot, so that a pulse may have sharp edges and yet be smooth elsewhere. The other draws faint
stretches to exactly zero, which tells the background's floor from the trend.
"""

from functools import cache, reduce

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
_MOST_PINNINGS = 5  # times that a step is solved again, with its negative knots held at zero
_EDGE_REACH = N_KNOTS // 16  # beyond a lobe, where a tail too faint to see may lie
_SLIGHT = 1e-3  # of a row or a degree of freedom: it keeps ratios finite where there are no data

_KNOTS = np.arange(N_KNOTS)
_LAST = N_KNOTS - 1  # as a mask, it wraps a knot round far quicker than a remainder does
_NEXT = (_KNOTS + 1) & _LAST
_BEND = [((_KNOTS + offset) % N_KNOTS, factor) for offset, factor in [(-1, 1), (0, -2), (1, 1)]]


def between_knots(phase: Floats) -> tuple[Integers, Floats]:
    """Return the two knots around each phase, and their weights."""
    position = phase * (N_KNOTS / (2 * np.pi))
    floor = np.floor(position)
    share, left = position - floor, floor.astype(np.intp)
    return np.column_stack([left, left + 1]) & _LAST, np.column_stack([1 - share, share])


def interpolate(curve: Floats, phase: Floats) -> Floats:
    """Return a curve's values at phases in radians."""
    position = phase * (N_KNOTS / (2 * np.pi))
    floor = np.floor(position)
    left = floor.astype(np.intp) & _LAST
    return curve[left] + (position - floor) * (curve[_NEXT] - curve)[left]


class LearnedResponse:
    """A response in the making. Its peak is 1."""

    def __init__(self) -> None:
        self.curve, self._variance = np.zeros(N_KNOTS), np.zeros(N_KNOTS)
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
        curve = _solve(np.diag(counts + _SLIGHT) + self._roughness(_KNOTS), sums / unit)[0]
        curve = np.maximum(curve - np.quantile(interpolate(curve, phase[seen]), _DARK_SHARE), 0)
        peak = max(interpolate(curve, phase[seen]).max(), _FAINTEST)
        self.curve = np.maximum(curve / peak, _FAINTEST)
        return unit * peak

    def improve(self, smoother: Smoother, phase: Floats) -> float:
        """Take a step from rows just smoothed. Return the factor by which the peak had grown."""
        # A lobe may widen by a few knots. The others stay zero, and every matrix leaves them out.
        free = np.flatnonzero(blur(self.curve, 1.0) > 0)
        knots, weights = between_knots(phase)
        information, old = _information(smoother, knots, weights, free), self.curve[free]
        target = information @ old + _by_knot(knots, weights, smoother.details["pull"])[free]
        counts = _by_knot(knots, weights, smoother.details["weight"] > 0)
        prior = self._prior(counts, free)
        # The intensity can undo any change of scale, so the data leave that open: hold it.
        gauge = counts[free] * old / (counts[free] @ old**2)
        stiffness = (np.diag(information) @ old**2 + 1) / _SLIGHT
        posterior = information + prior + np.outer(stiffness * gauge, gauge)

        curve = np.zeros(N_KNOTS)
        try:
            curve[free], kept, factor = _solve_non_negative(posterior, target + stiffness * gauge)
            prior_factor = _factor(prior[kept][:, kept])
        except np.linalg.LinAlgError:  # noise-free values can leave only rounding to learn from
            return 1.0
        curve = _without_faint_lobes(curve, information, free)
        peak = interpolate(curve, phase).max()
        if not peak > 0:
            return 1.0
        log_ratio = 2 * np.log(np.diag(factor) / np.diag(prior_factor)).sum()
        self.cost = float(curve[free] @ prior @ curve[free] + log_ratio)
        variance, of_bends = _variances(factor, free[kept])
        self._learn_bends(curve, _variances(prior_factor, free[kept])[1] - of_bends)
        self.curve, self._variance = curve / peak, variance / peak**2
        return peak

    def std(self, smoother: Smoother, phase: Floats) -> Floats:
        """Return the curve's standard error, with any detail that the prior has smoothed away."""
        from scipy.ndimage import maximum_filter1d

        information = np.diag(_information(smoother, *between_knots(phase), _KNOTS))
        precision = blur(information, _EDGE_REACH / 2) * _BEND_REACH
        is_near = maximum_filter1d(self.curve, 2 * _EDGE_REACH + 1, mode="wrap") > 0
        return np.sqrt(self._variance + is_near / (np.maximum(precision, 0) + 1))

    def _prior(self, counts: Floats, free: Integers) -> Floats:
        """Return the prior's precision at some knots, given the rows at each of all."""
        prior, diagonal = self._roughness(free), np.arange(len(free))
        # The whole curve weighs as one number: a stronger pull would shave off faint wings.
        size = N_KNOTS * blur(self.curve**2, 1.0) + _FAINTEST**2
        prior[diagonal, diagonal] += ((counts / counts.mean() + _SLIGHT) / size)[free]
        order = np.argsort(blur(self.curve, _BEND_REACH), kind="stable")
        n_darkest = np.searchsorted(np.cumsum(counts[order]), _DARKEST_SHARE * counts.sum()) + 1
        darkest, floor = order[:n_darkest], np.zeros(N_KNOTS)
        floor[darkest] = counts[darkest] / counts[darkest].sum() / _FLOOR_STD
        dark = np.flatnonzero(floor[free])
        prior[dark[:, None], dark] += np.outer(floor[free[dark]], floor[free[dark]])
        return prior

    def _roughness(self, free: Integers) -> Floats:
        places, precision = _places(free), np.zeros((len(free) + 1, len(free) + 1))
        for rows, a in _BEND:
            for columns, b in _BEND:
                precision[places[rows], places[columns]] += a * b / self._bends
        return precision[:-1, :-1]

    def _learn_bends(self, curve: Floats, freedom: Floats) -> None:
        """Move the bends' variances towards the least ABIC, given the part that data remove."""
        squares = sum(a * curve[rows] for rows, a in _BEND) ** 2
        found, expected = (
            blur(part / self._bends, _BEND_REACH) + _SLIGHT
            for part in (squares, np.maximum(freedom, 0))
        )
        logs = blur(np.log(self._bends * found / expected), 1.0)
        self._bends = np.clip(np.exp(logs), _LEAST_BEND, 1.0)


def _places(free: Integers) -> Integers:
    """Return each knot's position among some. All the others share a spare one, at the end."""
    places = np.full(N_KNOTS, len(free))
    places[free] = np.arange(len(free))
    return places


def _information(smoother: Smoother, knots: Integers, weights: Floats, free: Integers) -> Floats:
    entries = weights * smoother.rows["intensity"][:, None]
    records = smoother.information(_places(free)[knots], entries, len(free) + 1)
    return reduce(np.add, records)[:-1, :-1]


def _factor(matrix: Floats) -> Floats:
    """Return a symmetric matrix's upper Cholesky factor, with anything below the diagonal."""
    from scipy.linalg import lapack

    factor, failure = lapack.dpotrf(matrix.T, clean=False)
    if failure:
        raise np.linalg.LinAlgError
    return factor


def _solve(matrix: Floats, target: Floats) -> tuple[Floats, Floats]:
    from scipy.linalg import lapack

    factor = _factor(matrix)
    return lapack.dpotrs(factor, target)[0], factor


def _solve_non_negative(matrix: Floats, target: Floats) -> tuple[Floats, Integers, Floats]:
    """Return a solution, the entries that are not held at zero, and their part's factor."""
    kept = np.arange(len(target))
    part, factor = _solve(matrix, target)
    for _ in range(_MOST_PINNINGS):
        if part.min() >= 0 or not part.max() > 0:
            break
        kept = kept[part > 0]
        part, factor = _solve(matrix[kept][:, kept], target[kept])
    solution = np.zeros(len(target))
    solution[kept] = np.where(part > _FAINTEST, part, 0)
    return solution, kept, factor


def _variances(factor: Floats, free: Integers) -> tuple[Floats, Floats]:
    """Return the variance of each knot and of the bend there, given a precision's factor."""
    from scipy.linalg import lapack

    places, upper = _places(free), np.zeros((len(free) + 1, len(free) + 1), order="F")
    upper[:-1, :-1] = lapack.dpotri(factor)[0]
    around = places[[rows for rows, _ in _BEND]]
    covariances = upper[np.minimum(around, around[:, None]), np.maximum(around, around[:, None])]
    weights = np.array([a for _, a in _BEND], float)
    return covariances[1, 1], weights @ (weights @ covariances)


def _without_faint_lobes(curve: Floats, information: Floats, free: Integers) -> Floats:
    """Remove each stretch between zeros that noise could have raised."""
    lobes = np.cumsum(curve == 0) % max(np.count_nonzero(curve == 0), 1)
    members = np.unique(lobes[curve > 0])[:, None] == lobes
    parts = (members * curve)[:, free]
    evidence = np.sum(parts @ information * parts, axis=1)
    # The largest lobe has no evidence of its own: the intensity can take up its whole height.
    sizes = parts**2 @ np.diag(information)
    is_clear = (evidence > _LOBE_EVIDENCE) | (sizes == sizes.max(initial=0))
    return curve * members[is_clear].any(axis=0)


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
