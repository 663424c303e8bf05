"""The phase column."""

import numpy as np

from .._typing import Floats

PHASE_UNITS = ("degrees", "radians")

# Beyond a turn and a quarter between rows, an unwrapped phase is more likely in the wrong unit
# than sampled that slowly. A spin that is merely aliased advances about one turn.
_LARGEST_STEP = 2.5 * np.pi


def to_radians(column: Floats, unit: str) -> Floats:
    """Return the phase column in radians."""
    return np.deg2rad(column) if unit == "degrees" else column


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


def _usual_step(column: Floats) -> float:
    steps = np.abs(np.diff(column))
    steps = steps[~np.isnan(steps)]
    return float(np.median(steps)) if steps.size else 0.0


def _steady_in_radians(steps: Floats) -> bool:
    """Tell an unwrapped phase that restarts, as in joined records, from a wrap at 360."""
    usual = np.median(steps)
    jump = np.abs(steps - usual).max()
    return bool(abs(usual) <= _LARGEST_STEP and jump < 350)
