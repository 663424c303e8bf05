"""The rhythms of one periodogram: which to report, how sure they are, and what is left over."""

from typing import NamedTuple

import numpy as np

from ..._utils.typing import Floats, Mask
from .curve import Curve, CurveFitter, Peaks, lobes
from .ordinates import OVERSAMPLING, Grid
from .peak_search import ROUGH, PeakSearch, are_peaks

LINE_DECAYS = np.pi  # per record; a resonance with fewer is under one ordinate wide
TOWERING = 4  # 6 dB: where tails exceed the spectrum by this factor, the range ends
HOLLOW_PRICE = 0.5  # of an oscillator's, as a false hollow only shortens the range a little
LEEWAY = 0.05  # a given frequency takes its first width from a peak within this share of it
# White noise is kept if it does as well as the aperiodic curve, given this many oscillators for
# nothing. That is enough for the one slow oscillator with which the paper's model follows a trend.
FREE_OSCILLATORS = 2
OVERFIT = 2  # about what the curve's spare shelves gain on white noise, in log-likelihood
STEEPEST_WHITE = 20  # the valleys of oscillators fall by less than this over the top octave
QUICK = 0.5, 30  # the tolerance and the steps that this comparison needs


class Request(NamedTuple):
    """What a search is asked for, with one row as the unit of time."""

    most: int
    exactly: bool  # whether to report `most` oscillators whatever the data say
    price: float  # the log-likelihood that an oscillator must gain in one series
    limits: Floats  # (n_given, 2): the angles allowed to each of the first oscillators
    warm: Peaks  # to start from; their variances are not used
    tolerance: float
    max_iter: int


class Rhythms(NamedTuple):
    """The oscillators to report: those that were given, then the strongest."""

    peaks: Peaks
    gains: Floats  # in log-likelihood
    is_rhythm: Mask
    errors: Floats  # (K, 3): of the angle, the log decay and the log process variance
    left_out: Peaks  # the other rhythms
    cut_short: bool  # whether the limit left out any
    highest: float  # the angle up to which oscillators can stand for the peaks
    n_iter: int
    converged: bool


def start_curve(search: PeakSearch, limits: Floats, warm: Peaks) -> Curve:
    """Return a first guess with a peak within each of the limits, and then the warm peaks."""
    fitter = search.fitter
    curve, unused = fitter.first_guess(), np.ones(warm.order, dtype=bool)
    for lowest, highest in limits:
        near = np.array([lowest, highest]) * [1 - LEEWAY, 1 + LEEWAY]
        near = near if lowest == highest else np.array([lowest, highest])
        if (
            known := np.flatnonzero(unused & (near[0] <= warm.angle) & (warm.angle <= near[1]))
        ).size:
            peak, unused[known[0]] = search.sized(curve, warm.take(known[:1])), False
        else:
            peak = search.places(curve, near)[1].take([0])
        own = np.array([[lowest, highest]])
        peak = peak._replace(angle=peak.angle.clip(lowest, highest), limits=own)
        curve = curve._replace(peaks=curve.peaks.join(peak))
    unused &= (search.limits[0] <= warm.angle) & (warm.angle <= search.limits[1])
    return curve._replace(peaks=curve.peaks.join(search.sized(curve, warm.take(unused))))


