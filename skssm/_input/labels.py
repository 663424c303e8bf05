"""Warn when row labels that are not used as times show that the rows are not in step."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from .._utils.warnings import warn
from .step import infer_step, measure_intervals

_SHORTEST_GAP = 1.5  # steps: nearer to two than to one
_DATES = ("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%Y", "%d-%m-%Y", "%Y/%m/%d")
_FORMATS = ("ISO8601", *(day + hour for day in _DATES for hour in ("", " %H:%M", " %H:%M:%S")))


def warn_if_disordered(labels: Any) -> None:
    """Warn if every reading of a numeric or text index has rows shuffled or dropped."""
    if len(labels) < 3 or getattr(labels, "step", 0) > 0:  # a RangeIndex
        return
    faults = [_fault(reading) for reading in _readings(labels)]
    if not faults or not all(faults):
        return
    use_it = "set time_column='index'"
    if labels.dtype.kind not in "iuf":
        use_it = f"convert the index with pandas.to_datetime (or to numbers, and {use_it})"
    if "dropped" in faults:
        warn(
            "The index of X shows that rows were dropped, but they are being read as consecutive "
            f"time steps. To make gaps of them, {use_it}. If the index is no time, use "
            "X.reset_index(drop=True)."
        )
    else:
        warn(
            "The index of X shows that rows were shuffled or joined out of order, but they are "
            "being read as consecutive time steps. Use X.sort_index(), and a splitter that does "
            "not shuffle. If the index is no time, use X.reset_index(drop=True)."
        )


def _fault(positions: Any) -> str | None:
    intervals = measure_intervals(positions)
    if (intervals < 0).any():
        return "shuffled"
    if not (intervals > 0).all():  # labels of groups of rows
        return None
    step = infer_step(positions)
    assert step is not None
    has_gaps = measure_intervals(positions, *step).max() > _SHORTEST_GAP * step[1]
    return "dropped" if has_gaps else None


def _readings(labels: Any) -> Iterator[Any]:
    """Yield the labels as numbers or times, in each way that they can be read."""
    import pandas as pd

    if labels.hasnans:
        return
    if labels.dtype.kind in "iuf":
        yield pd.Index(labels.to_numpy(dtype=float if labels.dtype.kind == "f" else np.int64))
    if labels.inferred_type != "string":
        return
    for form in _FORMATS:
        with suppress(ValueError):
            pd.to_datetime(labels[:1], format=form, utc=True)  # most fail here, and quickly
            times = pd.to_datetime(labels, format=form, utc=True)
            yield times
    with suppress(ValueError):
        if ":" in labels[0]:
            yield pd.to_timedelta(labels)
    numbered = labels.str.extract(r"^(\D*)(\d+(?:\.\d+)?)(\D*)$")  # such as "row12"
    if numbered[1].notna().all() and numbered[0].nunique() == numbered[2].nunique() == 1:
        yield pd.Index(numbered[1].astype(float))
