"""Place the rows of a record, or of one chunk after another, on an even grid of steps."""

from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Floats, Integers, Mask
from .._utils.warnings import warn
from .step import (
    CONTINUOUS,
    Step,
    describe,
    infer_step,
    instants,
    is_beyond_jitter,
    measure_intervals,
    measure_jitter,
)

_RESAMPLE = "Resample X to a fixed step, as with X.resample(step).mean(), which leaves NaN in gaps."

# All in steps.
_SHORTEST_GAP = 1.75  # a shorter interval has no room for a missing row
_STEADY_JITTER = 0.15  # a clock that scatters less may be off once by _RARE_ERROR
_RARE_ERROR, _USUAL_ERROR = 0.4, 0.25
_MOST_DRIFT = 1.5  # over _WINDOW rows: jitter cancels, and a change of rate does not
_SAME_STEP = 1e-3  # two clocks of one make agree more closely

_WINDOW = 32  # rows over which a clock is judged, and so the times that a stream remembers
_FEWEST_ROWS = 8  # that can show a stream to have another step, rather than gaps
_MOST_RESTARTS = 0.2  # share of the intervals; with more, there is no grid to speak of


class Placement(NamedTuple):
    """Where the rows of a record or chunk lie."""

    rows: Integers | None = None  # the step of each row, from 0; None if none is skipped
    slips: Floats | None = None  # how far each row lies off the grid; None if none does
    lead: int = 0  # steps skipped between the previous chunk and the first row


_IN_STEP = Placement()


class Clock(NamedTuple):
    """What is known of the times of the rows so far. It is stored as `_asdict()`."""

    step: Step | None = None
    jitter: float | None = None  # in steps
    recent: Any = None  # the last few times, as a NumPy array
    is_zoned: bool = False  # whether they had a time zone, and so are in UTC
    slip: float = 0.0  # of the last row

    @classmethod
    def learn(cls, times: Any) -> "Clock":
        """Return the clock of a training record, before its first row."""
        step = None if times is None else infer_step(times)
        if step is None:
            return cls()
        return cls(step, measure_jitter(measure_intervals(times, *step) / step[1]))

    def is_followed_by(self, times: Any) -> bool:
        """Tell whether `times` begin after the last row."""
        if self.recent is None or not self._is_comparable(times):
            return False
        return bool(measure_intervals(self._recent_like(times)[-1:].append(times[:1]))[0] > 0)

    def place(self, times: Any, n_rows: int, *, chunked: bool) -> tuple[Placement, "Clock"]:
        """Place the next rows, and return the clock after them."""
        if times is None:
            placement = Placement(slips=np.full(n_rows, self.slip)) if self.slip else _IN_STEP
            return placement, self if self.recent is None else self._replace(recent=None)
        n_known = 0 if self.recent is None else len(self.recent)
        joined = self._join(times) if n_known else times
        clock = self if self.step else self._guess(joined, n_known)
        after = clock._replace(
            recent=instants(joined)[-_WINDOW:].copy(), is_zoned=_is_zoned(joined)
        )
        if self.step is None and len(joined) < _WINDOW:  # too early to be sure of it
            after = after._replace(step=None, jitter=None)
        if clock.step is None:
            return _IN_STEP, after
        counts, errors = clock._count_steps(joined, n_known, chunked)
        first = max(n_known - 1, 0)
        offsets = self.slip + np.cumsum(np.append(0, errors[first:]))
        steps = (np.cumsum(np.append(0, counts[first:])) + np.round(offsets)).astype(np.intp)
        steps, slips = steps[-n_rows:], (offsets - np.round(offsets))[-n_rows:]
        placement = Placement(
            rows=steps - steps[0] if steps[-1] - steps[0] >= n_rows else None,
            slips=slips if slips.any() else None,
            lead=max(int(steps[0]) - 1, 0),
        )
        return placement, after._replace(slip=float(slips[-1]))

    def _is_comparable(self, times: Any) -> bool:
        kinds = (array.dtype.kind for array in (self.recent, times))
        is_same_kind = len({kind if kind in "mM" else "f" for kind in kinds}) == 1
        return is_same_kind and self.is_zoned == _is_zoned(times)

    def _recent_like(self, times: Any) -> Any:
        import pandas as pd

        recent = pd.Index(self.recent)
        return recent.tz_localize("UTC").tz_convert(times.tz) if self.is_zoned else recent

    def _join(self, times: Any) -> Any:
        if not self._is_comparable(times):
            raise ValueError(
                f"The times of this chunk ({times.dtype}) cannot be compared with those before it. "
                "Give every chunk the same kind of time, all with a time zone or all without."
            )
        joined = self._recent_like(times).append(times)
        check_order(joined)
        return joined

    def _guess(self, joined: Any, n_known: int) -> "Clock":
        """Take the step from the rows so far, as the training record had no times."""
        clock = Clock.learn(joined)
        if clock.step and (before := infer_step(joined[:n_known])):
            then, now = (
                np.round(measure_intervals(joined[:n_known], *step) / step[1])
                for step in (before, clock.step)
            )
            if (then != now).any():
                warn(
                    f"The stream's first {n_known} rows hid its step, {describe(clock.step)}, so "
                    "the gaps among them were missed. Fit on data with times, so that it is known."
                )
        return clock

    def _count_steps(self, times: Any, n_known: int, chunked: bool) -> tuple[Floats, Floats]:
        """Return the whole steps in each interval, and the fraction that a restart adds to it."""
        assert self.step is not None
        unit, amount = self.step
        _check_kind(times, unit)
        intervals = measure_intervals(times, unit, amount) / amount
        counts = np.round(intervals)
        errors = intervals - counts
        if unit in CONTINUOUS:
            jitter = measure_jitter(intervals) if self.jitter is None else self.jitter
            gaps = intervals >= _SHORTEST_GAP
            restarts = gaps & is_beyond_jitter(errors, jitter)
            off_grid = _is_irregular(errors * ~restarts, gaps)
            far_off = gaps & (np.abs(errors) > _USUAL_ERROR)
            if far_off.sum() > 1 + _MOST_RESTARTS * max(len(intervals), _WINDOW * chunked):
                off_grid |= far_off
        else:
            off_grid, restarts = errors != 0, np.zeros(len(errors), dtype=bool)
        off_grid |= counts < 1
        can_tell = n_known < _WINDOW and len(counts) >= (_FEWEST_ROWS if chunked else 2)
        if can_tell or off_grid.any():
            _check_same_step(times, self.step, intervals, bool(off_grid.any()))
        if off_grid.any():
            row = int(np.argmax(off_grid))
            raise ValueError(
                f"The sampling of X is irregular: its step is {describe(self.step)}, but "
                f"{times[row + 1]} comes {intervals[row]:.2f} steps after {times[row]}. {_RESAMPLE}"
            )
        return counts, errors * restarts


