"""Rapid drops and rises of the trend, fitted as smooth steps by generalised least squares."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats
from ._model import QUANTUM_SQUARED, Partition, Settings, fit_background
from ._screening import Change, find_changes, widths

Whitener = Callable[[Floats], Floats]


class Shape(NamedTuple):
    """A step from 0 to 1 over the unit interval, with the mean and deviation of its slope's law."""

    curve: Callable[[Floats], Floats]
    centre: float
    spread: float


_STEEPNESS = 6  # puts 99.5% of a logistic or Gaussian step within the unit interval
SHAPES = {
    "quarter_cosine": Shape(lambda u: 1 - np.cos(np.pi / 2 * np.clip(u, 0, 1)), 0.637, 0.240),
    "half_cosine": Shape(lambda u: (1 - np.cos(np.pi * np.clip(u, 0, 1))) / 2, 0.5, 0.218),
    "logistic": Shape(lambda u: (1 + np.tanh(_STEEPNESS * (u - 0.5))) / 2, 0.5, 0.151),
    "gaussian": Shape(lambda u: ndtr(_STEEPNESS * (u - 0.5)), 0.5, 0.167),
    "line": Shape(lambda u: np.clip(u, 0, 1), 0.5, 0.289),
}
_MOST_TERMS, _ROWS_PER_TERM = 12, 4  # more corrections would follow a wave, or the noise
_N_FORM = 3  # parameters besides the weights: both ends and the shape
_MARGIN, _MARGIN_SHARE = 100, 0.75  # rows, and durations, on either side that fix the trend
_TERM_COST = 8.0  # the deviance that a parameter must save: BIC's price in an hour at 1 Hz
_LEAST_RECORD, _LEAST_AROUND = 64, 32  # observations that give typical slopes, and one step
_WIDTHS_IN_RECORD, _WIDEST = 16, 1024  # the coarsest scale, as a count and in rows
_FRAGMENT_WIDTHS = 4  # the least factor in scale over which a change may prove a fragment

# Ratios of sizes.
_SAME_SIZE = 1.15  # two sightings of one change differ by less
_LEFTOVER = 1 / 3  # of a drop, below which a change beside it is its misfit
_DWARFS = 2.5  # over the swing around it, beyond which a step is no part of a wave
_RESIZED = 2.0  # from its sketch, beyond which a step has slid onto some other feature
_UNBENT = 0.05  # share by which a fit may differ from the levels on both sides

# Starts for shapes that are not listed: the terms, and how much wider than the sketch.
_CORRECTED = (3, 1.0), (6, 1.2)
_HIDDEN_START = 1 / 4  # of a quarter cosine, which a wave easily hides from the sketch
_CORNER_ROWS = 16  # of a whitened corner, which hold nearly all of it

# Gauss-Newton steps: to judge a step, to rank its shapes, to sketch it, and to finish it.
_GLANCE, _RANK, _SKETCH, _FINISH = 2, 4, 6, 10
_NUDGE = 0.05  # rows, for slopes by differences
_FUTILE = 0.3  # promised saving, in mean squared residuals, that is not worth a step
_STRIDE = 0.2  # the longest move of an end, as a share of the duration plus a row
_BACK_OFF, _LEAST_MOVE = 3, 0.02  # divides a move that failed; rows at which that ends
_SHORTEST = 0.5  # rows: a jump
_RIDGE = 1e-12  # keeps a Gram matrix positive definite through rounding


