"""Read the parameters that a user gives: a whole bank, or limits on its frequencies."""

from typing import Any

import numpy as np

from .._utils.typing import Floats
from ._bank import Bank


def read_bank(
    frequencies: Any, damping: Any, process_variances: Any, noise: Any, loadings: Any, rate: float
) -> Bank:
    """Return the bank with these parameters, in order of frequency."""
    order = np.size(frequencies)
    if order == 0:
        raise ValueError("frequencies is empty: give one for each oscillator.")
    frequencies = read_array("frequencies", frequencies, (order,))
    damping = read_array("damping", damping, (order,))
    process = read_array("process_variances", process_variances, (order,))
    if loadings is None:
        loadings = np.tile([1.0, 0.0], (1, order, 1))
    loadings = read_array("loadings", loadings, (len(np.atleast_1d(loadings)), order, 2))
    noise = read_array("noise_variance", noise, (len(loadings),))
    if (np.abs(frequencies) > rate / 2).any():
        raise ValueError(
            f"frequencies must not exceed the Nyquist frequency, {rate / 2:g}; got {frequencies}. "
            "Pass sampling_rate in the same unit."
        )
    if not ((damping > 0) & (damping < 1)).all():
        raise ValueError(f"damping must lie strictly between 0 and 1; got {damping}.")
    if (process <= 0).any() or (noise < 0).any():
        raise ValueError("process_variances must be > 0, and noise_variance must be >= 0.")
    if not (loadings == [1, 0]).all(axis=2).any(axis=0).all():
        raise ValueError(
            "Each oscillator's loadings must be (1, 0) in its reference channel, which is the "
            "first unless that one lacks it."
        )
    angle = 2 * np.pi * frequencies / rate
    return Bank(damping, angle, process, loadings.view(complex)[..., 0], noise).folded()


def read_limits(frequencies: Any, rate: float = np.inf) -> Floats:
    """Return the least and the greatest frequency of each oscillator that `frequencies` names."""
    if frequencies is None:
        return np.empty((0, 2))
    if isinstance(frequencies, str) or not np.iterable(frequencies):
        raise ValueError(
            "frequencies must be a list, with a number or a (lowest, highest) pair for each of "
            f"the first oscillators; got {frequencies!r}."
        )
    limits = np.reshape([_read_pair("Each of frequencies", pair) for pair in frequencies], (-1, 2))
    return _below_nyquist("frequencies", limits, rate)


def read_range(frequency_range: Any, rate: float = np.inf) -> Floats | None:
    """Return the two ends of `frequency_range`."""
    if frequency_range is None:
        return None
    ends = _read_pair("frequency_range", frequency_range)
    if ends[0] == ends[1]:
        raise ValueError(
            f"frequency_range must be a (lowest, highest) pair; got {frequency_range!r}."
        )
    return _below_nyquist("frequency_range", ends, rate)


def _read_pair(name: str, value: Any) -> Floats:
    pair = read_array(name, value, (2,))
    if not 0 <= pair[0] <= pair[1]:
        raise ValueError(f"{name} must not be negative, and a pair must ascend; got {value!r}.")
    return pair


def _below_nyquist(name: str, limits: Floats, rate: float) -> Floats:
    """Refuse what starts beyond the Nyquist frequency, and cut what only ends there."""
    if (limits[..., 0] > rate / 2).any():
        raise ValueError(
            f"{name} must not exceed the Nyquist frequency, {rate / 2:g}; got {limits.tolist()}. "
            "Pass sampling_rate in the same unit."
        )
    return np.minimum(limits, rate / 2)


def read_array(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Return a finite array of the given shape, for which one number may stand."""
    try:
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers; got {value!r}.") from error
    if array.shape not in {(), shape} or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}; got {value!r}.")
    return np.full(shape, array)
