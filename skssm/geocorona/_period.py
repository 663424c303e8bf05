"""Find the period with no first guess.

Periodogram peaks, and the frequencies that they could be harmonics of, are the candidates. The
model's own likelihood ranks them: a response at a harmonic fits only part of the pulses' shape,
and one at a subharmonic only some of the pulses. `refine_drift` then minimises ABIC.
"""

from itertools import pairwise

import numpy as np

from .._statespace.smoothness import causal_filter, fit_smoothness
from .._utils.fourier import rfft
from .._utils.typing import Floats, Integers
from . import _responses
from ._problem import Problem
from ._steps import threshold

FEWEST_CYCLES = 2.0
_PADDING = 4  # periodogram ordinates for each independent frequency
_N_PEAKS = 4  # enough for the paper's shapes' harmonics, and a wave besides
_FAINT_PEAK = 0.1  # of the highest peak's power: a lower one is not worth a fit
_FAINT_FUNDAMENTAL = 0.02  # of a peak's power: with less, a frequency is not its fundamental
_SAME = 1 / 16  # of the resolution: closer candidates are one
_TRIALS_PER_ROW = 0.6  # independent frequencies that a search in effect tries
_MEDIAN_DEFICIT = 0.31  # 1 - log 2: how far the median of one record's power is below its mean
_NEIGHBOURS = 12  # independent frequencies on each side that show the clutter
_N_PILOTS = 8  # the strongest channels, which fix the period for all


def find_phase_step(problem: Problem, power: Floats) -> tuple[float, Integers] | None:
    """Return a rough phase step in radians a row and the channels that show it best, or None."""
    bin_width = np.pi / (power.shape[1] - 1)
    cost_of_search = 2 * np.log(_TRIALS_PER_ROW * problem.longest) * np.sqrt(problem.n_records)
    ranked = []
    for position in _candidates(power, problem):
        channels = np.argsort(-power[:, round(position)], kind="stable")[:_N_PILOTS]
        if _excess(_most_evidence(problem, power, channels, position), problem) < cost_of_search:
            continue
        for sign in [1] if problem.tables.is_even else [1, -1]:
            step = sign * position * bin_width
            ranked.append((problem.select(channels).turning(step).survey()[0], step, channels))
    ranked.sort(key=lambda candidate: -_excess(candidate[0], problem))
    for evidence, step, channels in ranked:
        if _excess(evidence, problem) < cost_of_search:  # nor will any later one pay it
            break
        pilots = at_step(problem.select(channels), power[channels], step)
        if _is_sinusoid(pilots, evidence):
            continue
        if _excess(evidence / pilots.fits["clutter"], problem) < cost_of_search:
            break
        return step, channels
    return None


def periodograms(problem: Problem) -> tuple[Floats, Problem]:
    """Return each channel's power from frequency 0 to 1/2, which is 1 for a trend in noise.

    The problem comes back with that model's variances, which the fit starts from.
    """
    power, noise, smoothness = map(np.concatenate, zip(*problem.map(_periodograms), strict=True))
    noise /= problem.fits["scale"] ** 2
    return power, problem.setting(plain_noise=noise, plain_step=noise / smoothness)


def at_step(problem: Problem, power: Floats, step: float) -> Problem:
    """Return the problem with an evenly advancing phase, and the clutter at its frequency."""
    return problem.turning(step).setting(clutter=clutter(problem, power, step))


def clutter(problem: Problem, power: Floats, step: float) -> Floats:
    """Return how far the power around a frequency exceeds that of a trend in noise.

    Bursts of true signal raise it over a broad band, where some period would then match them.
    """
    n_bins = power.shape[1] - 1
    centre = abs(_responses.wrap(np.array(step))) / np.pi * n_bins
    reach = _NEIGHBOURS * 2 * n_bins / problem.longest
    first = max(1, int(centre - reach))
    typical = np.median(power[:, first : first + int(2 * reach)], axis=1)
    return np.maximum(typical / (1 - _MEDIAN_DEFICIT / problem.n_records), 1.0)


