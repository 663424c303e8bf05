"""The linear models: a trend, with or without a seasonal part."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from .._base import DATA, exported
from .._utils.parameters import check_number
from .._utils.typing import Components, Floats
from ._compiled import CompiledModel, plain_spread, robust_spread, round_digits, round_to_grid
from ._engines import Engine, MarginalEngine, SampledEngine
from ._kernels import kernels


class _LinearModel(CompiledModel):
    """A trend, a seasonal part if `_period()` exceeds 1, and additive noise."""

    order: int
    initial_mean: float | None

    def _period(self) -> int:
        return 1

    def _is_sampled(self) -> bool:
        """Say whether particles are values of the state, rather than Kalman filters."""
        return False

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("order", self.order, at_least=1, at_most=2, integer=True)
        check_number("initial_mean", self.initial_mean, also=[None])

    def _smoother_obstacle(self, smoother: str) -> str | None:
        if smoother in {"backward", "two_filter"} and not self._is_sampled():
            return "its transition density is degenerate, as it has more states than noises"
        return None

    def _engine(self) -> Engine:
        unit = self._unit()
        initial_scale = float(round_digits(self.initial_scale / unit))
        laws = [self._law(source, unit) for source in self._sources]
        if not self._is_sampled():
            return MarginalEngine(self.order, self._period(), [*laws, laws[1]][:3], initial_scale)
        engine = SampledEngine(kernels.ScalarDynamics("walk", laws[1], laws[0], initial_scale))
        if self._family("system") != "gaussian":  # the few particles that jump must multiply soon
            engine.default_threshold = 0.75
        return engine

    def _minimum_rows(self) -> int:
        return self.order + self._period() + 1

    def _derived_fills(self) -> dict[str, Any]:
        return {"trend": DATA, "trend_std": 0.0, "residual": 0.0}

    def _derive(self, components: Components, y: Floats) -> Components:
        mean, std = components["mean"], components["std"]
        return {"trend": mean, "trend_std": std, "residual": y - mean}

    def _origin(self, y: Floats, causal: bool) -> float:
        if self.initial_mean is not None:
            return self.initial_mean
        # Where outliers are expected, the first value may be one. Only a smoother can look on.
        n_first = 1 if causal or self._family("observation") == "gaussian" else 5
        first = y[~np.isnan(y)][:n_first]
        return float(np.median(first)) if len(first) else math.nan

    def _unit(self) -> float:
        return self.observation_scale

    def _encode(self, y: Floats, origin: float) -> Floats:
        return round_to_grid((y - origin) / self._unit())

    def _decode(self, name: str, values: Floats, origin: Floats | float) -> Floats:
        is_level = not name.endswith("std") and name != "seasonal"
        return values * self._unit() + (origin if is_level else 0)

    def _standardize(self, series: list[Floats]) -> tuple[Self, list[Floats], float]:
        joined = np.concatenate(series)
        observed = joined[~np.isnan(joined)]
        center, spread = float(np.median(observed)), plain_spread(observed) or 1.0
        noise = max(self._noise_bound(observed), 1e-5 * (robust_spread(observed) or spread))
        # The spread is the more precisely known, so it lends the unit its digits.
        unit = spread * 2.0 ** round(math.log2(noise / spread))
        values = {name: getattr(self, name) for name in self._scaled_parameters()}
        values["initial_mean"] = None if self.initial_mean is None else self.initial_mean - center
        known = {name: round_digits(v / unit) for name, v in values.items() if v is not None}
        return self._with(known), [round_to_grid((y - center) / unit) for y in series], unit

    def _noise_bound(self, observed: Floats) -> float:
        """Return about the largest observation noise that the differences allow."""
        period = self._period()
        steps = np.diff(observed) if period == 1 else observed[period:] - observed[:-period]
        bound = min(robust_spread(steps) / 2**0.5, robust_spread(np.diff(steps)) / 6**0.5)
        return max(bound if bound < math.inf else 0.0, _rounding_noise(observed))

    def _scaled_parameters(self) -> tuple[str, ...]:
        return tuple(f"{source}_scale" for source in (*self._sources, "initial"))

    def _search_box(self, y: Floats) -> dict[str, tuple[float, float, float]]:
        largest = 100 * max(plain_spread(y), 1)
        smallest = max(1e-3, _rounding_noise(y))
        box = {f"{source}_scale": (0.02, 1e-8, largest) for source in self._sources}
        return box | {"observation_scale": (max(1, smallest), smallest, largest)}

    def _completed(self, spread: float) -> Self:
        if self.initial_scale is not None:
            return self
        noise = max(self.observation_scale, self.system_scale)
        # Sampled particles have to land on the first value; Kalman filters can be vague.
        scale = 5 * noise if self._is_sampled() else 3 * max(spread, noise)
        return self._with({"initial_scale": scale})

    def _gaussian_twin(self) -> Self:
        changes: dict[str, Any] = {"_integrated": True}
        for source in self._sources:
            if self._family(source) != "gaussian":
                changes |= {f"{source}_noise": "gaussian", f"{source}_scale": None}
        return self._with(changes)


def _rounding_noise(observed: Floats) -> float:
    """Return the noise of rounding, if values often repeat: less would make ties too likely."""
    steps = np.abs(np.diff(observed))
    moves = steps[steps > 0]
    return float(moves.min()) / 12**0.5 if 0 < len(moves) < 0.75 * len(steps) else 0.0


@exported("skssm.models")
class Trend(_LinearModel):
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
        half-width of a Cauchy law, the factor on a standard Student t. None estimates it.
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

    Notes
    -----
    `decompose` adds `trend` and `trend_std`, which repeat `mean` and `std`, and `residual`.
    """

    _integrated = False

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

    def _is_sampled(self) -> bool:
        return self.order == 1 and not self._integrated


