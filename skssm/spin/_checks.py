"""What the separator refuses, and what it warns of, each with its remedy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._input import Record
from .._input.phase import bridge_gaps, phase_step, wrap
from .._utils.parameters import check_flag, check_number, check_option, is_given
from .._utils.typing import Floats
from .._utils.warnings import ModelMismatchWarning, warn
from ._background import fit_steady
from ._causal import log_likelihood
from ._model import NO_RANGES, Settings, turns_of
from ._response import default_n_bins
from ._scale import SCALES

DRIFT = (
    "The spin pattern changes with time in {}, so a spin line is left in the results. Set "
    "response_drift=True."
)
SWELL = (
    "The spin pattern in {{}} has another size around steps {} to {}, so there a spin line is "
    "left in the results or taken for signal. Fit that stretch by itself, or set it to NaN."
)
VARYING = (
    "The noise in {} is not white, log-normal and of one size, so one threshold will find false "
    "signal or miss some. Leave varying_noise and threshold at 'auto'."
)
NOISIER = (
    "X scatters more in {} than the fit allows, so some of its signal is false. Fit on a record "
    "like this one, or with varying_noise=True."
)

_TRIAL_ROWS = 3000  # a few spins of the slowest instruments, and quick to fit
_FEWEST_ROWS = 60  # whose last third can still be decisive
_TRIAL_ROUNDS = 3  # the robust ones alone
_FEWEST_SPINS = 1.5  # so that the first two thirds hold a whole one
_TRIAL_BURST = 96  # rows, the same under both units
_DECISIVE = 25.0  # held-out log-likelihood
_DEGREES_PER_RADIAN = 180 / np.pi


# Parameters


def check_parameters(separator: Any) -> None:
    """Refuse the parameters of a `SpinNoiseSeparator`, alone or together."""
    check_number("spin_period", separator.spin_period, above=0, also=[None, "auto"])
    check_number("n_bins", separator.n_bins, at_least=4, integer=True, also=["auto", None])
    check_option("response_shape", separator.response_shape, ("linear", "constant"))
    check_number("threshold", separator.threshold, above=0, also=["auto", "mirror", None])
    check_flag("response_drift", separator.response_drift)
    check_number("max_signal_duration", separator.max_signal_duration, above=0, also=["auto", None])
    check_option("input_scale", separator.input_scale, SCALES)
    check_number("max_iter", separator.max_iter, at_least=1, integer=True)
    check_option("noise", separator.noise, ("auto", "lognormal", "poisson"))
    if separator.varying_noise not in ("auto", None):
        check_flag("varying_noise", separator.varying_noise)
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


# Data


def refuse_negative(lowest: float) -> None:
    """Say that linear data go down to `lowest`."""
    raise ValueError(
        f"Negative values in data passed to SpinNoiseSeparator (down to {lowest:.3g}). Its "
        "model is multiplicative, so it needs intensities. For decibel or log data, set "
        "input_scale='decibel', 'log10' or 'log', and for a field with an added pattern, "
        "'signed'. Replace fill values by NaN."
    )


def check_unit_against_data(
    record: Record, logarithms: Callable[[Floats], Floats], settings: Settings, unit: str
) -> None:
    """Refuse a phase column if the data are clearly periodic in it under the other unit."""
    column = turns_of(record)
    known = np.flatnonzero(~np.isnan(column))[:_TRIAL_ROWS]
    steps = np.diff(column[known])
    if len(known) < _FEWEST_ROWS or not steps.any():
        return
    if steps.min() < 0 < steps.max() and np.ptp(column[known]) <= 1:
        return  # a phase that wraps has been checked by itself
    rows = slice(known[0], known[-1] + 1)
    channels, column = logarithms(record.values[rows]), column[rows]
    values = channels[:, np.argmax(np.nansum(np.diff(channels, axis=0) ** 2, axis=0))].copy()
    known = np.flatnonzero(~np.isnan(column + values))
    if len(known) < _FEWEST_ROWS:
        return
    factor = _DEGREES_PER_RADIAN if unit == "degrees" else 1 / _DEGREES_PER_RADIAN
    if abs(settings.step * factor) * len(values) < _FEWEST_SPINS:
        return
    split = int(known[2 * len(known) // 3])
    other = _held_out_score(values, column * factor, settings, split, with_response=True)
    for with_response in (False, True):
        if other < _held_out_score(values, column, settings, split, with_response) + _DECISIVE:
            return
    other_unit = "radians" if unit == "degrees" else "degrees"
    raise ValueError(
        f"The data repeat with the phase column only if it is in {other_unit}, but phase_unit is "
        f"{unit!r}. Set phase_unit={other_unit!r}."
    )


def _held_out_score(
    values: Floats, column: Floats, settings: Settings, split: int, with_response: bool
) -> float:
    settings = replace(
        settings, step=phase_step([column]), excluded_ranges=NO_RANGES, signal_rows=_TRIAL_BURST
    )
    phase = bridge_gaps(column, settings.step) * with_response
    layout = settings.lay_out([phase[:split]])
    fit = fit_steady(values[:split], layout, default_n_bins(split), False, _TRIAL_ROUNDS)
    return log_likelihood(values[split:], settings.lay_out([phase[split:]]), fit.model)


# Warnings


def warn_of_channels(message: str, names: NDArray[Any]) -> None:
    """Give one of the messages above."""
    where = (
        f"{len(names)} channels, such as {names[0]}" if len(names) > 1 else f"channel {names[0]}"
    )
    warn(message.format(where), ModelMismatchWarning)


def warn_of_period() -> None:
    """Say that the period found may not be a spin's."""
    warn(
        "X shows no clear spin, so spin_period_ is a guess. Set phase_column or spin_period, or "
        "fit on more spins or more channels.",
        ModelMismatchWarning,
    )


def warn_of_zeros(n_zeros: int) -> None:
    """Say that the zeros of log-normal channels are missing."""
    if n_zeros:
        warn(
            f"X has {n_zeros} zero(s), which count as missing because the noise is log-normal. "
            "If they are counts, set noise='poisson'. Otherwise replace them by NaN to silence "
            "this warning."
        )
