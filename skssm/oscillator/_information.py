"""The observed information of a bank, and the standard errors that follow from it.

Parameters come in the order damping, angle, process variance, loadings (by channel, oscillator and
coordinate), noise variance. Each oscillator's loadings in its reference channel are not varied, and
neither is an aperiodic background.
"""

import numpy as np

from .._utils.typing import Floats, Integers, Mask
from ._bank import Bank
from ._channels import loading_doubts
from ._spectral.curve import Curve, CurveFitter, Peaks
from ._spectral.ordinates import Grid
from ._spectral.rhythms import peak_errors
from ._system import FEW_CHANNELS, System

# Steps, as shares of a parameter's reach, that balance rounding against the third derivative.
CENTRAL_STEP, FORWARD_STEP = 1e-4, 1e-5
# In rows x channels x states^2 x parameters: beyond it, standard errors take forward differences.
MOST_CENTRAL_WORK = 4e6
LEAST_LOADING = 1e-3  # of the noise's size: the reach of a loading that is zero
LEAST_DECAYS = 0.02  # per record; with fewer, there is neither damping nor drive to measure
LEAST_ROOM = 0.1  # standard errors, between an interior parameter and its boundary
FLAT = 1e-7  # an eigenvalue of the scaled information that differences cannot tell from zero


def observed_information(
    system: System, y: Floats, bounds: Integers, shared: bool, *, central: bool = True
) -> Floats:
    """Return the Hessian of the negative log-likelihood, by differences of the exact gradient.

    Central differences are good to about 1e-8. Forward ones reach 1e-4 in half the time.
    """
    point, varied = _flatten(system.bank, shared), _varied(system, shared)
    steps = (CENTRAL_STEP if central else FORWARD_STEP) * _reach(system.bank, shared)

    def slopes(shifts: Floats) -> Floats:
        return np.array([_gradient(point + shift, system, y, bounds)[varied] for shift in shifts])

    shifts = np.diag(steps)[varied]
    behind = slopes(-shifts if central else 0 * shifts[:1])
    hessian = (behind - slopes(shifts)) / ((1 + central) * steps[varied, None])
    return (hessian + hessian.T) / 2


def white_errors(
    system: System, y: Floats, bounds: Integers, shared: bool, fixed: Mask, angle_range: Floats
) -> dict[str, Floats]:
    """Return standard errors on the scales where the estimates are nearest to Gaussian.

    They are NaN for a parameter on its boundary or not identified; the others hold it fixed.
    `fixed` marks the angles that were given.
    """
    # In the unit of the oscillators' joint size, where no product overflows.
    bank, unit = system.bank, np.sqrt(system.bank.stationary.sum())
    bank = bank.rescaled(np.full(y.shape[1], 1 / unit)).divided(np.full(bank.order, 1 / unit))
    bank, y = bank.anchored(system.bank.references), y / unit
    if y.shape[1] <= FEW_CHANNELS and tuple(angle_range) == (0, np.pi):
        return _observed_errors(bank, y, bounds, shared, fixed)
    n_rows, length = int((~np.isnan(y).all(axis=1)).sum()), int(np.diff(bounds).max())
    step = np.pi / length
    grid = Grid(np.arange(step, np.pi, step), step, n_rows * step / (2 * np.pi), length)
    grid, system = grid.cut(grid.between(*angle_range)), System(bank, None)
    errors = spectral_errors(system, _filtered_errors(system, grid, fixed), n_rows, shared)
    count = len(grid.angles) * grid.weight * (y.shape[1] if shared else 1)
    return errors | {"log_noise_variance": np.full(1 if shared else y.shape[1], count**-0.5)}


