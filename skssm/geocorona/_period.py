"""Find the period with no first guess.

Periodogram peaks, and the frequencies that they could be harmonics of, are the candidates. The
model's own likelihood ranks them: a response at a harmonic fits only part of the pulses' shape,
and one at a subharmonic only some of the pulses. Minimum ABIC then refines the winner.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._statespace.smoothness import causal_filter, fit_smoothness
from .._typing import Floats, Integers
from . import _procedure, _responses
from ._problem import Problem

FEWEST_CYCLES = 2.0
_PADDING = 4  # periodogram ordinates for each independent frequency
_N_PEAKS = 4
_N_PILOTS = 8  # the strongest channels, which fix the period for all


def find_phase_step(problem: Problem) -> tuple[float, Integers] | None:
    """Return the phase step in radians a row, with the channels that show it best, or None."""
    power = np.concatenate(problem.map(_periodograms))
    bin_width = np.pi / (power.shape[1] - 1)
    ranked = []
    for position in _candidates(power, problem):
        pilots = np.argsort(-power[:, round(position)], kind="stable")[:_N_PILOTS]
        for sign in [1] if problem.tables.is_even else [1, -1]:
            step = sign * position * bin_width
            trial = replace(problem.select(pilots), tables=problem.tables.first).turning(step)
            ranked.append((_excess_evidence(trial), step, pilots))
    cost_of_search = 2 * np.log(0.6 * problem.longest) * np.sqrt(problem.n_records)
    for evidence, step, pilots in sorted(ranked, key=lambda candidate: -candidate[0]):
        trial = problem.select(pilots).turning(step)
        if evidence > cost_of_search and not _is_sinusoid(trial, evidence):
            return step + refine_drift(trial, _procedure.FREE), pilots
    return None


def refine_drift(pilots: Problem, knowledge: int) -> float:
    """Return the change of phase step that minimises the channels' summed ABIC.

    Each channel's ABIC is quadratic near its own minimum, so the sum's is their weighted mean.
    """
    fits = pilots.fit(knowledge, most_drift=2 / pilots.longest).fits
    fits = fits[(fits["shape"] >= 0) & (fits["drift_information"] > 0)]
    return float(np.average(fits["drift"], weights=fits["drift_information"])) if len(fits) else 0.0


def _periodograms(batch: Problem) -> Floats:
    """Return each channel's power, whitened by its trend-only model and summed over records."""
    from scipy.fft import next_fast_len, rfft

    records = [batch.values[first:stop] for first, stop in pairwise(batch.bounds)]
    fit = fit_smoothness(records, 1)
    n_fft = 2 * next_fast_len(_PADDING * batch.longest // 2, real=True)
    power = np.zeros((len(batch.fits), n_fft // 2 + 1))
    for values in records:
        trend, variance, _ = causal_filter(values, 1, fit.smoothness)
        errors = values - np.roll(trend, 1, axis=0)
        errors /= np.sqrt(
            (np.roll(variance, 1, axis=0) + 1 / fit.smoothness + 1) * fit.noise_variance
        )
        errors[0] = 0.0
        power += np.abs(rfft(np.where(np.isfinite(errors), errors, 0.0).T, n_fft)) ** 2
    return power / np.maximum(fit.n_free, 1)[:, None]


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
    for peak in peaks[pooled[peaks] > 0.1 * pooled[peaks[:1]]]:
        before, top, after = pooled[peak - 1 : peak + 2]
        summit = peak + (after - before) / (2 * (2 * top - before - after))
        for position in summit / np.arange(1, problem.tables.n_harmonics + 1):
            is_new = all(abs(position - other) > resolution / 4 for other in found)
            if is_new and position >= lowest - 1 and pooled[round(position)] > 0.02 * top:
                found.append(float(position))
    return found


def _excess_evidence(pilots: Problem) -> float:
    threshold = _procedure.threshold(pilots.n_records, True)
    return float(np.maximum(pilots.survey()[0] - threshold, 0).sum())


def _is_sinusoid(pilots: Problem, evidence: float) -> bool:
    """Say whether a plain wave, which is signal, fits better than every response."""
    wave = _excess_evidence(replace(pilots, tables=_responses.sinusoid())) - 1
    if wave < evidence:
        return False
    return wave > _excess_evidence(replace(pilots, tables=_responses.tabulate("auto")))
