"""Estimate one model's parameters by maximum likelihood."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._utils.typing import Floats
from . import _slips
from ._compiled import CompiledModel
from ._engines import Settings
from ._linear import LinearModel
from ._model import StateSpaceModel
from ._passes import Job, Runner, score
from ._regression import best_coefficients, rough_coefficients
from ._search import Peak, maximize
from ._series import Series, observed_values, plain_spread, robust_spread

_STRETCH_ROWS = 1000  # the least that is taken in one piece from a long record
_STRETCH_SEASONS = 10  # and the least number of seasons, as each piece must learn the pattern
_SEARCH_PARTICLES_PER_ROW = 20  # more are wasted: the Monte Carlo variance is rows over particles
_SHARPENING = 4  # the search starts with this many times fewer particles
_WORTH_SHARPENING = 3  # times the particles; fewer would not repay further rounds
_COEFFICIENT_UNIT = 3.0  # standard errors, which the search then treats like a factor of e
# A heavy-tailed law leaves the large steps to its tails, so its scale is below a Gaussian's.
_SHRINKAGE = {"student_t": 1.2, "cauchy": 2.0, "mixture": 2.0}
_RARE_JUMP_SHRINKAGE = 20.0  # where those steps are all that there is
# How far a coordinate may go beyond its starts: 11 decades of a positive parameter, or 6 towards an
# interval's end. A noise that is much smaller drowns in rounding, which makes false peaks.
_OPEN_REACH, _CLOSED_REACH = 25.0, 14.0
_POSITIVE = 0, math.inf  # the bounds of a parameter that has none listed
_N_SCATTERED = 64  # starts, tried if a user's model cannot explain the data at its first ones


class Fit(NamedTuple):
    """A fitted model, and how its search went."""

    model: StateSpaceModel
    n_estimated: int
    n_iter: int
    converged: bool
    notes: list[str]  # to warn of


class _Axis(NamedTuple):
    """A parameter's interval, laid along an unbounded coordinate."""

    low: float
    high: float
    unit: float = 1.0  # of a parameter with no bound

    def reach(self) -> float:
        n_bounds = math.isfinite(self.low) + math.isfinite(self.high)
        return (math.inf, _OPEN_REACH, _CLOSED_REACH)[n_bounds]

    def value(self, x: float) -> float:
        if math.isinf(self.low):
            return self.unit * float(x) if math.isinf(self.high) else self.high - math.exp(-x)
        if math.isinf(self.high):
            return self.low + math.exp(x)
        return self.low + (self.high - self.low) / (1 + math.exp(-x))

    def coordinate(self, value: float) -> float:
        if math.isinf(self.low) and math.isinf(self.high):
            return value / self.unit
        above = math.log(value - self.low) if math.isfinite(self.low) else 0
        return above - (math.log(self.high - value) if math.isfinite(self.high) else 0)


