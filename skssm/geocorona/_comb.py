"""Find the period of pulses of any shape, from the comb of harmonics that they leave.

A narrow pulse spreads its power over many harmonics, of which the first need not be the highest,
and those beyond half the sampling rate fold back. So each peak of the periodogram proposes every
frequency that it could be a harmonic of. A proposal earns the logarithm of the power on each of
its teeth and pays for each tooth: twice the true frequency misses half the lines, and half the
true frequency pays for empty teeth.
"""

import math

import numpy as np

from .._utils.fourier import rfft
from .._utils.typing import Floats, Integers
from ._period import FEWEST_CYCLES
from ._responses import wrap

_PADDING = 8  # periodogram ordinates for each independent frequency
_N_PEAKS = 12
_N_TEETH = 32  # enough for a pulse some 10 degrees wide
_TOOTH_COST = 1.3  # log(1 + power), which noise exceeds on 7% of teeth
_EQUAL_TEETH = 4  # the first teeth weigh about alike, and later ones less, as they are less sure
_PLAIN_NOISE = 0.45  # a usual score for the best comb in noise: no lower one survives its test
_N_TRIALS = 16  # frequencies on each side of a rough one, eight to the width of the last tooth
_BAND = 48  # independent frequencies, at least, that share a level of noise
_N_BANDS = 32  # at most
_SMOOTHER = 0.75  # a ratio of roughness that noise in a bright fold does not reach
_STRONG = 0.8  # of the highest line: the first few of a narrow pulse differ only by chance
_STEADY_CYCLES, _FEWEST_STEADY_ROWS = 4, 48  # over which a wave's height changes in a straight line
N_BINS = 256  # of phase, in a fold
_BATCH = 2**16  # values folded at once, which the cache holds
_TRIAL_ORDER = np.array(sorted(range(-_N_TRIALS, _N_TRIALS + 1), key=abs))  # the nearest of equals