def spectral_errors(system: System, peaks: Floats, n_rows: int, shared: bool) -> dict[str, Floats]:
    """Return the same errors from those of `peak_errors`, and the loadings' from the spectrum."""
    bank, each = system.bank, np.arange(system.bank.order)
    angle, log_decay, log_process = peaks.T
    errors, own = np.zeros(bank.loadings.shape), np.zeros(bank.order)
    if len(bank.noise) > 1:
        doubts = loading_doubts(system, n_rows)
        variances = doubts.diagonal(axis1=1, axis2=2).real.T
        own, shared_part = variances[bank.references, each], doubts[each, :, bank.references].T
        spread = (
            variances + np.abs(bank.loadings) ** 2 * own - 2 * (bank.loadings * shared_part).real
        )
        errors = np.sqrt(np.abs(spread)) * (bank.loadings != 1)
    return {
        "logit_damping": log_decay * -np.log(bank.damping) / (1 - bank.damping),
        "angle": angle,
        "log_process_variance": np.sqrt(log_process**2 + 4 * own),
        "loadings": np.repeat(errors[..., None], 2, axis=2),
        "phase_difference": errors / np.abs(bank.loadings),
        "log_noise_variance": np.full(1 if shared else len(bank.noise), np.nan),
    }


def _filtered_errors(system: System, grid: Grid, fixed: Mask) -> Floats:
    """Return each oscillator's errors in the one series that its best spatial filter makes."""
    bank, fitter = system.bank, CurveFitter(grid, np.ones(len(grid.angles)), None)
    limits = np.where(fixed[:, None], bank.angle[:, None], [0, np.pi])
    errors = np.empty((bank.order, 3))
    for k in range(bank.order):
        rest = system.spectrum(bank.angle[k : k + 1], k)[0]
        weights = np.linalg.lstsq(rest, bank.loadings[:, k].conj(), rcond=None)[0]
        variances = bank.stationary * np.abs(weights @ bank.loadings) ** 2
        peaks = Peaks(bank.angle, -np.log(bank.damping), variances, limits)
        curve = Curve(np.array([np.abs(weights) ** 2 @ bank.noise]), np.empty(0), peaks)
        errors[k] = peak_errors(fitter, curve)[k]
    return errors


