"""The onsets alone: the estimator's search, without its fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.channels import varying_channels, warn_passed_through
from .._input.reader import Reader, channel_names, read_training_table
from .._input.step import sampling_rate_of
from . import _reports
from ._detector import OnsetDetector

if TYPE_CHECKING:
    import pandas as pd


def find_onsets(X: Any, **params: Any) -> "pd.DataFrame":
    """Find the onsets of a record in one call, without fitting their waves.

    Parameters
    ----------
    X : array-like of shape (n_samples,) or (n_samples, n_channels)
        Equally spaced time steps, in order. NaN is a missing value.
    **params : dict
        Parameters of `OnsetDetector`.

    Returns
    -------
    pandas.DataFrame
        The columns `channel`, `onset`, `onset_lower` and `onset_upper` of `OnsetDetector.detect`,
        with the same rows, and their times if `X` has a time index.

    Examples
    --------
    >>> from skssm import find_onsets
    >>> from skssm.datasets import make_pulsation
    >>> find_onsets(make_pulsation(onset=1500, phase=1, random_state=0).data).onset.tolist()
    [1500]
    """
    detector = OnsetDetector(**params)
    detector._check_parameters()
    table = read_training_table(detector, _as_columns(X))
    reader = Reader(detector)
    record, _ = reader.record(table, reader.clock)
    detector.sampling_rate_ = float(detector.sampling_rate or sampling_rate_of(detector._step) or 1)
    if not (varying := varying_channels([record])).all():
        warn_passed_through(channel_names(detector)[~varying], "constant or empty")
    record = record.select(varying)
    onsets = detector._search([record], _reports.onsets)
    return _reports.table(detector, record, onsets, _reports.ONSET_COLUMNS)


def _as_columns(X: Any) -> Any:
    """Make a column of a single series."""
    if hasattr(X, "to_frame") and len(X.shape) == 1:
        return X.to_frame()
    if isinstance(X, list | tuple) and X and np.isscalar(X[0]):
        X = np.asarray(X)
    return X[:, None] if isinstance(X, np.ndarray) and X.ndim == 1 else X
