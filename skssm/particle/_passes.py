"""Run a fitted model over one series, from the data's units to the engine's and back."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Components, Floats
from ._compiled import CompiledModel
from ._engines import QUANTILES, Engine, Estimates, Pass, Settings
from ._kalman_engines import band_reach
from ._model import StateSpaceModel
from ._numpy_engine import NumpyEngine
from ._series import Series

# A cloud has collapsed at an effective size of 1 plus the lesser of these: a count, and a share of
# the particles. Ordinary jumps leave more.
_SURVIVORS, _SURVIVING_SHARE = 2, 0.01


class Collapse(NamedTuple):
    """The rows at which almost no particle explained the data."""

    n_rows: int
    first_row: int
    smallest_size: float


class Runner:
    """A model with all its parameters, and how to run it."""

    def __init__(
        self, model: StateSpaceModel, settings: Settings, typical: Floats | None = None
    ) -> None:
        self.model, self.settings = model, settings
        self.typical = typical  # `describe_channels` of the training data, which predictions need
        self.is_exact = model._is_exact()
        self._engine: Engine | None = None

    def engine(self, series: Series) -> Engine:
        """Return the engine, ready for a series. It is made once."""
        if self._engine is None and isinstance(self.model, CompiledModel):
            self._engine = self.model._engine()
        elif self._engine is None:
            self._engine = NumpyEngine(self.model, series, self.typical)
        elif isinstance(self._engine, NumpyEngine):
            self._engine.steps.take(series)
        return self._engine

    def __reduce__(self) -> Any:
        return Runner, (self.model, self.settings, self.typical)  # compiled objects cannot travel


class Job(NamedTuple):
    """A model with its data."""

    runner: Runner
    series: Series
    state: dict[str, Any] | None = None  # of a causal pass

    @property
    def model(self) -> StateSpaceModel:
        """The model."""
        return self.runner.model

    def unexplained(self) -> Floats:
        """Return the data less any regression."""
        y, covariates = self.series
        return y if covariates is None else y - self.model._regression(self.series)

    def encoded(self) -> tuple[Engine, Floats, float]:
        """Return the engine, the data as it takes a whole record, and their origin."""
        y = self.unexplained()
        origin = self.model._origin(y, causal=False)
        encoded = self.model._encode(y, origin, self.runner.is_exact)
        return self.runner.engine(self.series), encoded, origin


class Result(NamedTuple):
    """Components of shape (n_rows, n_channels), or of one column, and what else a pass leaves."""

    components: Components
    collapse: Collapse | None
    state: dict[str, Any] | None = None
    log_likelihood: float = np.nan


def log_likelihoods(job: Job, n_blocks: int = 1) -> tuple[Floats, Collapse | None]:
    """Return the log-likelihood of each of some blocks of rows, in the data's own unit."""
    engine, y, _ = job.encoded()
    result = engine.score(y, job.runner.settings, n_blocks)
    assert result.log_likelihoods is not None
    return result.log_likelihoods + job.model._log_jacobian(y) / n_blocks, _find_collapse(result)


def score(job: Job) -> Result:
    """Return the log-likelihood."""
    (total,), collapse = log_likelihoods(job)
    return Result({}, collapse, log_likelihood=float(total))


def smooth(job: Job, level: float | None) -> Result:
    """Return the smoothed components; only the mean if `level` is None."""
    engine, y, origin = job.encoded()
    result = engine.smooth(y, job.runner.settings, level)
    return Result(_components(job, result, origin), _find_collapse(result))


def sample_paths(job: Job, n_paths: int) -> Floats:
    """Return signals drawn from the smoothing law, of shape (n_paths, n_rows, n_channels)."""
    engine, y, origin = job.encoded()
    paths = job.model._decode("mean", engine.sample_paths(y, job.runner.settings, n_paths), origin)
    return paths + np.reshape(job.model._regression(job.series), (-1, 1))


