"""Estimate one channel's parameters by maximum likelihood."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._utils.typing import Floats
from ._compiled import CompiledModel, plain_spread, robust_spread
from ._engines import Settings
from ._model import StateSpaceModel
from ._numpy_engine import NotFiniteError
from ._passes import log_likelihood
from ._search import Peak, refine, stride_uphill

_STRETCH_ROWS = 1000  # the least that is taken in one piece from a long record
_SEARCH_PARTICLES_PER_ROW = 20  # the Monte Carlo variance goes as rows over particles


class Fit(NamedTuple):
    """A fitted model, and how its search went."""

    model: StateSpaceModel
    n_iter: int
    converged: bool


class _Axis(NamedTuple):
    """A parameter's interval, laid along an unbounded coordinate."""

    low: float
    high: float
    unit: float = 1.0  # of a parameter with no bound

    def reach(self) -> float:
        """Return how far the coordinate may go before the value cannot be told from a bound."""
        return (math.inf, 60.0, 12.0)[math.isfinite(self.low) + math.isfinite(self.high)]

    def value(self, x: float) -> float:
        if math.isinf(self.low):
            return self.unit * x if math.isinf(self.high) else self.high - math.exp(-x)
        if math.isinf(self.high):
            return self.low + math.exp(x)
        return self.low + (self.high - self.low) / (1 + math.exp(-x))

    def coordinate(self, value: float) -> float:
        if math.isinf(self.low) and math.isinf(self.high):
            return value / self.unit
        above = math.log(value - self.low) if math.isfinite(self.low) else 0
        return above - (math.log(self.high - value) if math.isfinite(self.high) else 0)


class _Likelihood:
    """The log-likelihood of some series, as a function of the free parameters' coordinates."""

    def __init__(self, model: StateSpaceModel, series: list[Floats], settings: Settings) -> None:
        self.model, self.series, self.settings = model, series, settings
        joined = np.concatenate(series)
        self.observed = joined[~np.isnan(joined)]
        self.spread = robust_spread(self.observed) or plain_spread(self.observed) or 1.0
        self.axes = {
            name: _Axis(*model.bounds.get(name, (0, math.inf)), self.spread)
            for name in model._free_parameters()
        }

    def values(self, x: Floats) -> dict[str, float]:
        return {name: axis.value(at) for (name, axis), at in zip(self.axes.items(), x, strict=True)}

    def coordinates(self, values: Mapping[str, float]) -> Floats:
        return np.array([axis.coordinate(values[name]) for name, axis in self.axes.items()])

    def model_at(self, x: Floats) -> StateSpaceModel:
        model = self.model._with(self.values(x))
        return model._completed(self.spread) if isinstance(model, CompiledModel) else model

    def __call__(self, x: Floats, replicate: int = 0) -> float:
        model = self.model_at(x)
        settings = replace(self.settings, seed=self.settings.seed + replicate)
        try:
            # Each series has random numbers of its own, so that their errors average out.
            return sum(
                log_likelihood(model, y, replace(settings, seed=settings.seed + 8 * i))[0]
                for i, y in enumerate(self.series)
            )
        except NotFiniteError:
            return -math.inf

    def maximize(self, starts: list[Floats], box: Floats, max_iter: int) -> Peak:
        starts = [np.clip(start, *box) for start in starts]
        values = [self(start) for start in starts]
        x, value = stride_uphill(self, starts[np.argmax(values)], max(values), box)
        engine = self.model_at(x)._engine()
        replicates = [] if engine.exact else [self(x, replicate) for replicate in (1, 2, 3, 4)]
        finite = [found for found in (value, *replicates) if found > -math.inf]
        if value == -math.inf:
            return Peak(x, value, 1, False)
        noise = float(np.std(finite, ddof=1)) if len(finite) > 1 else 0.0
        return refine(self, x, value, box, noise, max_iter)


def fit_model(
    series: list[Floats],
    model: StateSpaceModel,
    settings: Settings,
    max_iter: int,
    max_rows: int | None,
) -> Fit:
    """Return a copy of `model` with the parameters that were None estimated from `series`."""
    series = _sample_rows(series, max_rows, getattr(model, "initial_mean", 0) is None)
    if isinstance(model, CompiledModel):
        values, peak = _fit_compiled(model, series, settings, max_iter)
    else:
        values, peak = _fit_custom(model, series, settings, max_iter)
    return Fit(clone(model).set_params(**values), peak.n_iter, peak.converged)


