"""The compiled nonlinear models."""

import math
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from .._base import exported
from .._utils.parameters import check_number
from .._utils.summaries import MAD_TO_STD
from .._utils.typing import Floats
from ._compiled import LARGEST_VALUE, CompiledModel, Limits, limit, round_digits
from ._engines import Engine, SampledEngine
from ._kernels import kernels
from ._series import Series, observed_values, plain_spread

_TAILS_IN_SCALES = 10.0  # heavy-tailed steps wander like Gaussian ones this much larger
_WIDEST_LOG_VARIANCE = 3.0  # a standard deviation: volatilities within a factor of 20 either way
# Daily returns have steps near 0.2 and a persistence near 0.95. At the limits the volatility is
# constant, or a random walk, or changes tenfold at every row.
_VOLATILITY_LIMITS = {
    "observation_scale": Limits(1, 1e-4, 1e4),
    "system_scale": Limits(0.2, 1e-6, 5),
    "persistence": Limits(0.95, -0.99, 0.99999),
}
_GROWTH_START = 5**0.5  # the paper's standard deviation of the first state
_GROWTH_SCALES = Limits(2, 1e-3, 1e3)  # around the paper's 1 and 3.2; the state stays within 25


@exported("skssm.models")
class StochasticVolatility(CompiledModel):
    """Noise around zero whose size wanders.

    The data are ``y[n] = exp(x[n] / 2) w[n]``, with ``x[n] = persistence * x[n-1] + v[n]``. The
    signal is the volatility, ``observation_scale * exp(x / 2)``, in the unit of the data. Remove
    the data's mean first.

    Parameters
    ----------
    persistence : float or None, default=None
        Between -1 and 1; at 1, ``x`` is the paper's random walk. None estimates it.
    system_noise : {"gaussian", "cauchy", "student_t", "mixture"}, default="gaussian"
        The law of ``v``. Heavy tails allow sudden changes.
    system_scale : float or None, default=None
        The scale of ``v``, as in `Trend`. None estimates it.
    observation_noise : {"gaussian", "cauchy", "student_t", "mixture"}, default="gaussian"
        The law of ``w``.
    observation_scale : float or None, default=None
        The scale of ``w``, which is the typical volatility. None estimates it.
    initial_scale : float or None, default=None
        The standard deviation of ``x`` one step before the first row. None takes the stationary
        value, up to 3.
    degrees_of_freedom : float, default=4.0
        Of a "student_t" noise.
    mixture_weight : float, default=0.01
        The probability of a "mixture" noise's wide Gaussian.
    mixture_ratio : float, default=30.0
        The ratio of the standard deviations of its two Gaussians.

    Notes
    -----
    `decompose` adds `log_variance`, the logarithm of the squared volatility, with its `*_std`.
    """

    bounds: ClassVar[Mapping[str, tuple[float, float]]] = {"persistence": (-1, 1)}
    restartable = True

    def __init__(
        self,
        persistence: float | None = None,
        *,
        system_noise: str = "gaussian",
        system_scale: float | None = None,
        observation_noise: str = "gaussian",
        observation_scale: float | None = None,
        initial_scale: float | None = None,
        degrees_of_freedom: float = 4.0,
        mixture_weight: float = 0.01,
        mixture_ratio: float = 30.0,
    ) -> None:
        self.persistence = persistence
        self.system_noise = system_noise
        self.system_scale = system_scale
        self.observation_noise = observation_noise
        self.observation_scale = observation_scale
        self.initial_scale = initial_scale
        self.degrees_of_freedom = degrees_of_freedom
        self.mixture_weight = mixture_weight
        self.mixture_ratio = mixture_ratio

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("persistence", self.persistence, at_least=-1, at_most=1, also=[None])

    def _free_parameters(self) -> list[str]:
        return super()._free_parameters() + ["persistence"] * (self.persistence is None)

    def _remedy(self, cycle: int | None) -> str:
        return "This model is for noise around zero: remove the mean, or pass differences."

    def _engine(self) -> Engine:
        assert self.persistence is not None
        laws = self._law("system"), self._law("observation", self._unit())
        return SampledEngine(
            kernels.ScalarDynamics("volatility", *laws, self.initial_scale, self.persistence)
        )

    def _output_names(self) -> tuple[str, ...]:
        return ("log_variance",)

    def _unit(self) -> float:
        return self.observation_scale

    def _encode(self, y: Floats, origin: float, is_exact: bool) -> Floats:
        return round_digits(y / self._unit())

    def _decode(self, name: str, values: Floats, origin: Floats | float) -> Floats:
        if name == "log_variance":
            return values + 2 * math.log(self._unit())
        return values if name == "log_variance_std" else values * self._unit()

    def _standardize(self, series: list[Series]) -> tuple[Self, list[Series], float]:
        sizes = np.abs(observed_values(series))
        unit = MAD_TO_STD * float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        known = {"observation_scale": round_digits((self.observation_scale or unit) / unit)}
        model = self if self.observation_scale is None else self._with(known)
        return model, [Series(round_digits(each.y / unit)) for each in series], unit

    def _scaled_parameters(self) -> tuple[str, ...]:
        return ("observation_scale",)

    def _search_limits(self, y: Floats) -> dict[str, Limits]:
        steps = _VOLATILITY_LIMITS["system_scale"]
        if self.system_noise != "gaussian":
            steps = steps._replace(start=steps.start / _TAILS_IN_SCALES)
        return _VOLATILITY_LIMITS | {"system_scale": steps}

    def _completed(self, spread: float) -> Self:
        if self.initial_scale is not None:
            return self
        assert self.persistence is not None
        step = self.system_scale * (1 if self.system_noise == "gaussian" else _TAILS_IN_SCALES)
        stationary = step / math.sqrt(max(1 - self.persistence**2, 1 / LARGEST_VALUE))
        return self._with({"initial_scale": min(stationary, _WIDEST_LOG_VARIANCE)})


