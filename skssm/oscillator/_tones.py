"""Fit records in which a pure tone towers over all else.

Such a tone's leakage buries the periodogram, and its share of the sample mean outweighs the noise.
So tones are measured by least squares and turned down to an ordinary height, the record is fitted
as usual, and their oscillators are turned up again.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._utils.fourier import rfft
from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats, Integers
from ._bank import Complexes
from ._fitting import LEAST_ROWS, Problem, Result
from ._paper.objectives import NOISE_FLOOR
from ._rows import Rows
from ._spectral.ordinates import LONGEST_PIECE
from ._system import System

# Heights in the periodogram, over a line's surroundings. The survey copes with ten times TOWERING.
TOWERING, TAME = 1e5, 1e3
# A suspect has the first height, and unlike a filter's edge has fallen by the second factor three
# ordinates away. Gaps scatter a line's power, so then less will do.
SUSPECT, SUSPECT_THROUGH_GAPS = (1e4, 20), (30, 4)
BLOCK = 8  # ordinates; the surroundings are the next block but one, clear of a Hann taper's leakage
GLANCE = 2**14  # rows, in which a tone that towers in the longest piece is still a suspect
LEAST_BLOCKS = 4  # so that each has surroundings
MOST_STEPS, SETTLED = 12, 1e-7  # of Gauss and Newton, until the phase moves by so few radians
SEED = 271_828  # of the noise that covers rounding errors, which must not be the user's own
LEAST_DECAY = 1e-13  # per row, which a damping in double precision can still hold


class Tones(NamedTuple):
    """Sinusoids in channels of unit size. Each series has its own amplitudes and phases."""

    angles: Floats
    patterns: Complexes  # (K, J)
    amplitudes: Complexes  # (K, n_series)

    def waves(self, bounds: Integers, gains: Floats | float = 1.0) -> Floats:
        """Return the channels that the tones make, each multiplied by its gain."""
        parts = zip(np.diff(bounds), gains * self.amplitudes.T, strict=True)
        return np.concatenate(
            [(_turns(np.arange(n), self.angles) * own @ self.patterns).real for n, own in parts]
        )


def solve_with_tones(problem: Problem, center: bool) -> tuple[Result, Floats]:
    """Return the fit, and what the tones had added to each channel's mean."""
    scales, bounds = problem.scales, problem.bounds
    most, offsets = problem.search.most_oscillators, np.zeros(len(scales))
    if len(angles := _towering_angles(problem.y[_head(bounds)[1]] / scales, most)) > most:
        return problem.solve()._replace(has_more_tones=not problem.exactly), offsets
    if len(angles) and (found := _measured(y := problem.y / scales, bounds, angles)):
        tones, gains = found
        tamed = y - tones.waves(bounds, 1 - gains)
        tamed += np.sqrt(NOISE_FLOOR) * np.random.default_rng(SEED).standard_normal(y.shape)
        shifts = np.nanmean(tamed, axis=0) if center else offsets
        result = replace(problem, y=(tamed - shifts) * scales).solve()
        tones = tones._replace(patterns=tones.patterns * scales)
        if restored := _restored(result, tones, gains, problem, problem.y - shifts * scales):
            return restored, shifts * scales
    return problem.solve(), offsets


def _head(bounds: Integers) -> tuple[int, slice]:
    """Return the longest series, and as many of its rows as it takes to see tones."""
    longest = int(np.argmax(np.diff(bounds)))
    first, stop = bounds[longest : longest + 2]
    return longest, slice(first, min(stop, first + LONGEST_PIECE))


def _towering_angles(y: Floats, most: int) -> Floats:
    """Return the towering tones of one series. The search ends once it has more than `most`."""
    angles, rest, bounds = np.empty(0), y, np.array([0, len(y)])
    if len(y) < LEAST_ROWS or np.isnan(y[:GLANCE]).all(axis=0).any():
        return angles
    if len(y) > GLANCE and not _suspects(y[:GLANCE], angles).size:
        return angles
    while len(angles) <= most and (more := _suspects(rest, angles)).size:
        tones = _fitted(y, bounds, np.append(angles, more[: most + 1]))
        angles, rest = tones.angles, y - tones.waves(bounds)
    return angles[_gains(tones, 0, rest) < 1] if len(angles) else angles