@exported("skssm.models")
class SeasonalTrend(_LinearModel):
    """A trend and a seasonal pattern in noise, either of which may break.

    The data are ``y[n] = T[n] + S[n] + w[n]``. The trend ``T`` is as in `Trend`, and the seasonal
    part obeys ``S[n] + S[n-1] + ... + S[n-period+1] = u[n]``. The signal is ``T + S``.

    Parameters
    ----------
    period : int
        Rows in a season, at least 2: 12 for monthly data.
    order : {1, 2}, default=2
        The order of the trend.
    system_noise : {"gaussian", "cauchy", "student_t", "mixture"}, default="cauchy"
        The law of the trend's noise.
    system_scale : float or None, default=None
        Its scale, as in `Trend`. None estimates it.
    seasonal_noise : str or None, default=None
        The law of ``u``. None means that of `system_noise`.
    seasonal_scale : float or None, default=None
        The scale of ``u``. None estimates it.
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

    Notes
    -----
    `decompose` adds `trend` and `seasonal`, each with its `*_std`, `adjusted` (the data less the
    seasonal part) and `residual`.
    """

    _sources: ClassVar[tuple[str, ...]] = ("observation", "system", "seasonal")

    def __init__(
        self,
        period: int,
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

    def _period(self) -> int:
        return int(self.period)

    def _check_parameters(self) -> None:
        check_number("period", self.period, at_least=2, integer=True)
        super()._check_parameters()

    def _family(self, source: str) -> str:
        family = super()._family(source)
        return self.system_noise if source == "seasonal" and family is None else family

    def _output_names(self) -> tuple[str, ...]:
        return "trend", "seasonal"

    def _derived_fills(self) -> dict[str, Any]:
        return {"trend": DATA, "adjusted": DATA, "residual": 0.0}

    def _derive(self, components: Components, y: Floats) -> Components:
        return {"adjusted": y - components["seasonal"], "residual": y - components["mean"]}