def whitened_power(errors: Floats, pieces: Integers) -> Floats:
    """Return a channel's power from frequency 0 to 1/2, which is about 1 between its lines.

    Piece p is rows pieces[p]:pieces[p + 1], which are evenly spaced.
    """
    longest = int(np.diff(pieces).max())
    n_fft = _n_fft(longest)
    power = np.zeros(n_fft // 2 + 1)
    for piece in np.split(errors, pieces[1:-1]):
        power += np.abs(rfft(piece, n_fft)) ** 2
    n_bands = int(np.clip(longest // (2 * _BAND), 1, _N_BANDS))
    width = len(power) // n_bands
    levels = np.median(power[: n_bands * width].reshape(n_bands, width), axis=1) / np.log(2)
    floor = np.interp(np.arange(len(power)), width * (np.arange(n_bands) + 0.5), levels)
    return power / (floor + np.finfo(float).tiny)


def best_comb(power: Floats, longest: int) -> tuple[float, int]:
    """Return the best fundamental in cycles a row, or 0, and the number of its teeth."""
    n_fft = 2 * (len(power) - 1)
    mirrored = np.r_[power, power[-2]]
    peaks = 1 + np.flatnonzero((mirrored[1:-1] > mirrored[:-2]) & (mirrored[1:-1] >= mirrored[2:]))
    peaks = peaks[np.argsort(-power[peaks], kind="stable")[:_N_PEAKS]]
    before, top, after = (mirrored[peaks + offset] for offset in (-1, 0, 1))
    lines = (peaks + (after - before) / (2 * (2 * top - before - after))) / n_fft
    teeth = np.arange(1, _N_TEETH + 1)
    unfolded = np.abs(lines[:, None] + np.arange(-_N_TEETH // 4, _N_TEETH // 4))
    proposals = np.unique(unfolded[:, :, None] / teeth[: _N_TEETH // 2])
    proposals = np.r_[proposals, (lines[:, None] / teeth[_N_TEETH // 2 :]).ravel()]
    proposals = proposals[(proposals >= FEWEST_CYCLES / longest) & (proposals <= 0.5)]
    if not len(proposals):
        return 0.0, 1

    multiples = np.arange(1.0, 2 * _N_TEETH + 1)[:, None] * proposals
    multiples -= np.rint(multiples)
    folded = np.abs(multiples, out=multiples)
    gains = (np.log1p(power) - _TOOTH_COST).take((folded[:_N_TEETH] * n_fft + 0.5).astype(np.intp))
    gains /= np.sqrt(teeth + _EQUAL_TEETH)[:, None]
    # If q turns take a whole number of rows, the teeth beyond q / 2 fall on earlier ones.
    closes = folded < 1 / longest
    closing = np.flatnonzero(closes.any(axis=0))
    gains[:, closing] *= teeth[:, None] <= (closes[:, closing].argmax(axis=0) + 1) // 2
    for tooth in range(1, _N_TEETH):  # several times quicker than cumsum
        gains[tooth] += gains[tooth - 1]
    scores = gains.max(axis=0)
    best = np.argmax(scores)
    return float(proposals[best] * (scores[best] > _PLAIN_NOISE)), int(gains[:, best].argmax()) + 1


def rows_in_cycle(frequency: float, n_rows: int) -> int:
    """Return the fewest rows that hold whole turns, as far as a record shows, or 1 if many."""
    multiples = frequency * np.arange(1, 2 * _N_TEETH + 1)
    return int(np.argmax(np.abs(multiples - np.rint(multiples)) < 1 / n_rows)) + 1


def is_harmonic(step: float, fundamental: float, n_rows: int) -> bool:
    """Say whether a step in radians is, as sampled, one of another's teeth."""
    teeth = np.abs(wrap(fundamental * np.arange(1, _N_TEETH // 2, dtype=float)))
    return bool(np.abs(teeth - abs(step)).min() * n_rows < np.pi)


def untangle(values: Floats, q: int) -> int:
    """Return how many whole turns q rows hold, given evenly spaced values.

    The frequencies j / q share their teeth, and each puts the same q phases in another order. The
    smoothest order is the true one, and the longest period where none is clearly smoother.
    """
    seen = np.flatnonzero(~np.isnan(values))
    cycles, places = np.divmod(seen, q)
    # A smooth trend would dip beside each pulse, and make the true order look rough.
    levels = np.bincount(cycles, values[seen]) / np.maximum(np.bincount(cycles), 1)
    sums = np.bincount(places, values[seen] - levels[cycles], q)
    fold = sums / np.maximum(np.bincount(places, minlength=q), 1)
    turns = [j for j in range(1, q // 2 + 1) if math.gcd(j, q) == 1]
    roughness = [np.sum((fold - np.roll(fold, pow(j, -1, q))) ** 2) for j in turns]
    return turns[np.argmin(roughness)] if min(roughness) < _SMOOTHER * roughness[0] else 1


def sharpen(
    errors: Floats, elapsed: Floats, bounds: Integers, frequency: float, n_teeth: int
) -> float:
    """Return the nearby frequency whose teeth hold most power, at the rows' true times."""
    record = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))

    width = 1 / (np.diff(bounds).max() * n_teeth)  # of the highest tooth
    trials = frequency + _TRIAL_ORDER * (2 * width / _N_TRIALS)
    first_bins, n_bins = N_BINS * record, N_BINS * (len(bounds) - 1)

    def power(trials: Floats) -> Floats:
        bins = np.rint(np.outer(trials * N_BINS, elapsed)).astype(np.intp) & (N_BINS - 1)
        folds = np.array([np.bincount(row + first_bins, errors, n_bins) for row in bins])
        lines = np.fft.rfft(folds.reshape(len(trials), -1, N_BINS))[..., 1 : n_teeth + 1]
        return np.sum(np.abs(lines) ** 2, axis=(1, 2))

    batches = np.array_split(trials, min(len(trials), 1 + len(trials) * len(errors) // _BATCH))
    return float(trials[np.argmax(np.concatenate([power(batch) for batch in batches]))])


def lowest_strong_tooth(light: Floats, phase: Floats, step: float, n_rows: int) -> float:
    """Return the step of the pulses in `light`, which may be an aliased tooth of the given step.

    Where a few rows hold nearly whole turns, the teeth of a false comb lean on the true lines.
    But the lowest line of a train of bright pulses is its strongest, or nearly so.
    """
    bins = np.rint(phase * (N_BINS / (2 * np.pi))).astype(np.intp) % N_BINS
    heights = np.abs(np.fft.rfft(np.bincount(bins, light - light.mean(), N_BINS)))[1 : _N_TEETH + 1]
    steps = np.abs(wrap(step * np.arange(1, _N_TEETH + 1, dtype=float)))
    resolution = 2 * np.pi / n_rows
    heights *= steps >= FEWEST_CYCLES * resolution
    lowest = steps[heights >= _STRONG * heights.max()].min()
    best = np.argmax(heights * (steps < lowest + resolution))
    return float(steps[best]) if heights[best] > heights[0] and lowest < step - resolution else step


def without_wave(values: Floats) -> Floats:
    """Subtract the strongest sinusoid, whose height may change, from evenly spaced values."""
    n_rows, n_fft = len(values), _n_fft(len(values))
    frequency = np.argmax(np.abs(rfft(np.nan_to_num(values), n_fft))) / n_fft
    n_blocks = max(1, int(n_rows * min(frequency / _STEADY_CYCLES, 1 / _FEWEST_STEADY_ROWS)))
    blocks = np.pad(values, (0, -n_rows % n_blocks), constant_values=np.nan).reshape(n_blocks, -1)
    angles = 2 * np.pi * frequency * np.arange(blocks.shape[1])
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    waves = np.hstack([waves, waves * np.linspace(-1, 1, len(waves))[:, None]])
    design = waves * ~np.isnan(blocks)[..., None]
    fitted = design @ (np.linalg.pinv(design) @ np.nan_to_num(blocks)[..., None])
    return (blocks - fitted[..., 0]).ravel()[:n_rows]


def _n_fft(n_rows: int) -> int:
    from scipy.fft import next_fast_len

    return 2 * next_fast_len(_PADDING * n_rows // 2, real=True)
