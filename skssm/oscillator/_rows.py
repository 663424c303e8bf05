"""Records as the filters and the fit take them, across the restarts of a clock."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._input import Record
from .._utils.typing import Floats, Integers


class Rows(NamedTuple):
    """Series end to end, each on an even grid.

    `shifts` says by what part of a step each series lies off the grid of the one before, which it
    continues. NaN starts afresh, as all do without `shifts`.
    """

    y: Floats
    bounds: Integers | None = None
    shifts: Floats | None = None


def rows_of(record: Record, y: Floats, state: dict[str, Any] | None = None) -> Rows:
    """Return the values `y` of a record. A `state` keeps the slip from one chunk to the next."""
    before, slips = state.get("slip", 0.0) if state else 0.0, record.slips
    if slips is None:
        if not before or record.times is None:  # the gap between two chunks has no times
            return Rows(y)
        slips = np.zeros(len(y))
    elif not np.count_nonzero(slips != before):
        return Rows(y)
    if state is not None:
        state["slip"] = float(slips[-1])
    starts = _stretches(record)[0]
    return Rows(y, np.append(starts, len(y)), np.diff(slips[starts], prepend=before))


def joined(records: Sequence[Record]) -> Rows:
    """Return a copy of the records' values, each record starting afresh."""
    y = np.concatenate([record.values for record in records])
    firsts = np.cumsum([0, *(len(record.values) for record in records)])
    if all(record.slips is None for record in records):
        return Rows(y, firsts)
    bounds, shifts = [], []
    for record, first in zip(records, firsts, strict=False):
        starts = _stretches(record)[0]
        bounds.append(first + starts)
        slips = [0.0] if record.slips is None else record.slips[starts]
        shifts.append(np.diff(slips, prepend=np.nan))
    return Rows(y, np.concatenate([*bounds, [len(y)]]), np.concatenate(shifts))


def apart(records: Sequence[Record]) -> tuple[Floats, Integers]:
    """Return a copy of the values and their bounds, with a separate series after each restart."""
    pieces = [
        record.values[start:stop]
        for record in records
        for start, stop in zip(*_stretches(record), strict=True)
    ]
    return np.concatenate(pieces), np.cumsum([0, *map(len, pieces)])


def _stretches(record: Record) -> tuple[Any, Any]:
    """Return where each stretch on one grid starts and stops, less the steps skipped after it."""
    if record.slips is None:
        return np.zeros(1, dtype=np.intp), [len(record.values)]
    given = np.arange(len(record.values)) if record.rows is None else record.rows
    last = np.flatnonzero(np.diff(record.slips[given]))
    return np.append(0, given[last + 1]), np.append(given[last] + 1, len(record.values))
