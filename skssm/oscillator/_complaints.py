"""What to tell the user when the data contradict a fit. Each cause hides those after it."""

from itertools import pairwise

import numpy as np

from .._utils.typing import Floats, Integers
from ._fitting import Result
from ._spectral.ordinates import FADE

# A change from row to row is wild if it is this many times the size that few changes exceed.
WILD, FEW = 5, 0.05  # about ten standard deviations, for Gaussian data
LEAST_CHANGES = 40  # to know their usual size
NARROW_BAND = 2.5  # highest over lowest frequency: too little background shows beside a peak
CORNER = 1.25  # up to this far above a filter's edge, its corner can pass for a peak


def complaint_about(
    result: Result, y: Floats, bounds: Integers, rate: float, is_at_limit: bool
) -> str | None:
    """Return the cause and the remedy of the first thing that is wrong, if any is."""
    unit, bank = rate / (2 * np.pi), result.system.bank
    if n_wild := _count_dominant_jumps(y, bounds):
        return (
            f"{n_wild} sudden change(s) outweigh all the others in X together, so they raise the "
            "fitted noise and can hide rhythms. Set spikes and bursts to NaN, remove steps, or "
            "take the logarithm or root of skewed data."
        )
    if result.has_more_tones:
        return (
            "X holds more pure tones than max_oscillators, and those that are left out bury the "
            "rest of its spectrum. Raise max_oscillators; each harmonic counts."
        )
    if result.drift:
        middle, spread = result.drift.middle * unit, result.drift.spread * unit
        return (
            f"A rhythm's frequency drifts, by about {spread:.2g} either side of {middle:.4g}, so "
            "the fit splits it up or misses it. Fit shorter stretches, in which it hardly moves; "
            "warm_start=True starts each from the last."
        )
    if result.stopband is not None:
        lower, upper = result.stopband * unit
        return (
            f"A filter seems to have removed the band from {lower:.3g} to {upper:.3g}. Rhythms "
            "on one side of it may be missed, and its rims can pass for rhythms. Fit the record "
            "before that filter, or each side with its own frequency_range."
        )
    if result.is_too_steep:
        return (
            "The spectrum falls faster than 1/f^4, which the background cannot follow, so bands "
            "are too wide and slow rhythms may be false. Fit the differences of X."
        )
    if result.filtered_to is not None:
        lowest, highest = result.filtered_to
        if highest < NARROW_BAND * lowest:
            return (
                f"X seems filtered to between {lowest * unit:.3g} and {highest * unit:.3g}, which "
                "is too narrow to tell a rhythm from the filter's own shape. Fit the record before "
                "that filter."
            )
        if (near := bank.angle[result.is_rhythm & (bank.angle < CORNER * lowest)]).size:
            return (
                f"The rhythm at {near[0] * unit:.3g} lies at the edge of a high-pass filter, and "
                "may be only that filter's corner. Fit the record before the filter, or start "
                "frequency_range above it."
            )
    if result.cut_short and is_at_limit:
        return (
            f"The data hold more oscillators than max_oscillators={bank.order}, so the weakest "
            "are left out, and close ones may have merged. Raise max_oscillators, or narrow "
            "frequency_range."
        )
    if result.misfit:
        angle, ratio = result.misfit
        return (
            f"Near frequency {angle * unit:.3g} the data have {ratio:.2g} times the power of "
            f"{bank.order} oscillator(s) in white noise, so the peaks may be false or too sharp. "
            'Use background="aperiodic", or more oscillators; channels of unequal noise need '
            'noise="per_channel".'
        )
    return None


def _count_dominant_jumps(y: Floats, bounds: Integers) -> int:
    """Count the wild changes in the channels where they hold most of the changes' power."""
    changes, count = np.abs(np.diff(y, axis=0)), 0
    for start, stop in pairwise(bounds):  # the spectrum's taper hides a filter's end effects
        n_faded = int(FADE * (stop - start))
        changes[start : start + n_faded] = changes[stop - 1 - n_faded : stop] = np.nan
    for sizes in changes.T:
        sizes = sizes[sizes > 0]  # which leaves out gaps, and values that are held
        if len(sizes) >= LEAST_CHANGES:
            rank = int((1 - FEW) * len(sizes))
            sizes = sizes / np.partition(sizes, rank)[rank]
            wild = sizes[sizes > WILD]
            count += len(wild) * bool(2 * (wild @ wild) > sizes @ sizes)
    return count
