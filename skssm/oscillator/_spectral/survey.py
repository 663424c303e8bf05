"""Fit a record's spectrum: its passband, its oscillators and its aperiodic background."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._utils.typing import Floats, Integers
from .._background import Background
from .._bank import Bank
from .._system import FEW_CHANNELS, System
from .curve import Curve, CurveFitter, Peaks
from .notches import find_stopband, has_notch, without_notches
from .ordinates import Bands, banded, fourier_coefficients, power_of
from .passband import Passband, find_passband, interpolation_factor, lone_line
from .peak_search import PeakSearch
from .rhythms import LEEWAY, Request, could_be_white, find_rhythms, hollow_ends
from .rims import notch_behind_peak
from .spatial import SpatialSearch, unmix_background

BAND_RATIO = 1.12  # of the bands on which the background's sections are fitted
N_EDGE_BANDS = 2  # whose level the background keeps beyond the range
N_NEAR_BANDS = 7  # about an octave, over which a background is compared with its target
STEEPEST_SECTION, MOST_OVERSHOOT = 4, 3  # an exponent of frequency, and a ratio of powers
STEEP_STRETCH = np.array([8, 2, 1])  # a slope is taken from an eighth of a frequency to past half
# The relative error of the background's spectrum. Each halving costs a few more states, and many
# channels multiply them.
ERROR_OF_FEW, ERROR_OF_MANY = 0.05, 0.15
LEAST_ORDINATES = 4
SKIRT_RATIO = 5  # a high-pass filter's skirt reaches this far in frequency above its hollow
LEAST_BACKGROUND = 1e-3  # of the lowest band, for when the oscillators' tails leave it nothing
LEAKAGE_FLOOR = 1e-7  # of a lone line's height; below it, its leakage would be fitted as more lines


class Survey:
    """The spectrum of centred channels of unit size, without gaps.

    `angle_range` is what the user asked for. `passband` is what an earlier survey found. With
    `white`, the oscillators of one channel stand on white noise.
    """

    def __init__(
        self,
        y: Floats,
        bounds: Integers,
        seen: float,
        request: Request,
        angle_range: Floats | None,
        white: bool = False,
        passband: Passband | None = None,
    ) -> None:
        self.request, self.white = request, white
        self._bank: Bank | None = None
        self.whole, self.coefficients = fourier_coefficients(y, bounds, seen)
        self.power = power_of(self.coefficients)
        line = lone_line(self.whole, self.power.mean(axis=1))
        self.is_one_line = line is not None
        if self.is_one_line:
            self.power += LEAKAGE_FLOOR * self.power[line]
        if passband is None:
            passband = find_passband(self.whole, self.power.mean(axis=1), self.is_one_line)
            highest = min(passband.highest, np.pi / interpolation_factor(y))
            # A frequency that the user names is fitted, wherever it lies.
            lowest = request.limits[:, 1].min(initial=np.pi) * (1 - LEEWAY)
            highest = max(highest, request.limits[:, 0].max(initial=0) * (1 + LEEWAY))
            passband = Passband(
                min(passband.lowest, lowest), min(highest, np.pi), passband.rise_ends
            )
        self.finds_range = angle_range is None
        self.is_filtered = self.finds_range and passband[:2] != (0, np.pi)
        if angle_range is not None:
            passband = Passband(angle_range[0], angle_range[1], passband.rise_ends)
        self.passband, self.span = passband, self.whole.between(*passband[:2])
        self.grid = self.whole.cut(self.span)
        if len(self.grid.angles) < LEAST_ORDINATES:
            raise ValueError(
                "The frequency range holds too few of the record's Fourier frequencies to fit. "
                'Widen frequency_range, pass a longer record, or use background="white" without it.'
            )

    def search(self) -> Bank:
        """Return the oscillators, and set `rhythms`. Only the first call does the work."""
        self._bank = self._bank or self._searched()
        return self._bank

    def _searched(self) -> Bank:
        n_channels = self.power.shape[1]
        if n_channels == 1:
            self.fitter = self._fitter(self.power[self.span, 0], self.white)
            self.rhythms, self.curve, self.taken = find_rhythms(
                self.fitter, self.request, self.finds_range
            )
            loadings = np.ones((1, self.rhythms.peaks.order), dtype=complex)
        else:
            self.rest = self.coefficients.copy()
            rise_ends = self.passband.rise_ends
            self.spatial = SpatialSearch(self.grid, self.rest[self.span], rise_ends, self.request)
            self.rhythms, self.sources = self.spatial.run()
            loadings = np.array([source.pattern for source in self.sources]).T.conj()
        return Bank._make([*_poles(self.rhythms.peaks), loadings, np.zeros(n_channels)])

    def quiet_levels(self) -> Floats:
        """Return a level of white noise for each channel, to start from."""
        if self.power.shape[1] == 1:
            background = self.fitter.parts(self.curve, self.grid.angles[self.fitter.starts])[0]
            return np.maximum(background.min(), LEAST_BACKGROUND * self.power.min(axis=0))
        return np.median(power_of(self.rest[self.span]), axis=0) / np.log(2)

    def could_be_white(self) -> bool:
        """Tell whether the paper's model is worth fitting."""
        n_channels, power = self.power.shape[1], self.power[self.span]
        if self.is_filtered or has_notch(self.grid, power.mean(axis=1)):
            return False
        if n_channels == 1:
            self.search()
            return could_be_white(
                self.grid, self.fitter.power, (self.fitter, self.curve), self.request
            )
        if n_channels > FEW_CHANNELS:  # the strongest combination will do
            rows = self.coefficients[self.span].reshape(-1, n_channels)
            axis = np.linalg.eigh((rows.T @ rows.conj()).real)[1][:, -1:]
            power = power_of(self.coefficients[self.span] @ axis)
        request = self.request._replace(limits=np.empty((0, 2)), warm=Peaks.none())
        for column in power.T:
            fitter, curve = self._curve_of(column)
            if not could_be_white(self.grid, fitter.power, (fitter, curve), request):
                return False
        return True

    def above_hollow(self) -> Passband | None:
        """Return a narrower passband, if a peak may be the corner of a filter that was missed."""
        if not self.finds_range or self.is_one_line:
            return None
        lowest = hollow_ends(*self._mean_curve, self.request.price)
        if not 0 < lowest < self.request.limits[:, 1].min(initial=np.pi) * (1 - LEEWAY):
            return None
        _, highest, rise_ends = self.passband
        return Passband(lowest, highest, max(rise_ends, SKIRT_RATIO * lowest))

    def stopband(self) -> Floats | None:
        """Return the rims of a removed band, unless the user's range keeps to one side of it."""
        span = slice(None) if self.finds_range else self.span
        found = find_stopband(self.whole.cut(span), self.power[span].mean(axis=1))
        return notch_behind_peak(*self._mean_curve, self.request.price) if found is None else found

    def system(self) -> System:
        """Return the oscillators on a background that holds all else."""
        bank = self.search()
        mixing: Any
        if self.power.shape[1] == 1:
            angles, _, measured = self.fitter.bands(self.curve.peaks)
            smooth, each = self.fitter.parts(self.curve, angles)
            power, mixing, n_coupled = self.power.copy(), np.ones((1, 1)), 1
            rest = smooth + np.delete(each, self.taken, axis=0).sum(axis=0)
            rest = np.maximum(rest, LEAST_BACKGROUND * measured.min())
            power[self.span, 0] = np.interp(self.grid.angles, angles, rest)
            spare = _poles(self.rhythms.left_out)
        else:
            unmixing, n_coupled = unmix_background(self.spatial, self.sources)
            power, mixing = power_of(self.rest @ unmixing.T), np.linalg.inv(unmixing)
            spare = _poles(Peaks.none())
        error = ERROR_OF_FEW if len(mixing) <= FEW_CHANNELS else ERROR_OF_MANY
        self.targets = list(map(self._target, power.T))
        background = Background.fit(mixing, self.targets, n_coupled, spare, error)
        return System(bank._replace(noise=mixing**2 @ background.white), background)

    def is_too_steep(self, background: Background) -> bool:
        """Tell whether the data fall away under the last `system`'s background before a rhythm."""
        if not self.rhythms.is_rhythm.any():
            return False
        peaks, angles = self.rhythms.peaks, self.targets[0].angles
        top = peaks.angle[np.argmax(peaks.variance * self.rhythms.is_rhythm)]
        near = np.argsort(np.abs(np.log(angles / top)))[:N_NEAR_BANDS]
        model = background.source_spectra(angles[near]) + background.white
        if np.median(model.T / [target.power[near] for target in self.targets]) < MOST_OVERSHOOT:
            return False
        # It also overshoots at a cutoff or between peaks, but those falls are short.
        starts = self.whole.geometric_starts(BAND_RATIO)
        angles, _, power = banded(self.whole, self.power.mean(axis=1), starts)
        first, *ends = np.searchsorted(angles, top / STEEP_STRETCH)
        far = slice(*ends)
        sloping = power[first] * (angles[first] / angles[far]) ** STEEPEST_SECTION
        return bool(2 * np.count_nonzero(power[far] < sloping) > len(sloping))

    @cached_property
    def _mean_curve(self) -> tuple[CurveFitter, Curve]:
        if self.power.shape[1] > 1:
            return self._curve_of(self.power[self.span].mean(axis=1))
        self.search()
        return self.fitter, self.curve

    def _fitter(self, power: Floats, white: bool) -> CurveFitter:
        rise_ends = None if white else self.passband.rise_ends
        return CurveFitter(self.grid, without_notches(self.grid, power), rise_ends)

    def _curve_of(self, power: Floats) -> tuple[CurveFitter, Curve]:
        fitter = self._fitter(power, False)
        search = PeakSearch(fitter, self.request.price)
        return fitter, search.run(fitter.first_guess(), self.request.most).curve

    def _target(self, power: Floats) -> Bands:
        """Return the spectrum for a source to follow.

        Beyond the range it never falls below the level at the edge. What a filter has removed is
        then unknown to the smoother, and what lies there is not taken for an oscillator.
        """
        edges = [self.span.start, self.span.stop % len(power)]
        starts = np.union1d(self.whole.geometric_starts(BAND_RATIO), edges)
        bands = banded(self.whole, power, starts)
        first, stop = np.searchsorted(starts, [self.span.start, self.span.stop])
        below, inside, above = np.split(bands.power, [first, stop])
        np.maximum(below, inside[:N_EDGE_BANDS].mean(), out=below)
        np.maximum(above, inside[-N_EDGE_BANDS:].mean(), out=above)
        return bands


def _poles(peaks: Peaks) -> Floats:
    """Return the dampings, the angles and the process variances."""
    return np.array(
        [np.exp(-peaks.decay), peaks.angle, -peaks.variance * np.expm1(-2 * peaks.decay)]
    )
