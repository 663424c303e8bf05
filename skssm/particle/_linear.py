"""What the linear models share: a trend, any seasonal part and regressors, and additive noise."""

import math
from typing import Any, Self

import numpy as np

from .._base import DATA
from .._input import Record
from .._utils.parameters import check_number
from .._utils.typing import Components, Floats
from ._compiled import LARGEST_VALUE, CompiledModel, Limits, limit, round_digits, round_to_grid
from ._engines import Engine, SampledEngine
from ._kalman_engines import (
    N_SOURCES,
    ExactEngine,
    FixedSeasonEngine,
    MarginalEngine,
    RareJumpEngine,
    Structure,
)
from ._kernels import kernels
from ._series import Series, observed_values, plain_spread, robust_spread

_JUMP_THRESHOLD = 0.75  # for resampling: the few particles that jump must multiply soon
_STEADY_STEP = 0.03  # noise scales; smaller steps do too little to spread a sampled cloud
_FIRST_VALUES = 5  # whose median is the starting level, if two of them may be outliers
_TIE_SHARE = 0.25  # of the steps; where more are zero, the data have been rounded

# The starting level's standard deviation.
_NEAR_START = 5.0  # noise scales, for a lone level, whose particles must land on the first value
_VAGUE_START = 3.0  # spreads of the data, for Kalman filters
_CONSTANT_SPREAD = 100.0  # noise scales: the spread to assume if the training data had none
_WIDEST_START = 1e6  # noise scales; its square leaves a Kalman update four digits

# The search's unit is about the largest observation noise that the data allow.
_SMALLEST_UNIT = 1e-5  # spreads of the data, for those with no noise at all
_NOISE_FLOOR = 1e-3  # units: four steps of the grid to which the data are rounded
_STEP_FLOOR = 1e-8  # units: a slope that takes such steps is straight over any record
_SCALE_CEILING = 100.0  # spreads of the data
_SMALL_STEP, _LARGE_STEP = 0.02, 0.5  # units: starts for a part that is steady, or wanders


