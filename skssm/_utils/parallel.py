"""Spread independent tasks through joblib, with an optional progress bar."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")


class _BlasLimit:
    """Hold BLAS to one thread while any caller needs it, in whatever order the callers leave."""

    def __init__(self) -> None:
        self._lock, self._n_callers = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_callers:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._n_callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_callers -= 1
            if not self._n_callers:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _BlasLimit()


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
    can_yield = getattr(get_active_backend(prefer)[0], "supports_return_generator", False)
    with _ONE_BLAS_THREAD:
        run = Parallel(n_jobs, prefer=prefer, return_as="generator" if can_yield else "list")
        results = run(delayed(_quietly)(function, task) for task in tasks)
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
