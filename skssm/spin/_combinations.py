"""Parameters that are valid alone but not together."""

from typing import Any

from .._utils.parameters import is_given


def check_combination(separator: Any) -> None:
    """Refuse a `SpinNoiseSeparator` whose parameters contradict each other."""
    if separator.noise == "poisson" and separator.input_scale != "linear":
        raise ValueError(
            f"noise='poisson' is for counts, which input_scale={separator.input_scale!r} are not. "
            "Pass the counts with input_scale='linear', or set noise='auto'."
        )
    if separator.threshold == "mirror" and (
        separator.noise == "poisson"
        or separator.input_scale == "signed"
        or separator.varying_noise not in ("auto", None, False)
    ):
        raise ValueError(
            "threshold='mirror' needs log-normal noise of one size. Set threshold='auto' for "
            "counts, signed fields and varying noise."
        )
    if separator.phase_column is not None and is_given(separator.spin_period):
        raise ValueError("phase_column and spin_period both give the phase. Set only one.")
    if separator.causal and separator.phase_column is None:
        raise ValueError(
            "causal=True needs phase_column, because finding where in the spin a record "
            "starts looks ahead. For a steady spin, add the column 360 * time / period."
        )
