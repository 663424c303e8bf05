"""Warn of what the data say against a fit, with the remedy."""

import math

import numpy as np
from numpy.typing import NDArray

from .._utils.warnings import ModelMismatchWarning, warn
from ._fitting import Solution

Names = NDArray[np.object_]

ASTRAY = (
    "the background is more than 45 degrees from where phase_offsets puts it, and may not be "
    "removed properly. Check the order and unit of phase_offsets, or leave it out to find each "
    "channel's phase."
)
SLIPPING = (
    "the pulses slip against the phase, so part of them is left. Give a measured phase_column, "
    "leave out a period that is only nominal, give a time index if rows are missing, or fit "
    "shorter stretches."
)
MISSHAPEN = (
    "the background does not follow the given response at this phase, so much of it is left. "
    "Set response='auto' to learn its shape from the data."
)
_MOST_NAMES = 5  # in one message


def review(solution: Solution, names: Names, has_column: bool, sampling_rate: float) -> None:
    """Warn of all that the training records say against their fit."""
    for complaint, channels in [
        (ASTRAY, solution.astray),
        (SLIPPING, solution.slipping),
        (MISSHAPEN, solution.misshapen),
    ]:
        if channels:
            complain(complaint, names[channels])
    if solution.other_step:
        given = "phase_column" if has_column else "period"
        warn(
            f"No background follows the given {given}, so nothing is removed, but pulses recur "
            f"with a period of {math.tau / (solution.other_step * sampling_rate):.6g}. "
            f"Check {given} and its unit, or leave it out.",
            ModelMismatchWarning,
        )


def complain(complaint: str, names: Names) -> None:
    """Warn about the named channels."""
    listed = ", ".join(names[:_MOST_NAMES]) + ", ..." * (len(names) > _MOST_NAMES)
    warn(f"In {len(names)} channel(s) ({listed}), {complaint}", ModelMismatchWarning)
