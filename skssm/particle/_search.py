"""Maximise a log-likelihood that may be known only up to Monte Carlo error.

Common random numbers do not make a particle likelihood smooth, as resampling jumps. Gradients by
small differences are then noise, so each round fits a quadratic to points that lie far enough apart
for the curvature to stand clear of the noise. The points lie along the arms of a frame, which turns
and stretches to the last quadratic's axes: along a ridge it grows long, and across it narrow.

Where no gain is left, the search walks away along the ridge and across any plateau, and only a
peak that nothing there beats counts as confirmed. Coordinates are like logarithms, and values are
in nats.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from .._utils.typing import Floats
from ._quadratic import fit_quadratic

_STRIDE = 1.2  # the longest arm and step: about a factor of three in a scale
_FIRST_ARM = 0.3  # about the standard error of a scale from a few dozen rows
_SHORTEST_ARM = 1e-6  # below this, what looks like curvature is a cliff
_MOST_STRIDES = 12  # in one direction: six orders of magnitude
_SWEEP_GAIN = 2.0  # nats; after a sweep that gains less, rounds do better
_RIVAL_GAP = 25.0  # nats; a start this far below a peak is not climbed
_N_WAYPOINTS = 3  # between a start and a peak, at which a valley is sought
_ALIGNED = 0.95  # the cosine above which two walks would cover the same ground
_N_REMATCHES = 4  # between the peak and a walk's best point; their mean gap has 0.7 of the noise
_FIRST_REPLICATES = 5  # values at the centre, to measure the noise; later rounds add a pair
_NOISE_MEMORY = 0.7  # the weight that earlier rounds keep in that measure, as the centre moves
_CALMING = 3.0  # a fall in the noise by this factor is chance in 2% of five replicates
_QUIET_NOISE = 0.8  # nats; with more, further particles are used if there are any
_WINDING = 4  # parameters, among which a ridge may bend and rise by less than such noise
_BLINDING_NOISE = 10.0  # nats; with more, no peak can be confirmed
_DROP_IN_NOISES = 4.0  # the fall from the centre to an arm's end that the frame aims at
_FINE_DROP, _COARSE_DROP = 0.01, 0.25  # nats; the least such fall, without noise and with it
_TOLERANCE_IN_DROPS = 1 / 8  # a gain that is too small to pursue
_STEEP_IN_DROPS = 6.0  # an arm that falls further is too long for its quadratic to be believed
_CLIFF_IN_DROPS = 30.0  # lower values are cut off here, lest one outweigh all the rest
_REACH_IN_ARMS = 2.0  # how far the quadratic is followed at once
_MOST_GROWTH, _MOST_SHRINKING = 3.0, 4.0  # factors on an arm in one round, as curvatures are noisy
_VALLEY = 2.0  # nats; a walk gives up this far below the peak, beyond the noise
_MARGIN_IN_NOISES = 2.5  # by which one value must beat another to be surely higher


class Surface(Protocol):
    """A log-likelihood. Equal `draw`s give it common random numbers."""

    exact: bool

    def __call__(self, x: Floats, draw: int) -> float: ...

    def sharpen(self) -> bool:
        """Lower the noise at a higher cost, and say whether that was possible."""


class Peak(NamedTuple):
    """Where a search ended."""

    x: Floats
    value: float
    n_iter: int
    converged: bool


def maximize(
    surface: Surface, starts: Sequence[Floats], box: Floats, max_iter: int, rough: bool = False
) -> Peak:
    """Climb from each start that has a chance, and confirm the highest peak inside `box`.

    A `rough` search only finds a start for another one, and confirms nothing.
    """
    least_drop = _FINE_DROP if surface.exact and not rough else _COARSE_DROP
    climbs = [_Climb(surface, start, box, least_drop) for start in starts]
    best, *rivals = sorted(climbs, key=lambda climb: -climb.value)
    best.sweep()
    rivals = [rival for rival in rivals if not best.shares_hill(rival)]
    for rival in rivals:
        rival.sweep()
    best, *rivals = sorted([best, *rivals], key=lambda climb: -climb.value)
    if best.value == -np.inf:
        return Peak(best.x, best.value, 1, False)
    best.ascend(max_iter)
    for rival in rivals:
        if rival.value > best.value - _RIVAL_GAP and not best.shares_hill(rival):
            rival.ascend(max_iter)
            best = max(best, rival, key=lambda climb: climb.value)
    while best.settled and not rough:
        if best.noise > _VALLEY and best.polish(max_iter):  # walks would be blind in such noise
            continue
        if best.settled and best.explore():
            best.ascend(max_iter)
        elif not best.polish(max_iter):
            break
    return Peak(best.x, best.value, best.n_iter, best.settled and best.noise < _BLINDING_NOISE)


class _Climb:
    """A point on its way up, with what is known of the surface around it."""

    def __init__(self, surface: Surface, start: Floats, box: Floats, least_drop: float) -> None:
        self.surface, self.box, self.least_drop, self.draw = surface, box, least_drop, 0
        self.x = self.earlier = np.clip(start, *box)
        self.value = self.at(self.x)
        self.noise = self.degrees = 0.0  # a standard deviation, and its degrees of freedom
        self.frame = _FIRST_ARM * np.eye(len(start))  # each row is an arm
        self.n_iter, self.settled = 0, False

    @property
    def drop(self) -> float:
        return max(_DROP_IN_NOISES * self.noise, self.least_drop)

    @property
    def margin(self) -> float:
        return max(_MARGIN_IN_NOISES * self.noise, _TOLERANCE_IN_DROPS * self.drop)

    def at(self, x: Floats) -> float:
        value = self.surface(np.clip(x, *self.box), self.draw)
        return float(value) if value > -np.inf else -np.inf

    def take(self, x: Floats, value: float, by: float = 0.0) -> bool:
        """Move to `x` if it is higher `by` so much."""
        if higher := value > self.value + by:
            self.x, self.value = np.clip(x, *self.box), value
        return higher

    def sweep(self) -> None:
        """Find the right orders of magnitude, by a stride in each parameter in turn.

        One that ran ahead alone could take over the others' work, and strand them on a plateau.
        """
        strides = _STRIDE * np.eye(len(self.x))
        for _ in range(_MOST_STRIDES):
            before = self.value
            for stride in strides:
                for _ in range(2):
                    if self.take(self.x + stride, self.at(self.x + stride), self.margin):
                        break
                    stride *= -1  # in place, so that the next sweep tries the better way first
            if not self.value > before + _SWEEP_GAIN:
                break
        self.earlier = self.x

    def shares_hill(self, other: "_Climb") -> bool:
        """Say whether the way from `other` to this peak only goes up."""
        between = np.linspace(other.x, self.x, _N_WAYPOINTS + 2)[1:-1]
        values = np.array([other.value, *map(self.at, between), self.value])
        return bool((values > np.maximum.accumulate(values) - self.margin).all())

    def ascend(self, max_iter: int) -> None:
        """Take rounds until no gain can be told from the noise."""
        self.settled = False
        while not self.settled and self.n_iter < max_iter:
            self.n_iter += 1
            self._measure()
            # The first frame was a guess.
            self.settled = self._take_round() and self.n_iter > 1

    def explore(self) -> bool:
        """Look for higher ground along the softest arm and the soft axes. Say if there was any."""
        self._measure()
        arms = self.frame[np.argsort(np.linalg.norm(self.frame, axis=1))]
        stride = arms[-1] * min(_REACH_IN_ARMS, _STRIDE / np.linalg.norm(arms[-1]))
        soft = np.linalg.norm(self.frame, axis=0) > _FIRST_ARM
        soft &= np.abs(stride) < _ALIGNED * np.linalg.norm(stride)
        walks = [(stride, arms[:-1])] + [(a, arms[:0]) for a in _STRIDE * np.eye(len(soft))[soft]]
        sights = [
            sight
            for step, across in walks
            for s in (1, -1)
            for sight in self._walk(s * step, across)
        ]
        x, value = max(sights, key=lambda sight: sight[1], default=(self.x, -np.inf))
        if self.surface.exact or value <= self.value or value > self.value + 2 * self.margin:
            return self.take(x, value, self.margin)
        gains = []  # it may be luck, so compare afresh
        for _ in range(_N_REMATCHES):
            self.draw += 1
            gains.append(self.at(x) - self.at(self.x))
        return self.take(x, self.value + np.mean(gains), max(self.noise, self.margin / 2))

    def polish(self, max_iter: int) -> bool:
        """Climb again with less noise, if that is needed. Say whether to explore afresh."""
        is_winding = len(self.x) >= _WINDING
        quiet = _COARSE_DROP / _DROP_IN_NOISES if is_winding else _QUIET_NOISE
        if self.noise < quiet or not self.surface.sharpen():
            return False
        before, margin = self.value, self.margin
        self.degrees = 0.0
        self.ascend(max_iter)
        return is_winding or self.value > before + margin

    def _measure(self) -> None:
        """Take new random numbers, so that no lucky value is kept, and update the noise."""
        if self.surface.exact:
            return
        values = self._replicate(2 if self.degrees else _FIRST_REPLICATES)
        if self._has_calmed(values):
            values += self._replicate(_FIRST_REPLICATES - len(values))
            if self._has_calmed(values):
                self.degrees = 0.0
        finite = [value for value in values if value > -np.inf] or [self.value]
        self.value, kept = float(np.median(finite)), _NOISE_MEMORY * self.degrees
        if len(finite) > 1:
            self.degrees = kept + len(finite) - 1
            squares = kept * self.noise**2 + len(finite) * np.var(finite)
            self.noise = float(np.sqrt(squares / self.degrees))

    def _replicate(self, n: int) -> list[float]:
        values = []
        for _ in range(n):
            self.draw += 1
            values.append(self.at(self.x))
        return values

    def _has_calmed(self, values: list[float]) -> bool:
        """Say whether the remembered noise is that of rougher ground, and would hide gains here."""
        matters = self.drop > self.least_drop and min(values) > -np.inf
        return matters and _CALMING * float(np.std(values, ddof=1)) < self.noise

    def _take_round(self) -> bool:
        """Fit a quadratic, move up it and fit the frame to it. Say whether the top is reached."""
        centre, value, drop = self.x, self.value, self.drop
        stencil = _stencil(len(centre))
        points = centre + stencil @ self.frame
        values = np.array([value, *map(self.at, points[1:])])
        rises = np.maximum(values - value, -_CLIFF_IN_DROPS * drop)
        slope, curvature = fit_quadratic(stencil, rises)
        bends, axes = np.linalg.eigh(curvature)
        slope, arms = slope @ axes, axes.T @ self.frame
        # A bend is known to about twice the noise. Believing in less would make noise a long step.
        least_bend = max(2 * self.noise, np.finfo(float).tiny)
        step = slope / np.maximum(np.maximum(bends, least_bend), np.abs(slope) / _REACH_IN_ARMS)
        promised = slope @ step - bends @ step**2 / 2

        # The quadratic averages many values, so it is believed unless the trial is surely lower.
        trial = centre + step @ arms
        misled = not self.take(trial, self.at(trial), -_MARGIN_IN_NOISES * self.noise)
        self.take(points[values.argmax()], values.max(), _MARGIN_IN_NOISES * self.noise)
        if self.value > value + self.margin:
            self._stretch(self.x - centre)
            self._stretch(self.x - self.earlier)  # two rounds together point along a ridge
        self.earlier = centre

        falls = np.maximum(bends / 2, drop / _MOST_GROWTH**2)
        factors = np.maximum(np.sqrt(drop / falls), 1 / _MOST_SHRINKING) / (2 if misled else 1)
        _, lengths, directions = np.linalg.svd(factors[:, None] * arms)
        self.frame = np.clip(lengths, _SHORTEST_ARM, _STRIDE)[:, None] * directions
        resolved = falls.max() < _STEEP_IN_DROPS * drop or lengths.min() < _SHORTEST_ARM
        tolerance = _TOLERANCE_IN_DROPS * drop
        gained = self.value - value
        is_top = resolved and gained < self.margin and min(promised, gained) < tolerance
        if is_top and promised > tolerance:  # the trial may have stepped over the peak
            halfway = (centre + trial) / 2
            self.take(halfway, self.at(halfway), -self.noise)
        return is_top

    def _stretch(self, step: Floats) -> None:
        """Go on in ever longer steps while that gains."""
        for _ in range(_MOST_STRIDES):
            if not self.take(self.x + step, self.at(self.x + step), self.noise):
                break
            step = step * min(2, _STRIDE / np.linalg.norm(step))

    def _walk(self, step: Floats, across: Floats) -> Iterator[tuple[Floats, float]]:
        """Stride on until the ground is well below the best, keeping to the crest `across`."""
        x, best = self.x, self.value
        for _ in range(_MOST_STRIDES):
            ahead = np.clip(x + step, *self.box)
            if np.abs(ahead - x).max() < _SHORTEST_ARM:
                break
            value = self.at(ahead)
            for arm in across if value < best - self.margin else ():
                ahead, value = self._find_crest(ahead, value, arm)
            yield ahead, value
            if value < best - _VALLEY - self.margin or (ahead == x).all():
                break
            # Level ground is crossed at twice the pace.
            longest = _STRIDE * (2 if abs(value - best) < self.margin else 1)
            step = (ahead - x) * min(2, longest / np.linalg.norm(ahead - x))
            x, best = ahead, max(best, value)

    def _find_crest(self, x: Floats, value: float, arm: Floats) -> tuple[Floats, float]:
        """Return the highest of a few points along an arm, the last at the top of a parabola."""
        ahead, behind = self.at(x + arm), self.at(x - arm)
        options = [(value, 0.0), (ahead, 1.0), (behind, -1.0)]
        if 0 < (bend := 2 * value - ahead - behind) < np.inf:
            top = (ahead - behind) / (2 * bend)
            options.append((self.at(x + top * arm), top))
        value, offset = max(options, key=lambda option: option[0])
        return np.clip(x + offset * arm, *self.box), value


def _stencil(n: int) -> Floats:
    """Return the centre, both ways along each axis, and both ways between each two axes."""
    axes = np.eye(n)
    arms = np.array([*axes, *((a + b) / np.sqrt(2) for a, b in combinations(axes, 2))])
    return np.vstack([np.zeros(n), arms, -arms])