class _Likelihood:
    """The log-likelihood of some series, as a function of the free parameters' coordinates.

    An exact linear model's coefficients are solved for at each point. With heavy tails they take
    further coordinates: `regression` then holds their origin and their axes.
    """

    def __init__(self, model: StateSpaceModel, series: list[Series], settings: Settings) -> None:
        self.model, self.series, self.settings = model, series, settings
        self.observed = observed_values(series)
        self.values_seen = self.observed[~np.isnan(self.observed)]
        self.spread = robust_spread(self.values_seen) or plain_spread(self.values_seen)
        self.axes = {
            name: _Axis(*model.bounds.get(name, _POSITIVE), self.spread or 1.0)
            for name in model._free_parameters()
        }
        self.regression: tuple[Floats, Floats] | None = None
        self.exact, self.most_particles = model._is_exact(), 1

    def values(self, x: Floats) -> dict[str, Any]:
        return {
            name: axis.value(at) for (name, axis), at in zip(self.axes.items(), x, strict=False)
        }

    def coordinates(self, values: Mapping[str, float]) -> Floats:
        return np.array([axis.coordinate(values[name]) for name, axis in self.axes.items()])

    def model_at(self, x: Floats) -> Any:
        model = self.model._with(self.values(x))
        if isinstance(model, CompiledModel):
            model = model._completed(self.spread)
        if isinstance(model, LinearModel) and self.series[0].covariates is not None:
            if self.regression is None:
                return model._with({"coefficients": best_coefficients(model, self.series)[0]})
            origin, axes = self.regression
            return model._with({"coefficients": origin + axes @ x[len(self.axes) :]})
        return model

    def __call__(self, x: Floats, draw: int) -> float:
        model = self.model_at(x)
        try:
            # Each series has random numbers of its own, so that their errors average out.
            return sum(
                score(Job(Runner(model, self.settings.reseeded(draw, i)), each)).log_likelihood
                for i, each in enumerate(self.series)
            )
        # Such as a probability above 1. If no parameters will do, the last pass raises the error.
        except (ValueError, ArithmeticError):
            return -math.inf

    def sharpen(self) -> bool:
        was_coarse = self.settings.n_particles != self.most_particles
        self.settings = replace(self.settings, n_particles=self.most_particles)
        return was_coarse

    def maximize(
        self, starts: list[Floats], box: Floats, max_iter: int, rough: bool = False
    ) -> Peak:
        """Search with no more particles than it can use, as its quadratics average the noise."""
        if not len(starts[0]):
            return Peak(starts[0], 0.0, 1, True)
        engine, n_rows = (
            Runner(self.model_at(starts[0]), self.settings).engine(self.series[0]),
            len(self.observed),
        )
        available = engine.count_particles(self.settings)
        fewest = min(available, engine.fewest_particles)
        quick = available * min(1, engine.quick_rows / n_rows)
        self.most_particles = max(fewest, int(min(quick, _SEARCH_PARTICLES_PER_ROW * n_rows)))
        coarse = max(fewest, self.most_particles // _SHARPENING)
        if self.most_particles < _WORTH_SHARPENING * coarse:
            self.most_particles = coarse
        self.settings = replace(self.settings, n_particles=coarse)
        return maximize(self, starts, box, max_iter, rough)


def fit_model(
    series: list[Series], model: StateSpaceModel, settings: Settings, max_iter: int
) -> Fit:
    """Return a copy of `model` with the parameters that were None estimated from `series`."""
    fit: Any = _fit_compiled if isinstance(model, CompiledModel) else _fit_custom
    if isinstance(model, LinearModel) and series[0].covariates is not None:
        fit = _fit_with_regressors
    return fit(clone(model), series, settings, max_iter)


def check_room(model: StateSpaceModel, series: Series, settings: Settings, n_rows: int) -> None:
    """Refuse, before any search, a model and settings that could not smooth `n_rows` rows."""
    model = trial_model(model)
    engine = None
    with suppress(ValueError, ArithmeticError):  # a user's model may need other parameters
        engine = Runner(model, settings).engine(series)
    if engine is not None:
        engine.check_room(settings, n_rows)


def trial_model(model: StateSpaceModel) -> StateSpaceModel:
    """Return the model with some value, inside its bounds, for each free parameter."""
    axes = {name: _Axis(*model.bounds.get(name, _POSITIVE)) for name in model._free_parameters()}
    model = model._with({name: axis.value(0) for name, axis in axes.items()})
    return model._completed(1.0) if isinstance(model, CompiledModel) else model


def sample_rows(series: list[Series], max_rows: int | None, model: StateSpaceModel) -> list[Series]:
    """Return about `max_rows` observed rows, in stretches spread evenly over all the series."""
    series = [each for each in series if each.seen.any()]
    counts = [np.count_nonzero(each.seen) for each in series]
    if max_rows is None or sum(counts) <= max_rows:
        return series
    period = model._longest_period() if isinstance(model, LinearModel) else 1
    length = min(max_rows, max(_STRETCH_ROWS, int(_STRETCH_SEASONS * period)))
    stretches = []
    for each, count in zip(series, counts, strict=True):
        seen = np.flatnonzero(each.seen)
        if model.restartable:
            ends = np.linspace(0, count, -(-count // length) + 1).astype(int)
            stretches += [each.cut(seen[a], seen[b - 1] + 1) for a, b in pairwise(ends)]
        else:
            stretches.append(each.cut(0, seen[:max_rows][-1] + 1))
    varied = [each for each in stretches if np.nanmax(each.y) > np.nanmin(each.y)] or stretches
    typical = np.mean([np.count_nonzero(each.seen) for each in varied])
    n_kept = min(len(varied), max(1, round(max_rows / typical)))
    return [varied[int((i + 0.5) * len(varied) / n_kept)] for i in range(n_kept)]


# The built-in models


def _fit_with_regressors(
    model: LinearModel, series: list[Series], settings: Settings, max_iter: int
) -> Fit:
    """Take off a rough regression first, so that the rest shows the sizes of the noises."""
    if model.coefficients is not None:
        rest = [Series(each.y - model._regression(each)) for each in series]
        return _fit_compiled(model, rest, settings, max_iter)
    rough, is_determined = rough_coefficients(series)
    first = model._with({"coefficients": rough})
    rest = [each._replace(y=each.y - first._regression(each)) for each in series]
    fit = _fit_compiled(model, rest, settings, max_iter)
    total = rough + fit.model.get_params()["coefficients"]
    fit.model.set_params(coefficients=tuple(total.tolist()))
    note = (
        "Some covariates are constant, or are combinations of the others, in the rows of the fit, "
        "so their coefficients are not determined. Drop them, give `coefficients`, or fit on rows "
        "where they vary (with max_fit_rows=None if the record is long)."
    )
    return fit._replace(
        n_estimated=fit.n_estimated + len(total), notes=[note] * (not is_determined)
    )


def _fit_compiled(
    model: CompiledModel, series: list[Series], settings: Settings, max_iter: int
) -> Fit:
    standard, series, unit = model._standardize(series)
    form = standard._choose_form(series)
    likelihood = _Likelihood(standard._with(form), series, settings)
    peak = _search_compiled(likelihood, max_iter)
    fitted, scaled = likelihood.model_at(peak.x), model._scaled_parameters()
    names = [*likelihood.axes] + ["initial_scale"] * (model.initial_scale is None)
    values = {
        name: float(getattr(fitted, name) * (unit if name in scaled else 1)) for name in names
    }
    model.set_params(**values, **form)
    if series[0].covariates is not None:
        model.set_params(coefficients=fitted.coefficients * unit)
    return Fit(model, len(likelihood.axes), peak.n_iter, peak.converged, [])


def _search_compiled(likelihood: _Likelihood, max_iter: int, rough: bool = False) -> Peak:
    model: Any = likelihood.model
    limits = model._search_limits(likelihood.observed)
    first = {name: limit.start for name, limit in limits.items()}
    starts = [first] + [first | other for other in ([] if rough else model._other_starts())]
    is_free = likelihood.axes or likelihood.series[0].covariates is not None
    if isinstance(model, LinearModel) and not likelihood.exact and is_free:
        starts += _start_from_gaussian_fit(model, likelihood, max_iter)
    n_more = 0 if likelihood.regression is None else likelihood.regression[1].shape[1]

    def point(values: Mapping[str, float], rest: float) -> Floats:
        return np.append(likelihood.coordinates(values), np.full(n_more, rest))

    low = point({name: limit.low for name, limit in limits.items()}, -np.inf)
    high = point({name: limit.high for name, limit in limits.items()}, np.inf)
    return likelihood.maximize(
        [point(s, 0.0) for s in starts], np.array([low, high]), max_iter, rough
    )


def _start_from_gaussian_fit(
    model: LinearModel, likelihood: _Likelihood, max_iter: int
) -> list[dict[str, float]]:
    """Return starts for frequent and for rare large steps, and lay out the coefficients' axes."""
    exact = _Likelihood(model._gaussian_twin(), likelihood.series, likelihood.settings)
    twin = exact.model_at(_search_compiled(exact, max_iter, rough=True).x)
    if likelihood.series[0].covariates is not None:
        origin, root = best_coefficients(twin, likelihood.series)
        likelihood.regression = origin, _COEFFICIENT_UNIT * root
    frequent = {name: getattr(twin, name) for name in likelihood.axes}
    rare = dict(frequent)
    for source in model._sources[1:]:
        if (name := f"{source}_scale") in frequent and model._family(source) != "gaussian":
            frequent[name] /= _SHRINKAGE[model._family(source)]
            rare[name] /= _RARE_JUMP_SHRINKAGE
    return [frequent, rare]


# A user's model


def _fit_custom(
    model: StateSpaceModel, series: list[Series], settings: Settings, max_iter: int
) -> Fit:
    likelihood = _Likelihood(model, series, settings)
    guesses = model.initial_guess(likelihood.observed.copy()) if likelihood.axes else {}
    starts = [_custom_start(likelihood, guesses, in_data_units) for in_data_units in (False, True)]
    starts = starts[: 2 - np.array_equal(starts[0], starts[1])]
    _slips.check_draws(likelihood.model_at(starts[0]), series[0])
    notes = []
    if likelihood.axes:
        starts = _possible_starts(likelihood, starts)
        is_idle = _slips.find_idle(_with_few_particles(likelihood), starts[0])
        idle = {
            n: v
            for (n, v), i in zip(likelihood.values(starts[0]).items(), is_idle, strict=True)
            if i
        }
        notes = [_slips.describe_idle(model, name, value) for name, value in idle.items()]
        likelihood = _Likelihood(model.set_params(**idle), series, settings)
        starts = [start[~is_idle] for start in starts]
    reach = np.array([axis.reach() for axis in likelihood.axes.values()])
    box = np.array([np.min(starts, axis=0) - reach, np.max(starts, axis=0) + reach])
    peak = likelihood.maximize(starts, box, max_iter)
    model.set_params(**likelihood.values(peak.x))
    notes += _slips.review(model, series[0])
    return Fit(model, len(likelihood.axes), peak.n_iter, peak.converged, notes)


def _with_few_particles(likelihood: _Likelihood) -> _Likelihood:
    few = replace(likelihood.settings, n_particles=_slips.N_TRIAL_PARTICLES)
    return _Likelihood(likelihood.model, likelihood.series[:1], few)


def _possible_starts(likelihood: _Likelihood, starts: list[Floats]) -> list[Floats]:
    """Return the starts that can explain the data, or else the best few of many around them."""
    trial, rng = _with_few_particles(likelihood), np.random.default_rng(likelihood.settings.seed)
    if possible := [start for start in starts if trial(start, 0) > -np.inf]:
        return possible
    scattered = starts[0] + rng.logistic(size=(_N_SCATTERED, len(starts[0])))
    return sorted([*starts, *scattered], key=lambda start: -trial(start, 0))[: len(starts) + 1]


def _custom_start(
    likelihood: _Likelihood, guesses: Mapping[str, Any], in_data_units: bool
) -> Floats:
    """Start at the model's guesses, and elsewhere as if parameters had the data's unit or none."""
    start = []
    for name, axis in likelihood.axes.items():
        if name in guesses:
            if not axis.low < guesses[name] < axis.high:
                raise ValueError(
                    f"initial_guess gave {name}={guesses[name]!r}, which is not between "
                    f"{axis.low} and {axis.high}. Change the guess or the model's `bounds`."
                )
            start.append(axis.coordinate(guesses[name]))
        elif not in_data_units or math.isfinite(axis.high):
            start.append(0.0)
        elif math.isfinite(axis.low):
            start.append(math.log(axis.unit / 2))
        else:
            start.append(axis.coordinate(float(np.median(likelihood.values_seen))))
    return np.array(start)