def find_rhythms(
    fitter: CurveFitter, request: Request, may_narrow: bool
) -> tuple[Rhythms, Curve, np.ndarray]:
    """Return one series' oscillators, the whole curve, and which of its peaks they take up."""
    search, n_given = PeakSearch(fitter, request.price), len(request.limits)
    start = start_curve(search, request.limits, request.warm)
    curve, gains = search.run(start, request.most, n_given)
    while request.exactly and curve.peaks.order < request.most:
        curve, gains = _with_best_place(search, curve), np.append(gains, 0)
        curve = fitter.fit(curve, ROUGH)[0]
    curve = fitter.fit(curve, request.tolerance, request.max_iter)[0]
    is_rhythm = stand_out(fitter, curve) & (gains >= request.price)
    highest = np.pi
    if may_narrow and not request.exactly and is_rhythm.any():
        highest = curve.peaks.angle[:n_given].max(
            initial=_tails_fit_up_to(fitter, curve, is_rhythm)
        )
    # On a white background the resonances that are no peaks are all there is to stand for the rest.
    wanted = (is_rhythm & (curve.peaks.angle <= highest)) | request.exactly | fitter.is_white
    wanted[:n_given] = True
    if not wanted.any():
        curve, gains = _with_best_place(search, curve), np.append(gains, 0)
        is_rhythm, wanted = np.append(is_rhythm, False), np.append(wanted, True)
    peaks = centred_lines(fitter, fitter.seen(curve, curve.peaks))
    given = np.minimum(np.arange(peaks.order), n_given)
    ranked = np.lexsort((-peaks.variance, ~(is_rhythm | fitter.is_white), given))
    kept, beyond_limit = np.split(ranked[wanted[ranked]], [request.most])
    errors = np.where(gains[:, None] > 0, peak_errors(fitter, curve), np.nan)
    left_out = np.setdiff1d(np.flatnonzero(is_rhythm), kept)
    found = peaks.take(kept), gains[kept], is_rhythm[kept], errors[kept], peaks.take(left_out)
    return (
        Rhythms(
            *found, bool(is_rhythm[beyond_limit].any()), highest, curve.n_iter, curve.converged
        ),
        curve,
        np.append(kept, left_out),
    )


def _tails_fit_up_to(fitter: CurveFitter, curve: Curve, is_rhythm: Mask) -> float:
    """Return the angle from which the oscillators' 1 / f^2 tails would tower over the spectrum."""
    angles, peaks = (
        fitter.grid.angles[fitter.starts],
        fitter.seen(curve, curve.peaks.take(is_rhythm)),
    )
    background, each = fitter.parts(curve, angles)
    tails = lobes(angles, peaks, fitter.grid.length) * (angles > peaks.angle[:, None])
    towers = tails.sum(axis=0) > TOWERING * (background + each.sum(axis=0))
    return float(angles[towers].min(initial=np.pi))


def hollow_ends(fitter: CurveFitter, curve: Curve, price: float) -> float:
    """Return the angle below which the periodogram lies far under the peaks' tails, or 0.

    An oscillator has power all the way down to zero frequency, so only a high-pass filter leaves
    such a hollow. It shows even where a strong drift leaks through the stopband.
    """
    peaks = fitter.seen(curve, curve.peaks.take(stand_out(fitter, curve)))
    if not peaks.order:
        return 0.0
    angles, weights, power = fitter.bands(curve.peaks)
    below = angles < peaks.angle.min()
    angles, weights, power = angles[below], weights[below], power[below]
    model = fitter.parts(curve, angles)[0] + lobes(angles, peaks, fitter.grid.length).sum(axis=0)
    # The hollow is the run of bands, an octave or more unlike a notch, that would gain most if the
    # model were lowered there.
    gains = weights * (np.log(TOWERING) - (TOWERING - 1) * power / model)
    sums = np.cumsum(gains)
    runs = np.where(angles[:, None] >= 2 * angles, sums[:, None] - (sums - gains), 0)
    best = runs.max(axis=1, initial=0)
    return float(angles[np.argmax(best)]) if best.max(initial=0) > HOLLOW_PRICE * price else 0.0


def centred_lines(fitter: CurveFitter, peaks: Peaks) -> Peaks:
    """Move each line to the top of its peak in the periodogram.

    That is where a sinusoid's exact likelihood is highest. Whittle's leans toward the skirts,
    which a weak neighbour can tilt.
    """
    grid, angles = fitter.grid, peaks.angle.copy()
    for k in np.flatnonzero(peaks.decay * grid.length < LINE_DECAYS):
        near = grid.between(*(angles[k] + np.array([-1, 1]) * OVERSAMPLING * grid.step))
        top = near.start + int(np.argmax(np.append(fitter.power[near], 0)))
        if near.start < top < near.stop - 1:
            below, middle, above = np.sqrt(fitter.power[top - 1 : top + 2])
            shift = (below - above) / (2 * (below - 2 * middle + above))
            angles[k] = np.clip(grid.angles[top] + shift * grid.step, *peaks.limits[k])
    return peaks._replace(angle=angles)


