"""What the features of all estimators share: no padding, and a description of any component."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._input import Record
from .._utils.typing import Floats, Mask

Features = dict[str, Floats]


class Typical(NamedTuple):
    """The size of the training series, which sets the scales of the full features."""

    n_rows: int
    spread: Floats  # for each channel; never 0


def describe(name: str, component: Floats) -> Features:
    """Return the size and texture of each column of a component, skipping its gaps."""
    seen = ~np.isnan(component)
    count = seen.sum(axis=0)
    centred = np.where(seen, component - component.sum(axis=0, where=seen) / count, 0)
    spread = np.sqrt((centred**2).sum(axis=0) / count)
    z = centred / np.where(spread > 0, spread, 1)
    n_pairs = np.maximum((seen[1:] & seen[:-1]).sum(axis=0), 1)
    return {
        f"{name}_spread": spread,
        f"{name}_skewness": (z * z * z).sum(axis=0) / count,
        f"{name}_log_kurtosis": np.log(np.maximum(np.square(z * z).sum(axis=0) / count, 1)),
        f"{name}_autocorrelation": (z[1:] * z[:-1]).sum(axis=0) / n_pairs,
    }


def cut(record: Record, start: int, stop: int) -> Record:
    """Return the steps from `start` up to `stop` as a record of their own."""
    if start == 0 and stop == len(record.values):
        return record
    steps = {name: getattr(record, name) for name in ("values", "phase", "covariates", "slips")}
    kept = {name: part[start:stop] for name, part in steps.items() if part is not None}
    if record.slips is not None:
        kept["slips"] = kept["slips"] - record.slips[start]
    if record.rows is not None:
        start_row, stop_row = np.searchsorted(record.rows, [start, stop])
        kept["rows"] = record.rows[start_row:stop_row] - start
        start, stop = start_row, stop_row
    if record.times is not None:
        kept["times"] = record.times[start:stop]
    return replace(record, **kept)


def spans(values: Floats, among: Mask, *, joint: bool) -> Iterator[tuple[Mask, int, int]]:
    """Group channels by the step of their first value and the step after their last.

    Empty channels are left out. `joint` channels make one group, which spans all their values.
    """
    if not np.isnan(values[0] @ values[-1]):
        if among.any():
            yield among, 0, len(values)
        return
    seen = ~np.isnan(values) & among
    if joint:
        seen = seen.any(axis=1, keepdims=True) & among
    starts, stops = seen.argmax(axis=0), len(seen) - seen[::-1].argmax(axis=0)
    filled = seen.any(axis=0)
    for start, stop in sorted(set(zip(starts[filled], stops[filled], strict=True))):
        yield filled & (starts == start) & (stops == stop), int(start), int(stop)


def first_row(record: Record) -> int:
    """Return the first step that has a value."""
    return int(np.isnan(record.values).all(axis=1).argmin())
