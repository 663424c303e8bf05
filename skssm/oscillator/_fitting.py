"""Choose between the paper's white noise and an aperiodic background, and fit it.

The spectrum is surveyed first, which is quick. Only if oscillators in white noise could explain
it does the paper's search run, and its result is kept unless the data then contradict it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats, Integers, Mask
from . import _diagnosis, _information
from ._bank import Bank
from ._channels import reference_channels
from ._criteria import count_parameters, criterion_path, price_of_rhythm
from ._diagnosis import Spectrum
from ._paper.likelihoods import Fit
from ._paper.search import Search, unit_scales
from ._rows import Rows
from ._spectral.curve import Peaks
from ._spectral.drift import Drift
from ._spectral.passband import Passband
from ._spectral.rhythms import Request
from ._spectral.survey import Survey
from ._system import FEW_CHANNELS, System

LEAST_ROWS = 32  # in the longest series, to have a spectrum to survey
SHORT = 128  # rows; on fewer, the paper's search is affordable for any number of channels
ROWS_PER_CHANNEL = 16  # that a background's covariance needs
SURVEY_TOLERANCE = 0.01  # in log-likelihood; Whittle's is not closer than this to the exact one
FLAT_DAMPING = 3 - np.sqrt(8)  # below this, an oscillator's spectrum never falls to half its top


class Result(NamedTuple):
    """A fit, in the unit of the data and with one row as the unit of time."""

    system: System
    angle_range: Floats
    is_rhythm: Mask
    errors: dict[str, Floats]
    log_likelihood: float
    n_parameters: int
    aic_path: Floats
    n_iter: int
    converged: bool
    cut_short: bool
    misfit: tuple[float, float] | None = None  # an angle, and the data over the model there
    filtered_to: Floats | None = None  # the passband, if a filter has cut its low end
    stopband: Floats | None = None  # the rims of a band that a filter has removed
    is_too_steep: bool = False  # for the background to follow
    drift: Drift | None = None  # a rhythm that the fit has split up or lost
    has_more_tones: bool = False  # that tower over the rest, than there may be oscillators


@dataclass(frozen=True)
class Problem:
    """Centred, independent channels, and what the user asked of them."""

    y: Floats
    bounds: Integers
    n_rows: int  # with data
    background: str
    exactly: bool
    criterion: str
    shared: bool
    angle_range: Floats | None
    limits: Floats
    warm: Bank | None
    search: Search

    def solve(self) -> Result:
        if not self._may_be_aperiodic:
            return _with_drift(*self._white(None))
        survey = self._surveyed()
        result = self._white_if_it_fits(survey) or self._aperiodic(survey)
        return _with_drift(result, (survey.whole, survey.coefficients, self.bounds))

    @cached_property
    def scales(self) -> Floats:
        return unit_scales(self.y)

    @property
    def _may_be_aperiodic(self) -> bool:
        if self.background != "auto":
            return self.background == "aperiodic"
        is_long = np.diff(self.bounds).max() >= LEAST_ROWS
        has_spectrum = is_long and self.n_rows >= ROWS_PER_CHANNEL * self.y.shape[1]
        return has_spectrum and not self.exactly and self.criterion != "aic"

    def _white_if_it_fits(self, survey: Survey) -> Result | None:
        if self.background == "aperiodic" or not survey.could_be_white():
            return None
        result, _ = self._white(survey if self.y.shape[1] > 1 else None)
        return None if result.misfit or self._has_shared_noise(result.system) else result

    @property
    def _is_guided(self) -> bool:
        """Whether the white-noise fit climbs from the survey, in place of the paper's search."""
        asked = len(self.limits) > 0 or self.angle_range is not None or self.warm is not None
        wide = self.y.shape[1] > FEW_CHANNELS and np.diff(self.bounds).max() >= LEAST_ROWS
        return asked or (wide and self.n_rows >= max(2 * self.y.shape[1], SHORT))

    def _surveyed(self, white: bool = False, passband: Passband | None = None) -> Survey:
        """Survey the spectrum. Gaps are bridged by lines, and then filled from that first fit."""
        warm = Peaks.none()
        if self.warm is not None:
            decay, limits = -np.log(self.warm.damping), np.empty((self.warm.order, 2))
            warm = Peaks(self.warm.angle, decay, self.warm.stationary, limits)
        request = Request(
            self.search.most_oscillators,
            self.exactly,
            price_of_rhythm(self.criterion, self.n_rows, 1),
            self.limits,
            warm,
            max(self.search.tolerance, SURVEY_TOLERANCE),
            self.search.max_iter,
        )
        y = self.y / self.scales
        seen = 1 - np.isnan(y).mean()
        settings = self.bounds, seen, request, self.angle_range, white
        survey = Survey(interpolate_gaps(y), *settings, passband)
        if seen < 1:
            survey = Survey(survey.system().filled(y, self.bounds), *settings, survey.passband)
        return survey

    def _aperiodic(self, survey: Survey) -> Result:
        if passband := survey.above_hollow():
            survey = self._surveyed(passband=passband)
        scales, bank, rhythms = self.scales, survey.search(), survey.rhythms
        system, order = survey.system(), np.argsort(bank.angle, kind="stable")
        assert system.background is not None
        is_too_steep = survey.is_too_steep(system.background)
        background = system.background._replace(mixing=scales[:, None] * system.background.mixing)
        system = self._anchored(System(system.bank.take(order).rescaled(scales), background))
        value = system.log_likelihood(Rows(self.y, self.bounds))
        n_parameters = count_parameters(bank.order, len(scales), True) - 1 + background.n_parameters
        is_high_passed = survey.finds_range and survey.passband.lowest > 0
        return Result(
            system,
            np.minimum(survey.passband[:2], rhythms.highest),
            rhythms.is_rhythm[order],
            _information.spectral_errors(system, rhythms.errors[order], self.n_rows, self.shared),
            value,
            n_parameters,
            self._path(rhythms.gains, 2 * (n_parameters - value)),
            rhythms.n_iter,
            rhythms.converged,
            rhythms.cut_short and not self.exactly,
            filtered_to=np.array(survey.passband[:2]) if is_high_passed else None,
            stopband=survey.stopband(),
            is_too_steep=is_too_steep,
        )

    def _white(self, survey: Survey | None) -> tuple[Result, Spectrum | None]:
        """Return the fit in white noise, and the spectrum that it was checked against."""
        n_channels, limits = self.y.shape[1], self.limits
        if self._is_guided:
            fit, gains, cut_short = self._guided(survey or self._surveyed(white=True))
            count = count_parameters(fit.bank.order, n_channels, self.shared)
            aic_path = self._path(gains, 2 * (fit.value + count))
        else:
            fits, next_gain = self.search.run(self.y, self.bounds, self.shared)
            counts = [count_parameters(fit.bank.order, n_channels, self.shared) for fit in fits]
            aic_path = 2 * (np.array([fit.value for fit in fits]) + counts)
            path = criterion_path(self.criterion, aic_path, self.n_rows, n_channels, self.shared)
            fit = fits[-1 if self.exactly else int(np.argmin(path))]
            price = price_of_rhythm(self.criterion, self.n_rows, n_channels)
            cut_short = fit is fits[-1] and next_gain > price
        system = self._anchored(System(fit.bank, None))
        angle_range = self._white_range
        price = price_of_rhythm("adjusted_aic", self.n_rows, n_channels)
        fixed = np.isclose(
            system.bank.angle[:, None], limits[limits[:, 0] == limits[:, 1], 0], rtol=1e-12
        ).any(axis=1)
        spectrum, misfit = self._checked(system)
        result = Result(
            system,
            angle_range,
            _diagnosis.white_rhythms(system.bank, self.n_rows, price),
            _information.white_errors(system, self.y, self.bounds, self.shared, fixed, angle_range),
            -fit.value,
            count_parameters(fit.bank.order, n_channels, self.shared) - int(fixed.sum()),
            aic_path,
            fit.n_iter,
            fit.converged,
            cut_short and not self.exactly,
            misfit,
        )
        return result, spectrum

    def _guided(self, survey: Survey) -> tuple[Fit, Floats, bool]:
        """Climb from the survey's oscillators. Also return their gains, and if more were found.

        A survey of several channels finds only peaks, so slow or broad oscillators are then added
        where the spectrum is too low. Those that the exact likelihood can spare are dropped.
        """
        bank, rhythms = survey.search(), survey.rhythms
        most, scales = self.search.most_oscillators, self.scales
        data = self.y, self.bounds, self.shared
        start, gains = bank._replace(noise=survey.quiet_levels()).rescaled(scales), rhythms.gains
        can_grow = len(scales) > 1 and self.angle_range is None
        if can_grow and not self._warm(start):
            order = max(
                int(np.flatnonzero(np.append(True, rhythms.is_rhythm))[-1]), len(self.limits), 1
            )
            start, gains = start.take(slice(order)), gains[:order]
        fit = self.search.climb(*data, self._warm(start) or start, self.limits, self.angle_range)
        price = price_of_rhythm(self.criterion, self.n_rows, len(scales))
        while can_grow and fit.bank.order < most:
            if not self.exactly and not self._is_contradicted(System(fit.bank, None)):
                break
            start = self.search.with_addition(self.y, self.bounds, self._given_first(fit.bank))
            grown = self.search.climb(*data, start, self.limits, None)
            if not self.exactly and fit.value - grown.value < price:
                break
            fit, gains = grown, np.append(gains, fit.value - grown.value)
        while can_grow and not self.exactly and fit.bank.order > max(len(self.limits), 1):
            pruned = self.search.climb(*data, self._without_weakest(fit.bank), self.limits, None)
            if pruned.value - fit.value > price:
                break
            fit, gains = pruned, np.sort(gains)[1:]
        return fit, gains, rhythms.cut_short

    def _without_weakest(self, bank: Bank) -> Bank:
        """Leave out the free oscillator that the likelihood misses least."""
        bank, each, rows = self._given_first(bank), np.arange(bank.order), Rows(self.y, self.bounds)
        others = (bank.take(each != k) for k in each[len(self.limits) :])
        return max(others, key=lambda rest: System(rest, None).log_likelihood(rows))

    def _given_first(self, bank: Bank) -> Bank:
        """Bring an oscillator within each of the limits to the front."""
        free, given = list(range(bank.order)), np.empty(len(self.limits), dtype=np.intp)
        for i in np.argsort(np.diff(self.limits).ravel(), kind="stable"):
            angles = bank.angle[free]
            given[i] = free.pop(int(np.argmin(np.abs(angles - angles.clip(*self.limits[i])))))
        return bank.take([*given, *free])

    def _is_contradicted(self, system: System) -> bool:
        return self._checked(system)[1] is not None or self._has_odd_residuals(system)

    def _checked(self, system: System) -> tuple[Spectrum | None, tuple[float, float] | None]:
        """Return the spectrum of the record's head, and where it contradicts white noise."""
        scales = self.scales
        unit = System(system.bank.rescaled(1 / scales), None)
        if (spectrum := _diagnosis.head_spectrum(unit, self.y / scales, self.bounds)) is None:
            return None, None
        return spectrum, _diagnosis.spectral_misfit(unit.bank, spectrum, self._white_range)

    def _has_shared_noise(self, system: System) -> bool:
        """Tell whether channels share noise, for which an oscillator may be standing in."""
        stands_in = self.y.shape[1] > 1 and bool((system.bank.damping < FLAT_DAMPING).any())
        return stands_in or self._has_odd_residuals(system)

    def _has_odd_residuals(self, system: System) -> bool:
        several = self.y.shape[1] > 1 and self.angle_range is None
        return several and _diagnosis.has_odd_residuals(system, self.y, self.bounds)

    @property
    def _white_range(self) -> Floats:
        return np.array([0, np.pi]) if self.angle_range is None else self.angle_range

    def _warm(self, start: Bank) -> Bank | None:
        """Return the last fit, if it had white noise and the shape of `start`, and is free."""
        if self.warm is None or self.warm.loadings.shape != start.loadings.shape:
            return None
        return None if len(self.limits) or not self.warm.noise.all() else self.warm

    def _anchored(self, system: System) -> System:
        bank = system.bank.anchored(reference_channels(system, self.n_rows))
        return System(bank, system.background)

    def _path(self, gains: Floats, aic: float) -> Floats:
        """Return the AIC as the oscillators that gain least are left out, by Whittle's estimate."""
        losses = 2 * np.sort(gains)[:-1] - 2 * (2 * self.y.shape[1] + 1)
        return aic + np.append(0, np.cumsum(losses))[::-1]


def _with_drift(result: Result, spectrum: Spectrum | None) -> Result:
    if spectrum is None:
        return result
    angles = result.system.bank.angle[result.is_rhythm]
    return result._replace(drift=_diagnosis.misread_drift(angles, result.angle_range, spectrum))
