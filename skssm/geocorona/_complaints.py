"""Warn of what the data say against a fit, with the remedy."""

from collections.abc import Iterable

from .._utils.warnings import ModelMismatchWarning, listed, warn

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
SHADOW = (
    "the pattern is a dip in each turn, which is read as light at every other phase, so the "
    "cleaned data sink to the dip's level. For a shadow, use SpinNoiseSeparator."
)
TOPLESS = (
    "the top of the pulses nearly always saturates, so their height is unknown and the background "
    "and intensity may be far off there. Rely on the cleaned data alone, or give the response."
)

# These name the period of pulses that are left in the data.
ELSEWHERE = (
    "No background follows the given {given}, so nothing is removed, but pulses recur with a "
    "period of {period:.6g}. Check {given} and its unit, or leave it out."
)
FEW = (
    "A few bursts are evenly spaced, but too few to be sure of a period, so nothing is removed. "
    "If they are background, set period={period:.5g}, or fit a longer record."
)
SECOND = (
    "Pulses with a period of about {period:.4g} are left in the cleaned data. If they come from a "
    "second source, follow this GeocoronaRemover with another in a Pipeline."
)


def complain(complaint: str, channels: Iterable[str]) -> None:
    """Warn about the named channels, if there are any."""
    if names := list(channels):
        warn(f"In {len(names)} channel(s) ({listed(names)}), {complaint}", ModelMismatchWarning)


def complain_of_period(complaint: str, period: float, has_column: bool) -> None:
    """Warn of pulses that have another period than the background removed, if any."""
    given = "phase_column" if has_column else "period"
    warn(complaint.format(given=given, period=period), ModelMismatchWarning)
