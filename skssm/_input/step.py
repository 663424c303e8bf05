"""The sampling step of a pandas index of datetimes, durations or numbers.

A step is a unit and an amount. "seconds" is elapsed time; "days", "business days" and "months"
follow the calendar, whatever the length of the day or month; "units" are those of numeric times.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats
from .leap_seconds import restore_leap_seconds

Step = tuple[str, float]

#: The units whose clocks may jitter and restart. Calendar steps are exact.
CONTINUOUS = ("seconds", "units")

_SHORT_SHARE = 0.1  # the quantile of the intervals that is surely one step, and no jitter's extreme
_ONE_STEP = (0.6, 1.6)  # times that quantile: the intervals that span no gap
_MOST_COUNTED = 20  # steps in a gap that a rough step still counts rightly
_JITTER_REACH = 5  # standard deviations; an interval further off the grid is no jitter
_LEAST_SLIP = 1e-3  # steps; timestamps are seldom written more finely
_DAY = np.timedelta64(86400, "s")
_SHORTEST_DAY = np.timedelta64(22, "h")  # local days lose at most two hours to a clock change
_SHORTEST_MONTH = 26 * _DAY  # between two business month ends
_MONTH_END_SPREAD = 5  # days of the month over which business month ends range


def infer_step(times: Any) -> Step | None:
    """Return the sampling step; None for a single row."""
    if len(times) < 2:
        return None
    unit = _unit(times)
    intervals = measure_intervals(times, unit)
    if intervals.min() == intervals.max():
        return unit, float(intervals[0])
    # The shortest common interval is the step; those over gaps are its multiples.
    short = float(np.quantile(intervals, _SHORT_SHARE, method="lower"))
    if unit not in CONTINUOUS:
        return unit, short
    intervals = measure_intervals(times, unit, short)
    step = intervals[(intervals > _ONE_STEP[0] * short) & (intervals < _ONE_STEP[1] * short)].mean()
    counts = np.maximum(np.round(intervals / step), 1)
    jitter = measure_jitter(intervals / step)
    restarts = (counts > 1) & is_beyond_jitter(intervals / step - counts, jitter)
    countable = (counts <= _MOST_COUNTED) & ~restarts
    n_steps, n_runs = counts[countable].sum(), 1 + np.sum(~countable)
    step = intervals[countable].sum() / n_steps
    return unit, _rounded(step, 3 * jitter * step * np.sqrt(n_runs) / n_steps)


def sampling_rate_of(step: Step | None) -> float | None:
    """Return the rows in a second, or in a unit of numeric times, if the step's length is fixed."""
    length = {"seconds": 1, "units": 1, "days": 86400}.get(step[0]) if step else None
    return 1 / (length * step[1]) if step and length else None


def measure_intervals(times: Any, unit: str | None = None, step: float | None = None) -> Floats:
    """Return the time from each row to the next, in `unit`, or else in seconds or units."""
    if times.dtype.kind not in "mM":
        numbers = times.to_numpy()  # integers are subtracted first: nanoseconds exceed a float
        return np.diff(numbers.astype(float if numbers.dtype.kind == "f" else np.int64)) * 1.0
    if unit in (None, "seconds"):
        intervals = np.diff(instants(times)) / np.timedelta64(1, "s")
        if times.dtype.kind == "M" and len(intervals):
            restore_leap_seconds(instants(times), intervals, step)
        return intervals
    local = times.tz_localize(None).to_numpy()
    if unit == "days":
        return np.diff(local) / _DAY
    if unit == "months":
        return np.diff(local.astype("M8[M]")).astype(float)
    dates = local.astype("M8[D]")
    return np.diff(np.busday_count(dates[0], dates) - 0.5 * ~np.is_busday(dates))


def measure_jitter(intervals: Floats) -> float:
    """Return the standard deviation of those `intervals`, in steps, that span no gap."""
    single = intervals[np.round(intervals) == 1]
    return float(single.std()) if len(single) else 0.0


def is_beyond_jitter(errors: Floats, jitter: float) -> NDArray[np.bool_]:
    """Mark the departures from the grid, in steps, that the clock's jitter does not explain."""
    return np.abs(errors) > _JITTER_REACH * jitter + _LEAST_SLIP


def instants(times: Any) -> NDArray[Any]:
    """Return the times as a NumPy array, in UTC if they have a zone."""
    return (times.tz_convert(None) if getattr(times, "tz", None) else times).to_numpy()


def describe(step: Step) -> str:
    """Write a step for a message."""
    return f"{step[1]:g} {step[0]}"


def _unit(times: Any) -> str:
    if times.dtype.kind not in "mM":
        return "units"
    intervals = np.diff(instants(times))
    if times.dtype.kind == "m" or (shortest := intervals.min()) < _SHORTEST_DAY:
        return "seconds"
    if shortest >= _SHORTEST_MONTH and np.ptp(times.day) <= _MONTH_END_SPREAD:
        whole_weeks = len(times) > 3 and not (intervals % (7 * _DAY)).any()
        if not whole_weeks:
            return "months"
    local = times.tz_localize(None).to_numpy()
    if (np.diff(local) % _DAY).any():
        return "seconds"
    weekdays_only = np.is_busday(local.astype("M8[D]")).all()
    spans_weekend = measure_intervals(times, "business days").sum() * _DAY < np.ptp(local)
    return "business days" if weekdays_only and spans_weekend and shortest < 1.5 * _DAY else "days"


def _rounded(step: float, error: float) -> float:
    """Return the plainest step, or rate, that lies within the error of a jittery clock."""
    for digits in range(1, 7):
        choices = float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")
        plain = min(choices, key=lambda choice: abs(choice - step))
        if abs(plain - step) <= error + 1e-9 * step:
            return plain
    return float(step)
