"""The linear models: a trend, with or without a seasonal part."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from .._base import DATA, exported
from .._utils.parameters import check_number
from .._utils.typing import Components
from ._harmonics import count_harmonics, frequencies
from ._kalman_engines import Structure
from ._linear import LinearModel
from ._series import Series

_LONGEST_SHORT_PERIOD = 24  # rows; up to here the paper's form is quick, and follows a drift
_SMOOTH_SHARE = 0.5  # of a period's harmonics; a pattern that needs more suits the paper's form
_harmonic_frequencies = lru_cache(maxsize=8)(frequencies)


@exported("skssm.models")
class Trend(LinearModel):
    """A trend in noise, whose level or slope may jump.

    With `order=1`, ``T[n] = T[n-1] + v[n]``; with `order=2`, ``T[n] = 2 T[n-1] - T[n-2] + v[n]``.
    The data are ``y[n] = T[n] + w[n]``, and the signal is ``T``.

    Parameters
    ----------
    order : {1, 2}, default=1
        1 suits a level that shifts, 2 a slope that bends.
    system_noise : {"gaussian", "cauchy", "student_t", "mixture"}, default="cauchy"
        The law of ``v``. Heavy tails allow rare jumps.
    system_scale : float or None, default=None
        The scale of ``v``: the standard deviation of a Gaussian or of a mixture's narrow part, the
        half-width of a Cauchy law, the factor on a standard Student t. None estimates it, and 0
        gives a constant or a straight line.
    observation_noise : {"gaussian", "cauchy", "student_t", "mixture"}, default="gaussian"
        The law of ``w``. Heavy tails allow outliers.
    observation_scale : float or None, default=None
        The scale of ``w``. None estimates it.
    initial_mean : float or None, default=None
        The mean of the level one step before the first row. None takes it from the start of each
        record.
    initial_scale : float or None, default=None
        The standard deviation of that level, and of the slope. None makes it wide.
    degrees_of_freedom : float, default=4.0
        Of a "student_t" noise. The paper's Pearson family with exponent ``b`` has ``2 b - 1``.
    mixture_weight : float, default=0.01
        The probability of a "mixture" noise's wide Gaussian.
    mixture_ratio : float, default=30.0
        The ratio of the standard deviations of its two Gaussians.
    coefficients : sequence of float or None, default=None
        One for each of `ParticleSmoother`'s `covariate_columns`, which are regressors that add to
        the signal. None estimates them.

    Notes
    -----
    `decompose` adds `trend` and `trend_std`, `residual`, and with covariates `regression`.
    If both noises are Gaussian, all results are exact.
    """

    _fixable: ClassVar[tuple[str, ...]] = ("system",)

    def __init__(
        self,
        order: int = 1,
        system_noise: str = "cauchy",
        system_scale: float | None = None,
        observation_noise: str = "gaussian",
        observation_scale: float | None = None,
        initial_mean: float | None = None,
        initial_scale: float | None = None,
        *,
        degrees_of_freedom: float = 4.0,
        mixture_weight: float = 0.01,
        mixture_ratio: float = 30.0,
        coefficients: Sequence[float] | None = None,
    ) -> None:
        self.order = order
        self.system_noise = system_noise
        self.system_scale = system_scale
        self.observation_noise = observation_noise
        self.observation_scale = observation_scale
        self.initial_mean = initial_mean
        self.initial_scale = initial_scale
        self.degrees_of_freedom = degrees_of_freedom
        self.mixture_weight = mixture_weight
        self.mixture_ratio = mixture_ratio
        self.coefficients = coefficients

    def _is_walk(self) -> bool:
        return self.order == 1 and self.system_scale != 0

    def _remedy(self, cycle: int | None) -> str:
        if cycle:
            return f"If that is a season, use SeasonalTrend({cycle})."
        other = "order=2 if the level has a slope" if self.order == 1 else "order=1 if it wanders"
        return f"Try {other}, or estimate any scales that were given."


@exported("skssm.models")
class SeasonalTrend(LinearModel):
    """A trend and a seasonal pattern in noise, either of which may break.

    The data are ``y[n] = T[n] + S[n] + w[n]``. The trend ``T`` is as in `Trend`, and the signal is
    ``T + S``. In the paper's form, the seasonal part obeys
    ``S[n] + S[n-1] + ... + S[n-period+1] = u[n]``. In the harmonic form it is a sum of sines and
    cosines, whose amplitudes each take a step ``u`` at every row.

    Parameters
    ----------
    period : float or sequence of float
        Rows in a season, at least 2: 12 for monthly data, 52.18 for weekly, (24, 168) for hourly.
    order : {1, 2}, default=2
        The order of the trend.
    system_noise : {"gaussian", "cauchy", "student_t", "mixture"}, default="cauchy"
        The law of the trend's noise.
    system_scale : float or None, default=None
        Its scale, as in `Trend`. None estimates it.
    seasonal_noise : str or None, default=None
        The law of ``u``. None means that of `system_noise`.
    seasonal_scale : float or None, default=None
        The scale of ``u``. None estimates it, and 0 gives a fixed pattern.
    observation_noise : {"gaussian", "cauchy", "student_t", "mixture"}, default="gaussian"
        The law of ``w``. Heavy tails allow outliers.
    observation_scale : float or None, default=None
        The scale of ``w``. None estimates it.
    initial_mean : float or None, default=None
        The mean of the level one step before the first row. None takes it from the start of each
        record.
    initial_scale : float or None, default=None
        The standard deviation of that level, the slope and the seasonal values. None makes it wide.
    degrees_of_freedom : float, default=4.0
        Of a "student_t" noise.
    mixture_weight : float, default=0.01
        The probability of a "mixture" noise's wide Gaussian.
    mixture_ratio : float, default=30.0
        The ratio of the standard deviations of its two Gaussians.
    coefficients : sequence of float or None, default=None
        One for each of `ParticleSmoother`'s `covariate_columns`, which are regressors that add to
        the signal. None estimates them.
    n_harmonics : int, sequence of int, "paper" or None, default=None
        The harmonics of each period, at most half its rows. "paper" is the paper's form, which
        needs one whole period. None chooses: the paper's form for a whole period that is at most
        24, or has a sharp pattern, or a positive `seasonal_scale`; otherwise as many harmonics as
        stand clear of the noise.

    Notes
    -----
    `decompose` adds `trend` and `seasonal`, each with its `*_std`, `adjusted` (the data less the
    seasonal part), `residual`, and with covariates `regression`. If all noises are Gaussian or
    have a scale of 0, all results are exact.
    """

    _sources: ClassVar[tuple[str, ...]] = ("observation", "system", "seasonal")
    _fixable: ClassVar[tuple[str, ...]] = ("system", "seasonal")

    def __init__(
        self,
        period: float | Sequence[float],
        *,
        order: int = 2,
        system_noise: str = "cauchy",
        system_scale: float | None = None,
        seasonal_noise: str | None = None,
        seasonal_scale: float | None = None,
        observation_noise: str = "gaussian",
        observation_scale: float | None = None,
        initial_mean: float | None = None,
        initial_scale: float | None = None,
        degrees_of_freedom: float = 4.0,
        mixture_weight: float = 0.01,
        mixture_ratio: float = 30.0,
        coefficients: Sequence[float] | None = None,
        n_harmonics: int | Sequence[int] | str | None = None,
    ) -> None:
        self.period = period
        self.order = order
        self.system_noise = system_noise
        self.system_scale = system_scale
        self.seasonal_noise = seasonal_noise
        self.seasonal_scale = seasonal_scale
        self.observation_noise = observation_noise
        self.observation_scale = observation_scale
        self.initial_mean = initial_mean
        self.initial_scale = initial_scale
        self.degrees_of_freedom = degrees_of_freedom
        self.mixture_weight = mixture_weight
        self.mixture_ratio = mixture_ratio
        self.coefficients = coefficients
        self.n_harmonics = n_harmonics

    def _check_parameters(self) -> None:
        for period in _each(self.period) or [self.period]:
            check_number("period", period, at_least=2)
        periods, counts = self._periods(), _each(self.n_harmonics)
        if self.n_harmonics is None or isinstance(self.n_harmonics, str):
            check_number("n_harmonics", self.n_harmonics, integer=True, also=["paper", None])
            if self.n_harmonics and not self._is_whole():
                raise ValueError(
                    f"n_harmonics='paper' needs one whole period; got {self.period!r}. Use None."
                )
        elif len(counts) not in {1, len(periods)}:
            raise ValueError(
                f"n_harmonics must be one count, or one for each period; got {self.n_harmonics!r}."
            )
        else:
            for period, count in zip(periods, counts * len(periods), strict=False):
                check_number("n_harmonics", count, at_least=1, at_most=period // 2, integer=True)
        super()._check_parameters()

    def _migrate(self, version: int) -> None:
        if self.n_harmonics is None and self._may_be_harmonic():
            self.n_harmonics = "paper"

    def _periods(self) -> tuple[float, ...]:
        return tuple(map(float, _each(self.period)))

    def _longest_period(self) -> float:
        return max(self._periods())

    def _is_whole(self) -> bool:
        return len(periods := self._periods()) == 1 and periods[0].is_integer()

    def _may_be_harmonic(self) -> bool:
        # A scale that is given has its meaning in the paper's form.
        is_open = self._longest_period() > _LONGEST_SHORT_PERIOD and not self.seasonal_scale
        return is_open or not self._is_whole()

    def _choose_form(self, series: list[Series]) -> dict[str, Any]:
        if self.n_harmonics is not None or not self._may_be_harmonic():
            return {}
        counts = count_harmonics(self._periods(), series)
        if self._is_whole() and counts[0] > _SMOOTH_SHARE * self._longest_period() / 2:
            return {"n_harmonics": "paper"}
        return {"n_harmonics": counts if np.ndim(self.period) else counts[0]}

    def _structure(self) -> Structure:
        periods, form = self._periods(), self.n_harmonics
        if form is None:  # until the fit has chosen, the smallest that it might
            form = 1 if self._may_be_harmonic() else "paper"
        if isinstance(form, str):
            return Structure(int(self.order), int(periods[0]))
        counts = (_each(form) * len(periods))[: len(periods)]
        return Structure(int(self.order), 1, _harmonic_frequencies(periods, counts))

    def _named_family(self, source: str) -> str:
        family = super()._named_family(source)
        return self.system_noise if source == "seasonal" and family is None else family

    def _output_names(self) -> tuple[str, ...]:
        return "trend", "seasonal"

    def _derived_fills(self, has_covariates: bool) -> dict[str, Any]:
        return super()._derived_fills(has_covariates) | {"adjusted": DATA}

    def _derive(self, components: Components, series: Series) -> Components:
        adjusted = series.y[:, None] - components["seasonal"]
        return super()._derive(components, series) | {"adjusted": adjusted}

    def _remedy(self, cycle: int | None) -> str:
        if cycle:
            return "Check `period`: it may be fractional, or need a second one or more n_harmonics."
        return f"Try order={3 - self.order}, or estimate any scales that were given."


def _each(value: Any) -> tuple[Any, ...]:
    """Return the entries of a parameter that may be one number or several."""
    is_several = isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)
    return tuple(value) if is_several else (value,)
