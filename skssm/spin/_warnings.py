"""What the separator warns of, each with its remedy."""

from typing import Any

from numpy.typing import NDArray

from .._utils.warnings import ModelMismatchWarning, warn

DRIFT = (
    "The spin pattern changes with time in {}, so a spin line is left in the results. Set "
    "response_drift=True."
)
VARYING = (
    "The noise in {} is not white, log-normal and of one size, so one threshold will find false "
    "signal or miss some. Leave varying_noise and threshold at 'auto'."
)
NOISIER = (
    "X scatters more in {} than the fit allows, so some of its signal is false. Fit on a record "
    "like this one, or with varying_noise=True."
)


def of_channels(message: str, names: NDArray[Any]) -> None:
    """Give one of the messages above."""
    where = (
        f"{len(names)} channels, such as {names[0]}" if len(names) > 1 else f"channel {names[0]}"
    )
    warn(message.format(where), ModelMismatchWarning)


def of_period() -> None:
    """Say that the period found may not be a spin's."""
    warn(
        "X shows no clear spin, so spin_period_ is a guess. Set phase_column or spin_period, or "
        "fit on more spins or more channels.",
        ModelMismatchWarning,
    )


def of_zeros(n_zeros: int) -> None:
    """Say that the zeros of log-normal channels are missing."""
    if n_zeros:
        warn(
            f"X has {n_zeros} zero(s), which count as missing because the noise is log-normal. "
            "If they are counts, set noise='poisson'. Otherwise replace them by NaN to silence "
            "this warning."
        )
