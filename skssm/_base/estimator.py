"""What all estimators share: the public calls, around a few hooks on validated records."""

from abc import ABCMeta, abstractmethod
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Bunch, Tags
from sklearn.utils.metaestimators import available_if

from .._input import Record
from .._input.phase import PHASE_UNITS
from .._utils.parameters import check_flag, check_number, check_option, check_workers
from .._utils.typing import Components, Floats, Mask
from .channels import varying_channels
from .features import Typical
from .fitted import Fitted
from .fitting import fit_pooled, remember_parameters
from .persistence import FORMAT_VERSION, Versioned, restore
from .routing import UnweightedScore
from .stream import Stream


class Score(NamedTuple):
    """A record's log-likelihood in its own unit, comparable across settings."""

    log_likelihood: float
    n_refitted: int = 0  # parameters that were fitted to this very record


class Columns(NamedTuple):
    """The names of what an estimator returns."""

    outputs: list[str]  # the columns of `transform`
    owners: list[str]  # what the values of a feature belong to


def _is_causal(estimator: "BaseSeparator") -> bool:
    if not getattr(estimator, "causal", False):
        raise AttributeError("stream() needs an estimator with causal=True: smoothing looks ahead.")
    return True


class BaseSeparator(Versioned, UnweightedScore, TransformerMixin, BaseEstimator, metaclass=ABCMeta):
    """Base of the estimators whose rows are time steps.

    A subclass has the parameters `output`, `sampling_rate`, `time_column`, `n_jobs` and
    `verbose`, and `causal` with `resume` if it can filter. It fills in the hooks, which see
    validated records and never a channel that was constant or empty in training: such channels
    are cut from the records and from `_channel_attributes` alike, and put back in the results.
    """

    #: The values of `output`.
    _outputs: ClassVar[tuple[str, ...]]
    #: Fitted attributes whose first axis is the channel, with the value for one not modelled.
    _channel_attributes: ClassVar[dict[str, Any]] = {}
    #: Parameters that act at once after `set_params`. The others act at the next fit.
    _immediate_parameters: ClassVar[tuple[str, ...]] = ("output", "n_jobs", "verbose")
    #: Whether one model spans the channels, so that the others stand in for an empty one.
    _joint_channels: ClassVar[bool] = False
    #: Whether results depend on the row number, so that features keep the leading gap.
    _counts_rows: ClassVar[bool] = False
    #: Whether the full features rest on fitted parameters. If not, `_features` is given blocks.
    _full_features_need_fit: ClassVar[bool] = True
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
    time_column: str | int | None
    _step: tuple[str, float] | None
    _jitter: float | None = None
    _time_position: int | None = None
    _ending: dict[str, Any] | None = None  # of the training record
    _modelled: Mask
    _fit_parameters: dict[str, Any]

    # Hooks that every estimator supplies

    def _check_parameters(self) -> None:
        """Refuse bad parameters. Subclasses extend this."""
        check_option("output", self.output, self._outputs)
        check_number("sampling_rate", self.sampling_rate, above=0, also=[None])
        check_workers(self.n_jobs, self.verbose)
        if hasattr(self, "causal"):
            check_flag("causal", self.causal)
        if hasattr(self, "resume"):
            check_flag("resume", self.resume)
            if self.resume and not getattr(self, "causal", False):
                raise ValueError("resume=True continues a filter, so it needs causal=True.")
        if isinstance(self.time_column, bool) or not isinstance(
            self.time_column, str | Integral | None
        ):
            raise ValueError(
                "time_column must be the name or position of a column, 'index' or None; got "
                f"{self.time_column!r}."
            )
        if hasattr(self, "phase_unit"):
            check_option("phase_unit", self.phase_unit, PHASE_UNITS)

    @abstractmethod
    def _minimum_rows(self) -> tuple[int, str]:
        """Return the observed rows that a fit needs, and the remedy for having fewer."""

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
    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        """Return at least the named components, or all of them.

        Without a `state`, smooth. With one, filter and update it; it is empty at the first row.
        It holds named arrays and numbers of a constant size, as a stream pickles it.
        """

    @abstractmethod
    def _score(self, record: Record) -> Score:
        """Return the record's log-likelihood."""

    @abstractmethod
    def _n_parameters(self) -> int:
        """Count the parameters that `_fit` estimated, for the information criteria."""

    @abstractmethod
    def _features(
        self, records: Sequence[Record], alone: bool, full: Typical | None
    ) -> list[dict[str, Floats]]:
        """Summarise each record, as `Fitted.features` describes. Padding is already cut off."""

    # Hooks that few need

    def _screen(self, record: Record) -> Record:
        """Refuse values that the model cannot take, and make NaN of those that it ignores."""
        return record

    def _channels_to_model(self, records: Sequence[Record]) -> Mask:
        """Mark the channels that `_fit` is to see. The others are passed through."""
        return varying_channels(records)

    def _columns(self, channels: NDArray[np.object_], widest: bool) -> Columns:
        """Name the outputs, as `Fitted.columns` describes. By default they are the channels'."""
        return Columns([f"{channel}_{self.output}" for channel in channels], list(channels))

    def _details(self, record: Record, position: int) -> dict[str, Any]:
        """Return what this estimator's display shows of one channel, at the input's rows."""
        return {}

    def _migrate_stream(self, state: dict[str, Any], version: int) -> None:
        """Bring a state of `_separate` that was stored in an older format up to date."""

    @property
    def _keeps_ending(self) -> bool:
        """Whether the filter's state at the end of the training record has a use."""
        return getattr(self, "causal", False)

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
        fit_pooled(self, [X])
        return self

    def transform(self, X: Any) -> NDArray[Any]:
        """Return the component that `output` names, for any record.

        Unless the estimator is causal, each output row depends on later rows too.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            A record of any length. It is processed afresh, unless `resume` is set.

        Returns
        -------
        ndarray of shape (n_samples, n_features_out)
            One row for each input row.
        """
        fitted = Fitted(self)
        record, state, _ = fitted.begin(X)
        return fitted.transform(record, state)

    def decompose(self, X: Any) -> Bunch:
        """Return every component of a record.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            A record of any length. It is processed afresh, unless `resume` is set.

        Returns
        -------
        sklearn.utils.Bunch
            Arrays with one row for each input row, as listed in the class's notes.
        """
        fitted = Fitted(self)
        record, state, _ = fitted.begin(X)
        return Bunch(**fitted.decompose(record, None, state))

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
        fitted = Fitted(self)
        record = fitted.read(X)
        return fitted.score(record) / record.n_samples

    @available_if(_is_causal)
    def stream(self, resume: bool = False) -> Stream:
        """Start processing a record chunk by chunk. This needs `causal=True`.

        Parameters
        ----------
        resume : bool, default=False
            Go on from the end of the training record. The chunks then need no times. If they
            have them, a gap is bridged, and times that do not follow that record start afresh.

        Returns
        -------
        Stream
            A picklable object whose `update` results, joined, equal `transform` of the whole.
        """
        return Stream(self, resume=resume)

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
        return np.array(Fitted(self).columns(input_features).outputs, dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_modelled")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if restore(self, state) < FORMAT_VERSION and self.__sklearn_is_fitted__():
            remember_parameters(self)
