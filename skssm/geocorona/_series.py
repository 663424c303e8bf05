"""One channel on the unit scale, and what folding it by phase shows before any model is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._statespace.smoothness import smooth
from .._utils.typing import Floats, Integers, Mask
from ._learning import KNOT_PHASES, N_KNOTS, between_knots, interpolate
from ._screening import winsorise

_NEIGHBOURS = 21  # rows of like phase, whose range is what a row may be expected to hold ...
_EXTREMES = 2  # ... once this many at either end are left out
_FENCE = 2.0  # times that range: a row further beyond it is a spike
_FEWEST_ROWS = 8  # in a turn: an aliased turn still needs a trend stiffer than its pulses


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
        return replace(self, phase=self.phase + np.repeat(shifts, np.diff(self.bounds)))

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
        records = np.split(winsorise(self.values[:, None])[:, 0], self.bounds[1:-1])
        return self.values - np.concatenate([smooth(part, 1, self.stiffness) for part in records])

    @cached_property
    def usual_range(self) -> tuple[Floats, Floats]:
        """The lowest and highest that `detrended` usually is, at each row's phase."""
        from scipy.ndimage import rank_filter

        seen = np.flatnonzero(~np.isnan(self.detrended))
        order = seen[np.argsort(self.phase[seen] % (2 * np.pi), kind="stable")]
        low, high = np.zeros((2, len(self.values)))
        around = (
            np.take(
                self.detrended[order], range(-_NEIGHBOURS, len(order) + _NEIGHBOURS), mode="wrap"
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
        template = response(KNOT_PHASES)
        matches = []
        for sums, counts in zip(*self._folds(), strict=True):
            level, power = (_correlate(counts, template**k) for k in (1, 2))
            n_rows = max(counts.sum(), 1)
            # A record that sees little of the pulse is not to be explained by its faint tail.
            spread = np.maximum(power - level**2 / n_rows, 0) + template.var()
            matches.append((_correlate(sums, template) - sums.sum() * level / n_rows) / spread**0.5)
        return KNOT_PHASES[np.argmax(matches, axis=1)]

    def align_records(self) -> Floats:
        """Return what to add to each record's phase for their pulses to coincide."""
        from scipy.ndimage import gaussian_filter1d

        sums, counts = self._folds()
        shifts, included = np.zeros(len(sums)), [int(np.argmax(counts.sum(axis=1)))]
        for _ in range(2 * (len(sums) > 1)):  # against the longest record, and then against all
            folds = np.array(self.shifted(shifts)._folds())[:, included].sum(axis=1)
            total, weight = gaussian_filter1d(folds, 2.0, mode="wrap")
            template = total / (weight + 1 / N_KNOTS)
            shifts = self.locate(lambda phase: interpolate(template, phase))  # noqa: B023
            included = list(range(len(sums)))
        return shifts

    def _folds(self) -> tuple[Floats, Floats]:
        """Return the sum of `fenced` and the number of rows, for each record and knot."""
        knots, weights = between_knots(self.phase)
        n_records = len(self.bounds) - 1
        knots = knots + N_KNOTS * np.repeat(np.arange(n_records), np.diff(self.bounds))[:, None]
        sums, counts = (
            np.bincount(knots.ravel(), (weights * part[:, None]).ravel(), N_KNOTS * n_records)
            for part in (self.fenced, ~np.isnan(self.values))
        )
        return sums.reshape(n_records, -1).astype(float), counts.reshape(n_records, -1).astype(
            float
        )


def _correlate(fold: Floats, template: Floats) -> Floats:
    """Return the sum of fold[k] * template[k + shift] for every shift."""
    return np.fft.irfft(np.fft.rfft(fold).conj() * np.fft.rfft(template))
