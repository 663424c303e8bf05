"""The geometry and the energy sweep of a particle analyser on a spinning satellite."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._input.phase import PHASE_UNITS
from .._input.values import read_values
from .._utils.parameters import check_number, check_option
from .._utils.typing import Floats

_MOST_VISITS = 16  # of one energy step in one sweep


def aliased_period(sampling_interval: float, spin_period: float) -> float:
    """Return the period at which the view direction turns from one sweep to the next.

    This is equation (2.1) of Higuchi (1991), extended to a sweep that lasts any number of spins.
    The satellite's motion changes the period that is seen by a few per cent, so prefer to let
    `GeocoronaRemover` estimate it.

    Parameters
    ----------
    sampling_interval : float
        Time from one sweep to the next: the paper's 2 T_E.
    spin_period : float
        The spin period, in the same unit.

    Returns
    -------
    float
        The period. It is negative if the view direction turns against the spin.

    Examples
    --------
    >>> round(aliased_period(7.75, 8.014), 1)
    -235.3
    """
    check_number("sampling_interval", sampling_interval, above=0)
    check_number("spin_period", spin_period, above=0)
    spins = sampling_interval / spin_period
    if abs(spins - round(spins)) < 1e-12 * spins:
        raise ValueError(
            "sampling_interval is a whole number of spins, so the view direction never changes "
            "and has no period. Give both times with more digits."
        )
    return sampling_interval / (spins - round(spins))


def phase_offsets(
    energy_step: ArrayLike,
    leg: ArrayLike,
    channeltron: ArrayLike,
    *,
    sampling_interval: float,
    spin_period: float,
    samples_per_sweep: int = 62,
    phase_unit: str = "degrees",
) -> Floats:
    """Return each series' phase relative to energy step 0 of the first sensor.

    These are equations (5.1) to (5.3) of Higuchi (1991), for a sweep that goes up and down
    through the even energy steps. The three arrays broadcast together.

    Parameters
    ----------
    energy_step : array-like of int
        The energy step, from 0.
    leg : array-like of {1, 2}
        1 if the step is measured on the way up from step 0, and 2 if on the way down to it.
    channeltron : array-like of int
        From 1 to 10. Channeltrons 6 to 10 look the opposite way to 1 to 5.
    sampling_interval : float
        Time from one sweep to the next: the paper's 2 T_E.
    spin_period : float
        The spin period, in the same unit.
    samples_per_sweep : int, default=62
        Measurements in one sweep, up and down.
    phase_unit : {"degrees", "radians"}, default="degrees"
        Unit of the result.

    Returns
    -------
    ndarray
        Offsets within one turn, for the parameter `phase_offsets` of `GeocoronaRemover`.

    Examples
    --------
    >>> phase_offsets([0, 2, 2], [1, 1, 2], 6, sampling_interval=7.75, spin_period=8.014).round(1)
    array([180. , 185.6, 174.4])
    """
    check_number("sampling_interval", sampling_interval, above=0)
    check_number("spin_period", spin_period, above=0)
    check_number("samples_per_sweep", samples_per_sweep, at_least=1, integer=True)
    check_option("phase_unit", phase_unit, PHASE_UNITS)
    steps = _whole_numbers("energy_step", energy_step, 0, samples_per_sweep)
    delay = np.where(_whole_numbers("leg", leg, 1, 2) == 1, steps, -steps) / 2 / samples_per_sweep
    is_opposite = _whole_numbers("channeltron", channeltron, 1, 10) > 5
    turns = (is_opposite / 2 + delay * sampling_interval / spin_period) % 1
    return turns * (360 if phase_unit == "degrees" else 2 * np.pi)


def checked_offsets(given: ArrayLike | None, n_channels: int) -> Floats | None:
    """Return the parameter `phase_offsets` as an array, or refuse it."""
    if given is None:
        return None
    offsets = np.asarray(given)
    is_numeric = offsets.dtype.kind in "iuf"
    if not (is_numeric and offsets.shape == (n_channels,) and np.isfinite(offsets).all()):
        raise ValueError(
            f"phase_offsets must be {n_channels} finite number(s), one for each data channel "
            f"of X; got {np.array2string(offsets, threshold=6)} with shape {offsets.shape}."
        )
    return offsets.astype(float)


def split_sweeps(counts: ArrayLike, energy_steps: ArrayLike) -> Bunch:
    """Split a stream that sweeps through energy into equally spaced series.

    Each row of the result is one sweep, and each column one place in the sweep for one detector.
    A step that is visited on the way up and on the way down gives two series. A sweep ends at its
    highest step, as `phase_offsets` assumes, and incomplete sweeps are padded with NaN.

    Parameters
    ----------
    counts : array-like of shape (n_measurements,) or (n_measurements, n_detectors)
        The stream, in order. Keep lost measurements in it as NaN.
    energy_steps : array-like of shape (n_measurements,)
        The energy step of each measurement: one pattern, repeated at least twice.

    Returns
    -------
    sklearn.utils.Bunch
        `data` has shape (n_sweeps, n_series). `detector` (the column of `counts`), `energy_step`
        and `leg` describe each series. `start` and `shape` serve `merge_sweeps`.

    Examples
    --------
    >>> split_sweeps([10, 11, 12, 13, 14, 15, 16, 17], [2, 0, 2, 4, 2, 0, 2, 4]).data
    array([[10., 11., 12., 13.],
           [14., 15., 16., 17.]])
    """
    shape, steps = np.shape(counts), np.asarray(energy_steps)
    if len(shape) not in (1, 2) or steps.shape != shape[:1]:
        raise ValueError(
            "counts must have one row, and energy_steps one value, for each measurement; got "
            f"shapes {shape} and {steps.shape}."
        )
    stream = read_values(np.asanyarray(counts)[:, None] if len(shape) == 1 else counts)
    length, n_detectors = _sweep_length(steps), stream.shape[1]
    start = (length - 1 - int(np.argmax(steps[:length]))) % length
    pattern = np.roll(steps[:length], start)
    padded = np.pad(
        stream, [(start, -(start + len(stream)) % length), (0, 0)], constant_values=np.nan
    )
    by_detector = padded.reshape(-1, length, n_detectors).transpose(0, 2, 1)
    return Bunch(
        data=by_detector.reshape(-1, n_detectors * length),
        detector=np.repeat(np.arange(n_detectors), length),
        energy_step=np.tile(pattern, n_detectors),
        leg=np.tile(np.where(np.arange(length) < np.argmin(pattern), 2, 1), n_detectors),
        start=start,
        shape=shape,
    )


def merge_sweeps(series: ArrayLike, sweeps: Bunch) -> Floats:
    """Put series back into the order of the stream: the inverse of `split_sweeps`.

    Parameters
    ----------
    series : array-like of shape (n_sweeps, n_series)
        Such as the cleaned `sweeps.data`.
    sweeps : sklearn.utils.Bunch
        What `split_sweeps` returned.

    Returns
    -------
    ndarray
        In the shape of the stream that was split.
    """
    table = read_values(series)
    if table.shape != sweeps.data.shape:
        raise ValueError(
            f"series has shape {table.shape}, but the sweeps were split to {sweeps.data.shape}. "
            "Keep every row and column."
        )
    n_detectors = int(sweeps.detector[-1]) + 1
    stream = table.reshape(len(table), n_detectors, -1).transpose(0, 2, 1).reshape(-1, n_detectors)
    return stream[sweeps.start : sweeps.start + sweeps.shape[0]].reshape(sweeps.shape).copy()


def _sweep_length(steps: Any) -> int:
    returns = np.flatnonzero(steps[1 : len(steps) // 2 + 1] == steps[:1]) + 1
    for length in returns[:_MOST_VISITS]:
        if np.array_equal(steps[length:], steps[:-length]):
            return int(length)
    raise ValueError(
        "energy_steps does not repeat one pattern at least twice. Split the stream where the "
        "pattern changes, and keep lost measurements in it, with their steps and NaN counts."
    )


def _whole_numbers(name: str, values: ArrayLike, lowest: int, highest: int) -> Floats:
    numbers = np.asarray(values, dtype=float)
    if (wrong := ~np.isin(numbers, np.arange(lowest, highest + 1))).any():
        raise ValueError(
            f"{name} must hold whole numbers from {lowest} to {highest}; got {numbers[wrong][0]:g}."
        )
    return numbers
