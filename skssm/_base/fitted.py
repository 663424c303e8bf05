"""The protocol through which the public calls, streams, collections and displays use a fit."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import NotFittedError

from .._input import Record
from .._input.clock import steps_per_second
from .._input.reader import channel_names, read_record
from .._utils.typing import Components, Floats, Mask
from . import channels

if TYPE_CHECKING:
    from .estimator import BaseSeparator, Columns

Estimator = TypeVar("Estimator", bound="BaseSeparator")


class Deviance(NamedTuple):
    """The terms of an information criterion."""

    value: float  # -2 log-likelihood
    n_parameters: int
    n_rows: int  # with data


class Fitted(Generic[Estimator]):
    """A fitted estimator, checked once and ready for any number of records.

    Code outside the estimator's own class uses this, and never a private member. `read` makes
    the records that the other methods take.

    Attributes
    ----------
    model : estimator
        The estimator with the parameters in force: those of its last fit, except for its
        `_immediate_parameters`.
    modelled : ndarray of bool
        The data channels that varied in training. The others are passed through.
    """

    def __init__(self, estimator: Estimator) -> None:
        if not estimator.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(estimator).__name__} is not fitted yet. Call fit first."
            )
        self.model = _with_attributes(estimator, estimator._fit_parameters)
        self.model._check_parameters()  # set_params may have changed some
        self.modelled = estimator._modelled

    # What the fit is

    @property
    def channel_names(self) -> NDArray[np.object_]:
        """The names of the data channels."""
        return channel_names(self.model)

    @property
    def counts_seconds(self) -> bool:
        """Whether the unit of time came from a time index, and so is the second."""
        return self.model.sampling_rate is None and steps_per_second(self.model._step) is not None

    @property
    def holds_gil(self) -> bool:
        """Whether the work is mostly Python, so that it needs processes to share the cores."""
        return self.model._holds_gil

    @property
    def n_parameters(self) -> int:
        """The number of parameters that `fit` estimated."""
        return self.core()._n_parameters() if self.modelled.any() else 0

    def columns(self, input_features: Any = None, *, widest: bool = False) -> "Columns":
        """Name the outputs. With `widest`, all that any fit with these settings could have."""
        return self.model._columns(channel_names(self.model, input_features), widest)

    # What it says of a record

    def read(self, X: Any, previous_time: Any = None) -> Record:
        """Validate `X`, which must be laid out as in `fit`."""
        return read_record(self.model, X, reset=False, previous_time=previous_time)

    def decompose(
        self,
        record: Record,
        names: Collection[str] | None = None,
        state: dict[str, Any] | None = None,
    ) -> Components:
        """Return the named components, or all, at the input's rows.

        A causal estimator goes on from `state` and updates it, or else starts afresh.
        """
        if state is None and getattr(self.model, "causal", False):
            state = {}
        used = self._usable(record, filtering=state is not None)
        components: Components = {}
        if used.any():
            with np.errstate(all="ignore"):
                components = self.core(used)._separate(record.select(used), names, state)
        if not used.all():
            for name, fill in self.model._channel_components().items():
                if names is None or name in names:
                    found = components.get(name)
                    components[name] = channels.widen_component(found, record, used, fill)
        return {name: record.at_input_rows(components[name]) for name in names or components}

    def transform(self, record: Record, state: dict[str, Any] | None = None) -> NDArray[Any]:
        """Return the component that `output` names."""
        return self.decompose(record, [self.model.output], state)[self.model.output]

    def score(self, record: Record) -> float:
        """Return the log-likelihood, less one for each parameter fitted to this very record."""
        log_likelihood, n_refitted = self._score(record)
        return log_likelihood - n_refitted

    def deviance(self, record: Record) -> Deviance:
        """Return the terms of an information criterion."""
        log_likelihood, n_refitted = self._score(record)
        n_parameters = self.n_parameters + n_refitted
        return Deviance(-2 * log_likelihood, n_parameters, record.n_rows_with_data)

    def features(self, records: Sequence[Record], *, alone: bool) -> list[dict[str, Floats]]:
        """Summarise each record: for each feature, a value for each of `columns().owners`.

        With `alone`, the model was fitted to this one record, so its parameters are features too.
        """
        usable = [self._usable(record) for record in records]
        if all(used is self.modelled for used in usable):
            return self._features(records, self.modelled, alone)
        pairs = zip(records, usable, strict=True)
        return [self._features([record], used, alone)[0] for record, used in pairs]

    def details(self, record: Record, position: int) -> dict[str, Any]:
        """Return what a display shows of one channel, beyond `decompose`."""
        core, kept = self.narrow(record)
        if position not in kept.channels:
            raise ValueError(
                f"{self.channel_names[position]} is constant or empty, so it has no model to show."
            )
        with np.errstate(all="ignore"):
            return core._details(kept, int(np.searchsorted(kept.channels, position)))

    # For an estimator's own further methods

    def core(self, used: Mask | None = None) -> Estimator:
        """Return the model as the hooks see it: cut to the modelled channels, or those `used`."""
        used = self.modelled if used is None else used
        if used.all():
            return self.model
        narrowed = {
            name: channels.narrow_attribute(getattr(self.model, name), used)
            for name in self.model._channel_attributes
        }
        return _with_attributes(self.model, narrowed)

    def narrow(self, record: Record) -> tuple[Estimator, Record]:
        """Return the model and the record, both cut to the channels that can be used."""
        used = self._usable(record)
        return self.core(used), record.select(used)

    # Steps

    def _usable(self, record: Record, filtering: bool = False) -> Mask:
        """Check the record's values, and mark the modelled channels that can be estimated in it."""
        screened = self.model._screen(record)
        if filtering or self.model._joint_channels:  # the past, or the others, stand in for data
            return self.modelled
        empty = self.modelled & ~channels.observed_channels(screened)
        if not empty.any():
            return self.modelled
        channels.warn_passed_through(self.channel_names[empty], "empty")
        return self.modelled & ~empty

    def _score(self, record: Record) -> tuple[float, int]:
        core, kept = self.narrow(record)
        if not len(kept.channels):
            return 0.0, 0
        with np.errstate(all="ignore"):
            log_likelihood, n_refitted = core._score(kept)
        return float(log_likelihood), n_refitted

    def _features(
        self, records: Sequence[Record], used: Mask, alone: bool
    ) -> list[dict[str, Floats]]:
        if not used.any():
            return [{} for _ in records]
        with np.errstate(all="ignore"):
            found = self.core(used)._features([record.select(used) for record in records], alone)
        if used.all() or self.model._joint_channels:
            return found
        return [
            {
                name: channels.widen_attribute(np.asarray(values, float), used, np.nan)
                for name, values in features.items()
            }
            for features in found
        ]


def _with_attributes(estimator: Estimator, attributes: dict[str, Any]) -> Estimator:
    """Return a shallow copy with some attributes replaced, at a tenth of `copy.copy`'s cost."""
    twin = object.__new__(type(estimator))
    twin.__dict__ = estimator.__dict__ | attributes
    return twin
