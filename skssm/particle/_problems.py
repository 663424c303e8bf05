"""Apply the fitted models to a record: one to each channel, or one to all channels together."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._input import Record
from .._utils.parallel import parallel_map
from .._utils.typing import Components, Floats
from . import _passes, _report
from ._model import StateSpaceModel
from ._passes import Job, Result, Runner
from ._series import Series

PREDICTED = frozenset({"predicted_mean", "predicted_lower", "predicted_upper"})
CAUSAL = PREDICTED | {"filtered_mean"}
_NEED_NO_BANDS = CAUSAL | {"mean"}

State = dict[str, Any]


def split(record: Record, model: StateSpaceModel, states: Sequence[State] = ()) -> list[Series]:
    """Return the data of each copy of the model. `states` are those of the rows before."""
    values, covariates = record.values, record.covariates
    data = [values] if model.n_channels > 1 else [values[:, i] for i in range(values.shape[1])]
    if covariates is None:
        return [Series(y) for y in data]
    before = [state.get("covariates") for state in states] or [None] * len(data)
    pairs = zip(data, before, strict=True)
    return [Series(y, covariates).hold_covariates(last) for y, last in pairs]


class Problems:
    """The copies of a model, made ready once for all the chunks of a stream."""

    def __init__(
        self, runners: list[Runner], channel_names: Sequence[Any], n_jobs: int | None, verbose: int
    ) -> None:
        self.runners, self.model, self.channel_names = runners, runners[0].model, channel_names
        self.n_jobs, self.verbose = n_jobs, verbose

    def separate(
        self, record: Record, wanted: frozenset[str], state: State | None, level: float
    ) -> Components:
        """Return at least the wanted components: filtered on from a `state`, or else smoothed."""
        jobs = self._jobs(record, state["channels"] if state else ())
        filtering = wanted if state is not None else wanted & CAUSAL
        components: Components = {}
        if filtering:
            band_level = None if filtering <= _NEED_NO_BANDS else level
            prediction_level = level if filtering & PREDICTED else None
            results, components = self._filter(jobs, band_level, prediction_level)
            if state is not None:
                state["channels"] = [result.state for result in results]
        if smoothing := wanted - filtering:
            _report.warn_of_lag(jobs[0], causal=False)
            smooth = partial(_passes.smooth, level=None if smoothing == {"mean"} else level)
            results = self._map(smooth, jobs)
            components |= _side_by_side(results)
        self._warn_of_collapse(results, record)
        return components

    def forecast(self, state: State, n_steps: int, level: float) -> Components:
        """Return the law of the observations that follow a `state`."""
        if any("covariates" in channel for channel in state["channels"]):
            raise ValueError(
                "forecast cannot know the future covariates. Append rows to X that hold them, with "
                "NaN for the data, and read predicted_mean and its bands from decompose."
            )
        n_channels = len(self.runners) * self.model.n_channels
        gap = Record(np.full((n_steps, n_channels), np.nan), np.arange(n_channels))
        _, components = self._filter(self._jobs(gap, state["channels"]), None, level)
        return {name: components[f"predicted_{name}"] for name in ("mean", "std", "lower", "upper")}

    def log_likelihood(self, record: Record) -> float:
        """Return the sum over the copies."""
        results = self._map(_passes.score, self._jobs(record))
        self._warn_of_collapse(results, record)
        return sum(result.log_likelihood for result in results)

    def sample_paths(self, record: Record, n_paths: int) -> Floats:
        """Return signals drawn from the smoothing law, of shape (n_paths, n_rows, n_channels)."""
        draw = partial(_passes.sample_paths, n_paths=n_paths)
        return np.dstack(self._map(draw, self._jobs(record)))

    def _filter(
        self, jobs: list[Job], level: float | None, prediction_level: float | None
    ) -> tuple[list[Result], Components]:
        run = partial(_passes.filter_rows, level=level, prediction_level=prediction_level)
        results = self._map(run, jobs)
        components = _side_by_side(results)
        if prediction_level is not None:
            _report.warn_of_missing_bands(components, self.model)
        return results, components

    def _jobs(self, record: Record, states: Sequence[State] = ()) -> list[Job]:
        starts: Sequence[State | None] = states or [None] * len(self.runners)
        return list(map(Job, self.runners, split(record, self.model, states), starts))

    def _map(self, function: Callable[[Job], Any], jobs: list[Job]) -> list[Any]:
        if len(jobs) == 1 and not self.verbose:  # which spares a streamed row some microseconds
            return [function(jobs[0])]
        return parallel_map(function, jobs, self.n_jobs, self.verbose, "Channels")

    def _warn_of_collapse(self, results: list[Result], record: Record) -> None:
        if any(collapses := [result.collapse for result in results]):
            names = [self.channel_names[at] for at in record.channels]
            _report.warn_of_collapse(collapses, self.model, names)


def _side_by_side(results: list[Result]) -> Components:
    first = results[0].components
    if len(results) == 1:  # which may be views of one table
        return {name: values.copy() for name, values in first.items()}
    return {name: np.hstack([result.components[name] for result in results]) for name in first}