def check_room(model: StateSpaceModel, settings: Settings, n_rows: int) -> None:
    """Refuse, before any search, a model and settings that could not smooth `n_rows` rows."""
    likelihood = _Likelihood(model, [np.zeros(1)], settings)
    likelihood.model_at(np.zeros(len(likelihood.axes)))._engine().check_room(settings, n_rows)


def _sample_rows(series: list[Floats], max_rows: int | None, restartable: bool) -> list[Floats]:
    """Return about `max_rows` observed rows, in stretches spread evenly over all the series."""
    series = [y for y in series if not np.isnan(y).all()]
    counts = [np.count_nonzero(y == y) for y in series]
    if max_rows is None or sum(counts) <= max_rows:
        return series
    length = min(max_rows, _STRETCH_ROWS) if restartable else max_rows
    stretches = []
    for y, count in zip(series, counts, strict=True):
        observed = np.flatnonzero(y == y)
        if restartable:
            ends = np.linspace(0, count, -(-count // length) + 1).astype(int)
            stretches += [y[observed[a] : observed[b - 1] + 1] for a, b in pairwise(ends)]
        else:
            stretches.append(y[: observed[:length][-1] + 1])
    varied = [y for y in stretches if np.nanmax(y) > np.nanmin(y)] or stretches
    typical = np.mean([np.count_nonzero(y == y) for y in varied])
    n_kept = min(len(varied), max(1, round(max_rows / typical)))
    return [varied[int((i + 0.5) * len(varied) / n_kept)] for i in range(n_kept)]


def _search_settings(likelihood: _Likelihood, x: Floats) -> Settings:
    """Return the settings with no more particles than a search of this length can use."""
    settings = likelihood.settings
    n_particles = likelihood.model_at(x)._engine().count_particles(settings.n_particles)
    useful = max(500, _SEARCH_PARTICLES_PER_ROW * len(likelihood.observed))
    return replace(settings, n_particles=min(n_particles, useful))


def _fit_compiled(
    model: CompiledModel, series: list[Floats], settings: Settings, max_iter: int
) -> tuple[dict[str, float], Peak]:
    standard, series, unit = model._standardize(series)
    likelihood = _Likelihood(standard, series, settings)
    peak = Peak(np.empty(0), 0.0, 1, True)
    if likelihood.axes:
        peak = _search_compiled(standard, likelihood, max_iter)
    fitted = likelihood.model_at(peak.x)
    names = [*likelihood.axes] + ["initial_scale"] * (model.initial_scale is None)
    scaled = model._scaled_parameters()
    return {n: float(getattr(fitted, n) * (unit if n in scaled else 1)) for n in names}, peak


def _search_compiled(model: CompiledModel, likelihood: _Likelihood, max_iter: int) -> Peak:
    limits = model._search_box(likelihood.observed)
    start, *box = (likelihood.coordinates({n: limits[n][i] for n in limits}) for i in range(3))
    starts = [start]
    twin = model._gaussian_twin()
    if twin is not None and not getattr(model, "_integrated", False):
        exact = _Likelihood(twin, likelihood.series, likelihood.settings)
        peak = _search_compiled(twin, exact, max_iter)
        gaussian = exact.values(peak.x)
        if all(model._family(source) == "gaussian" for source in model._sources):
            return peak
        # A heavy-tailed law leaves the large steps to its tails, so its scale is smaller.
        for source in model._sources[1:]:
            if model._family(source) != "gaussian":
                gaussian[f"{source}_scale"] /= 2 if model._family(source) == "student_t" else 10
        starts.append(likelihood.coordinates(gaussian))
    likelihood.settings = _search_settings(likelihood, start)
    return likelihood.maximize(starts, np.array(box), max_iter)


def _fit_custom(
    model: StateSpaceModel, series: list[Floats], settings: Settings, max_iter: int
) -> tuple[dict[str, float], Peak]:
    likelihood = _Likelihood(model, series, settings)
    if not likelihood.axes:
        return {}, Peak(np.empty(0), 0.0, 1, True)
    guesses = model.initial_guess(likelihood.observed.copy())
    starts = [_custom_start(likelihood, guesses, in_data_units) for in_data_units in (False, True)]
    reach = np.array([axis.reach() for axis in likelihood.axes.values()])
    likelihood.settings = _search_settings(likelihood, starts[0])
    peak = likelihood.maximize(starts, np.array([-reach, reach]), max_iter)
    return likelihood.values(peak.x), peak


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
            start.append(math.log(likelihood.spread / 2))
        else:
            start.append(axis.coordinate(float(np.median(likelihood.observed))))
    return np.array(start)