def _measured(y: Floats, bounds: Integers, angles: Floats) -> tuple[Tones, Floats] | None:
    """Return the tones and the gains that tame them, if they hold throughout the record."""
    tones, (longest, head) = _fitted(y, bounds, angles), _head(bounds)
    gains = _gains(tones, longest, (y - tones.waves(bounds))[head])
    return (tones, gains) if (gains < 1).all() else None


def _periodogram(y: Floats) -> Floats:
    """Return the power of each channel under a Hann taper, in whole blocks."""
    bridged = interpolate_gaps(y)
    tapered = (bridged - bridged.mean(axis=0)) * np.hanning(len(y))[:, None]
    coefficients = rfft(tapered, _n_fft(len(y)), axis=0)[:-1]
    return (coefficients.real**2 + coefficients.imag**2) * (8 / 3 / len(y)) + NOISE_FLOOR


def _n_fft(n_rows: int) -> int:
    from scipy.fft import next_fast_len

    return 2 * BLOCK * next_fast_len(max(-(-n_rows // (2 * BLOCK)), LEAST_BLOCKS), real=True)


def _surroundings(power: Floats) -> Floats:
    """Return, for each ordinate, the level on its quieter side."""
    blocks = power.reshape(-1, BLOCK, power.shape[1]).mean(axis=1)
    beyond = np.full((2, power.shape[1]), np.inf)
    padded = np.concatenate([beyond, blocks, beyond])
    return np.minimum(padded[:-4], padded[4:]).repeat(BLOCK, axis=0)


def _suspects(y: Floats, known: Floats) -> Floats:
    """Return the angles of lines that may tower in some channel, strongest first."""
    power, (height, fall) = _periodogram(y), SUSPECT_THROUGH_GAPS if np.isnan(y).any() else SUSPECT
    at, channel = np.nonzero(power > height * _surroundings(power))
    if not len(at):
        return np.empty(0)
    near = power[(at + np.arange(-4, 5)[:, None]).clip(0, len(power) - 1), channel]
    below, top, above = near[3:6]
    is_line = (top > np.maximum(below, above)) & (at > 1)
    is_line &= top > fall * np.minimum(near[:2].max(axis=0), near[-2:].max(axis=0))
    # The top of a Hann taper's lobe is nearly a parabola in the logarithm.
    shifts = np.log(above / below) / (2 * np.log(top**2 / (above * below)))
    step, angles = 2 * np.pi / _n_fft(len(y)), known
    for angle in step * (at + shifts)[is_line][np.argsort(-top[is_line])]:
        if (np.abs(angles - angle) > step).all():
            angles = np.append(angles, angle)
    return angles[len(known) :]


def _gains(tones: Tones, series: int, rest: Floats) -> Floats:
    """Return the factor that tames each tone, or 1 if it does not tower over the `rest`."""
    power, each = _periodogram(rest), np.arange(len(tones.angles))
    at = np.rint(tones.angles / np.pi * len(power)).astype(np.intp).clip(0, len(power) - 1)
    heights = len(rest) / 4 * np.abs(tones.amplitudes[:, series, None] * tones.patterns) ** 2
    towers = heights / _surroundings(power)[at]
    channel = towers.argmax(axis=1)
    # A rhythm that wanders leaves skirts. It is no tone, and must not sink into them.
    near = (at + np.arange(-BLOCK // 2, BLOCK // 2 + 1)[:, None]).clip(0, len(power) - 1)
    gains = np.sqrt(TAME * power[near, channel].mean(axis=0) / heights[each, channel])
    return np.where(towers[each, channel] > TOWERING, np.minimum(gains, 1), 1)


def _fitted(y: Floats, bounds: Integers, angles: Floats) -> Tones:
    """Return the least-squares tones near `angles`, from the rows that have every channel."""
    for _ in range(MOST_STEPS):
        parts = [_regression(y[start:stop], angles) for start, stop in pairwise(bounds)]
        amplitudes, slopes, curvatures = map(np.array, zip(*parts, strict=True))
        steps = np.linalg.lstsq(curvatures.sum(axis=0), slopes.sum(axis=0))[0]
        if np.abs(steps).max() * np.diff(bounds).max() < SETTLED:
            break
        angles = (angles + steps).clip(0, np.pi)
    # An oscillator shows the same pattern in every series.
    left, sizes, right = np.linalg.svd(amplitudes.swapaxes(0, 1), full_matrices=False)
    return Tones(angles, right[:, 0], left[..., 0] * sizes[:, :1])


def _regression(y: Floats, angles: Floats) -> tuple[Complexes, Floats, Floats]:
    """Return one series' amplitudes, (K, J), and the normal equations for a step of the angles."""
    rows, order = np.flatnonzero(~np.isnan(y).any(axis=1)), len(angles)
    waves = _turns(rows, angles).view(float)  # each cosine beside its sine
    design = np.column_stack([waves, np.ones(len(rows))])
    targets = np.hstack([rows[:, None] * waves, y[rows]])
    weights = np.linalg.lstsq(design.T @ design, design.T @ targets)[0]
    targets -= design @ weights
    products = targets[:, : 2 * order].T @ targets
    cosine, sine = weights[:-1:2, 2 * order :], weights[1::2, 2 * order :]
    turning = np.stack([sine, -cosine], axis=1)  # the weights of each tone's derivative
    slopes = (turning * products[:, 2 * order :].reshape(turning.shape)).sum(axis=(1, 2))
    gram = products[:, : 2 * order].reshape(order, 2, order, 2)
    return cosine - 1j * sine, slopes, np.einsum("kaj,kalb,lbj->kl", turning, gram, turning)


def _turns(rows: Integers, angles: Floats) -> Complexes:
    return np.exp(1j * (rows[:, None] * angles))


def _restored(
    result: Result, tones: Tones, gains: Floats, problem: Problem, y: Floats
) -> Result | None:
    """Give each tone's oscillator its full size, or return None if one has no oscillator."""
    bank, lengths = result.system.bank, np.diff(problem.bounds)
    own = np.abs(bank.angle - tones.angles[:, None]).argmin(axis=1)
    # An angle that the user has fixed stays, and will do if the tone never leaves its phase.
    is_fixed = np.isclose(bank.angle[own, None], problem.limits.ravel(), rtol=1e-12).any(axis=1)
    slips = np.abs(bank.angle[own] - tones.angles) * lengths.max()
    if (slips > np.where(is_fixed, gains, 1)).any() or len(set(own)) < len(own):
        return None
    (damping, angle, process), loadings = np.array(bank[:3]), bank.loadings.copy()
    references = tones.patterns[np.arange(len(own)), bank.references[own]]
    variances = np.abs(tones.amplitudes * references[:, None]) ** 2 @ lengths / (2 * len(y))
    damping[own] = 1 - np.maximum(process[own] / (2 * variances), LEAST_DECAY)
    process[own] = variances * (1 - damping[own] ** 2)
    angle[own] = np.where(is_fixed, angle[own], tones.angles)
    loadings[:, own] = (tones.patterns.T / references).conj()
    loadings[bank.references[own], own] = 1
    bank = bank._replace(damping=damping, angle=angle, process=process, loadings=loadings)

    errors = {name: values.copy() for name, values in result.errors.items()}
    errors["logit_damping"][own] = errors["log_process_variance"][own] = np.nan
    errors["angle"][own] *= gains
    errors["phase_difference"][:, own] *= gains
    errors["loadings"][:, own] *= gains[:, None]
    system = System(bank, result.system.background)
    value = system.log_likelihood(Rows(y, problem.bounds))
    aic_path = result.aic_path + 2 * (result.log_likelihood - value)
    return result._replace(system=system, errors=errors, log_likelihood=value, aic_path=aic_path)
