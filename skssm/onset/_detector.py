"""The estimator."""

import hashlib
import math
from collections.abc import Callable, Collection, Sequence
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from .._base import DATA, BaseSeparator, Fitted, Score, exported
from .._base.channels import widen_component
from .._base.features import Typical
from .._input import Record
from .._utils.memory import check_memory
from .._utils.parallel import parallel_map
from .._utils.parameters import check_flag, check_number, check_option
from .._utils.typing import Components, Floats, Integers
from .._utils.warnings import ModelMismatchWarning, warn
from . import _reports
from ._analysis import Analysis
from ._model import N_SEGMENTS, NYQUIST_PERIOD, Settings

if TYPE_CHECKING:
    import pandas as pd

Result = TypeVar("Result")

_BYTES_PER_ROW, _BYTES_PER_VALUE = 300, 80  # one search's work space; a channel's components
_LEAST_ROWS = 3  # that fix a trend and leave some noise
_MOST_AR_ORDER = 16  # the filters' cost grows with its square
_PARAMETERS = (
    "noise_variance",
    "trend_variance",
    "oscillation_variance",
    "ar_variance",
    "ar_coefficients",
    "damping",
)
_FEATURES = "onset", "offset", "period", "aic_gain", "n_events"
# Through this, `fit_transform` takes its output from the fit, which may store no data.
_training_output: ContextVar[list[Floats] | None] = ContextVar("training_output", default=None)


