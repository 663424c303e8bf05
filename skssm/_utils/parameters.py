"""Checks of parameters, with messages that say what would be accepted."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np

from .typing import Seed

_WHOLE, _REAL = (int, Integral), (int, float, Real)  # an abstract class alone is slow to test


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    integer: bool = False,
    also: Collection[str | None] = (),
) -> None:
    """Require a finite number within the bounds, or one of the words in `also`."""
    if _is_word(value, also):
        return
    if (
        isinstance(value, _WHOLE if integer else _REAL)
        and not isinstance(value, bool)
        and math.isfinite(number := float(value))
        and (above is None or number > above)
        and (at_least is None or number >= at_least)
        and (below is None or number < below)
        and (at_most is None or number <= at_most)
    ):
        return
    bounds = {">": above, ">=": at_least, "<": below, "<=": at_most}
    limits = " and ".join(f"{sign} {at:g}" for sign, at in bounds.items() if at is not None)
    wanted = f"{'an integer' if integer else 'a finite number'} {limits}".strip()
    raise ValueError(f"{name} must be {' or '.join([wanted, *map(repr, also)])}; got {value!r}.")


def check_option(name: str, value: Any, options: Collection[str | None]) -> None:
    """Require one of the words in `options`."""
    if not _is_word(value, options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def is_given(value: Any) -> TypeGuard[float]:
    """Tell a number, which fixes a parameter, from None or a word such as "auto"."""
    return not isinstance(value, str | None)


def check_workers(n_jobs: Any, verbose: Any) -> None:
    """Check the two parameters that every estimator passes to `parallel_map`."""
    check_number("n_jobs", n_jobs, integer=True, also=[None])
    if n_jobs == 0:
        raise ValueError("n_jobs must not be 0: use None or 1 for one job, -1 for all cores.")
    if not isinstance(verbose, bool):
        check_number("verbose", verbose, at_least=0, integer=True)


def make_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator for `random_state`, never NumPy's global one."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    check_number("random_state", random_state, at_least=0, integer=True, also=[None])
    return np.random.default_rng(random_state)


def _is_word(value: Any, words: Collection[str | None]) -> bool:
    return (value is None or isinstance(value, str)) and value in words
