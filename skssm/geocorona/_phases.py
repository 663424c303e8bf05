"""A steady phase, and the alignment of channels whose relative phases are known."""

from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Floats, Mask
from ._problem import Problem
from ._responses import wrap
from ._steps import threshold

_FAINT_WEIGHT = 1e-3  # on the evidence of a clean channel, in case all of them are
_FORWARD_BIAS = 1e-6  # breaks a tie with the mirror image
_CLEAR = 4.0  # times the evidence that shows a background: its phase is then good to 10 degrees


class Alignment(NamedTuple):
    """How nominal phases match the phases that the channels show."""

    direction: int  # -1 if they match in a mirror, which an even response cannot tell apart
    common: Floats  # for each record, what to add to `direction` times the nominal phases
    astray: Mask  # channels with a clear background that is out of reach all the same


def align(problem: Problem, nominal: Floats, *, may_mirror: bool, may_shift: bool) -> Alignment:
    """Scan each channel's phase, and match `nominal` to the result, weighted by the evidence."""
    evidence, found = problem.survey()
    needed = threshold(problem.n_records, True)
    weights = np.maximum(evidence - needed, _FAINT_WEIGHT * evidence)
    options = []
    for direction in (1, -1) if may_mirror else (1,):
        resultant = weights @ np.exp(1j * (found - direction * nominal[:, None]))
        common = np.angle(resultant) * may_shift
        agreement = np.real(resultant * np.exp(-1j * common)).sum()
        options.append((agreement * (1 + _FORWARD_BIAS * direction), direction, common))
    _, direction, common = max(options, key=lambda option: option[0])
    misses = np.abs(wrap(found - direction * nominal[:, None] - common)).mean(axis=1)
    is_clear = evidence > _CLEAR * needed * problem.fits["clutter"]
    return Alignment(direction, common, (misses > np.pi / 4) & is_clear)


def steady(elapsed: Floats, step: float, state: dict[str, Any]) -> Floats:
    """Return a phase that advances evenly from zero, over the chunks that `state` has seen."""
    first = state.get("n_rows", 0)
    state["n_rows"] = first + len(elapsed)
    return step * (first + elapsed) % (2 * np.pi)
