"""One channel on the unit scale, and what folding it by phase shows before any model is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._statespace.smoothness import smooth
from .._utils.typing import Floats, Integers, Mask
from ._learning import KNOT_PHASES, N_KNOTS, between_knots, blur
from ._screening import winsorise

_NEIGHBOURS = 21  # rows of like phase, whose range is what a row may be expected to hold ...
_EXTREMES = 2  # ... once this many at either end are left out
_FENCE = 2.0  # times that range: a row further beyond it is a spike
_FEWEST_ROWS = 8  # in a turn: an aliased turn still needs a trend stiffer than its pulses
_BLUR = 2.0  # knots over which a fold is smoothed
_N_STRETCHES = 8  # of a record, at most, whose phases are compared to find a slip
_FEWEST_TURNS = 2  # in a stretch
_SLIP_EVIDENCE = 60.0  # in deviance: shifting that many stretches of noise gains less


@dataclass(frozen=True)
class Series:
    """One channel's records, end to end, and the settings of its model."""

    values: Floats
    bounds: Integers
    phase: Floats  # radians
    count: float  # one count, or 0 for Gaussian noise
    ceiling: float  # the value of a saturated row, or NaN
    orders: tuple[int, int]
    has_envelope: bool
    is_robust: bool
    max_iter: int

    def shifted(self, shifts: Floats) -> Self:
        """Return the series with something added to each record's phase."""
        return self.moved(self.phase + np.repeat(shifts, np.diff(self.bounds)))

    def moved(self, phase: Floats) -> Self:
        """Return the series at a phase that is all but parallel to its own in each record."""
        series = replace(self, phase=phase)
        # What is known still holds, except that two records' rows get other neighbours in phase.
        known = ["turn", "detrended"] + ["usual_range", "fenced"] * (len(self.bounds) == 2)
        vars(series).update({name: vars(self)[name] for name in known if name in vars(self)})
        return series

    @cached_property
    def turn(self) -> float:
        """The rows in a turn."""
        steps = np.abs((np.diff(self.phase, append=self.phase[-1]) + np.pi) % (2 * np.pi) - np.pi)
        return 2 * np.pi / max(float(np.median(steps)), 2 * np.pi / len(steps))

    @property
    def stiffness(self) -> float:
        """The smoothness of a trend that averages over a quarter turn, and so leaves pulses."""
        return (max(self.turn, _FEWEST_ROWS) / 4) ** 2

    @cached_property
    def detrended(self) -> Floats:
        """The values less that trend."""
        return self.values - self._trend_of(winsorise(self.values[:, None])[:, 0])

    @cached_property
    def usual_range(self) -> tuple[Floats, Floats]:
        """The lowest and highest that `detrended` usually is, at each row's phase."""
        from scipy.ndimage import rank_filter

        seen = np.flatnonzero(~np.isnan(self.detrended))
        order = seen[np.argsort(self.phase[seen] % (2 * np.pi), kind="stable")]
        low, high = np.zeros((2, len(self.values)))
        around = (
            np.take(
                self.detrended[order],
                np.arange(-_NEIGHBOURS, len(order) + _NEIGHBOURS),
                mode="wrap",
            )
            if len(order)
            else np.zeros(2 * _NEIGHBOURS)
        )
        for limit, rank in [(low, _EXTREMES), (high, -1 - _EXTREMES)]:
            limit[order] = rank_filter(around, rank, _NEIGHBOURS)[_NEIGHBOURS:-_NEIGHBOURS]
        return low, high

    @cached_property
    def fenced(self) -> Floats:
        """`detrended` with its spikes cut short, and 0 in gaps."""
        low, high = self.usual_range
        margin = _FENCE * np.maximum(high - low, self.count)
        return np.nan_to_num(np.clip(self.detrended, low - margin, high + margin))

    @property
    def spikes(self) -> Mask:
        """The rows that are far from all others at a like phase."""
        return np.abs(self.detrended - self.fenced) > 0

    def locate(self, response: Callable[[Floats], Floats]) -> Floats:
        """Return what to add to each record's phase for the response to match it best."""
        return KNOT_PHASES[_best_shifts(*self._fold(self.bounds), response(KNOT_PHASES))]

    def align_records(self) -> Floats:
        """Return what to add to each record's phase for their pulses to coincide."""
        sums, counts = self._fold(self.bounds)
        return KNOT_PHASES[_align(sums, counts, int(np.argmax(counts.sum(axis=1))))]

    def slip(self, response: Floats) -> float:
        """Return the share of the pulses' sd that is lost as their phase moves between stretches.

        The model's own errors cannot tell, as its intensity takes up most of a slip. So each
        stretch is predicted by the others' fold, shifted or not, and by the `response` of its rows.
        """
        n_rows, seen = len(self.values), ~np.isnan(self.values)
        n_stretches = min(_N_STRETCHES, int(n_rows / (_FEWEST_TURNS * self.turn)))
        if n_stretches < 2:
            return 0.0
        bounds = np.arange(n_stretches + 1) * n_rows // n_stretches
        pulses = seen * (response - np.nan_to_num(self._trend_of(np.where(seen, response, np.nan))))
        steady = _explained(*np.add.reduceat([pulses * self.fenced, pulses**2], bounds[:-1], 1))
        sums, counts = self._fold(bounds)
        shifts = _align(sums, counts, int(np.argmax(np.sum(sums * _blurred(sums), axis=1))))
        aligned = _agreement(_rolled(sums, shifts), _rolled(counts, shifts))
        gain = aligned - max(steady, _agreement(sums, counts))
        noise = (self.fenced @ self.fenced - aligned) / max(seen.sum(), 1)
        return float(np.sqrt(gain / aligned)) if gain > _SLIP_EVIDENCE * abs(noise) else 0.0

    def _trend_of(self, values: Floats) -> Floats:
        records = np.split(values, self.bounds[1:-1])
        return np.concatenate([smooth(part, 1, self.stiffness) for part in records])

    def _fold(self, bounds: Integers) -> tuple[Floats, Floats]:
        """Return the sum of `fenced` and the number of rows, for each stretch and knot."""
        knots, weights = between_knots(self.phase)
        n_stretches = len(bounds) - 1
        knots = knots + N_KNOTS * np.repeat(np.arange(n_stretches), np.diff(bounds))[:, None]
        sums, counts = (
            np.bincount(knots.ravel(), (weights * part[:, None]).ravel(), N_KNOTS * n_stretches)
            .reshape(n_stretches, -1)
            .astype(float)
            for part in (self.fenced, ~np.isnan(self.values))
        )
        return sums, counts