@dataclass(frozen=True)
class Drop:
    """A step of some shape. `weights` holds its size, then those of polynomial corrections.

    `sketches` are its fits to the first differences, one for each shape and the best first. No
    sharp feature of a wave can bend those much, so every search for the shape starts from them.
    """

    shape: str
    start: float
    end: float
    weights: Floats
    sketches: tuple["Drop", ...] = ()

    @property
    def n_parameters(self) -> int:
        """Count the weights, the ends and the shape."""
        return len(self.weights) + _N_FORM

    @property
    def cost(self) -> float:
        """The deviance that this drop must save."""
        return _TERM_COST * self.n_parameters

    def span(self, n_rows: int) -> slice:
        """Return the rows on which the step is not flat, with a margin."""
        margin = max((self.end - self.start) * _MARGIN_SHARE, _MARGIN)
        first = min(max(int(self.start - margin), 0), n_rows)
        return slice(first, max(min(int(self.end + margin), n_rows), first))

    def columns(self, rows: Floats) -> Floats:
        """Return the terms that `weights` multiply, then the slopes along the start and the end."""
        duration = self.end - self.start
        progress = (rows - self.start) / duration
        terms = self._terms(progress)
        slope = (self._terms(progress + _NUDGE / duration) - terms) @ self.weights / _NUDGE
        return np.column_stack([terms, slope * (progress - 1), -slope * progress])

    def values(self, rows: Floats) -> Floats:
        """Return the step at some rows."""
        return self._terms((rows - self.start) / (self.end - self.start)) @ self.weights

    def reshaped(self, shape: str, widen: float = 1.0) -> "Drop":
        """Return the plain step of some shape whose slope has the same centre and spread."""
        old, new, duration = SHAPES[self.shape], SHAPES[shape], self.end - self.start
        new_duration = widen * duration * old.spread / new.spread
        start = self.start + old.centre * duration - new.centre * new_duration
        return Drop(shape, start, start + new_duration, self.weights[:1], self.sketches)

    def variants(self) -> list["Drop"]:
        """Return this step, its sketches, and two with corrections for shapes not listed."""
        steps = [replace(sketch, sketches=self.sketches) for sketch in self.sketches]
        smooth = next(step for step in steps if step.shape == "half_cosine")
        if smooth.end - smooth.start > 2 * _MOST_TERMS:
            steps += [smooth.reshaped(smooth.shape, wider).with_terms(n) for n, wider in _CORRECTED]
            corner = next(step for step in steps if step.shape == "quarter_cosine")
            earlier = _HIDDEN_START * (corner.end - corner.start)
            steps.append(replace(corner, start=corner.start - earlier))
        return [self, *steps]

    def dwarfs(self, rest: Floats, factor: float = _DWARFS) -> bool:
        """Tell whether this step is too large to be a part of what is left around it."""
        return abs(self.weights[0]) > factor * _swing(rest[self.span(len(rest))])

    def with_terms(self, count: int) -> "Drop":
        """Return this step with `count` weights, the new ones zero."""
        return replace(self, weights=np.append(self.weights, np.zeros(count))[:count])

    def _terms(self, progress: Floats) -> Floats:
        terms = np.zeros((len(progress), len(self.weights)))
        terms[:, 0] = SHAPES[self.shape].curve(progress)
        if len(self.weights) > 1:
            inside = slice(*np.searchsorted(progress, [0, 1]))
            u = progress[inside, None]
            chebyshev = np.cos(np.arccos(2 * u - 1) * np.arange(len(self.weights) - 1))
            # No correction bends the start sharply, which is how a wave begins.
            terms[inside, 1:] = u * u * (1 - u) * chebyshev
        return terms


def total(drops: Iterable[Drop], n_rows: int) -> Floats:
    """Return the sum of the steps, in time linear in the rows however many they are."""
    curves, jumps = np.zeros(n_rows), np.zeros(n_rows + 1)
    for drop in drops:
        span = drop.span(n_rows)
        curves[span] += drop.values(np.arange(span.start, span.stop, dtype=float))
        jumps[span.stop] += drop.weights[0]
    return curves + np.cumsum(jumps[:-1])


def shifted(drops: Iterable[Drop], rows: int) -> list[Drop]:
    """Return the steps some rows later."""
    return [
        Drop(d.shape, d.start + rows, d.end + rows, d.weights, tuple(shifted(d.sketches, rows)))
        for d in drops
    ]


def overlapping(drops: list[Drop], first: float, stop: float) -> tuple[list[Drop], list[Drop]]:
    """Return the steps that reach into some rows, and the others."""
    inside = [drop for drop in drops if first < drop.end and drop.start < stop]
    return inside, [drop for drop in drops if drop.end <= first or stop <= drop.start]


def find_drops(y: Floats, settings: Settings) -> list[Drop]:
    """Find and fit the rapid changes, from the quickest to the slowest."""
    drops: list[Drop] = []
    if settings.drop_threshold is None or len(y) < _LEAST_RECORD:
        return drops
    screen = partial(
        find_changes,
        seen=~np.isnan(y),
        threshold=settings.drop_threshold,
        quantum=math.sqrt(QUANTUM_SQUARED * settings.noise_floor),
    )
    rest, sums = y, np.cumsum(interpolate_gaps(y))
    bar = np.zeros(len(y) + 1)  # the size that a change must exceed to be news
    for width in widths(min(len(y) / _WIDTHS_IN_RECORD, _WIDEST)):
        changes = _above(screen(sums, width), bar)
        changes = _without_fragments(changes, partial(screen, sums), width, len(y))
        if not changes:
            continue
        guesses = [Drop("half_cosine", c.start, c.end, np.array([c.size])) for c in changes]
        rest = rest - total(guesses, len(y))
        for change, guess in zip(changes, guesses, strict=True):
            bar[_rows_of(change)] = _SAME_SIZE * abs(change.size)
            if drop := _fit_alone(rest, guess, settings):
                drops.append(drop)
                around = bar[drop.span(len(y))]
                np.maximum(around, _LEFTOVER * abs(change.size), out=around)
                bar[_rows_of(drop)] = np.inf
        rest = y - total(drops, len(y))
        sums = np.cumsum(interpolate_gaps(rest))
    return drops


