"""Warn of what the data say against a fit, with the remedy."""

from collections.abc import Sequence

from .._utils.warnings import ModelMismatchWarning, warn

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


def complain(complaint: str, names: Sequence[str]) -> None:
    """Warn about the named channels."""
    listed = ", ".join(names[:_MOST_NAMES]) + ", ..." * (len(names) > _MOST_NAMES)
    warn(f"In {len(names)} channel(s) ({listed}), {complaint}", ModelMismatchWarning)


def complain_of_period(parameter: str, period: float) -> None:
    """Warn that the background has another period than the one that `parameter` gives."""
    warn(
        f"No background follows the given {parameter}, so nothing is removed, but pulses recur "
        f"with a period of {period:.6g}. Check {parameter} and its unit, or leave it out.",
        ModelMismatchWarning,
    )
