"""Guide a user's particles to an observation that their blind steps miss.

Blind draws show the model: a regression on their parents gives a Gaussian for the step, and a
quadratic through their log-densities gives one for the observation. A share s of the particles is
drawn again from the product q of the two. With f the step's density and g the observation's, each
then weighs f g / ((1 - s) f + s q), which is right however poor q may be.

The draws that judge the row and shape q are scouts, which are then discarded. If the particles
judged themselves, only the lucky would stay blind, and the likelihood would be too high.

`log_transition` gives f only up to a constant. The Gaussian supplies that, so the step must be
nearly Gaussian; otherwise the blind draws stand. States have the shape (n, n_states).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dsyev, dtrtri

from .._utils.typing import Floats
from ._quadratic import fit_quadratic, least_squares

_N_SCOUTS = 300  # which fit the Gaussians' variances to 8%
_SCOUTS_PER_TERM = 10  # the fewest for each term of the quadratic
_GUIDED_SHARE = 0.4  # under a half, so that the next row resamples the blind ones away
_POOR_SHARE = 0.35  # an effective sample size, over the draws, below which guiding pays its cost
_LARGEST_MISFIT = 0.3  # nats, between log_transition and the Gaussian; a uniform step has 0.45
_FLAT = 1e-5  # of a state's step: if the others' steps leave less unexplained, it has no noise
_ROUNDING = 1e-10  # of a state's size: a smaller step is no step


class Draws(NamedTuple):
    """Blind steps, with the observation's log-density under each."""

    parents: Floats
    states: Floats
    fits: Floats

    def split(self, n: int) -> tuple["Draws", "Draws"]:
        """Return the first n draws, and the rest."""
        return Draws(*(part[:n] for part in self)), Draws(*(part[n:] for part in self))

    def join(self, other: "Draws") -> "Draws":
        return Draws(*map(np.concatenate, zip(self, other, strict=True)))


class Step(NamedTuple):
    """A Gaussian for the step."""

    origin: Floats  # the parents' mean
    center: Floats  # the states' mean
    slopes: Floats
    root: Floats  # of the residuals' covariance, upper triangular
    whiten: Floats  # its inverse


def count_scouts(dimension: int) -> int:
    """Return the scouts that a state of this size needs, or 0 if they would be too many."""
    needed = _SCOUTS_PER_TERM * (dimension + 1) * (dimension + 2) // 2
    return max(needed, _N_SCOUTS) if needed < 2 * _N_SCOUTS else 0


def guide(
    blind: Draws,
    scouts: Draws,
    log_transition: Callable[[Floats], Floats],
    log_observation: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return states and log-weights: better ones, or else the blind ones."""
    _, states, fits = blind
    n_guided = int(_GUIDED_SHARE * len(states))
    is_needed = n_guided and _effective_share(scouts.fits) < _POOR_SHARE
    step = _fit_step(scouts) if is_needed and scouts.fits.min() > -np.inf else None
    if step is None:
        return states, fits
    densities = log_transition(states)
    standard = _standardize(blind, step, densities)
    # One row in 2,000 has unlucky scouts, and under precise data that row would ruin the pass.
    if standard is None and (step := _fit_step(scouts.join(blind))):
        standard = _standardize(blind, step, densities)
    if step is None or standard is None:
        return states, fits

    # From here on, a point is a state in units in which the step is a standard Gaussian.
    (_, center, _, root, whiten), (points, means, constant) = step, standard
    slope, curvature = fit_quadratic((scouts.states - center).dot(whiten), scouts.fits)
    bends, axes, _ = dsyev(curvature)
    sharpness = np.sqrt(1 + np.maximum(bends, 0))
    aims, points = (means + slope).dot(axes / sharpness**2), points.dot(axes)
    # At random, as the particles may have inherited weights in any pattern.
    chosen = rng.choice(len(states), n_guided, replace=False, shuffle=False)
    drawn = aims[chosen] + rng.standard_normal((n_guided, states.shape[1])) / sharpness
    guided = states.copy()
    points[chosen], guided[chosen] = drawn, center + drawn.dot(axes.T.dot(root))

    share = n_guided / len(states)
    offset = np.log(sharpness).sum() + constant + math.log(share / (1 - share))
    log_odds = offset - _half_squares((points - aims) * sharpness) - log_transition(guided)
    softplus = np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds)))
    return guided, log_observation(guided) - math.log(1 - share) - softplus


def _standardize(
    draws: Draws, step: Step, densities: Floats
) -> tuple[Floats, Floats, float] | None:
    """Return the states and their means in the step's units, and the densities' constant.

    There are none if the step's Gaussian is far from those densities.
    """
    points = (draws.states - step.center).dot(step.whiten)
    means = (draws.parents - step.origin).dot(step.slopes.dot(step.whiten))
    misfits = densities + _half_squares(points - means)
    first = misfits[0]
    misfits -= first
    if not misfits.dot(misfits) / len(misfits) - _mean(misfits) ** 2 < _LARGEST_MISFIT**2:
        return None
    return points, means, first - math.log(_mean(np.exp(-misfits)))


def _fit_step(scouts: Draws) -> Step | None:
    """Regress states on parents, unless the step has no density."""
    parents, states, _ = scouts
    if (states == np.rint(states)).all(axis=0).any():  # counts, held as floats
        return None
    origin, center = _mean(parents), _mean(states)
    causes, effects = parents - origin, states - center
    slopes = least_squares(causes, effects)
    residuals = effects - causes.dot(slopes)
    covariance = residuals.T.dot(residuals) / len(residuals)
    root, is_singular = dpotrf(covariance)
    least = np.maximum(_FLAT * np.sqrt(covariance.diagonal()), _ROUNDING * np.abs(center))
    if is_singular or not (root.diagonal() > least).all():
        return None
    return Step(origin, center, slopes, root, dtrtri(root)[0])


def _mean(values: Floats) -> Floats:
    return np.ones(len(values)).dot(values) / len(values)  # several times as fast as `mean`


def _effective_share(log_weights: Floats) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / weights.dot(weights) / len(weights)


def _half_squares(points: Floats) -> Floats:
    return (points * points).dot(np.full(points.shape[1], 0.5))
