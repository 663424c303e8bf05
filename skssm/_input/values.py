"""Any array or data frame to a float64 matrix with NaN for gaps."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from .._utils.typing import Floats
from .._utils.warnings import warn

FILL_VALUES = (99999.0, 88888.0, -1e31, -9999.0)
_LEAST_FILL = min(map(abs, FILL_VALUES)) - 1
_NEAR_FILL = 1e-3  # of its size: wider than any tolerance of the full check
_SMALLEST, _LARGEST = 1e-100, 1e100  # sizes whose variances can be multiplied in float64
_FEW = 64  # values that Python looks through faster than NumPy starts
_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+([eE][-+]?\d+)?\s*")


def read_values(X: Any) -> Floats:
    """Return `X` as a C-contiguous float64 matrix, which may share its memory."""
    if is_plain(X):
        return X
    if issparse(X):
        raise TypeError("X is sparse, and a record is dense. Pass X.toarray(), with NaN for gaps.")
    values = _from_frame(X) if hasattr(X, "columns") else _from_array(_as_array(X), "X")
    if values.ndim != 2:
        remedy = (
            "Reshape your data with X.reshape(-1, 1), or Series.to_frame(), for one channel."
            if values.ndim < 2
            else "For a collection of series, wrap the estimator in SeriesTransformer."
        )
        raise ValueError(
            f"X must be 2-D, (n_samples, n_channels); got a {values.ndim}-D array. {remedy}"
        )
    if not values.size:
        missing = "feature(s)" if len(values) else "sample(s)"
        raise ValueError(
            f"X is empty: 0 {missing} (shape={values.shape}) while a minimum of 1 is required."
        )
    values = np.require(values, requirements=["C", "A"])
    _check_range(values)
    return values


def warn_if_transposed(values: Floats) -> None:
    """Warn of a training record that has many more channels than time steps."""
    n_rows, n_columns = values.shape
    if n_columns >= 50 and n_columns > 4 * n_rows:
        warn(
            f"X has {n_rows} rows and {n_columns} columns, so it looks transposed. Rows must be "
            "time steps: pass X.T, or use SeriesTransformer if each row is a series."
        )


def is_plain(X: Any) -> bool:
    """Tell, at little cost, a streamed row or two in which the full checks would find nothing."""
    if type(X) is not np.ndarray or X.ndim != 2 or not 0 < X.size <= _FEW or X.dtype != np.float64:
        return False
    for value in X.ravel().tolist():
        if _SMALLEST < abs(value) < _LEAST_FILL or value == 0 or value != value:
            continue
        if not _SMALLEST < abs(value) < _LARGEST:
            return False
        if any(abs(value / fill - 1) < _NEAR_FILL for fill in FILL_VALUES):
            return False
    return X.flags.c_contiguous and X.flags.aligned


def _as_array(X: Any) -> NDArray[Any]:
    try:
        if isinstance(X, list | tuple) and any(map(np.ma.isMaskedArray, X[:1])):
            return np.ma.stack(X)
        return X if np.ma.isMaskedArray(X) else np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The rows of X differ in length. Pad them with NaN, or use SeriesTransformer if each "
            "row is a series."
        ) from error


def _from_frame(frame: Any) -> Floats:
    dtypes = list(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return np.asarray(frame, dtype=float)
    values = np.empty(frame.shape)
    for i, name in enumerate(frame.columns):
        column = frame.iloc[:, i] if hasattr(frame, "iloc") else frame[:, i]
        values[:, i] = _from_array(_unwrap(column), f"Column {name!r}")
    return values


def _unwrap(column: Any) -> NDArray[Any]:
    """Return a pandas or polars column as an array, in which a null is NaN or None."""
    if not hasattr(column, "iloc") or isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy())
    numeric = column.dtype.kind in "biuf"
    return column.to_numpy(dtype=float if numeric else object, na_value=np.nan)


def _from_array(array: NDArray[Any], label: str) -> Floats:
    if np.ma.isMaskedArray(array):
        known = ~np.ma.getmaskarray(array)
        values = np.full(array.shape, np.nan)
        values[known] = _from_array(np.ma.getdata(array)[known], label)
        return values
    if array.dtype.kind == "O":
        array = _from_objects(array, label)
    if array.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {label} holds complex numbers. Pass their magnitude, or "
            "the real and imaginary parts as two channels."
        )
    if array.dtype.kind in "mM":
        _refuse_times(label)
    if array.dtype.kind in "SUT" and array.size:
        _refuse_text(array.astype(object).ravel().tolist(), label)
    if array.dtype.kind == "V":
        raise ValueError(f"{label} is a structured array. Pass pandas.DataFrame(X) instead.")
    return np.asarray(array, dtype=float)


def _from_objects(array: NDArray[Any], label: str) -> NDArray[Any]:
    import pandas as pd

    array = np.where(pd.isna(array), np.nan, array)
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        _refuse_text([item for item in array.flat if isinstance(item, str | bytes)], label)
    if any(hasattr(kind, "isoformat") or hasattr(kind, "total_seconds") for kind in kinds):
        _refuse_times(label)
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return array.astype(complex if is_complex else float)


def _refuse_times(label: str) -> None:
    raise ValueError(
        f"{label} holds times, which are not a channel. Make them the index (in pandas, "
        "X.set_index(name)), name them as time_column, or drop them."
    )


def _refuse_text(items: list[Any], label: str) -> None:
    texts = [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]
    example = next((text for text in texts if not _is_number(text)), texts[0])
    remedy = (
        "That looks like a decimal comma: read the file with pandas.read_csv(..., decimal=',')."
        if _DECIMAL_COMMA.fullmatch(example)
        else "Drop it, or convert it with pandas.to_numeric (errors='coerce' makes gaps of words)."
    )
    raise ValueError(f"{label} holds text (strings such as {example!r}), not numbers. {remedy}")


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _check_range(values: Floats) -> None:
    lowest, highest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if np.isinf(lowest) or np.isinf(highest):
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"X contains infinity, first at row {row}, column {column}. Replace it with NaN to "
            "treat it as missing (the logarithm of 0 is a common source)."
        )
    largest = max(abs(lowest), abs(highest))
    if largest > _LARGEST or 0 < largest < _SMALLEST:
        raise ValueError(
            f"The largest value in X is {largest:.3g} in size, and products of such variances do "
            "not fit in float64. Change the unit, or replace a fill value with NaN."
        )
    for fill in FILL_VALUES:
        # IAGA writes 99999.00 or 99999.9, and -1e31 does not survive float32 exactly.
        tolerance = max(1e-6 * abs(fill), 0.995)
        if lowest - tolerance <= fill <= highest + tolerance:
            _warn_if_filled(values, fill, tolerance)


def _warn_if_filled(values: Floats, fill: float, tolerance: float) -> None:
    """Warn of values at `fill`, unless the data around it are just as dense."""
    distance = np.abs(values - fill)
    hits = distance <= tolerance
    for column in np.flatnonzero(hits.any(axis=0)):
        found = values[hits[:, column], column]
        is_code = np.abs(100 * found - np.round(100 * found)).max() < 1e-6 or abs(fill) > 1e30
        nearby = np.count_nonzero(distance[:, column] < 0.1 * abs(fill)) - len(found)
        if (is_code or np.ptp(found) == 0 < len(found) - 1) and nearby <= len(found) // 10:
            warn(
                f"Column {column} of X holds {found[0]:g} in {len(found)} row(s), which looks like "
                "a fill value and is being taken as data. Replace it with NaN."
            )
            return
