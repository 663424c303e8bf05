"""The phase column."""

import numpy as np

from .._typing import Floats

PHASE_UNITS = ("degrees", "radians")


def to_radians(column: Floats, unit: str) -> Floats:
    """Return the phase column in radians."""
    return np.deg2rad(column) if unit == "degrees" else column


def check_phase_unit(column: Floats, unit: str) -> None:
    """Refuse a training record whose phase wraps as the other unit would."""
    known = column[~np.isnan(column)]
    if known.size < 2:
        return
    steps, span = np.diff(known), np.ptp(known)
    wraps = (steps > 0).any() and (steps < 0).any()
    if unit == "degrees" and np.pi < span <= 2.01 * np.pi and wraps:
        raise ValueError(
            f"The phase column spans only {span:.2f} and wraps, so it looks like radians, but "
            "phase_unit is 'degrees'. Set phase_unit='radians'."
        )
    if unit == "radians" and 90 < span <= 361 and np.abs(steps).max() > span / 2 and wraps:
        raise ValueError(
            f"The phase column spans {span:.0f} and wraps, so it looks like degrees, but "
            "phase_unit is 'radians'. Set phase_unit='degrees'."
        )
