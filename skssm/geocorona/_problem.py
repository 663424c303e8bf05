"""Hand channels to the compiled procedure, in batches that can run side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._utils.parallel import parallel_map
from .._utils.typing import Floats, Integers
from . import _procedure
from ._channel import Channel
from ._responses import Tables

Fits = NDArray[np.void]  # one for each channel, with the fields of `_procedure.FIELDS`
Result = TypeVar("Result")

_FIT = np.dtype([(name, float) for name in _procedure.FIELDS])
_BATCH = 2**14  # values in one task: a few tens of milliseconds of work


@dataclass(frozen=True)
class Problem:
    """Records laid end to end, with their model and what is known of each channel so far."""

    values: Floats  # (n_rows, n_channels)
    bounds: Integers  # record r is rows bounds[r]:bounds[r + 1]
    base_phase: Floats  # radians, within a turn of zero
    phases: Floats  # (n_channels, n_records), added to the base phase
    fits: Fits
    tables: Tables
    orders: tuple[int, int]  # of the intensity and the trend
    is_poisson: bool
    has_envelope: bool
    max_iter: int
    n_jobs: int | None

    @property
    def n_records(self) -> int:
        return len(self.bounds) - 1

    @property
    def longest(self) -> int:
        """Rows in the longest record."""
        return int(np.diff(self.bounds).max())

    def select(self, channels: slice | Integers) -> Self:
        """Return the problem of some of the channels."""
        values, phases, fits = self.values[:, channels], self.phases[channels], self.fits[channels]
        return replace(self, values=values, phases=phases, fits=fits)

    def turning(self, phase_step: float) -> Self:
        """Return the problem with a phase that advances by `phase_step` radians a row."""
        rows = np.arange(self.bounds[-1]) - np.repeat(self.bounds[:-1], np.diff(self.bounds))
        return replace(self, base_phase=phase_step * rows % (2 * np.pi))

    def cluttered(self, clutter: Floats) -> Self:
        """Return the problem with each channel's evidence divided by `clutter`."""
        return replace(self, fits=new_fits(self.fits["scale"], clutter=clutter))

    def starting(self, phases: Floats | float) -> Self:
        """Return the problem with other `phases`."""
        return replace(self, phases=np.broadcast_to(phases, self.phases.shape) % (2 * np.pi))

    def map(self, work: Callable[[Self], Result], verbose: int = 0) -> list[Result]:
        """Return `work` of each batch of channels."""
        size = max(1, _BATCH // len(self.values))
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
        surveyed = surveyed._solve("survey", surveyed.tables.n_scan_points)
        return surveyed.fits["deviance"], surveyed.phases

    def fit(self, knowledge: int, *, may_drift: bool = False, verbose: int = 0) -> Self:
        """Fit every channel. With `may_drift`, each also refines the phase step for itself."""
        most_drift = 2 * may_drift / self.longest  # a radian at either end
        settings = self.tables.n_scan_points, knowledge, most_drift, self.max_iter
        return self._solve("fit", *settings, verbose=verbose)

    def fit_trend_alone(self, verbose: int) -> Self:
        """Fit every channel with no background."""
        return self._solve("fit", 0, _procedure.FIXED, 0.0, self.max_iter, verbose=verbose)

    def deviance(self, knowledge: int) -> Floats:
        """Return minus twice each channel's log-likelihood of one record, on the unit scale."""
        settings = self.tables.n_scan_points, knowledge, self.max_iter
        return self._solve("score", *settings).fits["deviance"]

    def smooth(self, knowledge: int, names: Sequence[str]) -> dict[str, Floats]:
        """Return the named components of one record."""
        parts = self.map(partial(_smooth_batch, knowledge=knowledge, names=names))
        return {name: _as_columns([part[name] for part in parts]) for name in names}

    def advance(self, trackers: Floats) -> dict[str, Floats]:
        """Return the components of the next rows causally, and carry `trackers` on."""
        out = np.empty((len(_procedure.COMPONENTS), *self.values.T.shape))
        _call(self, "advance", trackers, out)
        return {
            name: _as_columns([part]) for name, part in zip(_procedure.COMPONENTS, out, strict=True)
        }

    def _solve(self, entry: str, *settings: Any, verbose: int = 0) -> Self:
        parts = self.map(partial(_call_with, entry, settings), verbose)
        phases, fits = map(np.concatenate, zip(*parts, strict=True))
        return replace(self, phases=phases, fits=fits)


def new_fits(scale: Floats, **fields: Floats) -> Fits:
    """Return the channels' fits, with zero in the fields not given."""
    fits = np.zeros(len(scale), dtype=_FIT)
    for name, value in {"scale": scale, "clutter": 1.0, **fields}.items():
        fits[name] = value
    return fits


def _call(batch: Problem, entry: str, *settings: Any) -> tuple[Floats, Fits]:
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
    values, plain_fits = (
        np.ascontiguousarray(batch.values.T),
        fits.view(float).reshape(len(fits), -1),
    )
    getattr(_procedure, entry)(channel, values, phases, plain_fits, *settings)
    return phases, fits


def _call_with(entry: str, settings: tuple[Any, ...], batch: Problem) -> tuple[Floats, Fits]:
    return _call(batch, entry, *settings)


def _smooth_batch(batch: Problem, knowledge: int, names: Sequence[str]) -> dict[str, Floats]:
    out = np.empty((len(_procedure.COMPONENTS), *batch.values.T.shape))
    _call(batch, "smooth", batch.tables.n_scan_points, knowledge, batch.max_iter, out)
    return {name: out[_procedure.COMPONENTS.index(name)].copy() for name in names}


def _as_columns(parts: list[Floats]) -> Floats:
    return np.ascontiguousarray(np.concatenate(parts).T)
