"""Between the data's own scale and the logarithms in which the model is additive."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._utils.typing import Components, Floats, Mask
from . import _filter_kernel
from ._model import HALF_COUNT, AdaptiveModel, Background, ChannelModel, Family

#: Natural logarithms per unit, for data that are already logarithms.
_NEPERS = {"log": 1.0, "log10": np.log(10), "decibel": np.log(10) / 10}
SCALES = ("linear", *_NEPERS, "signed")
_STEPS_OF_SIGNAL = 1.15  # of the telemetry, so that a single step never is


class Reading(NamedTuple):
    """How the kernel reads a channel: its scale, and its rule for signal. The default is as is."""

    linear: bool = False
    gain: float = 1.0
    nepers: float = 0.0
    turn: float = 1.0  # in the unit of the phase that is returned
    two_sided: bool = False
    n_deviations: float = 0.0  # from which a row is signal
    by_chain: bool = False  # whether the adaptive model's chain decides instead
    least_size: float = 0.0  # of a row that the chain calls signal, in logarithms


def reading_of(
    model: ChannelModel, threshold: float, scale: str, turn: float, is_automatic: bool
) -> Reading:
    """Describe a fitted channel. `is_automatic` says that the user has given no threshold."""
    gain, two_sided = model.family
    n_deviations = threshold / model.noise_std
    reading = Reading(
        scale == "linear", gain or 1.0, _NEPERS.get(scale, 0.0), turn, two_sided, n_deviations
    )
    if is_automatic and isinstance(model, AdaptiveModel):
        return reading._replace(by_chain=True, least_size=_STEPS_OF_SIGNAL * model.telemetry_step)
    return reading


def to_logarithms(values: Floats, scale: str, gain: float = 0.0) -> Floats:
    """Return contiguous log data with NaN for gaps. Log data and signed fields stay as they are."""
    if scale != "linear":
        return np.ascontiguousarray(values)
    if gain:
        return np.log(values / gain + HALF_COUNT)
    logarithms = np.log(values, order="C")
    logarithms[logarithms == -np.inf] = np.nan
    return logarithms


def table_of_logarithms(values: Floats, scale: str, families: Sequence[Family]) -> Floats:
    """Return `to_logarithms` of each column."""
    pairs = zip(values.T, families, strict=True)
    return np.column_stack([to_logarithms(x, scale, family.gain) for x, family in pairs])


def log_jacobian(logarithms: Floats, scale: str, gain: float) -> float:
    """Return what turns a likelihood of the log data, or of counts, into one of the data."""
    if gain:
        return -np.count_nonzero(~np.isnan(logarithms)) * float(np.log(gain))
    return -float(np.nansum(logarithms)) if scale == "linear" else 0.0


def components(
    values: Floats,
    found: Background,
    phase: Floats,
    never_signal: Mask,
    reading: Reading,
    names: Collection[str],
) -> Components:
    """Return the components named, each as a column in the data's own scale."""
    estimates = (
        found.trend,
        found.response,
        found.trend_variance,
        found.response_variance,
        found.noise_std,
        found.deviation,
        found.in_burst,
        phase,
    )
    out = {name: np.empty((len(values), 1)) for name in names}
    series = (np.broadcast_to(each, len(values)) for each in estimates)
    _filter_kernel.compose(values, never_signal.view(np.uint8), reading._asdict(), out, *series)
    return out