def filter_rows(job: Job, level: float | None, prediction_level: float | None = None) -> Result:
    """Return the filtered components, any predicted ones, and the state to go on from."""
    (runner, series, before), model, y = job, job.runner.model, job.unexplained()
    state = dict(before or {})
    origin, n_blind = state.pop("origin", math.nan), -1
    state.pop("covariates", None)
    if math.isnan(origin):
        origin = model._origin(y, causal=True)
        if math.isnan(model._origin(y[:0], causal=True)):
            n_blind = len(y) if math.isnan(origin) else int(series.seen.argmax())
    encoded = model._encode(y, origin, runner.is_exact)
    result = runner.engine(series).filter(encoded, runner.settings, state, level, prediction_level)
    assert result.estimates is not None
    components = _components(job, result, _start_blind(job, result.estimates, origin, n_blind))
    components["filtered_mean"] = components["mean"]
    if result.predicted is not None and prediction_level is not None:
        origins = _start_blind(job, result.predicted, origin, n_blind + 1)
        predicted = _decoded(job, result.predicted, origins, ())
        if not model._has_variance():  # that of the draws would be anything
            half_width = (predicted["upper"] - predicted["lower"]) / 2
            predicted["std"] = half_width / band_reach(prediction_level)
        components |= {f"predicted_{name}": values for name, values in predicted.items()}
    if series.covariates is not None:
        state["covariates"] = series.covariates[-1].copy()
    state["origin"] = origin
    return Result(components, _find_collapse(result), state)


def _start_blind(job: Job, estimates: Estimates, origin: float, n_blind: int) -> Floats | float:
    """Return each row's origin. Before the first value, the training data are all there is."""
    if n_blind <= 0:
        return origin
    assert job.runner.typical is not None
    level, spread, _ = job.runner.typical[0]
    if estimates.stds is not None and estimates.quantiles is not None:
        widening = max(1.0, spread / job.model.get_params()["initial_scale"])
        estimates.stds[:n_blind, 0] *= widening
        quantiles = estimates.quantiles[:n_blind]
        quantiles += (widening - 1) * (quantiles - quantiles[:, :, 1:2])
    return np.where(np.arange(len(estimates.means)) < n_blind, level, origin)[:, None]


def _components(job: Job, result: Pass, origin: Floats | float) -> Components:
    assert result.estimates is not None
    components = _decoded(job, result.estimates, origin, job.model._output_names())
    if result.estimates.stds is None:
        return components
    sizes = np.ones_like(components["mean"])
    if result.effective_sizes is not None:
        sizes *= result.effective_sizes[:, None]
    return components | job.model._derive(components, job.series) | {"effective_sample_size": sizes}


def _decoded(
    job: Job, estimates: Estimates, origin: Floats | float, names: tuple[str, ...]
) -> Components:
    model, (means, stds, quantiles) = job.model, estimates
    n = model.n_channels
    found = {"mean": model._decode("mean", means[:, :n], origin)}
    if stds is not None and quantiles is not None:
        more = {"std": stds[:, :n]}
        for at, name in enumerate(names, n):
            more |= {name: means[:, at, None], f"{name}_std": stds[:, at, None]}
        more |= {name: quantiles[:, :, at] for at, name in enumerate(QUANTILES)}
        found |= {name: model._decode(name, values, origin) for name, values in more.items()}
    if job.series.covariates is not None:
        regression = np.reshape(model._regression(job.series), (-1, 1))
        found |= {name: found[name] + regression for name in ("mean", *QUANTILES) if name in found}
    return found


def _find_collapse(result: Pass) -> Collapse | None:
    if (sizes := result.effective_sizes) is None:
        return None
    limit = 1 + min(_SURVIVORS, _SURVIVING_SHARE * result.n_particles)
    if (smallest := float(sizes[sizes.argmin()])) >= limit:
        return None
    rows = np.flatnonzero(sizes < limit if smallest else sizes == 0)
    return Collapse(len(rows), int(rows[0]), smallest)
