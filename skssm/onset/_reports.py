"""What a search hands back, as plain data that can leave a worker, and the table made of it."""

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._input import Record
from .._input.columns import side_columns
from .._utils.typing import Components, Floats, Integers
from ._analysis import Analysis, Event
from ._model import Settings
from ._pick import Pick
from ._picking import search

if TYPE_CHECKING:
    import pandas as pd

Result = TypeVar("Result")
Row = dict[str, Any]

_STEP_COLUMNS = ("onset", "offset", "onset_lower", "onset_upper")
ONSET_COLUMNS: dict[str, type] = dict.fromkeys(("onset", "onset_lower", "onset_upper"), np.intp)
EVENT_COLUMNS: dict[str, type] = {
    **dict.fromkeys(_STEP_COLUMNS, np.intp),
    **dict.fromkeys(("period", "aic_gain", "amplitude", "snr"), float),
    "period_at_limit": bool,
}
_AT_LIMIT = 0.01  # share of a period within which the optimiser stops short of a bound


def onsets(values: Floats, settings: Settings) -> tuple[list[list[Row]], list[str]]:
    """Return the onsets of each column, and the doubts about them."""
    if settings.paper:  # its search fits the waves anyway, and its check of the noise needs them
        return analyse(values, settings, events)
    channels, picks, doubts = search(values, settings)
    return [list(map(_onset_row, channel.witnessed(picks))) for channel in channels], doubts


def analyse(
    values: Floats, settings: Settings, report: Callable[[Analysis], Result]
) -> tuple[list[Result], list[str]]:
    """Fit each column at the shared onsets. Return a report on each, and the doubts about them."""
    channels, picks, doubts = search(values, settings)
    reports = []
    for channel in channels:
        analysis = Analysis(channel, picks)
        reports.append(report(analysis))
        if settings.paper and not analysis.is_white():
            doubts.append(
                'The noise in X is not white, as preset="paper" assumes, so events may be false '
                "and onsets early. Use preset=None, which allows for coloured noise."
            )
    return reports, doubts


def events(analysis: Analysis) -> list[Row]:
    """Return a row of the table for each event."""
    rows = []
    for event in analysis.events:
        period, limits = event.partition.period, analysis.settings.periods
        amplitude, snr = analysis.size(event)
        at_limit = any(math.isclose(period, limit, rel_tol=_AT_LIMIT) for limit in limits)
        rows.append(
            _step_row(event)
            | {"period": period, "aic_gain": event.pick.aic_gain, "period_at_limit": at_limit}
            | {"amplitude": amplitude, "snr": snr}
        )
    return rows


def spans(analysis: Analysis) -> list[tuple[int, int]]:
    """Return each event's onset and offset."""
    return [(event.partition.onset, event.partition.offset) for event in analysis.events]


def components(analysis: Analysis, names: list[str]) -> Components:
    """Return the named components. The wave alone needs no pass over the quiet rows."""
    parts = {"wave": analysis.waves().sum(axis=1)} if names == ["wave"] else analysis.components()
    return {name: parts[name] for name in names}


def summary(analysis: Analysis, output: str | None = None) -> Row:
    """Describe the strongest event and the whole fit, with one component if it is named."""
    event = analysis.strongest
    return {
        "onset": event.partition.onset if event else -1,
        "offset": event.partition.offset if event else -1,
        "period": event.partition.period if event else 0.0,
        "aic_gain": event.pick.aic_gain if event else 0.0,
        "n_events": len(analysis.events),
        "log_likelihood": analysis.log_likelihood(),
        "n_parameters": analysis.n_parameters,
        "n_iter": analysis.n_iter,
        "converged": analysis.converged,
        **analysis.parameters(),
        **({"output": components(analysis, [output])[output]} if output else {}),
    }


def details(analysis: Analysis) -> tuple[Components, list[Row]]:
    """Return all components, and each event with the profile of its onset."""
    return analysis.components(), [
        _step_row(event) | {"first": event.pick.first, "profile": event.pick.profile}
        for event in analysis.events
    ]


def shown(event: Row, record: Record) -> Row:
    """Return an event of `details` in the input's rows."""
    rows = input_rows(record, event["first"] + np.arange(len(event["profile"])))
    own = np.diff(rows, append=rows[-1] + 1) > 0  # skipped times have no row to draw on
    marks = input_rows(record, np.array([event[name] for name in _STEP_COLUMNS]))
    drawn = {"rows": rows[own], "profile": event["profile"][own]}
    return dict(zip(_STEP_COLUMNS, marks, strict=True)) | drawn


def table(
    detector: Any, record: Record, found: list[list[Row]], columns: dict[str, type]
) -> "pd.DataFrame":
    """Join the channels' rows, in the input's rows, times and unit of time."""
    import pandas as pd

    names = getattr(detector, "feature_names_in_", np.arange(detector.n_features_in_))
    names = names[side_columns(detector).channels][record.channels]
    rows = [row for channel in found for row in channel]
    result = {"channel": np.repeat(names, np.array(list(map(len, found)), dtype=np.intp))}
    result |= {name: np.array([row[name] for row in rows], kind) for name, kind in columns.items()}
    steps = [name for name in _STEP_COLUMNS if name in columns]
    result |= {name: input_rows(record, result[name]) for name in steps}
    if "period" in result:
        result["period"] /= detector.sampling_rate_
    if record.times is not None:
        result |= {f"{name}_time": _times_at(record.times, result[name]) for name in steps}
    if all(column.dtype == np.intp for column in result.values()):  # ten times as quick
        return pd.DataFrame(np.array(list(result.values())).T, columns=_header(*result).copy())
    return pd.DataFrame(result)


def input_rows(record: Record, steps: Integers) -> Integers:
    """Return the first input row at or after each step. They differ if the index skips times."""
    if record.rows is None:
        return steps
    return np.where(steps < 0, steps, np.searchsorted(record.rows, steps))


@cache
def _header(*names: str) -> "pd.Index":
    import pandas as pd

    return pd.Index(names)


def _onset_row(pick: Pick) -> Row:
    return dict(zip(ONSET_COLUMNS, (pick.onset, *pick.interval), strict=True))


def _step_row(event: Event) -> Row:
    return _onset_row(event.pick) | {"offset": event.partition.offset}


def _times_at(times: Any, rows: Integers) -> Any:
    """Return the times of rows, of which the last may lie one step past the end."""
    if len(rows) and rows.max() == len(times):
        step = getattr(times, "freq", None) or (times[1:] - times[:-1]).min()
        times = times.append(times[-1:] + step)
    return times[rows]
