"""Place the rows of a time index on an even grid.

A step is a unit and an amount. "seconds" is elapsed time; "days", "business days" and "months"
follow the calendar, whatever the length of the day or month.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats, Integers, Mask

Step = tuple[str, float]

_RESAMPLE = "Resample X to a fixed step, as with X.resample(step).mean(), which leaves NaN in gaps."


def time_index(X: Any) -> Any:
    """Return the time index of `X` as datetimes or durations, or None if it has none."""
    index: Any = getattr(X, "index", None)
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    elif getattr(index, "inferred_type", "") in {"date", "datetime"} or hasattr(
        getattr(index, "dtype", None), "pyarrow_dtype"
    ):
        index = _as_native(index)
    if getattr(getattr(index, "dtype", None), "kind", "") not in {"M", "m"}:
        return None
    _check_order(index)
    return index


def infer_step(times: Any) -> Step | None:
    """Return the sampling step of a time index; None for a single row."""
    if len(times) < 2:
        return None
    unit = _calendar_unit(times)
    elapsed = _elapsed(times, unit)
    intervals = np.diff(elapsed)
    if unit != "seconds":
        return unit, float(np.quantile(intervals, 0.1, method="lower"))
    if intervals.min() == intervals.max():
        return unit, float(intervals[0])
    # The shortest common interval is the step; those over gaps are its multiples.
    short = np.quantile(intervals, 0.1, method="lower")
    step = intervals[(intervals > 0.6 * short) & (intervals < 1.6 * short)].mean()
    counts = np.maximum(np.round(intervals / step), 1)
    countable = counts <= 20
    n_steps, n_runs = counts[countable].sum(), 1 + np.sum(~countable)
    step = intervals[countable].sum() / n_steps
    return unit, _rounded(step, 3 * np.std(intervals[counts == 1]) * np.sqrt(n_runs) / n_steps)


def steps_per_second(step: Step | None) -> float | None:
    """Return the sampling rate in Hz, if the step has a fixed length."""
    seconds = {"seconds": 1, "days": 86400}.get(step[0]) if step else None
    return 1 / (seconds * step[1]) if step and seconds else None


def place_rows(times: Any, step: Step, previous: Any = None, *, fitted: bool) -> Integers | None:
    """Return the step of each row, or None if no step is skipped.

    `previous` is an index of the last time in a stream, which comes just before step 0.
    """
    if previous is not None:
        times = previous.append(times)
        _check_order(times)
    unit, amount = step
    if unit != "seconds" and times.dtype.kind != "M":
        raise ValueError("The estimator was fitted on dates. Give X a DatetimeIndex too, or none.")
    intervals = np.diff(_elapsed(times, unit)) / amount
    counts = np.round(intervals)
    errors = intervals - counts
    off_grid = (counts < 1) | (_beyond_jitter(errors, counts) if unit == "seconds" else errors != 0)
    if fitted and (off_grid.any() or len(counts) >= (2 if previous is None else 8)):
        _check_same_step(times, step, intervals, bool(off_grid.any()))
    if off_grid.any():
        row = int(np.argmax(off_grid))
        raise ValueError(
            f"The sampling of X is irregular: its step is {_describe(step)}, but {times[row + 1]} "
            f"comes {intervals[row]:.2f} steps after {times[row]}. {_RESAMPLE}"
        )
    if (counts == 1).all():
        return None
    rows = np.cumsum(counts.astype(np.intp))
    return np.append(0, rows) if previous is None else rows - 1


def _beyond_jitter(errors: Floats, counts: Floats) -> Mask:
    """Mark the intervals, `counts + errors` steps long, that a jittery clock does not explain."""
    errors = np.where(counts <= 1000, errors, 0)  # over so long a gap, any clock drifts
    if not errors.any():
        return np.zeros(len(errors), dtype=bool)
    beyond = np.abs(errors) > (0.4 if np.mean(errors**2) < 0.15**2 else 0.25)
    # Jitter cancels over many rows, and a change of rate does not.
    drift = np.add.reduceat(errors, np.arange(0, len(errors), 32))
    beyond[::32] |= np.abs(drift) > 1.5
    return beyond


def _check_same_step(times: Any, step: Step, intervals: Floats, off_grid: bool) -> None:
    single = intervals[np.round(intervals) == 1]
    # The jitter of neighbouring intervals cancels, so a drift beyond it is another rate.
    drift = len(single) and abs(single.mean() - 1) > 1e-3 + 3 * single.std() / np.sqrt(len(single))
    if len(single) and not off_grid and not (drift and len(single) >= 8):
        return
    own = infer_step(times)
    if own and (own[0] != step[0] or abs(own[1] / step[1] - 1) > 1e-3):
        place_rows(times, own, fitted=False)  # if it has no step at all, say that instead
        raise ValueError(
            f"The time step of X, {_describe(own)}, differs from the fitted one, "
            f"{_describe(step)}. Resample X to the fitted step, or fit again on data like it."
        )


def _check_order(times: Any) -> None:
    if times.hasnans:
        raise ValueError("The time index of X has missing times (NaT). Drop those rows.")
    intervals = np.diff(times.asi8)
    if (intervals < 0).any():
        raise ValueError(
            f"The times of X are not sorted: {times[np.argmax(intervals < 0) + 1]} follows a later "
            "one. Use X.sort_index(), and a splitter that does not shuffle."
        )
    if (intervals == 0).any():
        raise ValueError(
            f"The time index of X has repeated times, first {times[np.argmax(intervals == 0)]}. "
            "Keep one row for each, as with X[~X.index.duplicated()]."
        )


def _as_native(index: Any) -> Any:
    import pandas as pd

    if index.dtype.kind == "m":
        return pd.TimedeltaIndex(index)
    return (
        pd.DatetimeIndex(index)
        if index.dtype.kind in "MO" and index.inferred_type != "string"
        else index
    )


def _calendar_unit(times: Any) -> str:
    day = np.timedelta64(86400, "s")
    if times.dtype.kind == "m" or (shortest := np.diff(_instants(times)).min()) < 22 * day / 24:
        return "seconds"
    if shortest >= 26 * day and np.ptp(times.day) <= 5:
        whole_weeks = len(times) > 3 and not (np.diff(_instants(times)) % (7 * day)).any()
        if not whole_weeks:
            return "months"
    local = times.tz_localize(None).to_numpy()
    if (np.diff(local) % day).any():
        return "seconds"
    weekdays_only = np.is_busday(local.astype("M8[D]")).all()
    spans_weekend = np.ptp(_elapsed(times, "business days")) * day < np.ptp(local)
    return "business days" if weekdays_only and spans_weekend and shortest < 1.5 * day else "days"


def _instants(times: Any) -> NDArray[Any]:
    return (times.tz_convert(None) if getattr(times, "tz", None) else times).to_numpy()


def _elapsed(times: Any, unit: str) -> Floats:
    """Return the time of each row since the first."""
    if unit == "seconds":
        instants = _instants(times)
        return (instants - instants[0]) / np.timedelta64(1, "s")
    local = times.tz_localize(None).to_numpy()
    if unit == "days":
        return (local - local[0]) / np.timedelta64(1, "D")
    if unit == "months":
        return (local.astype("M8[M]") - local[0].astype("M8[M]")).astype(float)
    dates = local.astype("M8[D]")
    return np.busday_count(dates[0], dates) - 0.5 * ~np.is_busday(dates)


def _rounded(step: float, error: float) -> float:
    """Return the plainest step, or rate, that lies within the error of a jittery clock."""
    for digits in range(1, 7):
        choices = float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")
        plain = min(choices, key=lambda choice: abs(choice - step))
        if abs(plain - step) <= error + 1e-9 * step:
            return plain
    return float(step)


def _describe(step: Step) -> str:
    return f"{step[1]:g} {step[0]}"