@exported("skssm.models")
class NonlinearGrowth(CompiledModel):
    """The paper's nonlinear test model, whose data hide the sign of the state.

    ``x[n] = x[n-1] / 2 + 25 x[n-1] / (1 + x[n-1]**2) + 8 cos(1.2 n) + v[n]`` and
    ``y[n] = x[n]**2 / 20 + w[n]``, where the first row has ``n = 1``. The signal is ``x``.

    Parameters
    ----------
    system_scale : float or None, default=None
        The scale of ``v``, as in `Trend`. None estimates it.
    observation_scale : float or None, default=None
        The scale of ``w``. None estimates it.
    initial_scale : float or None, default=None
        The standard deviation of ``x[0]``, around 0. None means the root of 5.
    system_noise, observation_noise : str, default="gaussian"
        The laws of ``v`` and ``w``: "gaussian", "cauchy", "student_t" or "mixture".
    degrees_of_freedom : float, default=4.0
        Of a "student_t" noise.
    mixture_weight : float, default=0.01
        The probability of a "mixture" noise's wide Gaussian.
    mixture_ratio : float, default=30.0
        The ratio of the standard deviations of its two Gaussians.
    """

    def __init__(
        self,
        system_scale: float | None = None,
        observation_scale: float | None = None,
        initial_scale: float | None = None,
        *,
        system_noise: str = "gaussian",
        observation_noise: str = "gaussian",
        degrees_of_freedom: float = 4.0,
        mixture_weight: float = 0.01,
        mixture_ratio: float = 30.0,
    ) -> None:
        self.system_scale = system_scale
        self.observation_scale = observation_scale
        self.initial_scale = initial_scale
        self.system_noise = system_noise
        self.observation_noise = observation_noise
        self.degrees_of_freedom = degrees_of_freedom
        self.mixture_weight = mixture_weight
        self.mixture_ratio = mixture_ratio

    def _engine(self) -> Engine:
        laws = self._law("system"), self._law("observation")
        return SampledEngine(kernels.ScalarDynamics("growth", *laws, self.initial_scale))

    def _encode(self, y: Floats, origin: float, is_exact: bool) -> Floats:
        return limit(y)

    def _search_limits(self, y: Floats) -> dict[str, Limits]:
        spread = min(max(plain_spread(y), 1), LARGEST_VALUE)
        noise = Limits(spread / 2, _GROWTH_SCALES.low, _GROWTH_SCALES.high * spread)
        return {"observation_scale": noise, "system_scale": _GROWTH_SCALES}

    def _completed(self, spread: float) -> Self:
        return self._with({"initial_scale": self.initial_scale or _GROWTH_START})