class LinearModel(CompiledModel):
    """A model that is linear in its states and covariates, whatever the laws of its noises."""

    order: int
    initial_mean: float | None
    coefficients: Any

    @property
    def restartable(self) -> bool:  # type: ignore[override]
        """Whether the level is taken from the start of each record."""
        return self.initial_mean is None

    def _structure(self) -> Structure:
        return Structure(int(self.order))

    def _longest_period(self) -> float:
        return 1

    def _is_walk(self) -> bool:
        """Say whether the state is one moving level, which particles can carry as a value."""
        return False

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("order", self.order, at_least=1, at_most=2, integer=True)
        check_number("initial_mean", self.initial_mean, also=[None])
        if self.coefficients is not None:
            if np.ndim(self.coefficients) != 1:
                raise ValueError(
                    "coefficients must be None or a list with a number for each of "
                    f"covariate_columns; got {self.coefficients!r}."
                )
            for value in self.coefficients:
                check_number("Each of coefficients", value)

    def _check_record(self, record: Record) -> None:
        super()._check_record(record)
        if record.covariates is not None and np.isnan(record.covariates).any():
            lacking = np.isnan(record.covariates).any(axis=1) & Series(record.values).seen
            if lacking.any():
                raise ValueError(
                    f"A covariate is NaN in row {record.at_input_rows(lacking).argmax()}, which "
                    "has data. Fill it in, or set that row's data to NaN too."
                )

    def _has_unknowns(self, has_covariates: bool) -> bool:
        return bool(self._free_parameters()) or (has_covariates and self.coefficients is None)

    def _check_covariates(self, n_covariates: int) -> None:
        if self.coefficients is not None and len(self.coefficients) != n_covariates:
            raise ValueError(
                f"coefficients has {len(self.coefficients)} value(s), and covariate_columns names "
                f"{n_covariates} column(s). Give one for each, or None to estimate them."
            )

    def _smoother_obstacle(self, smoother: str) -> str | None:
        if smoother in {"backward", "two_filter"} and not self._is_walk():
            return "its transition density is degenerate, or its particles are Kalman filters"
        return None

    # Running

    def _engine(self) -> Engine:
        if self._is_exact():
            return self._exact_engine()
        initial_scale = float(round_digits(self._initial_scale()))
        laws = [self._law(source, self._unit()) for source in self._sources]
        kind = FixedSeasonEngine if self._scales()[2:] == [0] else MarginalEngine
        marginal = kind(self._structure(), [*laws, laws[1]][:N_SOURCES], initial_scale)
        if not self._is_walk():
            return marginal
        dynamics = kernels.ScalarDynamics("walk", laws[1], laws[0], initial_scale)
        is_steady = self.system_scale < _STEADY_STEP * self.observation_scale
        engine = RareJumpEngine(dynamics, marginal) if is_steady else SampledEngine(dynamics)
        if self._family("system") != "gaussian":
            engine.default_threshold = _JUMP_THRESHOLD
        return engine

    def _exact_engine(self) -> ExactEngine:
        scales = [min(scale / self._unit(), LARGEST_VALUE) for scale in self._scales()]
        return ExactEngine(self._structure(), [*scales, 0.0][:N_SOURCES], self._initial_scale())

    def _is_exact(self) -> bool:
        return all(self._family(source) == "gaussian" for source in self._sources)

    def _scales(self) -> list[float]:
        return [getattr(self, f"{source}_scale") for source in self._sources]

    def _initial_scale(self) -> float:
        widest = _WIDEST_START * max(self._scales())
        return min(min(self.initial_scale, widest) / self._unit(), LARGEST_VALUE)

    def _minimum_rows(self) -> int:
        return self.order + int(self._longest_period()) + 1

    def _derived_fills(self, has_covariates: bool) -> dict[str, Any]:
        fills = {"trend": DATA, "trend_std": 0.0, "residual": 0.0}
        return fills | ({"regression": 0.0} if has_covariates else {})

    def _derive(self, components: Components, series: Series) -> Components:
        mean, regression = components["mean"], np.reshape(self._regression(series), (-1, 1))
        found = {"residual": series.y[:, None] - mean}
        if "trend" not in components:
            found |= {"trend": mean - regression, "trend_std": components["std"]}
        return found if series.covariates is None else found | {"regression": regression}

    def _regression(self, series: Series) -> Floats | float:
        if series.covariates is None:
            return 0.0
        return series.covariates @ np.asarray(self.coefficients, dtype=float)

    def _origin(self, y: Floats, causal: bool) -> float:
        if self.initial_mean is not None:
            return self.initial_mean
        # Where outliers are expected, the first value may be one. Only a smoother can look on.
        n_first = 1 if causal or self._family("observation") == "gaussian" else _FIRST_VALUES
        first = y[~np.isnan(y)][:n_first]
        return (
            math.nan if not len(first) else float(np.median(first) if first[1:].size else first[0])
        )

    def _unit(self) -> float:
        return self.observation_scale

    def _encode(self, y: Floats, origin: float, is_exact: bool) -> Floats:
        scaled = (y - origin) / self._unit()
        return limit(scaled) if is_exact else round_to_grid(scaled)

    def _decode(self, name: str, values: Floats, origin: Floats | float) -> Floats:
        is_level = not name.endswith("std") and name != "seasonal"
        return values * self._unit() + (origin if is_level else 0)

    # Fitting

    def _standardize(self, series: list[Series]) -> tuple[Self, list[Series], float]:
        observed = observed_values(series)
        center, spread = float(np.median(observed)), plain_spread(observed)
        spread = spread or self.observation_scale or 1.0
        smallest = _SMALLEST_UNIT * (robust_spread(observed) or spread)
        # The spread is the more precisely known, so it lends the unit its digits.
        unit = spread * 2.0 ** round(math.log2(max(self._noise_bound(observed), smallest) / spread))
        values = {name: getattr(self, name) for name in self._scaled_parameters()}
        values["initial_mean"] = None if self.initial_mean is None else self.initial_mean - center
        known = {name: round_digits(v / unit) for name, v in values.items() if v is not None}
        standard = [each._replace(y=round_to_grid((each.y - center) / unit)) for each in series]
        return self._with(known), standard, unit

    def _noise_bound(self, observed: Floats) -> float:
        """Return about the largest observation noise that the differences allow."""
        period = round(self._longest_period())
        steps = observed[period:] - observed[:-period]
        # First and second differences of white noise have 2 and 6 times its variance.
        bound = min(robust_spread(steps) / 2**0.5, robust_spread(np.diff(steps)) / 6**0.5)
        return max(bound if bound < math.inf else 0.0, _rounding_noise(observed))

    def _scaled_parameters(self) -> tuple[str, ...]:
        return tuple(f"{source}_scale" for source in (*self._sources, "initial"))

    def _search_limits(self, y: Floats) -> dict[str, Limits]:
        largest = _SCALE_CEILING * max(plain_spread(y), 1)
        floor = max(_NOISE_FLOOR, _rounding_noise(y))
        steps = Limits(_SMALL_STEP, _STEP_FLOOR, largest)
        limits = {f"{source}_scale": steps for source in self._sources}
        return limits | {"observation_scale": Limits(max(1, floor), floor, largest)}

    def _other_starts(self) -> list[dict[str, float]]:
        """Any moving part may be the one that takes up the noise."""
        moving = self._sources[1:] if self._is_exact() else ()
        return [{f"{s}_scale": _LARGE_STEP, "observation_scale": _LARGE_STEP} for s in moving]

    def _completed(self, spread: float) -> Self:
        if self.initial_scale is not None:
            return self
        noise = max(self.observation_scale, self.system_scale)
        if self._is_walk():
            return self._with({"initial_scale": _NEAR_START * noise})
        spread = max(spread or _CONSTANT_SPREAD * noise, noise)
        return self._with({"initial_scale": _VAGUE_START * spread})

    def _gaussian_twin(self) -> Self:
        """Return a model with an exact likelihood, whose fit is a good start for this one's."""
        changes: dict[str, Any] = {}
        for source in self._sources:
            if self._family(source) != "gaussian":
                changes |= {f"{source}_noise": "gaussian", f"{source}_scale": None}
        return self._with(changes)


def _rounding_noise(observed: Floats) -> float:
    """Return the noise of rounding, if values often repeat: less would make ties too likely."""
    steps = np.abs(np.diff(observed))
    moves = steps[steps > 0]
    is_rounded = 0 < len(moves) < (1 - _TIE_SHARE) * len(steps)
    return float(moves.min()) / 12**0.5 if is_rounded else 0.0  # that of a uniform law
