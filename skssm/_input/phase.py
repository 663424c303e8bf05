"""The phase column: its unit, and then, in turns, its rate and its gaps."""

from collections.abc import Sequence

import numpy as np

from .._utils.typing import Floats

PHASE_UNITS = ("degrees", "radians")

# Beyond a turn and a quarter between rows, an unwrapped phase is more likely in the wrong unit
# than sampled that slowly. A spin that is merely aliased advances about one turn.
_LARGEST_STEP = 2.5 * np.pi


def to_radians(column: Floats, unit: str) -> Floats:
    """Return a copy of the phase column in radians."""
    return np.deg2rad(column) if unit == "degrees" else column.copy()


def check_phase_unit(column: Floats, unit: str) -> None:
    """Refuse a training record whose phase, by itself, shows that it is in the other unit.

    A wrapped phase always shows it. An unwrapped one seldom does: that takes the data.
    """
    known = column[~np.isnan(column)]
    if known.size < 3:
        return
    steps, span = np.diff(known), np.ptp(known)
    # A slow spin's jitter also turns back, but only a wrap does so by much of the whole span.
    wraps = min(steps.max(), -steps.min()) > 0 and np.abs(steps).max() >= 0.49 * span
    if unit == "degrees" and wraps and 3 < span <= 2.01 * np.pi:
        raise ValueError(
            f"The phase column spans only {span:.2f} and wraps, so it looks like radians, but "
            "phase_unit is 'degrees'. Set phase_unit='radians'."
        )
    if unit == "radians" and wraps and 170 < span <= 361 and not _steady_in_radians(steps):
        raise ValueError(
            f"The phase column spans {span:.0f} and wraps, so it looks like degrees, but "
            "phase_unit is 'radians'. Set phase_unit='degrees'."
        )
    if unit == "radians" and (step := _usual_step(column)) > _LARGEST_STEP:
        raise ValueError(
            f"The phase column advances {step:.3g} a row, more than a turn, so it looks like "
            "degrees, but phase_unit is 'radians'. Set phase_unit='degrees'. If it is in radians, "
            "wrap it: phase % (2 * np.pi)."
        )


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


def _steps(column: Floats) -> Floats:
    steps = np.diff(column)
    steps = steps[~np.isnan(steps)]
    if steps.size:
        return steps
    known = np.flatnonzero(~np.isnan(column))  # no two are neighbours
    return _signed(np.diff(column[known])) / np.diff(known)


def _signed(turns: Floats) -> Floats:
    return turns - np.rint(turns)


def _usual_step(column: Floats) -> float:
    steps = np.abs(np.diff(column))
    steps = steps[~np.isnan(steps)]
    return float(np.median(steps)) if steps.size else 0.0


def _steady_in_radians(steps: Floats) -> bool:
    """Tell an unwrapped phase that restarts, as in joined records, from a wrap at 360."""
    usual = np.median(steps)
    jump = np.abs(steps - usual).max()
    return bool(abs(usual) <= _LARGEST_STEP and jump < 350)
