"""The protocol through which the public calls, streams, collections and displays use a fit."""

import copy
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import NotFittedError

from .._input import Record
from .._input.clock import Clock
from .._input.reader import Reader, channel_names
from .._input.step import sampling_rate_of
from .._utils.typing import Components, Floats, Mask
from . import channels
from .features import Features, FeatureTable, Typical, cut, spans
from .profile import profile, side_by_side

if TYPE_CHECKING:
    from .estimator import BaseSeparator, Columns

Estimator = TypeVar("Estimator", bound="BaseSeparator")

_GAP_BLOCK = 2**16  # rows of a gap that are filtered at once, so that any gap fits in memory


class Ending(NamedTuple):
    """Where a filter stands after a record. It is stored as `_asdict()`."""

    state: dict[str, Any]  # of `_separate`
    clock: dict[str, Any]
    passed_through: Floats  # the last value of each channel that is not modelled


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
        self._reader = Reader(self.model)
        self._core = self._cut(self.modelled)
        self._models_all = bool(self.modelled.all())

    # What the fit is

    @property
    def channel_names(self) -> NDArray[np.object_]:
        """The names of the data channels."""
        return channel_names(self.model)

    @property
    def counts_seconds(self) -> bool:
        """Whether the unit of time came from a time index, and so is the second."""
        step = self.model._step
        is_fixed = step is not None and step[0] != "units" and sampling_rate_of(step) is not None
        return is_fixed and self.model.sampling_rate is None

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

    def read(self, X: Any) -> Record:
        """Validate `X`, which must be laid out as in `fit`."""
        return self._reader.record(self._reader.table(X), self._reader.clock)[0]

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
        if state is not None and record.lead:
            self._cross_gap(record, state)
        if used is self.modelled and self._models_all:
            with np.errstate(all="ignore"):
                found = self._core._separate(record, names, state)
            return {name: record.at_input_rows(found[name]) for name in names or found}
        components: Components = {}
        if used.any():
            with np.errstate(all="ignore"):
                components = self.core(used)._separate(record.select(used), names, state)
        if not used.all():
            for name, fill in self.model._channel_components().items():
                if names is None or name in names:
                    part = components.get(name)
                    components[name] = channels.widen_component(part, record, used, fill)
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

    def features(
        self, records: Sequence[Record], *, alone: bool, full: Typical | None = None
    ) -> Features:
        """Summarise the records: for each feature, a table of records by `columns().owners`.

        With `alone`, the model was fitted to this one record, so its parameters are features too.
        With `full`, there are more features, and their owners are the channels. The gaps at either
        end of a channel are padding and count for nothing. What a record lacks is NaN.
        """
        needs_fit = full is None or self.model._full_features_need_fit
        own, blockwise = (FeatureTable(len(records), len(self.modelled)) for _ in range(2))
        with np.errstate(all="ignore"):
            for used, rows, pieces in self._unpadded(records) if needs_fit else []:
                found = self.core(used)._features(pieces, alone, full)
                for row, features in zip(rows, found, strict=True):
                    own.store(features, row, None if self.model._joint_channels else used)
            if full is not None:
                for origins, block in side_by_side(records, full):
                    features = {} if needs_fit else self.model._features([block], alone, full)[0]
                    blockwise.store(features | profile(block, full), origins, block.channels)
        return own.by_name() | blockwise.by_name()

    def details(self, record: Record, position: int) -> dict[str, Any]:
        """Return what a display shows of one channel, beyond `decompose`."""
        core, kept = self.narrow(record)
        if position not in kept.channels:
            raise ValueError(
                f"{self.channel_names[position]} is constant or empty, so it has no model to show."
            )
        with np.errstate(all="ignore"):
            return core._details(kept, int(np.searchsorted(kept.channels, position)))

    # Going on from earlier rows

    def begin(
        self, X: Any, *, chunked: bool = False, resume: bool = False
    ) -> tuple[Record, dict[str, Any] | None, Clock]:
        """Read the first rows of a record. Return them, the state before and the clock after them.

        The state is the training record's last if the model resumes and the times follow that
        record's; with `resume`, also if either has no times. Otherwise it is None.
        """
        table = self._reader.table(X, chunked=chunked)
        state, clock = None, self._reader.clock
        if resume or getattr(self.model, "resume", False):
            ending = self.training_ending()
            last = Clock(**ending.clock)
            is_untimed = table.times is None or last.recent is None
            if resume if is_untimed else last.is_followed_by(table.times):
                state, clock = copy_state(ending.state), last
        record, clock = self._reader.record(table, clock, chunked=chunked)
        return record, state, clock

    def read_next(self, chunk: Any, clock: Clock) -> tuple[Record, Clock]:
        """Read the rows that follow those which `clock` has seen, and return the next clock."""
        if (record := self._reader.plain_rows(chunk, clock)) is not None:
            return record, clock
        table = self._reader.table(chunk, chunked=True)
        return self._reader.record(table, clock, chunked=True)

    def ending_of(
        self, record: Record, clock: Clock, state: dict[str, Any] | None = None
    ) -> Ending:
        """Filter a record, on from `state` or afresh, and return where that ends."""
        state = {} if state is None else state
        self.transform(record, state)
        last = channels.last_values(record.values[:, ~self.modelled])
        return Ending(state, clock._asdict(), last)

    def training_ending(self) -> Ending:
        """Return where the training record ended. Its state must be copied before use."""
        if self.model._ending is None:
            raise ValueError(
                f"This {type(self.model).__name__} does not know where its training record ended. "
                "Fit it on one record, with causal=True to resume; or pass the past rows as well."
            )
        return Ending(**self.model._ending)

    # For an estimator's own further methods

    def core(self, used: Mask | None = None) -> Estimator:
        """Return the model as the hooks see it: cut to the modelled channels, or those `used`."""
        return self._core if used is None or used is self.modelled else self._cut(used)

    def narrow(self, record: Record) -> tuple[Estimator, Record]:
        """Return the model and the record, both cut to the channels that can be used."""
        used = self._usable(record)
        return self.core(used), record.select(used)

    # Steps

    def _cut(self, used: Mask) -> Estimator:
        names = [] if used.all() else self.model._channel_attributes
        narrowed = {n: channels.narrow_attribute(getattr(self.model, n), used) for n in names}
        return _with_attributes(self.model, narrowed)

    def _unpadded(self, records: Sequence[Record]) -> list[tuple[Mask, list[int], list[Record]]]:
        """Cut out the channels that span the same steps, and batch the pieces by their channels."""
        batches: dict[bytes, tuple[Mask, list[int], list[Record]]] = {}
        for row, record in enumerate(records):
            values = self.model._screen(record).values
            for used, start, stop in spans(values, self.modelled, joint=self.model._joint_channels):
                _, rows, pieces = batches.setdefault(used.tobytes(), (used, [], []))
                rows.append(row)
                pieces.append(
                    cut(record.select(used), 0 if self.model._counts_rows else start, stop)
                )
        return list(batches.values())

    def _cross_gap(self, record: Record, state: dict[str, Any]) -> None:
        for done in range(0, record.lead, _GAP_BLOCK):
            self.transform(record.gap(min(_GAP_BLOCK, record.lead - done)), state)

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


def copy_state(state: Any) -> Any:
    """Return a deep copy of a filter's state, several times as fast as `copy.deepcopy`."""
    kind = type(state)
    if kind is dict:
        return {
            name: value.copy() if type(value) is np.ndarray else copy_state(value)
            for name, value in state.items()
        }
    if kind is list:
        return [copy_state(value) for value in state]
    return state if kind in (float, int, bool) else copy.deepcopy(state)


def _with_attributes(estimator: Estimator, attributes: dict[str, Any]) -> Estimator:
    """Return a shallow copy with some attributes replaced, at a tenth of `copy.copy`'s cost."""
    twin = object.__new__(type(estimator))
    twin.__dict__ = estimator.__dict__ | attributes
    return twin