@exported("skssm")
class OnsetDetector(BaseSeparator):
    """Find when a quasi-periodic wave starts and ends, and separate it from the trend.

    Each channel is split into a quiet stretch, an event and another quiet stretch, each with its
    own state-space model. The onset is where the wave, followed back into the noise, most likely
    begins. Rapid drops and rises of the trend are fitted as smooth steps, so that they cause
    neither an event nor a false precursor.

    Every record has its own events: `detect`, `predict`, `transform`, `decompose` and `score`
    search the record that they are given, and the fitted attributes describe the training one.

    Parameters
    ----------
    period_range : (float, float), optional
        The shortest and longest period of the oscillation, in the inverse unit of
        `sampling_rate`. By default, any period that the record can show.
    ar_order : int, default=4
        Order of the autoregressive part of the wave, from 0 to 16.
    drop_threshold : "auto", float or None, default="auto"
        The change per row, in the unit of `X`, beyond which a lasting change of level is tried
        as a rapid drop or rise. "auto" derives it from the record's own slopes. None fits none.
    max_events : int, default=1
        The most events to report in each channel. The strongest are kept.
    preset : {None, "seismic", "paper"}, default=None
        "seismic" picks the first arrival of an earthquake rather than its strongest phase, and
        looks for no drops. "paper" is Higuchi's own model, an undamped wave on white noise, with
        both boundaries at the least total AIC.
    output : str, default="wave"
        The component that `transform` returns: "wave", "oscillation", "autoregressive", "trend",
        "drops" or "residual".
    sampling_rate : float, optional
        Rows per unit of time. By default Hz from a time index, else 1.
    max_iter : int, default=20
        The most rounds of refitting and moving the boundaries, for each event.
    n_jobs : int, optional
        Number of channels to search at once. -1 uses all cores.
    verbose : int, default=0
        If positive, show a progress bar over the channels.
    time_column : str or int, optional
        The column of `X` that holds the times, as datetimes or numbers, or "index" for a numeric
        index. By default a time index, an xarray time coordinate or the one datetime column.
    joint : bool, default=False
        Whether the channels share their onsets, as the components of one station do. Each still
        has its own wave, and its own row in `detect`.

    Attributes
    ----------
    onset_ : ndarray of int, shape (n_channels,)
        First row of the strongest event; -1 for none.
    offset_ : ndarray of int, shape (n_channels,)
        One past its last row; -1 for none.
    period_ : ndarray of shape (n_channels,)
        Its period, in the inverse unit of `sampling_rate_`; NaN for none.
    damping_ : ndarray of shape (n_channels,)
        The share of its oscillation's amplitude that is left after a row; NaN for none.
    oscillation_variance_ : ndarray of shape (n_channels,)
        Variance of the noise that drives the oscillation's AR(2) recursion; NaN for none.
    ar_coefficients_ : ndarray of shape (n_channels, ar_order)
        Coefficients of its autoregressive part, from lag 1 on; NaN for none.
    ar_variance_ : ndarray of shape (n_channels,)
        Variance of the noise that drives that part; NaN for none.
    noise_variance_ : ndarray of shape (n_channels, 3)
        Variance of the white noise before, in and after it. Without an event the middle is NaN.
    trend_variance_ : ndarray of shape (n_channels, 3)
        The same for the trend's second differences.
    aic_ : ndarray of shape (n_channels,)
        AIC of the whole channel under the chosen model, with or without events.
    log_likelihood_ : float
        The maximised log-likelihood, summed over the channels.
    n_iter_ : int
        The most rounds that any event needed.
    converged_ : bool
        Whether every search settled.
    sampling_rate_ : float
        The rate in use.
    n_features_in_ : int
        Number of channels.
    feature_names_in_ : ndarray of str
        Their names, if `X` had any.

    See Also
    --------
    find_onsets : The onsets alone, in one quick call.

    Notes
    -----
    `decompose` returns `trend` (with the drops), `oscillation`, `autoregressive` and `residual`
    (background noise and spikes), which add up to the data, `wave`, the sum of the middle two,
    and `drops`, that part of the trend alone. The wave is zero outside events. `score` is the
    log-likelihood less one for each parameter fitted to the scored record, which is how AIC
    estimates the fit to unseen data.

    References
    ----------
    T. Higuchi, "Automatic and accurate determination of the onset time of the quasi-periodic
    oscillation".

    Examples
    --------
    >>> from skssm import OnsetDetector
    >>> from skssm.datasets import make_pulsation
    >>> hour = make_pulsation(onset=1500, drop=100, random_state=0)
    >>> bool(abs(OnsetDetector().fit(hour.data).onset_[0] - 1500) <= 5)
    True
    """

    _outputs = ("wave", "oscillation", "autoregressive", "trend", "drops", "residual")
    _channel_attributes: ClassVar = {
        "onset_": -1,
        "offset_": -1,
        "period_": np.nan,
        "aic_": np.nan,
        **{f"{name}_": np.nan for name in _PARAMETERS},
    }
    _shared_attributes: ClassVar = {"_training_features": {}}
    _convergence_remedy = "Raise max_iter, or narrow the search with period_range."
    _counts_rows = True  # an onset is a row number
    _holds_gil = True
    # Every record is searched afresh, so no fitted state rests on these.
    _immediate_parameters = (
        *BaseSeparator._immediate_parameters,
        "period_range",
        "ar_order",
        "drop_threshold",
        "max_events",
        "preset",
        "max_iter",
        "joint",
    )

    _always_partitions = False  # set in pickles of format 1

    def __init__(
        self,
        period_range: tuple[float, float] | None = None,
        *,
        ar_order: int = 4,
        drop_threshold: float | str | None = "auto",
        max_events: int = 1,
        preset: str | None = None,
        output: str = "wave",
        sampling_rate: float | None = None,
        max_iter: int = 20,
        n_jobs: int | None = None,
        verbose: int = 0,
        time_column: str | int | None = None,
        joint: bool = False,
    ) -> None:
        self.period_range = period_range
        self.ar_order = ar_order
        self.drop_threshold = drop_threshold
        self.max_events = max_events
        self.preset = preset
        self.output = output
        self.sampling_rate = sampling_rate
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.time_column = time_column
        self.joint = joint

    def detect(self, X: Any) -> "pd.DataFrame":
        """List the events of a record.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            A record of any length. It is searched afresh.

        Returns
        -------
        pandas.DataFrame
            A row for each event, by channel and then by time; empty if there is none. `channel`
            is the column's name, or its position if it has none. `onset` is the event's first
            row and `offset` one past its last. `onset_lower` and `onset_upper` bound a 95%
            interval for the onset, both included. If `X` has a time index, these four rows are
            also given as `onset_time`, `offset_time` and so on. `period` is as `period_`, and
            `period_at_limit` marks one on the edge of `period_range`. `aic_gain` is the AIC
            saved over a model without the event. `amplitude` is the wave's largest size in the
            unit of `X`, and `snr` is that over the standard deviation of the background just
            before it, leaving out changes slower than the wave.

        See Also
        --------
        find_onsets : The same onsets, far sooner.
        """
        fitted = Fitted(self)
        core, record = fitted.narrow(fitted.read(X))
        events = core._for_channels([record], _reports.events)
        return _reports.table(core, record, events, _reports.EVENT_COLUMNS)

    def predict(self, X: Any) -> Integers:
        """Mark the rows that lie in an event.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            A record of any length. It is searched afresh.

        Returns
        -------
        ndarray of int, shape (n_samples,)
            1 where any channel has an event, else 0. `detect` tells the channels apart.
        """
        fitted = Fitted(self)
        core, record = fitted.narrow(fitted.read(X))
        marks = np.zeros(len(record.values), dtype=np.intp)
        for spans in core._for_channels([record], _reports.spans):
            for onset, offset in spans:
                marks[onset:offset] = 1
        return record.at_input_rows(marks)

    def fit_transform(self, X: Any, y: Any = None) -> Floats:
        """Fit to a record and return its `output`, from one search.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            Equally spaced time steps, in order. NaN is a missing value.
        y : None
            Ignored.

        Returns
        -------
        ndarray of shape (n_samples, n_channels)
            What `fit(X).transform(X)` gives.
        """
        columns: list[Floats] = []
        token = _training_output.set(columns)
        try:
            fitted = Fitted(self.fit(X))
        finally:
            _training_output.reset(token)
        record = fitted.read(X)
        found = np.column_stack(columns) if columns else None
        fill = self._channel_components()[self.output]
        return record.at_input_rows(widen_component(found, record, fitted.modelled, fill))

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("ar_order", self.ar_order, at_least=0, at_most=_MOST_AR_ORDER, integer=True)
        check_number("drop_threshold", self.drop_threshold, above=0, also=["auto", None])
        check_number("max_events", self.max_events, at_least=1, integer=True)
        check_number("max_iter", self.max_iter, at_least=1, integer=True)
        check_option("preset", self.preset, (None, "seismic", "paper"))
        check_flag("joint", self.joint)
        if (limits := self.period_range) is not None:
            if not isinstance(limits, tuple | list | np.ndarray) or np.shape(limits) != (2,):
                raise ValueError(
                    f"period_range must be a pair (shortest, longest) or None; got {limits!r}."
                )
            check_number("period_range[0]", limits[0], above=0)
            check_number("period_range[1]", limits[1], at_least=limits[0])

    def _minimum_rows(self) -> tuple[int, str]:
        return _LEAST_ROWS, "Pass a longer record."

    def _fit(self, records: Sequence[Record]) -> None:
        n_channels, wanted = records[0].values.shape[1], _training_output.get()
        report = partial(_reports.summary, output=None if wanted is None else self.output)
        summaries = self._for_channels(records, report)
        if wanted is not None:
            wanted.extend(summary.pop("output") for summary in summaries)
        table = {}
        for name in summaries[0]:
            values = np.array([summary[name] for summary in summaries])
            table[name] = values.reshape(len(records), n_channels, *values.shape[1:])
        # A collection asks for the features of its training records next, which this has found.
        self._training_features = {}
        for i, record in enumerate(records):
            found = np.array([table[name][i] for name in _FEATURES])
            self._training_features[self._fingerprint(record)] = found
            for name in ("onset", "offset"):
                table[name][i] = _reports.input_rows(record, table[name][i])
        strongest = table["aic_gain"].argmax(axis=0), np.arange(n_channels)
        self.onset_, self.offset_ = table["onset"][strongest], table["offset"][strongest]
        period = table["period"][strongest] / self.sampling_rate_
        self.period_ = np.where(self.onset_ < 0, np.nan, period)
        for name in _PARAMETERS:
            setattr(self, f"{name}_", table[name][strongest])
        self.aic_ = 2 * (table["n_parameters"] - table["log_likelihood"]).sum(axis=0)
        self.log_likelihood_ = float(table["log_likelihood"].sum())
        self.n_iter_, self.converged_ = int(table["n_iter"].max()), bool(table["converged"].all())

    def _migrate(self, version: int) -> None:
        if not self.__sklearn_is_fitted__():
            return
        self._always_partitions = True  # format 1 placed every wave by the partition search
        self._training_features = {}
        shapes = dict.fromkeys(("noise_variance", "trend_variance"), (N_SEGMENTS,))
        shapes["ar_coefficients"] = (self.ar_order,)
        for name in _PARAMETERS:  # it did not store these
            setattr(self, f"{name}_", np.full((len(self.onset_), *shapes.get(name, ())), np.nan))

    def _channel_components(self) -> dict[str, Any]:
        return {**dict.fromkeys(self._outputs, 0.0), "trend": DATA}

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        names = list(names or self._outputs)
        channels = self._for_channels([record], partial(_reports.components, names=names))
        return {name: np.column_stack([parts[name] for parts in channels]) for name in names}

    def _score(self, record: Record) -> Score:
        summaries = self._for_channels([record], _reports.summary)
        return Score(
            sum(summary["log_likelihood"] for summary in summaries),
            sum(summary["n_parameters"] for summary in summaries),
        )

    def _n_parameters(self) -> int:
        return 0  # each record has its own, which `_score` counts

    def _features(
        self, records: Sequence[Record], alone: bool, full: Typical | None
    ) -> list[dict[str, Floats]]:
        return [self._record_features(record) for record in records]

    def _record_features(self, record: Record) -> dict[str, Floats]:
        if (found := self._training_features.get(self._fingerprint(record))) is None:
            summaries = self._for_channels([record], _reports.summary)
            found = np.array([[summary[name] for summary in summaries] for name in _FEATURES])
        onset, offset, period, gain, count = found
        return {
            "onset": onset,
            "duration": (offset - onset) / self.sampling_rate_,
            "period": period / self.sampling_rate_,
            "aic_gain": gain,
            "n_events": count,
        }

    def _fingerprint(self, record: Record) -> str:
        """Return a hash of all that a search depends on."""
        search = repr((self._settings(), self.joint, record.values.shape)).encode()
        return hashlib.sha256(search + record.values.tobytes()).hexdigest()

    def _details(self, record: Record, position: int) -> dict[str, Any]:
        if not self.joint:
            record, position = record.select(np.arange(len(record.channels)) == position), 0
        parts, events = self._for_channels([record], _reports.details)[position]
        return {
            "components": {name: record.at_input_rows(part) for name, part in parts.items()},
            "events": [_reports.shown(event, record) for event in events],
        }

    def _for_channels(
        self, records: Sequence[Record], report: Callable[[Analysis], Result]
    ) -> list[Result]:
        """Search and fit every channel of every record, and return a report on each."""
        return self._search(records, partial(_reports.analyse, report=report))

    def _search(
        self, records: Sequence[Record], task: Callable[..., tuple[list[Result], list[str]]]
    ) -> list[Result]:
        """Run a task on each group of channels that share their onsets, and pass on its doubts."""
        n_rows, n_channels = max(len(r.values) for r in records), records[0].values.shape[1]
        n_together = n_channels if self.joint else 1
        check_memory(
            float(n_rows) * (_BYTES_PER_ROW * n_together + _BYTES_PER_VALUE * n_channels),
            f"Searching {n_rows:,} rows",
            "Split X into shorter records.",
        )
        groups = [
            record.values[:, first : first + n_together]
            for record in records
            for first in range(0, n_channels, n_together or 1)
        ]
        task = partial(task, settings=self._settings())
        with np.errstate(all="ignore"):
            found = parallel_map(task, groups, self.n_jobs, self.verbose, "Channels", True)
        for doubt in dict.fromkeys(doubt for _, doubts in found for doubt in doubts):
            warn(doubt, ModelMismatchWarning)
        return [result for results, _ in found for result in results]

    def _settings(self) -> Settings:
        shortest, longest = NYQUIST_PERIOD, math.inf
        if self.period_range is not None:
            shortest, longest = (float(p) * self.sampling_rate_ for p in self.period_range)
            if longest <= NYQUIST_PERIOD:
                raise ValueError(
                    f"period_range={self.period_range!r} ends below the shortest period that the "
                    f"data can show, {NYQUIST_PERIOD / self.sampling_rate_:g}. Check its unit and "
                    "sampling_rate."
                )
        seismic, threshold = self.preset == "seismic", self.drop_threshold
        if threshold is not None and not isinstance(threshold, str):
            threshold = float(threshold)
        return Settings(
            periods=(max(shortest, NYQUIST_PERIOD), longest),
            ar_order=int(self.ar_order),
            drop_threshold=None if seismic else threshold,
            max_events=int(self.max_events),
            max_iter=int(self.max_iter),
            seismic=seismic,
            paper=self.preset == "paper",
            partitions=self.preset == "paper" or self._always_partitions,
        )