def refine_drift(pilots: Problem, knowledge: int) -> float:
    """Return the change of phase step that minimises the channels' summed ABIC.

    Each channel's ABIC is quadratic near its own minimum, so the sum's is their weighted mean.
    """
    fits = pilots.fit(knowledge, may_drift=True).fits
    fits = fits[(fits["shape"] >= 0) & (fits["drift_information"] > 0)]
    return float(np.average(fits["drift"], weights=fits["drift_information"])) if len(fits) else 0.0


def _periodograms(batch: Problem) -> tuple[Floats, Floats, Floats]:
    """Return the power, summed over records, and the trend-only model that has whitened it."""
    from scipy.fft import next_fast_len

    records = [batch.values[first:stop] for first, stop in pairwise(batch.bounds)]
    fit = fit_smoothness(records, 1)
    n_fft = 2 * next_fast_len(_PADDING * batch.longest // 2, real=True)
    power = np.zeros((len(batch.fits), n_fft // 2 + 1))
    for values in records:
        trend, variance, _ = causal_filter(values, 1, fit.smoothness)
        spread = np.sqrt((variance[:-1] + 1 / fit.smoothness + 1) * fit.noise_variance)
        errors = (values[1:] - trend[:-1]) / spread
        if len(errors):
            power += np.abs(rfft(np.where(np.isfinite(errors), errors, 0.0).T, n_fft)) ** 2
    return power / np.maximum(fit.n_free, 1)[:, None], fit.noise_variance, fit.smoothness


def _candidates(power: Floats, problem: Problem) -> list[float]:
    """Return likely frequencies, as fractional positions in the periodogram."""
    # Squaring lets a few contaminated channels stand out among many clean ones.
    pooled = np.sqrt(np.einsum("cf,cf->f", power, power))
    resolution = 2 * (len(pooled) - 1) / problem.longest
    lowest = FEWEST_CYCLES * resolution
    peaks = 1 + np.flatnonzero((pooled[1:-1] > pooled[:-2]) & (pooled[1:-1] >= pooled[2:]))
    peaks = peaks[(peaks >= lowest) & (pooled[peaks] > 0)]
    peaks = peaks[np.argsort(-pooled[peaks], kind="stable")[:_N_PEAKS]]
    found: list[float] = []
    for peak in peaks[pooled[peaks] > _FAINT_PEAK * pooled[peaks[:1]]]:
        before, top, after = pooled[peak - 1 : peak + 2]
        summit = peak + (after - before) / (2 * (2 * top - before - after))
        for position in summit / np.arange(1, problem.tables.n_harmonics + 1):
            is_new = all(abs(position - other) > _SAME * resolution for other in found)
            if (
                is_new
                and position >= lowest - 1
                and pooled[round(position)] > _FAINT_FUNDAMENTAL * top
            ):
                found.append(float(position))
    return found


def _most_evidence(problem: Problem, power: Floats, channels: Integers, position: float) -> Floats:
    """Return the evidence if all the power at a frequency's harmonics were a response's."""
    n_fft = 2 * (power.shape[1] - 1)
    teeth = np.rint(position * np.arange(1, problem.tables.n_harmonics + 2)).astype(np.intp) % n_fft
    lines = power[channels[:, None], np.minimum(teeth, n_fft - teeth)]
    return 2 * problem.n_records * lines.sum(axis=1)


def _excess(evidence: Floats, problem: Problem) -> float:
    """Sum the channels' evidence beyond what a clean one can show."""
    return float(np.maximum(evidence - threshold(problem.n_records, True), 0).sum())


def _is_sinusoid(pilots: Problem, evidence: Floats) -> bool:
    """Say whether a plain wave, which is signal, fits better than every response."""
    wave = _excess(pilots.survey(_responses.sinusoid())[0], pilots) - 1
    if wave < _excess(evidence, pilots):
        return False
    return wave > _excess(pilots.survey(_responses.tabulate("auto"))[0], pilots)
