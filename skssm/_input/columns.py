"""Find the columns of `X` that hold side data, which are no channels."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np


class SideColumns(NamedTuple):
    """Positions among the columns of the input."""

    phase: int | None
    covariates: list[int]
    positions: list[int]  # of all side data, the times included
    channels: list[int]  # of the rest


def side_columns(estimator: Any) -> SideColumns:
    """Return where the columns lie that the estimator's parameters name."""
    phase = getattr(estimator, "phase_column", None)
    covariates: Any = getattr(estimator, "covariate_columns", None)
    if not isinstance(covariates, list | tuple | np.ndarray) and not hasattr(covariates, "dtype"):
        covariates = [] if covariates is None else [covariates]
    phase = None if phase is None else _position(estimator, "phase_column", phase)
    covariates = [_position(estimator, "covariate_columns", column) for column in covariates]
    positions = [at for at in (estimator._time_position, phase, *covariates) if at is not None]
    if len(set(positions)) < len(positions):
        raise ValueError("A column of X is named twice as side data. Name each one once.")
    channels = [at for at in range(estimator.n_features_in_) if at not in positions]
    if not channels:
        what = "covariates" if covariates else "phase column"
        raise ValueError(f"X has only its {what}. Pass the data and the {what} side by side.")
    return SideColumns(phase, covariates, positions, channels)


def _position(estimator: Any, parameter: str, column: Any) -> int:
    n_columns = estimator.n_features_in_
    if isinstance(column, str):
        names = list(getattr(estimator, "feature_names_in_", []))
        if column not in names:
            found = f"its columns are {names[:20]}" if names else "it has no column names"
            raise ValueError(
                f"{parameter}={column!r} is not a column of X: {found}. Pass a DataFrame that "
                "has this column, or give the column's position."
            )
        return names.index(column)
    if isinstance(column, Integral) and -n_columns <= int(column) < n_columns:
        return int(column) % n_columns
    raise ValueError(
        f"{parameter} must be the name or position of one of the {n_columns} columns of X; "
        f"got {column!r}."
    )
