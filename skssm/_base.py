"""What all estimators share: the public calls, around a few hooks on validated records."""

import copy
from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import Bunch, Tags
from sklearn.utils.metaestimators import available_if

from . import _channels
from ._input import Record
from ._input.clock import steps_per_second
from ._input.phase import PHASE_UNITS
from ._input.reader import check_input_features, phase_position, read_record
from ._parameters import check_flag, check_number, check_option, check_workers
from ._persistence import Versioned
from ._stream import Stream
from ._typing import Components, Floats, Mask
from ._warnings import warn


def _is_causal(estimator: "BaseSeparator") -> bool:
    if not getattr(estimator, "causal", False):
        raise AttributeError("stream() needs an estimator with causal=True: smoothing looks ahead.")
    return True


class BaseSeparator(Versioned, TransformerMixin, BaseEstimator, metaclass=ABCMeta):
    """Base of the estimators whose rows are time steps.

    A subclass has the parameters `output`, `sampling_rate`, `n_jobs` and `verbose`, and fills in
    the hooks. The hooks see validated records and never see a channel that was constant or
    empty in training: such channels are cut from the records and from `_channel_attributes`
    alike, and put back in the results.
    """

    # Pipeline.score routes sample_weight=None here when metadata routing is on.
    __metadata_request__score: ClassVar = {"sample_weight": None}

    #: The values of `output`.
    _outputs: ClassVar[tuple[str, ...]]
    #: Fitted attributes whose first axis is the channel, with the value for one not modelled.
    _channel_attributes: ClassVar[dict[str, Any]] = {}
    #: Other fitted attributes, with their value when no channel is modelled.
    _shared_attributes: ClassVar[dict[str, Any]] = {}
    #: What to change when the fit has not converged.
    _convergence_remedy: ClassVar[str] = "Raise max_iter."
    #: Whether the work is mostly Python, so that it needs processes to share the cores.
    _holds_gil: ClassVar[bool] = False

    output: Any
    sampling_rate: float | None
    n_jobs: int | None
    verbose: int
    _step: tuple[str, float] | None

    # Hooks

    def _check_parameters(self) -> None:
        """Refuse bad parameters. Subclasses extend this."""
        check_option("output", self.output, self._outputs)
        check_number("sampling_rate", self.sampling_rate, above=0, also=[None])
        check_workers(self.n_jobs, self.verbose)
        if hasattr(self, "causal"):
            check_flag("causal", self.causal)
        if hasattr(self, "phase_unit"):
            check_option("phase_unit", self.phase_unit, PHASE_UNITS)

    def _check_record(self, record: Record) -> None:
        """Refuse values that the model cannot take."""

    def _minimum_rows(self) -> tuple[int, str]:
        """Return the observed rows that a fit needs, and the remedy for having fewer."""
        return 3, "Pass a longer record."

    @abstractmethod
    def _fit(self, records: Sequence[Record]) -> None:
        """Fit one model to all records by their summed likelihood.

        Sets the fitted attributes, among them `n_iter_`, `converged_` and `log_likelihood_`
        (one value each, over all channels). `sampling_rate_` is already set.
        """

    @abstractmethod
    def _channel_components(self) -> dict[str, Any]:
        """Name each `(n, n_channels)` component, with its fill for a channel not modelled."""

    @abstractmethod
    def _smooth(self, record: Record) -> Components:
        """Return every component, given the whole record."""

    def _smooth_output(self, record: Record) -> NDArray[Any]:
        """Return the component that `output` names. Override where that alone is cheaper."""
        return self._smooth(record)[self.output]

    def _filter(self, record: Record, state: dict[str, Any]) -> Components:
        """Return every component causally, updating `state`, which is empty at the first row.

        The state holds plain arrays and numbers of a constant size, as a stream pickles it.
        """
        raise NotImplementedError

    def _filter_output(self, record: Record) -> NDArray[Any]:
        """Return what `_smooth_output` does, causally and from the first row."""
        return self._filter(record, {})[self.output]

    @abstractmethod
    def _log_likelihood(self, record: Record) -> float:
        """Return the log-likelihood in the data's own unit, comparable across settings."""

    def _n_parameters(self) -> int:
        """Count the fitted parameters, for the information criteria."""
        return 0

    @abstractmethod
    def _features(self, record: Record) -> Components:
        """Summarise a record: for each feature's name, one value per channel."""

    def _features_of_each(self, records: Sequence[Record]) -> list[dict[str, Floats]]:
        """Return each record's features, with a value for each of `_feature_owners`."""
        summaries = []
        for record in records:
            core, modelled = self._core(record)
            with np.errstate(all="ignore"):
                found = core._features(record.select(modelled)) if modelled.any() else {}
            summaries.append(
                {
                    name: _channels.widen_attribute(np.asarray(values, float), modelled, np.nan)
                    for name, values in found.items()
                }
            )
        return summaries

    def _feature_owners(self) -> list[str]:
        """Name what the values of a feature belong to."""
        return list(self._channel_names())

    def _parameter_features(self) -> dict[str, Floats]:
        """Return the fitted parameters that describe a series that was fitted on its own."""
        return {}

    def _widest(self) -> Self:
        """Return a stand-in with every column that a fit with these settings could have."""
        return self

    # The public calls

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model's parameters.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            Equally spaced time steps, in order. NaN is a missing value.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit_pooled([X])

    def transform(self, X: Any) -> NDArray[Any]:
        """Return the component that `output` names, for any record.

        Unless the estimator is causal, each output row depends on later rows too.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            A record of any length. It is processed afresh.

        Returns
        -------
        ndarray of shape (n_samples, n_features_out)
            One row for each input row.
        """
        return self._transform_record(self._read(X))

    def decompose(self, X: Any) -> Bunch:
        """Return every component of a record.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            A record of any length. It is processed afresh.

        Returns
        -------
        sklearn.utils.Bunch
            Arrays with one row for each input row, as listed in the class's notes.
        """
        return Bunch(**self._decompose_record(self._read(X), {}))

    def score(self, X: Any, y: Any = None) -> float:
        """Return the log-likelihood of a record, in its own unit, per row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            A record of any length.
        y : None
            Ignored.

        Returns
        -------
        float
            Higher is better. Scores compare across parameter settings.
        """
        record = self._read(X)
        return self._record_likelihood(record) / record.n_samples

    @available_if(_is_causal)
    def stream(self) -> Stream:
        """Start processing a record chunk by chunk. This needs `causal=True`.

        Returns
        -------
        Stream
            A picklable object whose `update` results, joined, equal `transform` of the whole.
        """
        self._check_ready()
        return Stream(self)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Name the columns that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input columns. They must match those seen in `fit`.

        Returns
        -------
        ndarray of str
            Such as `<channel>_<output>`.
        """
        self._check_ready()
        return np.array(self._output_names(self._channel_names(input_features)), dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_modelled")

    # Shared steps

    def _fit_pooled(self, inputs: Sequence[Any]) -> Self:
        """Fit a blank twin and take its state, so that a failure leaves this one as it was."""
        twin = type(self)(**self.get_params(deep=False))
        blank = set(vars(twin))
        twin._check_parameters()
        records = [read_record(twin, X, reset=i == 0) for i, X in enumerate(inputs)]
        for record in records:
            twin._check_record(record)
        twin._fit_records(records)
        if not twin.converged_:
            message = f"{type(self).__name__} did not converge. {twin._convergence_remedy}"
            warn(message, ConvergenceWarning)
        fitted = {name: value for name, value in vars(twin).items() if name not in blank}
        for name in [name for name in vars(self) if name.endswith("_") and name not in fitted]:
            delattr(self, name)
        self.__dict__.update(fitted)
        return self

    def _fit_records(self, records: Sequence[Record]) -> None:
        self.sampling_rate_ = float(self.sampling_rate or steps_per_second(self._step) or 1)
        modelled = _channels.varying_channels(records)
        self._check_length(records, modelled)
        if not modelled.all():
            _channels.warn_passed_through(self._channel_names()[~modelled], "constant or empty")
        if modelled.any():
            with np.errstate(all="ignore"):
                self._fit([record.select(modelled) for record in records])
        else:
            self._fit_nothing()
        if not modelled.all():
            for name, fill in self._channel_attributes.items():
                setattr(self, name, _channels.widen_attribute(getattr(self, name), modelled, fill))
        self._modelled = modelled

    def _fit_nothing(self) -> None:
        self.n_iter_, self.converged_, self.log_likelihood_ = 0, True, 0.0
        self.__dict__.update(self._shared_attributes)
        for name, fill in self._channel_attributes.items():
            setattr(self, name, np.full(0, fill, dtype=object if isinstance(fill, str) else None))

    def _check_length(self, records: Sequence[Record], modelled: Mask) -> None:
        needed, remedy = self._minimum_rows()
        found = 0
        for record in records:
            found += record.n_rows_with_data if modelled.any() else len(record.values)
            if found >= needed:
                return
        raise ValueError(
            f"X has too few rows: {found} sample(s) with data, and this {type(self).__name__} "
            f"needs at least {needed}. {remedy} Rows must be time steps and columns channels."
        )

    def _check_ready(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        self._check_parameters()  # set_params may have changed them since

    def _read(self, X: Any, previous_time: Any = None) -> Record:
        self._check_ready()
        record = read_record(self, X, reset=False, previous_time=previous_time)
        self._check_record(record)
        return record

    def _read_each(self, inputs: Sequence[Any]) -> list[Record]:
        self._check_ready()
        records = [read_record(self, X, reset=False) for X in inputs]
        for record in records:
            self._check_record(record)
        return records

    def _core(self, record: Record | None = None) -> tuple[Self, Mask]:
        """Return this estimator cut to the channels it can model in `record`, and their mask."""
        modelled = self._modelled
        if record is not None and (empty := modelled & ~self._usable_channels(record)).any():
            _channels.warn_passed_through(self._channel_names()[empty], "empty")
            modelled = modelled & ~empty
        if modelled.all():
            return self, modelled
        core = copy.copy(self)
        for name in self._channel_attributes:
            setattr(core, name, _channels.narrow_attribute(getattr(self, name), modelled))
        return core, modelled

    def _usable_channels(self, record: Record) -> Mask:
        return _channels.observed_channels(record)

    def _record_likelihood(self, record: Record) -> float:
        core, modelled = self._core(record)
        if not modelled.any():
            return 0.0
        with np.errstate(all="ignore"):
            return float(core._log_likelihood(record.select(modelled)))

    def _count_parameters(self) -> int:
        return self._core()[0]._n_parameters() if self._modelled.any() else 0

    def _deviance(self, X: Any) -> tuple[float, int, int]:
        """Return -2 log-likelihood, the number of parameters and the rows with data."""
        record = self._read(X)
        return (
            -2 * self._record_likelihood(record),
            self._count_parameters(),
            record.n_rows_with_data,
        )

    def _decompose_record(self, record: Record, state: dict[str, Any]) -> Components:
        causal = getattr(self, "causal", False)
        core, modelled = self._core(None if causal else record)  # a filter forecasts when empty
        components: Components = {}
        if modelled.any():
            with np.errstate(all="ignore"):
                kept = record.select(modelled)
                components = core._filter(kept, state) if causal else core._smooth(kept)
        if not modelled.all():
            for name, fill in self._channel_components().items():
                component = components.get(name)
                components[name] = _channels.widen_component(component, record, modelled, fill)
        return {name: record.at_input_rows(array) for name, array in components.items()}

    def _transform_record(self, record: Record) -> NDArray[Any]:
        causal = getattr(self, "causal", False)
        core, modelled = self._core(None if causal else record)
        estimate = core._filter_output if causal else core._smooth_output
        with np.errstate(all="ignore"):
            output: Any = estimate(record.select(modelled)) if modelled.any() else None
        if not modelled.all() and self.output in (fills := self._channel_components()):
            output = _channels.widen_component(output, record, modelled, fills[self.output])
        return record.at_input_rows(output)

    def _output_names(self, channel_names: NDArray[np.object_]) -> list[str]:
        return [f"{channel}_{self.output}" for channel in channel_names]

    def _channel_names(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the names of the data channels: the input's columns less the phase."""
        names = check_input_features(self, input_features)
        position = phase_position(self)
        return names if position is None else np.delete(names, position)