def _observed_errors(
    bank: Bank, y: Floats, bounds: Integers, shared: bool, fixed: Mask
) -> dict[str, Floats]:
    system, order, point = System(bank, None), bank.order, _flatten(bank, shared)
    varied = _varied(system, shared)
    central = y.size * (2 * order) ** 2 * varied.sum() <= MOST_CENTRAL_WORK
    information = np.zeros((len(point), len(point)))
    information[np.ix_(varied, varied)] = observed_information(
        system, y, bounds, shared, central=central
    )
    varied[order : 2 * order] = ~fixed
    interior = _is_interior(bank, shared, information, np.diff(bounds).max())
    covariance = np.where(varied & varied[:, None], _invert(information, interior & varied), 0)
    errors = np.sqrt(covariance.diagonal())
    damping, angle, process, loadings, noise = _split(errors, bank)

    first = 3 * order + 2 * np.arange(loadings.size // 2)
    real, imaginary = point[first], point[first + 1]
    spread = (imaginary * errors[first]) ** 2 + (real * errors[first + 1]) ** 2
    spread -= 2 * real * imaginary * covariance[first, first + 1]
    return {
        "logit_damping": damping / (bank.damping * (1 - bank.damping)),
        "angle": angle,
        "log_process_variance": process / bank.process,
        "loadings": loadings.reshape(-1, order, 2),
        "phase_difference": (np.sqrt(spread) / (real**2 + imaginary**2)).reshape(-1, order),
        "log_noise_variance": noise / bank.noise[: len(noise)],
    }


def _varied(system: System, shared: bool) -> Mask:
    bank = system.bank
    loadings = np.full(bank.loadings.shape, 1 + 1j)
    loadings[bank.references, np.arange(bank.order)] = 0
    noise = np.full(len(bank.noise), float(system.background is None))
    return _flatten(Bank._make([*np.ones((3, bank.order)), loadings, noise]), shared) > 0


def _flatten(bank: Bank, shared: bool) -> Floats:
    noise = bank.noise[:1] if shared else bank.noise
    return np.concatenate([bank.damping, bank.angle, bank.process, bank.design.ravel(), noise])


def _split(point: Floats, bank: Bank) -> list[Floats]:
    order = bank.order
    return np.split(point, [order, 2 * order, 3 * order, 3 * order + bank.design.size])


def _reach(bank: Bank, shared: bool) -> Floats:
    """Return a change in each parameter over which the likelihood's shape changes."""
    sizes = np.maximum(
        np.abs(bank.loadings), LEAST_LOADING * np.sqrt(bank.noise[:, None] / bank.stationary)
    )
    noise = bank.noise + np.abs(bank.loadings) ** 2 @ bank.process
    decay = 1 - bank.damping
    return _flatten(Bank(decay, decay, bank.process, sizes * (1 + 1j), noise), shared)


def _gradient(point: Floats, system: System, y: Floats, bounds: Integers) -> Floats:
    """Return the gradient of the log-likelihood at a point."""
    damping, angle, process, loadings, noise = _split(point, system.bank)
    loadings = loadings.view(complex).reshape(system.bank.loadings.shape)
    bank = Bank._make([damping, angle, process, loadings, np.resize(noise, len(loadings))])
    model, observed, rows = System(bank, system.background).coupled(y)
    slopes, own = model.gradient(observed, bounds)[1], slice(2 * bank.order)
    by_noise = slopes["noise_variance"] if system.background is None else 0 * noise
    by_transition, first = slopes["transition"], np.arange(0, 2 * bank.order, 2)
    by_real = by_transition[first, first] + by_transition[first + 1, first + 1]
    by_imaginary = by_transition[first + 1, first] - by_transition[first, first + 1]
    by_start = slopes["covariance"].diagonal()[own].reshape(-1, 2).sum(axis=1) / (1 - damping**2)
    by_damping = by_real * np.cos(angle) + by_imaginary * np.sin(angle)
    return np.concatenate(
        [
            by_damping + by_start * process * 2 * damping / (1 - damping**2),
            damping * (by_imaginary * np.cos(angle) - by_real * np.sin(angle)),
            slopes["process_variance"][own].reshape(-1, 2).sum(axis=1) + by_start,
            (rows.T @ slopes["design"][:, own]).ravel(),
            by_noise.reshape(len(noise), -1).sum(axis=1),
        ]
    )


def _is_interior(bank: Bank, shared: bool, information: Floats, length: int) -> Mask:
    """Mark the parameters that lie clear of their boundary."""
    decays = length * (1 - bank.damping) > LEAST_DECAYS
    room = Bank(
        np.minimum(bank.damping, 1 - bank.damping) * decays,
        np.minimum(bank.angle, np.pi - bank.angle),
        bank.process * decays,
        np.full(bank.loadings.shape, complex(np.inf, np.inf)),
        bank.noise,
    )
    interior = _flatten(room, shared) ** 2 * information.diagonal() > LEAST_ROOM**2
    return interior & np.isfinite(information.diagonal())


def _invert(information: Floats, free: Mask) -> Floats:
    """Invert over the free parameters, first fixing any that lie along a flat direction."""
    covariance = np.full(information.shape, np.nan)
    information = np.nan_to_num(information, posinf=0, neginf=0)
    kept = np.flatnonzero(free)
    while len(kept):
        scales = 1 / np.sqrt(information.diagonal()[kept])
        bends, axes = np.linalg.eigh(information[np.ix_(kept, kept)] * np.outer(scales, scales))
        if bends[0] > FLAT:
            axes *= scales[:, None]
            covariance[np.ix_(kept, kept)] = (axes / bends) @ axes.T
            break
        kept = np.delete(kept, np.argmax(np.abs(axes[:, 0])))
    return covariance