def check_order(times: Any) -> None:
    """Refuse times that are missing, unsorted or repeated."""
    if times.hasnans or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise ValueError("The time index of X has missing times (NaT or NaN). Drop those rows.")
    intervals = measure_intervals(times)
    if (intervals < 0).any():
        raise ValueError(
            f"The times of X are not sorted: {times[np.argmax(intervals < 0) + 1]} follows a later "
            "one. Use X.sort_index(), and a splitter that does not shuffle."
        )
    if (intervals == 0).any():
        raise ValueError(
            f"The time index of X has repeated times, first {times[np.argmax(intervals == 0)]}. "
            "Keep one row for each, as with X[~X.index.duplicated()]. If X holds several series, "
            "use SeriesTransformer."
        )


def _is_zoned(times: Any) -> bool:
    return getattr(times, "tz", None) is not None


def _check_kind(times: Any, unit: str) -> None:
    kinds = {"seconds": "mM", "units": "iuf"}.get(unit, "M")
    if times.dtype.kind not in kinds:
        what = "numeric times" if unit == "units" else "dates"
        raise ValueError(f"The estimator was fitted on {what}. Give X such times too, or none.")


def _is_irregular(errors: Floats, gaps: Mask) -> Mask:
    """Mark the intervals, `errors` steps off the grid, that a jittery clock does not explain."""
    if not errors.any():
        return np.zeros(len(errors), dtype=bool)
    is_steady = np.sum(errors**2) < _STEADY_JITTER**2 * max(len(errors), _WINDOW)
    beyond = (np.abs(errors) > (_RARE_ERROR if is_steady else _USUAL_ERROR)) & ~gaps
    drift = np.add.reduceat(errors, np.arange(0, len(errors), _WINDOW))
    beyond[::_WINDOW] |= np.abs(drift) > _MOST_DRIFT
    return beyond


def _check_same_step(times: Any, step: Step, intervals: Floats, off_grid: bool) -> None:
    single = intervals[np.round(intervals) == 1]
    # The jitter of neighbouring intervals cancels, so a drift beyond it is another rate.
    drifts = len(single) >= _FEWEST_ROWS and (
        abs(single.mean() - 1) > _SAME_STEP + 3 * single.std() / np.sqrt(len(single))
    )
    if len(single) and not off_grid and not drifts:
        return
    own = Clock.learn(times)
    if own.step and (own.step[0] != step[0] or abs(own.step[1] / step[1] - 1) > _SAME_STEP):
        own.place(times, len(times), chunked=False)  # if it has no step at all, say that instead
        raise ValueError(
            f"The time step of X, {describe(own.step)}, differs from the fitted one, "
            f"{describe(step)}. Resample X to the fitted step, or fit again on data like it."
        )
