"""Read a phase column: its rate, its gaps and the ranges to exclude. Phases are in turns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Floats, Mask

NO_RANGES = np.zeros((0, 2))


def wrap(turns: Floats) -> Floats:
    """Return phases from 0 to 1."""
    return turns - np.floor(turns)


def phase_step(columns: Sequence[Floats]) -> float:
    """Return the turns from one row to the next, which may be negative."""
    steps = np.concatenate([_steps(column) for column in columns])
    steps = steps[:: len(steps) // 20_000 + 1]
    if not steps.any():
        raise ValueError(
            "The phase column is constant or empty, so it is not a spin phase. Check "
            "phase_column, or leave it out to find the phase from the data."
        )
    if steps.min() < 0 < steps.max():
        steps = _signed(steps)
    usual = np.quantile(steps[steps != 0] if steps.any() else 1.0, 0.5, method="lower")
    deviations = _signed(steps - usual)
    return float(usual + deviations[np.abs(deviations) <= 1.001 * abs(usual)].mean()) or usual


def bridge_gaps(column: Floats, step: float) -> Floats:
    """Fill the unknown phases: advance by `step`, and close on the next known one."""
    missing = np.isnan(column)
    if not missing.any():
        return wrap(column)
    if missing.all():
        raise ValueError("The phase column is NaN in every row. Give the phase of at least one.")
    rows, known = np.arange(len(column)), np.flatnonzero(~missing)
    slip = np.unwrap(column[known] - step * known, period=1)
    return wrap(np.where(missing, step * rows + np.interp(rows, known, slip), column))


def extend_through_gaps(column: Floats, step: float, state: dict[str, Any]) -> Floats:
    """Fill the unknown phases from earlier rows alone. Before the first known one they stay NaN."""
    rows = np.arange(len(column))
    last = np.maximum.accumulate(np.where(np.isnan(column), -1, rows))
    earlier, since = state.get("last_phase", (np.nan, 0))
    anchors = np.where(last < 0, earlier, column[last])
    ages = np.where(last < 0, since + 1 + rows, rows - last)
    state["last_phase"] = (float(anchors[-1]), int(ages[-1]))
    return wrap(anchors + step * ages)


def read_ranges(excluded_phases: Any, turn: float) -> Floats:
    """Return the start and the width of each excluded range, where `turn` is 360 or 2 pi."""
    if excluded_phases is None:
        return NO_RANGES
    try:
        ranges = np.array(excluded_phases, dtype=float)
    except (TypeError, ValueError):
        ranges = np.array(np.nan)
    if ranges.size and (ranges.shape[-1:] != (2,) or not np.isfinite(ranges).all()):
        raise ValueError(
            "excluded_phases must be a pair (start, stop) of finite phases, a list of such pairs "
            f"or None; got {excluded_phases!r}."
        )
    starts, stops = ranges.reshape(-1, 2).T / turn
    if (np.abs(stops - starts) >= 1).any():
        raise ValueError(
            f"excluded_phases={excluded_phases!r} covers a whole spin. Give narrower ranges, in "
            "degrees or radians as phase_unit says."
        )
    return np.column_stack([starts, wrap(stops - starts)])


def in_ranges(phase: Floats, ranges: Floats) -> Mask:
    """Mark the rows whose phase lies in any of the ranges, ends included."""
    inside = np.zeros(len(phase), dtype=bool)
    for start, width in ranges:
        inside |= wrap(phase - start + 1e-12) <= width + 2e-12
    return inside


def _steps(column: Floats) -> Floats:
    steps = np.diff(column)
    steps = steps[~np.isnan(steps)]
    if steps.size:
        return steps
    known = np.flatnonzero(~np.isnan(column))  # no two are neighbours
    return _signed(np.diff(column[known])) / np.diff(known)


def _signed(turns: Floats) -> Floats:
    return turns - np.rint(turns)
