"""Fit one model to one record or many, around the estimator's `_fit`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._input import Record
from .._input.reader import Reader, channel_names, read_training_table
from .._input.step import sampling_rate_of
from .._utils.typing import Mask
from .._utils.warnings import silenced, warn
from . import channels
from .features import unpadded
from .fitted import Fitted

if TYPE_CHECKING:
    from .estimator import BaseSeparator


def fit_pooled(estimator: "BaseSeparator", inputs: Sequence[Any], *, padded: bool = False) -> None:
    """Fit a blank twin and take its state, so that a failure leaves the estimator as it was.

    With `padded`, the empty steps at the ends of each input are no part of it.
    """
    twin = type(estimator)(**estimator.get_params(deep=False))
    if vars(twin).get("warm_start") and estimator.__sklearn_is_fitted__():
        twin.__dict__["_last_fit"] = estimator  # for `_fit` to read; it is not carried over
    blank = set(vars(twin))
    twin._check_parameters()
    first = read_training_table(twin, inputs[0])
    reader = Reader(twin)
    tables = [first, *map(reader.table, inputs[1:])]
    records, clocks = zip(*(reader.record(table, reader.clock) for table in tables), strict=True)
    screened = [twin._screen(record) for record in records]
    if padded:
        kept = (unpadded(record, keep_start=twin._counts_rows) for record in screened)
        screened = [record for record in kept if record] or screened
    _fit_records(twin, screened)
    if not twin.converged_:
        message = f"{type(twin).__name__} did not converge. {twin._convergence_remedy}"
        warn(message, ConvergenceWarning)
    remember_parameters(twin)
    twin._ending = None
    if len(records) == 1 and twin._keeps_ending and not padded:
        with silenced():  # the fit has said what there is to say of this record
            twin._ending = Fitted(twin).ending_of(records[0], clocks[0])._asdict()
    fitted = {name: value for name, value in vars(twin).items() if name not in blank}
    for name in [name for name in vars(estimator) if name.endswith("_") and name not in fitted]:
        delattr(estimator, name)
    estimator.__dict__.update(fitted)


def fit_layout(estimator: "BaseSeparator", X: Any) -> "BaseSeparator":
    """Return a twin that has learnt the columns and the clock of `X`, and no model.

    Through `Fitted` it reads records, and gives the features that need no fit.
    """
    twin = type(estimator)(**estimator.get_params(deep=False))
    twin._check_parameters()
    table = read_training_table(twin, X)
    reader = Reader(twin)
    record = twin._screen(reader.record(table, reader.clock)[0])
    twin._modelled, twin._fit_parameters = np.ones(len(record.channels), dtype=bool), {}
    return twin


def remember_parameters(estimator: "BaseSeparator") -> None:
    """Keep the parameters that the fit rests on, which `set_params` may change afterwards."""
    estimator._fit_parameters = {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if name not in estimator._immediate_parameters
    }


def _fit_records(twin: "BaseSeparator", records: Sequence[Record]) -> None:
    twin.sampling_rate_ = float(twin.sampling_rate or sampling_rate_of(twin._step) or 1)
    modelled = twin._channels_to_model(records)
    _check_length(twin, records, modelled)
    if not modelled.all():
        channels.warn_passed_through(channel_names(twin)[~modelled], "constant or empty")
    if modelled.any():
        with np.errstate(all="ignore"):
            twin._fit([record.select(modelled) for record in records])
    else:
        _fit_nothing(twin)
    if not modelled.all():
        for name, fill in twin._channel_attributes.items():
            setattr(twin, name, channels.widen_attribute(getattr(twin, name), modelled, fill))
    twin._modelled = modelled


def _fit_nothing(twin: "BaseSeparator") -> None:
    if twin._joint_channels:
        raise ValueError(
            "Every channel of X is constant or empty, so there is nothing to fit. "
            "Pass at least one channel that varies."
        )
    twin.n_iter_, twin.converged_, twin.log_likelihood_ = 0, True, 0.0
    twin.__dict__.update(twin._shared_attributes)
    for name, fill in twin._channel_attributes.items():
        setattr(twin, name, channels.attribute_of_no_channel(fill))


def _check_length(twin: "BaseSeparator", records: Sequence[Record], modelled: Mask) -> None:
    needed, remedy = twin._minimum_rows()
    found = 0
    for record in records:
        found += record.n_rows_with_data if modelled.any() else len(record.values)
        if found >= needed:
            return
    raise ValueError(
        f"X has too few rows: {found} sample(s) with data, and this {type(twin).__name__} "
        f"needs at least {needed}. {remedy} Rows must be time steps and columns channels."
    )
