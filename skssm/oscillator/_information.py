"""The observed information of a bank, and the standard errors that follow from it.

Parameters come in the order damping, angle, process variance, loadings of the channels after the
first (by channel, oscillator and coordinate), noise variance.
"""

import numpy as np

from .._utils.typing import Floats, Integers, Mask
from ._bank import Bank, rotation_model

# Steps, as shares of a parameter's reach, that balance rounding against the third derivative.
CENTRAL_STEP, FORWARD_STEP = 1e-4, 1e-5
# In rows x channels x states^2 x parameters: beyond it, standard errors take forward differences.
MOST_CENTRAL_WORK = 4e6


def observed_information(
    bank: Bank, y: Floats, bounds: Integers, shared: bool, *, central: bool = True
) -> Floats:
    """Return the Hessian of the negative log-likelihood, by differences of the exact gradient.

    Central differences are good to about 1e-8. Forward ones reach 1e-4 in half the time.
    """
    point = _flatten(bank, shared)
    steps = (CENTRAL_STEP if central else FORWARD_STEP) * _reach(bank, shared)
    ahead = np.array([_gradient(point + step, bank, y, bounds) for step in np.diag(steps)])
    if central:
        behind = np.array([_gradient(point - step, bank, y, bounds) for step in np.diag(steps)])
        hessian = (behind - ahead) / (2 * steps[:, None])
    else:
        hessian = (_gradient(point, bank, y, bounds) - ahead) / steps[:, None]
    return (hessian + hessian.T) / 2


def standard_errors(bank: Bank, y: Floats, bounds: Integers, shared: bool) -> dict[str, Floats]:
    """Return standard errors on the scales where the estimates are nearest to Gaussian.

    They are NaN for a parameter on its boundary or not identified; the others hold it fixed.
    """
    order, point = bank.order, _flatten(bank, shared)
    central = y.size * (2 * order) ** 2 * len(point) <= MOST_CENTRAL_WORK
    information = observed_information(bank, y, bounds, shared, central=central)
    covariance = _invert(
        information, _is_interior(bank, shared, information, np.diff(bounds).max())
    )
    errors = np.sqrt(covariance.diagonal())
    damping, angle, process, loadings, noise = _split(errors, bank)

    first = 3 * order + 2 * np.arange(loadings.size // 2)
    real, imaginary = point[first], point[first + 1]
    spread = (imaginary * errors[first]) ** 2 + (real * errors[first + 1]) ** 2
    spread -= 2 * real * imaginary * covariance[first, first + 1]
    phase = (np.sqrt(spread) / (real**2 + imaginary**2)).reshape(-1, order)
    return {
        "logit_damping": damping / (bank.damping * (1 - bank.damping)),
        "angle": angle,
        "log_process_variance": process / bank.process,
        "loadings": np.concatenate([np.zeros((1, order, 2)), loadings.reshape(-1, order, 2)]),
        "phase_difference": np.concatenate([np.zeros((1, order)), phase]),
        "log_noise_variance": noise / bank.noise[: len(noise)],
    }


def _flatten(bank: Bank, shared: bool) -> Floats:
    noise = bank.noise[:1] if shared else bank.noise
    return np.concatenate([bank.damping, bank.angle, bank.process, bank.design[1:].ravel(), noise])


def _split(point: Floats, bank: Bank) -> list[Floats]:
    order = bank.order
    return np.split(point, [order, 2 * order, 3 * order, 3 * order + bank.design[1:].size])


def _reach(bank: Bank, shared: bool) -> Floats:
    """Return a change in each parameter over which the likelihood's shape changes."""
    sizes = np.maximum(np.abs(bank.loadings), 1e-3 * np.sqrt(bank.noise[:, None] / bank.stationary))
    noise = bank.noise + np.abs(bank.loadings) ** 2 @ bank.process
    decay = 1 - bank.damping
    return _flatten(Bank(decay, decay, bank.process, sizes * (1 + 1j), noise), shared)


def _gradient(point: Floats, bank: Bank, y: Floats, bounds: Integers) -> Floats:
    """Return the gradient of the log-likelihood at a point."""
    damping, angle, process, loadings, noise = _split(point, bank)
    design = np.concatenate([bank.design[0], loadings]).reshape(bank.design.shape)
    model = rotation_model(damping, angle, process, design, np.resize(noise, len(design)))
    slopes = model.gradient(y, bounds)[1]
    by_transition, first = slopes["transition"], np.arange(0, 2 * bank.order, 2)
    by_real = by_transition[first, first] + by_transition[first + 1, first + 1]
    by_imaginary = by_transition[first + 1, first] - by_transition[first, first + 1]
    by_start = slopes["covariance"].diagonal().reshape(-1, 2).sum(axis=1) / (1 - damping**2)
    by_damping = by_real * np.cos(angle) + by_imaginary * np.sin(angle)
    return np.concatenate(
        [
            by_damping + by_start * process * 2 * damping / (1 - damping**2),
            damping * (by_imaginary * np.cos(angle) - by_real * np.sin(angle)),
            slopes["process_variance"].reshape(-1, 2).sum(axis=1) + by_start,
            slopes["design"][1:].ravel(),
            slopes["noise_variance"].reshape(len(noise), -1).sum(axis=1),
        ]
    )


def _is_interior(bank: Bank, shared: bool, information: Floats, length: int) -> Mask:
    """Mark the parameters that lie more than a tenth of a standard error from their boundary."""
    # An oscillator that hardly decays within the record has neither damping nor drive to measure.
    decays = length * (1 - bank.damping) > 0.02
    room = Bank(
        np.minimum(bank.damping, 1 - bank.damping) * decays,
        np.minimum(bank.angle, np.pi - bank.angle),
        bank.process * decays,
        np.full(bank.loadings.shape, complex(np.inf, np.inf)),
        bank.noise,
    )
    interior = _flatten(room, shared) ** 2 * information.diagonal() > 0.01
    return interior & np.isfinite(information.diagonal())


def _invert(information: Floats, free: Mask) -> Floats:
    """Invert over the free parameters, first fixing any that lie along a flat direction."""
    covariance = np.full(information.shape, np.nan)
    information = np.nan_to_num(information, posinf=0, neginf=0)
    kept = np.flatnonzero(free)
    while len(kept):
        scales = 1 / np.sqrt(information.diagonal()[kept])
        bends, axes = np.linalg.eigh(information[np.ix_(kept, kept)] * np.outer(scales, scales))
        if bends[0] > 1e-7:
            axes *= scales[:, None]
            covariance[np.ix_(kept, kept)] = (axes / bends) @ axes.T
            break
        kept = np.delete(kept, np.argmax(np.abs(axes[:, 0])))
    return covariance