def stand_out(fitter: CurveFitter, curve: Curve) -> Mask:
    """Mark the resonances of a curve that are peaks.

    Short of the Nyquist frequency, one must fall to half its height before the range ends, since a
    sharp cutoff rings there.
    """
    angles, (angle, decay, *_) = fitter.bands(curve.peaks).angles, curve.peaks
    end = fitter.grid.angles[-1]
    falls = (angle + decay < end) | (end + OVERSAMPLING * fitter.grid.step > np.pi)
    return falls & are_peaks(angle, decay, angles, *fitter.parts(curve, angles))


def peak_errors(fitter: CurveFitter, curve: Curve) -> Floats:
    """Return the standard errors of each peak's angle, log decay and log process variance."""
    peaks = curve.peaks
    information = fitter.derivatives(fitter.design(peaks), curve)[2]
    moves = peaks.limits[:, 0] < peaks.limits[:, 1]
    free = np.concatenate(
        [curve.heights > 0, curve.bends > 0, moves, np.ones(2 * len(moves), bool)]
    )
    scales = free / np.sqrt(information.diagonal())
    scaled = np.nan_to_num(information * np.outer(scales, scales), posinf=0, neginf=0)
    ridge = np.sqrt(np.finfo(float).eps) * np.eye(len(free))
    covariance = np.linalg.inv(scaled + ridge) * np.outer(scales, scales)
    angle, decay, variance = np.arange(len(free) - 3 * len(moves), len(free)).reshape(3, -1)
    by_decay = covariance[decay, decay] / peaks.decay**2
    by_both = (
        by_decay + covariance[variance, variance] + 2 * covariance[decay, variance] / peaks.decay
    )
    errors = np.sqrt([covariance[angle, angle], by_decay, by_both]).T
    # A line that hardly decays within the record has neither damping nor drive to measure.
    errors[peaks.decay * fitter.grid.length < 1 / 2, 1:] = np.nan
    return errors


def could_be_white(
    grid: Grid, power: Floats, rival: tuple[CurveFitter, Curve], request: Request
) -> bool:
    """Tell whether oscillators in white noise follow a periodogram as well as the rival curve."""
    fitter, curve = rival
    angles = grid.angles[fitter.starts]
    background, each = fitter.parts(curve, angles)
    total, octave = background + each.sum(axis=0), np.floor(np.log2(angles[-1] / angles))
    fall = total[octave == 1].min(initial=total.max()) / total[octave == 0].min()
    if curve.peaks.order > request.most or (fall > STEEPEST_WHITE and angles[-1] > np.pi / 2):
        return False
    white = CurveFitter(grid, power, None)
    search = PeakSearch(white, request.price)
    peaks = fitter.seen(curve, curve.peaks)
    peaks = peaks._replace(limits=np.tile(search.limits, (peaks.order, 1)))
    trial = Curve(background.min(keepdims=True), np.empty(0), peaks)
    for n_more in range(min(FREE_OSCILLATORS, request.most - peaks.order) + 1):
        trial = white.fit(_with_best_place(search, trial) if n_more else trial, *QUICK)[0]
        bands = white.bands(curve.peaks.join(trial.peaks))
        loss = white.value(trial, bands) - fitter.value(curve, bands)
        if loss < request.price * (FREE_OSCILLATORS - n_more) + OVERFIT:
            return True
    return False


def _with_best_place(search: PeakSearch, curve: Curve) -> Curve:
    return curve._replace(peaks=curve.peaks.join(search.places(curve, search.limits)[1].take([0])))
