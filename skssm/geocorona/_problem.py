"""Hand channels to the compiled procedure, in batches that can run side by side."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._utils.parallel import parallel_map
from .._utils.typing import Components, Floats, Integers, Mask
from . import _procedure
from ._channel import Channel
from ._responses import Tables
from ._screening import highest_line, misfits, winsorise
from ._series import Series

Fits = NDArray[np.void]  # one for each channel, with the fields of `_procedure.FIELDS`
Result = TypeVar("Result")

# In standard deviations. Under the paper's model a larger forecast error is a spike: the start of
# an agitated stretch can give five or six.
PAPER_GATE = 8.0

_RESTLESS_STEP = 0.05  # a variance that takes the intensity across the data's sd in 20 rows
_RESTLESS_IN_NOISE = 2e-3  # times the noise's: the intensity is then known to 15% of that sd

_FIT = np.dtype([(name, float) for name in _procedure.FIELDS])
_BATCH = 2**14  # values in one task: a few tens of milliseconds of work


@dataclass(frozen=True)
class Problem:
    """Records laid end to end, with their model and what is known of each channel so far."""

    values: Floats  # (n_rows, n_channels)
    bounds: Integers  # record r is rows bounds[r]:bounds[r + 1]
    elapsed: Floats  # each row's time since its record's first, in rows
    base_phase: Floats  # radians, within a turn of zero
    phases: Floats  # (n_channels, n_records), added to the base phase
    fits: Fits
    tables: Tables
    orders: tuple[int, int]  # of the intensity and the trend
    is_poisson: bool
    has_envelope: bool
    is_robust: bool
    max_iter: int
    n_jobs: int | None

    @property
    def n_records(self) -> int:
        return len(self.bounds) - 1

    @property
    def longest(self) -> int:
        """Rows in the longest record."""
        return int(np.diff(self.bounds).max())

    def in_data_unit(self, deviance: Floats) -> Floats:
        """Convert each channel's deviance from the unit scale."""
        return deviance + 2 * np.log(self.fits["scale"]) * np.sum(~np.isnan(self.values), axis=0)

    @property
    def longest_rows(self) -> slice:
        """The rows of the longest record."""
        first = int(np.argmax(np.diff(self.bounds)))
        return slice(*self.bounds[first : first + 2])

    def channel(self, position: int) -> Self:
        """Return the problem of one channel."""
        return self.select(slice(position, position + 1))

    def select(self, channels: slice | Integers) -> Self:
        """Return the problem of some of the channels."""
        values, phases, fits = self.values[:, channels], self.phases[channels], self.fits[channels]
        return replace(self, values=values, phases=phases, fits=fits)

    def head(self, n_rows: int) -> Self:
        """Return the problem of the first rows, or of all if a channel lacks most of those."""
        if n_rows >= len(self.values) or np.isnan(self.values[:n_rows]).mean(axis=0).max() > 1 / 2:
            return self
        bounds = np.append(self.bounds[self.bounds < n_rows], n_rows)
        rows = {name: getattr(self, name)[:n_rows] for name in ("values", "elapsed", "base_phase")}
        return replace(self, bounds=bounds, phases=self.phases[:, : len(bounds) - 1], **rows)

    def turning(self, phase_step: float) -> Self:
        """Return the problem with a phase that advances by `phase_step` radians a row."""
        return replace(self, base_phase=phase_step * self.elapsed % (2 * np.pi))

    def setting(self, **fields: Any) -> Self:
        """Return the problem with other values in some fields of `fits`."""
        fits = self.fits.copy()
        for name, value in fields.items():
            fits[name] = value
        return replace(self, fits=fits)

    def series(self) -> Series:
        """Return the first channel on the unit scale, at the base phase."""
        fit = self.fits[0]
        count = 1 / fit["scale"]
        return Series(
            values=self.values[:, 0] * count,
            bounds=self.bounds,
            phase=self.base_phase,
            count=count * self.is_poisson,
            ceiling=fit["ceiling"] if fit["saturates"] else np.nan,
            orders=self.orders,
            has_envelope=self.has_envelope,
            is_robust=self.is_robust,
            max_iter=self.max_iter,
        )

    def winsorised(self) -> Self:
        """Return the problem with any spikes cut short, which needs no phase."""
        return replace(self, values=winsorise(self.values)) if self.is_robust else self

    def despiked(self, channels: Iterable[int]) -> Self:
        """Return the problem with gaps for the spikes and the saturated rows of some channels."""
        values = self.values.copy()
        for c in channels if self.is_robust else ():
            series = self.channel(c).series()
            values[series.spikes | (series.values == series.ceiling), c] = np.nan
        return replace(self, values=values)

    def starting(self, phases: Floats | float) -> Self:
        """Return the problem with other `phases`."""
        return replace(self, phases=np.broadcast_to(phases, self.phases.shape) % (2 * np.pi))

    def map(self, work: Callable[[Self], Result], verbose: int = 0) -> list[Result]:
        """Return `work` of each batch of channels."""
        size = max(1, _BATCH // len(self.values))
        if len(self.fits) <= size and not verbose:
            return [work(self)]
        tasks = [
            self.select(slice(first, first + size)) for first in range(0, len(self.fits), size)
        ]
        return parallel_map(work, tasks, self.n_jobs, verbose, "Channels")

    def survey(self, tables: Tables | None = None) -> tuple[Floats, Floats]:
        """Return each channel's evidence of a background, and its likeliest phases.

        The response is the first of the candidates, or else the best of `tables`.
        """
        surveyed = replace(
            self, tables=tables or self.tables.first, fits=new_fits(self.fits["scale"])
        )
        surveyed = surveyed._solve(partial(_call, "survey", (surveyed.tables.n_scan_points,)))
        return surveyed.fits["deviance"], surveyed.phases

    def fit(self, knowledge: int, *, may_drift: bool = False, verbose: int = 0) -> Self:
        """Fit every channel. With `may_drift`, each also refines the phase step for itself."""
        most_drift = 2 * may_drift / self.longest  # a radian at either end
        settings = self.tables.n_scan_points, knowledge, most_drift, self.max_iter
        return self._solve(partial(_fit_batch, settings), verbose)

    def fit_trend_alone(self, verbose: int) -> Self:
        """Fit every channel with no background."""
        return self._solve(partial(_fit_batch, (0, _procedure.FIXED, 0.0, self.max_iter)), verbose)

    def scored(self, knowledge: int) -> Self:
        """Return the problem with the phases that its rows show, and their deviance."""
        settings = self.tables.n_scan_points, knowledge, self.max_iter
        return self._solve(partial(_call, "score", settings))

    def smooth(self, knowledge: int, names: Sequence[str]) -> tuple[Components, Fits]:
        """Return the named components of one record, and the fits with its `surprise`."""
        work = partial(_smooth_batch, knowledge=knowledge, names=names)
        parts, fits = zip(*self.map(work), strict=True)
        components = {name: _as_columns([part[name] for part in parts]) for name in names}
        return components, np.concatenate(fits)

    def _solve(self, work: Callable[[Self], tuple[Floats, Fits]], verbose: int = 0) -> Self:
        phases, fits = map(np.concatenate, zip(*self.map(work, verbose), strict=True))
        return replace(self, phases=phases, fits=fits)


def new_fits(scale: Floats, **fields: Any) -> Fits:
    """Return the channels' fits, with zero in the fields not given."""
    fits = np.zeros(len(scale), dtype=_FIT)
    for name, value in {"scale": scale, "clutter": 1.0, **fields}.items():
        fits[name] = value
    return fits


def with_ceilings(fits: Fits, ceilings: Floats) -> Fits:
    """Return the fits with the centred value at which each channel saturates, or NaN."""
    fits = fits.copy()
    fits["saturates"], fits["ceiling"] = ~np.isnan(ceilings), ceilings * (1 / fits["scale"])
    return fits


def as_table(fits: Fits) -> Floats:
    """Return a view of the fits with a column for each field, as the kernels take them."""
    return fits.view(float).reshape(len(fits), -1)


def is_restless(fits: Fits) -> Mask:
    """Mark the channels whose intensity changes so fast that it could hide a wrong response."""
    step = fits["intensity_step"]
    return (step > _RESTLESS_STEP) | (step * fits["noise"] > _RESTLESS_IN_NOISE)


def _call(entry: str, settings: tuple[Any, ...], batch: Problem) -> tuple[Floats, Fits]:
    """Run an entry of the procedure, and return the phases and fits that it leaves."""
    tables, phases, fits = batch.tables, batch.phases.copy(), batch.fits.copy()
    channel = Channel(
        batch.base_phase,
        batch.bounds,
        tables.cells,
        tables.jumps,
        *batch.orders,
        batch.is_poisson,
        batch.has_envelope,
    )
    values = np.ascontiguousarray(batch.values.T)
    getattr(_procedure, entry)(channel, values, phases, as_table(fits), *settings)
    return phases, fits


def _fit_batch(settings: tuple[Any, ...], batch: Problem) -> tuple[Floats, Fits]:
    """Fit the paper's model, and note which channels contradict it."""
    errors = np.empty(batch.values.T.shape)
    phases, fits = _call("fit", (*settings, errors), batch.setting(surprise=0.0))
    own_phases = (
        np.repeat(phases - phases[:, :1], np.diff(batch.bounds), 1) if batch.n_records > 1 else 0
    )
    fits["misfit"] = (
        misfits(errors, batch.base_phase + own_phases, fits["noise"])
        | (fits["surprise"] > PAPER_GATE)
        | (fits["saturates"] > 0)
        | is_restless(fits)
    )
    fits["line"], fits["line_step"] = highest_line(errors)
    return phases, fits


def _smooth_batch(batch: Problem, knowledge: int, names: Sequence[str]) -> tuple[Components, Fits]:
    out = np.empty((_procedure.COMPONENTS.index("cleaned"), *batch.values.T.shape))
    _, fits = _call("smooth", (batch.tables.n_scan_points, knowledge, batch.max_iter, out), batch)
    return {name: out[_procedure.COMPONENTS.index(name)].copy() for name in names}, fits


def _as_columns(parts: list[Floats]) -> Floats:
    return np.ascontiguousarray(np.concatenate(parts).T)
