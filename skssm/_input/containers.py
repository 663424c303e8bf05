"""Reach the columns and the index of any container in one way."""

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

import numpy as np
from scipy.sparse import issparse


def as_table(X: Any) -> Any:
    """Return `X` as an array-like, or a pandas or polars frame. Refuse what holds no table."""
    if isinstance(X, np.ndarray) or issparse(X):  # read_values has the message for sparse input
        return X
    kind = type(X).__name__
    if hasattr(type(X), "column_names") and hasattr(X, "to_pandas"):  # Arrow
        return X.to_pandas()
    if remedy := _remedy(X):
        raise TypeError(f"X is a {kind}, and not a table of (n_samples, n_channels). {remedy}")
    return X


def row_index(X: Any, coordinate: Any = None) -> Any:
    """Return what labels the rows of a pandas or xarray object, as a pandas index, or None.

    Of xarray's coordinates, that is the one named `coordinate`, or else one that holds times.
    """
    if hasattr(X, "iloc"):
        return X.index if hasattr(X.index, "nlevels") else None  # Dask's is not at hand
    if not hasattr(X, "coords") or not getattr(X, "dims", ()):  # SciPy's COO has coords too
        return None
    along = {name: c for name, c in X.coords.items() if c.dims == X.dims[:1]}
    timed = [name for name, c in X.coords.items() if c.dtype.kind in "mM" and c.ndim == 1]
    if timed and not any(name in along for name in timed) and X.ndim == 2:
        raise ValueError(
            f"The times of X, {timed[0]!r}, run along its second dimension, and rows must be time "
            "steps. Pass X.T, or use SeriesTransformer if each row is a series."
        )
    for name in (coordinate, *sorted(timed, key=lambda name: name != X.dims[0]), X.dims[0]):
        if name in along:
            return along[name].variable.to_index()
    return None


def column_at(X: Any, position: int) -> Any:
    """Return one column as a pandas index, with its time zone if it has one."""
    import pandas as pd

    if hasattr(X, "iloc"):
        return pd.Index(X.iloc[:, position])
    if not hasattr(X, "columns"):
        return pd.Index(np.asarray(X)[:, position]).infer_objects()
    column = X[:, position]
    index = pd.Index(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def without_column(X: Any, position: int) -> Any:
    """Return `X` less one column."""
    if not hasattr(X, "columns"):
        return np.asanyarray(X)[:, np.arange(np.shape(X)[1]) != position]
    kept = [i for i in range(len(X.columns)) if i != position]
    return X.iloc[:, kept] if hasattr(X, "iloc") else X[:, kept]


def _remedy(X: Any) -> str | None:
    kind = type(X).__name__
    if any(base.__module__.startswith("obspy.") for base in type(X).__mro__):
        return "Convert it with stream_to_frame, the ObsPy recipe on the manual's page on onsets."
    if hasattr(type(X), "data_vars"):
        return "Pass one variable, X[name], or X.to_dataframe()."
    if isinstance(X, Mapping):
        return (
            "If its values are channels, pass pandas.DataFrame(X). If they are series, give "
            "list(X.values()) to SeriesTransformer."
        )
    if "GroupBy" in kind:
        return "Aggregate it first, or give its table to SeriesTransformer with id_column."
    if kind == "LazyFrame":
        return "Pass X.collect()."
    if isinstance(X, Iterator):
        return "Pass list(X). To process chunks as they come, set causal=True and use stream()."
    if isinstance(X, str | bytes | PathLike):
        return "Read the file first, with pandas or skssm.io."
    if hasattr(X, "columns") and not hasattr(X, "dtypes"):
        return "Convert it to a pandas DataFrame."
    if not hasattr(X, "__array__") and not hasattr(X, "__len__") and not hasattr(X, "shape"):
        return "Pass an array or a data frame."
    return None