def _best_shifts(sums: Floats, counts: Floats, template: Floats) -> Integers:
    """Return the knots by which to advance each fold for the template to match it best."""
    level, power = (_correlate(counts, template**k) for k in (1, 2))
    n_rows = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    # A fold that sees little of the pulse is not to be explained by its faint tail.
    spread = np.maximum(power - level**2 / n_rows, 0) + template.var()
    match = _correlate(sums, template) - sums.sum(axis=1, keepdims=True) * level / n_rows
    return np.argmax(match / spread**0.5, axis=1)


def _align(sums: Floats, counts: Floats, first: int) -> Integers:
    """Return the shifts that match the folds to the `first`, and then to all of them."""
    if len(sums) == 1:
        return np.zeros(1, np.intp)
    shifts = _best_shifts(sums, counts, _curve(sums[first], counts[first]))
    pooled = (_rolled(fold, shifts).sum(axis=0) for fold in (sums, counts))
    return _best_shifts(sums, counts, _curve(*pooled))


def _agreement(sums: Floats, counts: Floats) -> float:
    """Return the squares that the other folds explain of each, at a height of its own."""
    curves = _curve(sums.sum(axis=0) - sums, counts.sum(axis=0) - counts)
    return _explained(np.sum(sums * curves, axis=1), np.sum(counts * curves**2, axis=1))


def _explained(products: Floats, squares: Floats) -> float:
    return float(np.sum(np.maximum(products, 0) ** 2 / (squares + np.finfo(float).tiny)))


def _curve(sums: Floats, counts: Floats) -> Floats:
    return _blurred(sums) / (_blurred(counts) + 1 / N_KNOTS)


def _blurred(folds: Floats) -> Floats:
    return blur(folds.T, _BLUR).T


def _rolled(folds: Floats, shifts: Integers) -> Floats:
    return np.take_along_axis(folds, (np.arange(N_KNOTS) - shifts[:, None]) % N_KNOTS, axis=1)


def _correlate(fold: Floats, template: Floats) -> Floats:
    """Return the sum of fold[k] * template[k + shift] for every shift."""
    return np.fft.irfft(np.fft.rfft(fold).conj() * np.fft.rfft(template))
