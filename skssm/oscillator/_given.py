"""Read the parameters that a user gives to `from_parameters`."""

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
    if (loadings[0] != [1, 0]).any():
        raise ValueError(
            "loadings[0] must be (1, 0) for each oscillator: channel 0 is the reference."
        )
    angle = 2 * np.pi * frequencies / rate
    return Bank(damping, angle, process, loadings.view(complex)[..., 0], noise).folded()


def read_array(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Return a finite array of the given shape, for which one number may stand."""
    try:
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers; got {value!r}.") from error
    if array.shape not in {(), shape} or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}; got {value!r}.")
    return np.full(shape, array)
