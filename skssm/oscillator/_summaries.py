"""What a user reads off a bank: components with bands, intervals and spectra."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit, ndtri

from .._utils.typing import Components, Floats
from ._bank import Bank
from ._system import System


def full_readout(order: int) -> Floats:
    """Return the readouts behind `components`: both coordinates, and their sum."""
    first, second = np.eye(2 * order)[::2], np.eye(2 * order)[1::2]
    return np.concatenate([first, second, first + second])


def components(means: Floats, variances: Floats, level: float) -> Components:
    """Return the oscillators' components and bands, from the moments of `full_readout`."""
    x, y, _ = np.split(means, 3, axis=1)
    x_variance, y_variance, sum_variance = np.split(variances, 3, axis=1)
    amplitude, phase = np.hypot(x, y), np.arctan2(y, x)

    # The covariance along the radius and across it.
    middle, half = (x_variance + y_variance) / 2, (x_variance - y_variance) / 2
    covariance = sum_variance / 2 - middle
    cosine, sine = np.cos(2 * phase), np.sin(2 * phase)
    lean = half * cosine + covariance * sine
    along, across = np.maximum(middle + lean, 0), np.maximum(middle - lean, 0)
    below, above = _phase_margins(
        amplitude, along, across, covariance * cosine - half * sine, level
    )
    return {
        "components": x.copy(),
        "components_std": np.sqrt(x_variance),
        "amplitude": amplitude,
        "amplitude_std": np.sqrt(along),
        "phase": phase,
        "phase_lower": phase - below,
        "phase_upper": phase + above,
    }


def _phase_margins(
    amplitude: Floats, along: Floats, across: Floats, covariance: Floats, level: float
) -> tuple[Floats, Floats]:
    """Return the angles to the two rays that each cut off half of the excluded probability.

    These are Fieller's tangents to the credible ellipse. Where it holds the origin the phase is
    unknown, and the band is the whole circle.
    """
    reach = covariance**2 + across * ((amplitude / ndtri((1 + level) / 2)) ** 2 - along)
    known, root = (reach >= 0) & (amplitude > 0), np.sqrt(np.abs(reach))
    below = np.where(known, np.arctan2(across, root - covariance), np.pi)
    return below, np.where(known, np.arctan2(across, root + covariance), np.pi)


def intervals(bank: Bank, errors: dict[str, Floats], rate: float, level: float) -> Components:
    """Return Wald intervals, with the lower and upper limits along a last axis."""
    signs = ndtri((1 + level) / 2) * np.array([-1, 1])

    def around(name: str, estimate: Floats, inverse: Callable = np.asarray) -> Floats:
        return inverse(estimate[..., None] + errors[name][..., None] * signs)

    frequencies = around("angle", bank.angle).clip(0, np.pi) * rate / (2 * np.pi)
    noise = bank.noise[: len(errors["log_noise_variance"])]
    return {
        "frequencies": frequencies,
        "periods": 1 / frequencies[:, ::-1],
        "damping": around("logit_damping", logit(bank.damping), expit),
        "process_variances": around("log_process_variance", np.log(bank.process), np.exp),
        "noise_variance": around("log_noise_variance", np.log(noise), np.exp),
        "loadings": around("loadings", bank.design.reshape(-1, bank.order, 2)),
        "phase_differences": around("phase_difference", np.angle(bank.loadings)),
    }


def spectra(system: System, spread: Floats, frequencies: Floats, rate: float) -> Components:
    """Return one-sided spectral densities, on the scale of scipy.signal.welch and csd.

    They are of the channels that `spread` makes from the system's own.
    """
    angles, unit, bank = 2 * np.pi * frequencies / rate, 2 / rate, system.bank
    cross = unit * spread @ system.spectrum(angles).conj() @ spread.T
    total = cross.real.diagonal(axis1=1, axis2=2).copy()
    lobes = np.add(*bank.responses(angles))
    amplitudes = np.sqrt(total[:, :, None]) * np.sqrt(total[:, None, :])
    noise = np.tile((spread @ system.white * spread).sum(axis=1), (len(angles), 1))
    if system.background is not None:
        spare = system.background.spare_bank
        noise += np.add(*spare.responses(angles)) @ np.abs(spread @ spare.loadings).T ** 2
    return {
        "total": total,
        "oscillators": unit * lobes[:, None, :] * np.abs(spread @ bank.loadings) ** 2,
        "background": unit * (spread @ system.aperiodic_spectrum(angles) * spread).sum(axis=2),
        "noise": unit * noise,
        "cross": cross,
        "coherency": np.divide(cross, amplitudes, out=np.zeros_like(cross), where=amplitudes > 0),
    }


def table(system: System, rate: float, length: float) -> dict[str, Floats]:
    """Return the columns of `summary` that follow from the parameters.

    A line is only as high as a record of `length` rows can show it.
    """
    bank = system.bank
    damping = bank.damping * np.exp(-1 / length)
    seen = bank._replace(damping=damping, process=bank.stationary * (1 - damping**2))
    heights = np.add(*seen.responses(bank.angle)).diagonal()
    clarities = [system.clarity(k)[0] for k in range(bank.order)]
    half_chord = np.minimum((1 - bank.damping) / (2 * np.sqrt(bank.damping)), 1)
    return {
        "width": 2 * np.arcsin(half_chord) * rate / np.pi,
        "variance": bank.stationary,
        "prominence": 10 * np.log10(heights * clarities),
    }
