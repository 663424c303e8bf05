"""Tell from the data whether an unwrapped phase column is in the other unit."""

from dataclasses import replace

import numpy as np

from .._typing import Floats
from ._background import fit_channel
from ._causal import log_likelihood
from ._model import Settings
from ._phase import bridge_gaps, phase_step
from ._response import default_n_bins

_TRIAL_ROWS = 3000
_TRIAL_ROUNDS = 3
_DECISIVE = 25.0  # held-out log-likelihood
_DEGREES_PER_RADIAN = 180 / np.pi


def check_unit_against_data(values: Floats, column: Floats, settings: Settings, unit: str) -> None:
    """Refuse a phase, in turns, if the log data are clearly periodic in it under the other unit.

    A phase that wraps has already been checked by itself.
    """
    known = np.flatnonzero(~np.isnan(column + values))[:_TRIAL_ROWS]
    if len(known) < 60:
        return
    rows = slice(known[0], known[-1] + 1)
    values, column = values[rows], column[rows]
    steps = np.diff(column[known - known[0]])
    if not steps.any() or (steps.min() < 0 < steps.max() and np.ptp(column[known - known[0]]) <= 1):
        return
    factor = _DEGREES_PER_RADIAN if unit == "degrees" else 1 / _DEGREES_PER_RADIAN
    if abs(settings.step * factor) * len(values) < 1.5:
        return
    split = int(known[2 * len(known) // 3] - known[0])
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
        settings, step=phase_step([column]), excluded_ranges=np.zeros((0, 2)), signal_rows=96
    )
    phase = bridge_gaps(column, settings.step) * with_response
    layout = settings.lay_out([phase[:split]])
    fit = fit_channel(values[:split], layout, default_n_bins(split), False, _TRIAL_ROUNDS)
    return log_likelihood(values[split:], settings.lay_out([phase[split:]]), fit.model)
