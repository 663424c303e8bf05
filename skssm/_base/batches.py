"""Work through a collection of series, with one fit for all or one for each."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone

from .._input import Record
from .._input.collection import Collection
from .._utils.parallel import parallel_map
from .._utils.warnings import silenced
from .estimator import BaseSeparator
from .fitted import Fitted
from .fitting import fit_layout, fit_pooled

_VALUES_PER_TASK = 100_000  # enough to outweigh Python, few enough to stay small in memory
_TASKS_PER_WORKER = 4  # so that none waits long for the last

Work = Callable[[Fitted, list[Record]], Any]


class Batch(NamedTuple):
    """What became of some consecutive series."""

    size: int
    result: Any  # None if its one series could not be fitted
    model: Any = None  # the fit of its one series, or the error that prevented it


def fit_together(estimator: BaseSeparator, collection: Collection) -> None:
    """Fit one model to all series. If one of them is at fault, say which."""
    try:
        fit_pooled(estimator, collection.series, padded=True)
    except ValueError:
        first = None
        for name, item in zip(collection.names, collection.series, strict=True):
            with naming(name), silenced():
                layout = fit_layout(estimator, item)
                first = first or Fitted(layout)
                first.read(item)
        raise


def map_together(
    work: Work, collection: Collection, model: BaseSeparator, n_jobs: int | None, verbose: int
) -> list[Batch]:
    """Do `work` on batches of series, with one fitted model."""
    series, names, n_workers = collection.series, collection.names, effective_n_jobs(n_jobs)
    size = sum(math.prod((s.values if isinstance(s, Record) else s).shape) for s in series)
    fewest = _TASKS_PER_WORKER * n_workers if n_workers > 1 or verbose else 1
    n_tasks = min(max(size // _VALUES_PER_TASK, fewest), len(series))
    edges = np.linspace(0, len(series), n_tasks + 1).astype(int)
    tasks = [(series[start:stop], names[start:stop]) for start, stop in pairwise(edges)]
    run = partial(_run, work, model)
    return parallel_map(run, tasks, n_jobs, verbose, "Series", model._holds_gil)


def map_alone(
    work: Work,
    collection: Collection,
    estimator: BaseSeparator,
    n_jobs: int | None,
    verbose: int,
    known: Sequence[Batch] = (),
) -> list[Batch]:
    """Do `work` on each series with its own fit. Those of the first few may be `known`."""
    models = [batch.model for batch in known]
    tasks = list(zip_longest(collection.series, collection.names, models))
    run = partial(_fit_and_run, work, estimator)
    return parallel_map(run, tasks, n_jobs, verbose, "Series", holds_gil=True)  # short fits do


def read_each(fitted: Fitted, series: Sequence[Any], names: Sequence[Any]) -> list[Record]:
    """Return the series as records, which some may be already."""
    records: list[Record] = []
    try:
        for item in series:
            records.append(item if isinstance(item, Record) else fitted.read(item))
    except ValueError:
        with naming(names[len(records)]):
            raise
    return records


@contextmanager
def naming(name: Any) -> Iterator[None]:
    """Put the name of a series before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Series {name!r}: {error}") from None


def _run(work: Work, model: BaseSeparator, task: tuple[Sequence[Any], Sequence[Any]]) -> Batch:
    (series, names), fitted = task, Fitted(model)
    records = read_each(fitted, series, names)
    try:
        return Batch(len(records), work(fitted, records))
    except ValueError:
        for name, record in zip(names, records, strict=True):
            with naming(name), silenced():
                work(fitted, [record])
        raise


def _fit_and_run(work: Work, estimator: BaseSeparator, task: tuple[Any, Any, Any]) -> Batch:
    item, name, model = task
    if model is None:
        try:
            with naming(name):
                fit_pooled(model := clone(estimator), [item], padded=True)
        except ValueError as error:
            with naming(name), silenced():
                fit_layout(estimator, item)  # bad input is raised, and too little of it is not
            model = error
    if isinstance(model, ValueError):
        return Batch(1, None, model)
    return _run(work, model, ([item], [name]))._replace(model=model)