def refit_drops(
    y: Floats, drops: list[Drop], partition: Partition, reshape: bool = False
) -> list[Drop]:
    """Refit each step under a model of everything else."""
    drops = list(drops)
    for i, drop in enumerate(drops):
        fitter = fitter_for(drop, y - total(drops[:i] + drops[i + 1 :], len(y)), partition)
        drops[i], _ = fitter.choose(drop) if reshape else fitter.refine(drop)
    return drops


def fitter_for(drop: Drop, y: Floats, partition: Partition) -> "Fitter":
    """Return the least-squares problem on the rows around a step."""
    span = drop.span(len(y))
    first = span.start
    if partition.onset < span.stop and first < partition.offset:
        first = max(min(first, partition.onset - _MARGIN), 0)
    return Fitter(y[first : span.stop], first, _whitener(partition, first))


def _without_fragments(
    changes: list[Change], screen: Callable[[int], list[Change]], width: int, n_rows: int
) -> list[Change]:
    """Leave for a coarser scale what noise or a wave has split from a larger change."""
    kept, wider = [], 2 * width
    while changes and wider <= n_rows / _WIDTHS_IN_RECORD:
        larger = np.zeros(n_rows + 1)
        for whole in reversed(screen(wider)):
            larger[_rows_of(whole)] = abs(whole.size) / _SAME_SIZE
        changes, wider = _above(changes, larger), 2 * wider
        kept += [c for c in changes if wider > max(_FRAGMENT_WIDTHS * width, c.end - c.start)]
        changes = [c for c in changes if wider <= max(_FRAGMENT_WIDTHS * width, c.end - c.start)]
    return kept + changes


def _above(changes: list[Change], bar: Floats) -> list[Change]:
    return [change for change in changes if abs(change.size) > bar[_rows_of(change)].max(initial=0)]


def _solve(factor: Floats, block: slice) -> Floats:
    return np.asarray(np.linalg.solve(factor[block, block], factor[block, -1]), dtype=float)


def _swing(y: Floats) -> float:
    level = interpolate_gaps(y)
    return float(np.ptp(level - np.linspace(level[0], level[-1], len(y))))


def _price(fit: tuple[Drop, float]) -> float:
    return fit[1]


def _rows_of(step: Change | Drop) -> slice:
    return slice(max(int(step.start), 0), max(int(step.end) + 2, 0))


def _whitener(partition: Partition, first_row: int) -> Whitener:
    return lambda columns: partition.whiten(columns, first_row)[0]


def _slopes(columns: Floats) -> Floats:
    """Whiten as for a random walk with drift, which finds a step's ends from a poor guess."""
    rows = np.flatnonzero(~np.isnan(columns[:, -1]))
    steps, lengths = np.diff(columns[rows], axis=0), np.diff(rows)[:, None]
    return (steps - lengths * steps.sum(axis=0) / lengths.sum()) / np.sqrt(lengths)


def _fit_alone(rest: Floats, guess: Drop, settings: Settings) -> Drop | None:
    """Fit one step over a background of its own. `rest` has `guess` taken out already."""
    span = guess.span(len(rest))
    rows = np.arange(span.start, span.stop, dtype=float)
    y = rest[span] + guess.values(rows)
    if np.count_nonzero(~np.isnan(y)) < _LEAST_AROUND:
        return None
    y -= np.nanmean(y)
    rough = Fitter(y, span.start, _slopes)
    step, price = rough.adjust(guess, _SKETCH)
    if math.isinf(price):
        return None
    rest = y - step.values(rows)
    # A step that stands out is kept even where a wave leaves the likelihood in doubt.
    sure = abs(step.weights[0]) > _swing(rest)
    model = Partition.quiet(fit_background(rest, settings).x)
    fitter = Fitter(y, span.start, _whitener(model, 0))
    if not sure and fitter.adjust(step, _GLANCE)[1] > np.sum(fitter.whiten(y[:, None]) ** 2):
        return None
    starts = [step.reshaped(shape) for shape in SHAPES]
    starts.append(fitter.onto_corner(step.reshaped("quarter_cosine")))
    sketches: dict[str, Drop] = {}
    for fit, _ in sorted((rough.adjust(start, _SKETCH) for start in starts), key=_price):
        sketches.setdefault(fit.shape, fit)
    sketch = replace(next(iter(sketches.values())), sketches=tuple(sketches.values()))
    step, _ = fitter.choose(sketch)
    if not sure:
        with_step = fit_background(y - step.values(rows), settings, model.before).value
        if fit_background(y, settings).value < with_step + step.cost / 2:
            return None
    # A size that the levels on both sides contradict means that a wave has bent the fit.
    return step if abs(step.weights[0] / sketch.weights[0] - 1) < _UNBENT else sketch


