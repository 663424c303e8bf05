"""Guide a user's particles to an observation that their blind steps miss.

The blind draws themselves show the model: a regression on their parents gives a Gaussian for the
step, and a quadratic through their log-densities gives one for the observation. A share s of the
particles is drawn again from the product q of the two. With f the step's density and g the
observation's, each then weighs f g / ((1 - s) f + s q), which is right however poor q may be.

`log_transition` gives f only up to a constant. The Gaussian supplies that, so the step must be
nearly Gaussian; otherwise the blind draws stand. States have the shape (n_particles, n_states).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from .._utils.typing import Floats, Integers
from ._search import fit_quadratic

_FITTED_DRAWS = 400  # that judge the row, and fit the Gaussians' variances to 7%
_DRAWS_PER_TERM = 10  # the fewest for each term of the quadratic
_GUIDED_SHARE = 0.4  # under a half, so that the next row resamples the blind ones away
_POOR_SHARE = 0.1  # an effective sample size, over the draws, below which guiding pays
_LARGEST_MISFIT = 0.3  # nats, between log_transition and the Gaussian; a uniform step has 0.45
_FLAT = 1e-10  # of the step's correlation matrix: an eigenvalue that shows a state with no noise

Density = Callable[[Floats], Floats]


def guide(
    parents: Floats,
    states: Floats,
    fits: Floats,
    log_transition: Density,
    log_observation: Density,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return states and log-weights: better ones, or else the blind `states` and their `fits`."""
    n, dimension = states.shape
    n_terms = (dimension + 1) * (dimension + 2) // 2
    if min(_GUIDED_SHARE * n, _FITTED_DRAWS) < _DRAWS_PER_TERM * n_terms:
        return states, fits
    if _effective_share(fits[:: max(1, n // _FITTED_DRAWS)]) > _POOR_SHARE:
        return states, fits
    # Chosen at random, as the particles may have inherited weights in any pattern. Only those
    # that are to be replaced shape the Gaussians, so that the others stay fair.
    is_guided = rng.random(n) < _GUIDED_SHARE
    chosen = np.flatnonzero(is_guided)
    trial = chosen[:: max(1, len(chosen) // _FITTED_DRAWS)]
    step = _fit_step(parents, states, trial) if np.isfinite(fits[trial]).all() else None
    if step is None:
        return states, fits
    center, means, root = step
    whiten = np.linalg.inv(root)
    points, means = (states - center).dot(whiten), means.dot(whiten)
    misfits = (log_transition(states) + _half_squares(points - means))[~is_guided]
    if not misfits.std() < _LARGEST_MISFIT:
        return states, fits
    constant = misfits[0] - np.log(np.mean(np.exp(misfits[0] - misfits)))

    slope, curvature = fit_quadratic(points[trial], fits[trial])
    bends, axes = np.linalg.eigh(curvature)
    sharpness = np.sqrt(1 + np.maximum(bends, 0))
    aims, points = (means + slope).dot(axes / sharpness**2), points.dot(axes)
    points[chosen] = aims[chosen] + rng.standard_normal((len(chosen), dimension)) / sharpness
    guided = states.copy()
    guided[chosen] = center + points[chosen].dot(axes.T @ root)
    log_q = np.log(sharpness).sum() - _half_squares((points - aims) * sharpness)
    log_odds = log_q - log_transition(guided) + (constant + logit(_GUIDED_SHARE))
    softplus = np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds)))
    return guided, log_observation(guided) - np.log1p(-_GUIDED_SHARE) - softplus


def _fit_step(
    parents: Floats, states: Floats, trial: Integers
) -> tuple[Floats, Floats, Floats] | None:
    """Return the states' centre, each one's mean from there, and a root of their covariance."""
    effects = states[trial]
    if (effects == np.rint(effects)).all(axis=0).any():  # counts, held as floats
        return None
    center = effects.mean(axis=0)
    causes, effects = parents - parents[trial].mean(axis=0), effects - center
    known = causes[trial]
    slopes = np.linalg.lstsq(known, effects, rcond=np.sqrt(_FLAT))[0]
    residuals = effects - known.dot(slopes)
    sizes = residuals.std(axis=0)
    if not (sizes > _FLAT * np.abs(center)).all():
        return None
    residuals /= sizes
    strengths, axes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
    if strengths.min() < _FLAT:
        return None
    return center, causes.dot(slopes), (axes * np.sqrt(strengths)).T * sizes


def _effective_share(log_weights: Floats) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / (weights @ weights) / len(weights)


def _half_squares(points: Floats) -> Floats:
    return np.einsum("ij,ij->i", points, points) / 2
