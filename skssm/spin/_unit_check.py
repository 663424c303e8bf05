"""Tell from the data whether an unwrapped phase column is in the other unit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._input.phase import bridge_gaps, phase_step
from .._utils.typing import Floats
from ._background import fit_steady
from ._causal import log_likelihood
from ._model import Settings
from ._phase import NO_RANGES
from ._response import default_n_bins

_TRIAL_ROWS = 3000  # a few spins of the slowest instruments, and quick to fit
_FEWEST_ROWS = 60  # whose last third can still be decisive
_TRIAL_ROUNDS = 3  # the robust ones alone
_FEWEST_SPINS = 1.5  # so that the first two thirds hold a whole one
_TRIAL_BURST = 96  # rows, the same under both units
_DECISIVE = 25.0  # held-out log-likelihood
_DEGREES_PER_RADIAN = 180 / np.pi


def check_unit_against_data(
    data: Callable[[slice], Floats], column: Floats, settings: Settings, unit: str
) -> None:
    """Refuse a phase, in turns, if the data are clearly periodic in it under the other unit.

    `data` gives the log data in some rows.
    """
    known = np.flatnonzero(~np.isnan(column))[:_TRIAL_ROWS]
    steps = np.diff(column[known])
    if len(known) < _FEWEST_ROWS or not steps.any():
        return
    if steps.min() < 0 < steps.max() and np.ptp(column[known]) <= 1:
        return  # a phase that wraps has been checked by itself
    rows = slice(known[0], known[-1] + 1)
    channels, column = data(rows), column[rows]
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
