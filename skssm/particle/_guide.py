"""Guide a user's particles to an observation that their blind steps would miss.

A step is a function of the parent and of some standard Gaussian shocks z, so the shocks can be
aimed, and the step needs no density. Scouts show the model: twins from one parent give the slope of
the state on z, and a quadratic through their log-densities gives a Gaussian for the observation.
A share s of the particles draws z from q, the product of that Gaussian and z's own law f. With g
the observation's density, each weighs f g / ((1 - s) f + s q), which is right however poor q is.

The scouts are then discarded. If the particles judged themselves, only the lucky would stay blind,
and the likelihood would be too high. States have the shape (n, n_states), and shocks (n, n_shocks).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from .._utils.typing import Floats
from ._quadratic import fit_quadratic, least_squares

_FEWEST_SCOUTS = 100  # which know the effective sample size to about 20%
_MOST_SCOUTS = 600  # enough for nine states; the quadratic's cost grows as their sixth power
_SCOUTS_PER_TERM = 10  # of the quadratic
_GUIDED_SHARE = 0.4  # under a half, so that the next row resamples the blind ones away
_POOR_SHARE = 0.35  # an effective sample size, over the draws, that guiding would beat
_AMPLE_SIZE = 2000  # effective particles, with which a row adds too little error to guide it
_LEAST_LUCK = 1.0  # nats squared between twins; with less, the parents decide, and not the shocks
_N_BEST_TWINS = 10  # that judge this, as the twins that fit badly will not survive
_CERTAIN = 40.0  # log-odds beyond which the other chance is lost in rounding
_FLAT = 1e-10  # of the largest variance: along such an axis the states differ by rounding


class Scouts(NamedTuple):
    """Blind steps, with the observation's log-density under each. The two halves are twins."""

    shocks: Floats
    states: Floats
    fits: Floats

    def need_guiding(self, n_particles: int) -> bool:
        """Say whether the weights are uneven, and by the luck of the shocks."""
        if not self.fits.min() > -np.inf or not self.shocks.size:
            return False
        weights = np.exp(self.fits - self.fits.max())
        share = weights.sum() ** 2 / weights.dot(weights) / len(weights)
        if share > min(_POOR_SHARE, _AMPLE_SIZE / n_particles):
            return False
        best = np.maximum(*self.fits.reshape(2, -1)).argsort()[-_N_BEST_TWINS:]
        gaps = _between_twins(self.fits)[best]
        return gaps.dot(gaps) > _LEAST_LUCK * len(gaps)


def count_scouts(dimension: int) -> int:
    """Return the scouts that a state of this size needs, or 0 if they would be too many."""
    needed = _SCOUTS_PER_TERM * (dimension + 1) * (dimension + 2) // 2
    return max(needed, _FEWEST_SCOUTS) if needed < _MOST_SCOUTS else 0


def aim_shocks(scouts: Scouts, still: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return shocks for the particles that would reach `still` without any, and log-weights."""
    center, whiten = _whitening(scouts.states)
    points = (scouts.states - center).dot(whiten)
    slope, curvature = fit_quadratic(points, scouts.fits)
    effects = least_squares(_between_twins(scouts.shocks), _between_twins(points))

    # Along these axes of the shocks, q is a product of Gaussians.
    bends, axes, _ = dsyev(effects.dot(curvature).dot(effects.T))
    sharpness = np.sqrt(1 + np.maximum(bends, 0))
    pulls = slope - (still - center).dot(whiten.dot(curvature))
    aims = pulls.dot(effects.T.dot(axes) / sharpness**2)

    n_guided, shocks = int(_GUIDED_SHARE * len(still)), rng.standard_normal(aims.shape)
    # At random, as the particles may have inherited weights in any pattern.
    chosen = rng.choice(len(still), n_guided, replace=False, shuffle=False)
    shocks[chosen] = aims[chosen] + shocks[chosen] / sharpness

    share = n_guided / len(still)
    log_odds = _half_squares(shocks) - _half_squares((shocks - aims) * sharpness)
    log_odds += np.log(sharpness).sum() + np.log(share / (1 - share))
    # This is np.logaddexp(0, log_odds), which takes seven times as long.
    softplus = np.maximum(np.log(1 + np.exp(log_odds.clip(-_CERTAIN, _CERTAIN))), log_odds)
    return shocks.dot(axes.T), -math.log(1 - share) - softplus


def _whitening(states: Floats) -> tuple[Floats, Floats]:
    """Return the states' mean, and a matrix that gives them unit variance wherever they vary."""
    center = states.sum(axis=0) / len(states)
    moments = (states - center).T.dot(states - center) / len(states)
    sizes = np.sqrt(moments.diagonal())
    sizes[sizes == 0] = 1
    variances, axes, _ = dsyev(moments / sizes / sizes[:, None])
    varying = variances > _FLAT * variances[-1]
    return center, axes[:, varying] / np.sqrt(variances[varying]) / sizes[:, None]


def _between_twins(values: Floats) -> Floats:
    return values[: len(values) // 2] - values[len(values) // 2 :]


def _half_squares(points: Floats) -> Floats:
    return (points * points).dot(np.full(points.shape[1], 0.5))
