"""The estimator."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from .._base import DATA, BaseSeparator, Fitted, Score, exported
from .._base.features import Typical
from .._input import Record
from .._utils.memory import check_memory
from .._utils.parallel import parallel_map
from .._utils.parameters import check_number, check_option
from .._utils.typing import Components, Floats, Integers
from ._analysis import Analysis, Event
from ._model import Settings

if TYPE_CHECKING:
    import pandas as pd

Result = TypeVar("Result")

_ROW_COLUMNS = ("onset", "offset", "onset_lower", "onset_upper")
_BYTES_PER_ROW = 300


@exported("skssm")
class OnsetDetector(BaseSeparator):
    """Find when a quasi-periodic wave starts and ends, and separate it from the trend.

    Each channel is split into a quiet stretch, an event and another quiet stretch at the rows
    that minimise the total AIC of their state-space models. Rapid drops and rises of the trend
    are fitted as smooth steps, so that they cause neither an event nor a false precursor.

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
    preset : {None, "seismic"}, default=None
        "seismic" picks the first arrival of an earthquake rather than its strongest phase, and
        looks for neither drops nor spikes.
    output : {"wave", "oscillation", "autoregressive", "trend", "residual"}, default="wave"
        The component that `transform` returns.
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

    Attributes
    ----------
    onset_ : ndarray of int, shape (n_channels,)
        First row of the strongest event; -1 for none.
    offset_ : ndarray of int, shape (n_channels,)
        One past its last row; -1 for none.
    period_ : ndarray of shape (n_channels,)
        Its period, in the inverse unit of `sampling_rate_`; NaN for none.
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

    Notes
    -----
    `decompose` returns `trend` (with the drops), `oscillation`, `autoregressive` and `residual`
    (background noise and spikes), which add up to the data, and `wave`, the sum of the middle
    two. The wave is zero outside events. `score` is the log-likelihood less one for each
    parameter fitted to the scored record, which is how AIC estimates the fit to unseen data.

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

    _outputs = ("wave", "oscillation", "autoregressive", "trend", "residual")
    _channel_attributes: ClassVar = {"onset_": -1, "offset_": -1, "period_": np.nan, "aic_": np.nan}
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
    )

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
            interval for the onset, both included. `period` is as `period_`, and `aic_gain` is
            the AIC saved over a model without the event. If `X` has a time index, these four
            rows are also given as `onset_time`, `offset_time` and so on.
        """
        import pandas as pd

        fitted = Fitted(self)
        core, record = fitted.narrow(fitted.read(X))
        found = core._for_channels([record], _events)
        events = [event for channel in found for event in channel]
        channels = np.repeat(record.channels, [len(channel) for channel in found])
        names = getattr(self, "feature_names_in_", np.arange(self.n_features_in_))
        steps = np.array([_event_rows(event) for event in events], dtype=np.intp)
        rows = dict(zip(_ROW_COLUMNS, _input_rows(record, steps.reshape(-1, 4).T), strict=True))
        table = {
            "channel": names[channels],
            **rows,
            "period": np.array([e.partition.period for e in events]) / self.sampling_rate_,
            "aic_gain": np.array([e.aic_gain for e in events]),
        }
        if record.times is not None:
            table |= {f"{name}_time": _times_at(record.times, at) for name, at in rows.items()}
        return pd.DataFrame(table)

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
        for events in core._for_channels([record], _events):
            for event in events:
                marks[event.partition.onset : event.partition.offset] = 1
        return record.at_input_rows(marks)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("ar_order", self.ar_order, at_least=0, at_most=16, integer=True)
        check_number("drop_threshold", self.drop_threshold, above=0, also=["auto", None])
        check_number("max_events", self.max_events, at_least=1, integer=True)
        check_number("max_iter", self.max_iter, at_least=1, integer=True)
        check_option("preset", self.preset, (None, "seismic"))
        if (limits := self.period_range) is not None:
            if not isinstance(limits, tuple | list | np.ndarray) or np.shape(limits) != (2,):
                raise ValueError(
                    f"period_range must be a pair (shortest, longest) or None; got {limits!r}."
                )
            check_number("period_range[0]", limits[0], above=0)
            check_number("period_range[1]", limits[1], at_least=limits[0])

    def _minimum_rows(self) -> tuple[int, str]:
        return 3, "Pass a longer record."

    def _fit(self, records: Sequence[Record]) -> None:
        n_channels = records[0].values.shape[1]
        summaries = self._for_channels(records, _summary)
        table = {
            name: np.array([summary[name] for summary in summaries]).reshape(-1, n_channels)
            for name in summaries[0]
        }
        for i, record in enumerate(records):
            for name in ("onset", "offset"):
                table[name][i] = _input_rows(record, table[name][i])
        strongest = table["aic_gain"].argmax(axis=0), np.arange(n_channels)
        self.onset_, self.offset_ = table["onset"][strongest], table["offset"][strongest]
        period = table["period"][strongest] / self.sampling_rate_
        self.period_ = np.where(self.onset_ < 0, np.nan, period)
        self.aic_ = 2 * (table["n_parameters"] - table["log_likelihood"]).sum(axis=0)
        self.log_likelihood_ = float(table["log_likelihood"].sum())
        self.n_iter_, self.converged_ = int(table["n_iter"].max()), bool(table["converged"].all())

    def _channel_components(self) -> dict[str, Any]:
        return {**dict.fromkeys(self._outputs, 0.0), "trend": DATA}

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        if names is not None and set(names) == {"wave"}:
            waves = self._for_channels([record], Analysis.waves)
            return {"wave": np.column_stack([parts.sum(axis=1) for parts in waves])}
        channels = self._for_channels([record], Analysis.components)
        return {
            name: np.column_stack([parts[name] for parts in channels]) for name in self._outputs
        }

    def _score(self, record: Record) -> Score:
        summaries = self._for_channels([record], _summary)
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
        summaries = self._for_channels([record], _summary)
        names = ("onset", "offset", "period", "aic_gain", "n_events")
        onset, offset, period, gain, count = np.array([[s[n] for s in summaries] for n in names])
        return {
            "onset": onset,
            "duration": (offset - onset) / self.sampling_rate_,
            "period": period / self.sampling_rate_,
            "aic_gain": gain,
            "n_events": count,
        }

    def _details(self, record: Record, position: int) -> dict[str, Any]:
        values = record.values[:, position]
        parts, events = _analyse(values, self._settings(), lambda a: (a.components(), a.events))
        shown = []
        for event in events:
            steps = event.first + np.arange(len(event.profile))
            rows = _input_rows(record, steps)
            own = np.diff(rows, append=rows[-1] + 1) > 0  # skipped times have no row to draw on
            shown.append(
                dict(zip(_ROW_COLUMNS, _input_rows(record, _event_rows(event)), strict=True))
                | {"rows": rows[own], "profile": event.profile[own]}
            )
        components = {name: record.at_input_rows(part) for name, part in parts.items()}
        return {"components": components, "events": shown}

    def _for_channels(
        self, records: Sequence[Record], report: Callable[[Analysis], Result]
    ) -> list[Result]:
        """Search every channel of every record, and return a report on each."""
        n_rows = max(len(record.values) for record in records)
        check_memory(
            n_rows * (_BYTES_PER_ROW + 80.0 * records[0].values.shape[1]),
            f"Searching {n_rows:,} rows",
            "Split X into shorter records.",
        )
        channels = [column for record in records for column in record.values.T]
        task = partial(_analyse, settings=self._settings(), report=report)
        return parallel_map(task, channels, self.n_jobs, self.verbose, "Channels", self._holds_gil)

    def _settings(self) -> Settings:
        shortest, longest = 2.0, math.inf
        if self.period_range is not None:
            shortest, longest = (float(p) * self.sampling_rate_ for p in self.period_range)
            if longest <= 2:
                raise ValueError(
                    f"period_range={self.period_range!r} ends below the shortest period that the "
                    f"data can show, {2 / self.sampling_rate_:g}. Check its unit and sampling_rate."
                )
        seismic, threshold = self.preset == "seismic", self.drop_threshold
        if threshold is not None and not isinstance(threshold, str):
            threshold = float(threshold)
        return Settings(
            periods=(max(shortest, 2.0), longest),
            ar_order=int(self.ar_order),
            drop_threshold=None if seismic else threshold,
            max_events=int(self.max_events),
            max_iter=int(self.max_iter),
            seismic=seismic,
        )


def _analyse(values: Floats, settings: Settings, report: Callable[[Analysis], Result]) -> Result:
    with np.errstate(all="ignore"):
        return report(Analysis(values, settings))


def _events(analysis: Analysis) -> list[Event]:
    return analysis.events


def _event_rows(event: Event) -> Integers:
    return np.array([event.partition.onset, event.partition.offset, *event.interval])


def _summary(analysis: Analysis) -> dict[str, Any]:
    event = analysis.strongest
    return {
        "onset": event.partition.onset if event else -1,
        "offset": event.partition.offset if event else -1,
        "period": event.partition.period if event else 0.0,
        "aic_gain": event.aic_gain if event else 0.0,
        "n_events": len(analysis.events),
        "log_likelihood": analysis.log_likelihood(),
        "n_parameters": analysis.n_parameters,
        "n_iter": analysis.n_iter,
        "converged": analysis.converged,
    }


def _input_rows(record: Record, steps: Integers) -> Integers:
    """Return the first input row at or after each step. They differ if the index skips times."""
    if record.rows is None:
        return steps
    return np.where(steps < 0, steps, np.searchsorted(record.rows, steps))


def _times_at(times: Any, rows: Integers) -> Any:
    """Return the times of rows, of which the last may lie one step past the end."""
    if len(rows) and rows.max() == len(times):
        step = getattr(times, "freq", None) or (times[1:] - times[:-1]).min()
        times = times.append(times[-1:] + step)
    return times[rows]
