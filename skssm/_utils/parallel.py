"""Spread independent tasks through joblib, with an optional progress bar."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")


def parallel_map(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int | None,
    verbose: int = 0,
    description: str = "",
    holds_gil: bool = False,
) -> list[Result]:
    """Return `function` of each task, in order.

    Threads are the default because the kernels release the GIL. Under another joblib backend,
    or if the work `holds_gil`, the function and the tasks travel by pickle, so they must hold no
    compiled object.
    """
    if len(tasks) < 2 or effective_n_jobs(n_jobs) == 1:
        return [function(task) for task in progress(tasks, len(tasks), verbose, description)]
    prefer = "processes" if holds_gil else "threads"
    with _thread_pools().limit(limits=1, user_api="blas"):
        results = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator")(
            delayed(_quietly)(function, task) for task in tasks
        )
        return list(progress(results, len(tasks), verbose, description))


def progress(items: Iterable[Task], total: int, verbose: int, description: str) -> Iterable[Task]:
    """Pass `items` through, under a progress bar if `verbose`."""
    if not verbose:
        return items
    try:
        from tqdm.auto import tqdm
    except ImportError:
        return _plain_bar(items, total, description)
    return tqdm(items, total=total, desc=description)


def _plain_bar(items: Iterable[Task], total: int, description: str) -> Iterator[Task]:
    for done, item in enumerate(items, 1):
        yield item
        bar = "#" * (20 * done // total)
        print(f"\r{description}: |{bar:<20}| {done}/{total}", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)


def _quietly(function: Callable[[Task], Result], task: Task) -> Result:
    # A worker does not inherit the caller's floating-point settings.
    with np.errstate(all="ignore"):
        return function(task)


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
