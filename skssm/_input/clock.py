"""Place the rows of a time index on an even grid."""

from typing import Any

from .._typing import Integers

Step = tuple[str, float]


def time_index(X: Any) -> Any:
    """Return the time index of `X`, or None."""
    index = getattr(X, "index", None)
    return index if getattr(getattr(index, "dtype", None), "kind", "") in {"M", "m"} else None


def infer_step(times: Any) -> Step | None:
    """Return the sampling step of a time index, as a unit and an amount."""
    return ("seconds", (times[1:] - times[:-1]).median().total_seconds())


def place_rows(times: Any, step: Step, previous: Any = None) -> Integers | None:
    """Return the step of each row, or None if no step is skipped."""
    return None