class Fitter:
    """Least squares for one step. A price is the squared residual plus the parameters' cost."""

    def __init__(self, y: Floats, first_row: int, whiten: Whitener) -> None:
        self.y, self.whiten = y, whiten
        self.rows = np.arange(first_row, first_row + len(y), dtype=float)

    def choose(self, drop: Drop) -> tuple[Drop, float]:
        """Return the best step of any shape, and its price."""
        fits = [self.adjust(start, _RANK) for start in drop.variants()]
        return self.refine(min(fits, key=_price)[0])

    def refine(self, drop: Drop) -> tuple[Drop, float]:
        """Return the best step of one shape, with any number of corrections, and its price."""
        fit = self.adjust(drop)
        corrected, promise = self.correct(fit[0])
        if len(corrected.weights) != len(drop.weights) and promise < fit[1]:
            return min(fit, self.adjust(corrected), key=_price)
        return fit

    def onto_corner(self, drop: Drop) -> Drop:
        """Move the end to the sharpest corner near it, which small steps would never reach."""
        middle, reach = len(self.rows) // 2, (drop.end - drop.start) / 2
        ramp = np.maximum(self.rows - self.rows[middle], 0)
        white = self.whiten(np.column_stack([ramp, interpolate_gaps(self.y)]))
        match = -np.sign(drop.weights[0]) * np.correlate(
            white[:, 1], white[middle:][:_CORNER_ROWS, 0]
        )
        rows = self.rows[: len(match)]
        near = np.abs(rows - drop.end) < reach
        return replace(drop, end=rows[near][np.argmax(match[near])]) if near.any() else drop

    def correct(self, drop: Drop) -> tuple[Drop, float]:
        """Choose the number of corrections, and foresee the price once the ends have moved."""
        most = max(int(min(_MOST_TERMS, (drop.end - drop.start) / _ROWS_PER_TERM)), 1)
        most = 1 if drop.shape == "line" else most  # its corners could then mimic any onset
        columns = drop.with_terms(most).columns(self.rows)
        factor = self.factor(np.roll(columns, 2, axis=1))  # the ends first, as they always move
        squares = np.cumsum(factor[::-1, -1] ** 2)[::-1][_N_FORM:]
        prices = squares + drop.with_terms(1).cost + _TERM_COST * np.arange(most)
        return drop.with_terms(1 + int(np.argmin(prices))), float(prices.min())

    def adjust(self, drop: Drop, steps: int = _FINISH) -> tuple[Drop, float]:
        """Move the ends by Gauss-Newton steps, and return the step with its price."""
        best, least, count = drop, math.inf, len(drop.weights)
        size = (drop.sketches[0] if drop.sketches else drop).weights[0]
        move: Floats = np.zeros(2)
        low, high = self.rows[0], self.rows[-1]
        overhang = (high - low) / 2  # a step may begin before the record, or outlast it
        for _ in range(steps):
            factor = self.factor(drop.columns(self.rows))
            square = float(np.sum(factor[count:, -1] ** 2))
            weights = _solve(factor, slice(count))
            if square < least and 1 / _RESIZED < weights[0] / size < _RESIZED:
                best, least = replace(drop, weights=weights), square
                if square - factor[-1, -1] ** 2 < _FUTILE * square / len(self.rows):
                    break
                move = _solve(factor, slice(count, -1))
                move /= max(np.abs(move).max() / (_STRIDE * (drop.end - drop.start + 1)), 1)
            else:
                move /= _BACK_OFF
                if np.abs(move).max() < _LEAST_MOVE:
                    break
            start = min(max(best.start + move[0], low - overhang), high)
            end = min(max(best.end + move[1], start + _SHORTEST), high + overhang + 1)
            drop = replace(best, start=start, end=end)
        return best, least + best.cost

    def factor(self, columns: Floats) -> Floats:
        """Return the triangular factor of the whitened columns and data, never singular."""
        white = self.whiten(np.column_stack([columns, self.y]))
        gram = white.T @ white
        diagonal = np.einsum("ii->i", gram)
        diagonal += _RIDGE * (diagonal + 1)
        return np.asarray(np.linalg.cholesky(gram).T, dtype=float)
