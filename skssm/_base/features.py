"""What the features of all estimators share: no padding, and a description of any component."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._input import Record
from .._utils.typing import Floats, Mask

Features = dict[str, Floats]


class Typical(NamedTuple):
    """The size of the training series, which sets the scales of the full features."""

    n_rows: int
    range: Floats  # of each channel; 0 if it never varies


class FeatureTable:
    """Collects the features of some records, a few owners at a time. The rest stay NaN."""

    def __init__(self, n_records: int, n_channels: int) -> None:
        self._shape = n_records, n_channels
        self._tables: dict[tuple[str, ...], Floats] = {}  # (n_features, n_records, n_owners)

    def store(self, features: Features, rows: Any, channels: Any) -> None:
        """Put values at these records and channels, or with None at the model's own owners."""
        values = np.array(list(features.values()))
        if (names := tuple(features)) not in self._tables:
            n_owners = values.shape[1] if channels is None else self._shape[1]
            self._tables[names] = np.full((len(names), self._shape[0], n_owners), np.nan)
        self._tables[names][:, rows, slice(None) if channels is None else channels] = values

    def by_name(self) -> Features:
        """Return a table of records by owners for each feature."""
        found: Features = {}
        for names, tables in self._tables.items():
            for name, table in zip(names, tables, strict=True):
                found[name] = np.fmax(found[name], table) if name in found else table
        return found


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
    if not math.isnan(values[0].dot(values[-1])):  # the usual case: no gap at either end
        if np.count_nonzero(among):
            yield among, 0, len(values)
        return
    seen = ~np.isnan(values) & among
    if joint:
        seen = seen.any(axis=1, keepdims=True) & among
    starts, stops = seen.argmax(axis=0), len(seen) - seen[::-1].argmax(axis=0)
    filled = seen.any(axis=0)
    for start, stop in sorted(set(zip(starts[filled], stops[filled], strict=True))):
        yield filled & (starts == start) & (stops == stop), int(start), int(stop)


def unpadded(record: Record, *, keep_start: bool) -> Record | None:
    """Return a record without the empty steps at its ends, or None if it is all empty."""
    everywhere = np.ones(record.values.shape[1], dtype=bool)
    for _, start, stop in spans(record.values, everywhere, joint=True):
        return cut(record, 0 if keep_start else start, stop)
    return None


def first_row(record: Record) -> int:
    """Return the first step that has a value."""
    return int(np.isnan(record.values).all(axis=1).argmin())
