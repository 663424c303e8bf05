"""Set aside the channels that hold nothing to model, and put them back afterwards."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._input import Record
from .._utils.typing import Floats, Mask
from .._utils.warnings import listed, warn

# As the fill of a component: a channel that is not modelled shows its own data there.
DATA = "data"


def varying_channels(records: Sequence[Record]) -> Mask:
    """Mark the channels with at least two distinct values in some record."""
    varying = np.zeros(records[0].values.shape[1], dtype=bool)
    for record in records:
        varying |= np.fmax.reduce(record.values) > np.fmin.reduce(record.values)
        if varying.all():
            break
    return varying


def observed_channels(record: Record) -> Mask:
    """Mark the channels with at least one value."""
    observed = ~np.isnan(record.values[0])
    return observed if observed.all() else np.asarray(~np.isnan(record.values).all(axis=0))


def last_values(values: Floats) -> Floats:
    """Return the last value of each column that is not missing, or NaN."""
    rows = len(values) - 1 - np.argmin(np.isnan(values[::-1]), axis=0)
    return values[rows, np.arange(values.shape[1])]


def warn_passed_through(names: NDArray[Any], reason: str) -> None:
    """Say which channels are not modelled."""
    warn(
        f"{len(names)} channel(s) are {reason} and are passed through unchanged: "
        f"{listed(names)}. Drop them from X to silence this warning."
    )


def widen_attribute(value: Any, modelled: Mask, fill: Any) -> Any:
    """Return a per-channel list or array with `fill` for the channels set aside."""
    if isinstance(value, list):
        remaining = iter(value)
        return [next(remaining) if kept else fill for kept in modelled]
    wide = np.full((len(modelled), *value.shape[1:]), fill, dtype=value.dtype)
    wide[modelled] = value
    return wide


def attribute_of_no_channel(fill: Any) -> Any:
    """Return an empty per-channel attribute: a list for objects, or else an array of `fill`s."""
    if fill is None:
        return []
    return np.full((0, *np.shape(fill)), fill, dtype=object if isinstance(fill, str) else None)


def narrow_attribute(value: Any, modelled: Mask) -> Any:
    """Undo `widen_attribute`."""
    if isinstance(value, list):
        return [item for item, kept in zip(value, modelled, strict=True) if kept]
    return value[modelled]


def widen_component(
    component: NDArray[Any] | None, record: Record, modelled: Mask, fill: Any
) -> NDArray[Any]:
    """Return a component with a column for every channel of `record`."""
    wide = record.values.copy() if fill is DATA else np.full(record.values.shape, fill)
    if component is not None:
        wide[:, modelled] = component
    return wide
