"""A smooth curve plus resonances, fitted to one periodogram by Whittle's likelihood.

    spectrum = gain * (background + resonances) + floor

The background is a positive sum of shelves, each flat up to its corner and then falling as the
fourth power. Such a sum follows any slope or knee in between, and makes no peak. A periodogram that
rises throughout gets rising shelves too. The gain is what the skirts of filters, and steeper
slopes, do to background and resonances alike. It is concave on logarithmic axes, and is charged
for, so that it stays at 1 unless it is needed.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from ..._utils.typing import Floats, Integers
from .ordinates import BLUR, Bands, Grid, band_means, banded
from .scanning import resonances
from .scoring import Scoring

BAND_RATIO = 1.05  # bands widen by this factor with frequency,
PEAK_BAND_RATIO = 1.15  # and by this one with the distance from a peak
BAND_REACH = 3  # half-widths; a peak that has moved or narrowed by more needs new bands
CORNER_RATIO = 2.0  # between shelves; a power law then ripples by under 1%
RISE_CORNER = 4  # the last of the rising shelves, in units of the top of the range
BEND_ORDERS = 4, 8, 24  # of the gain's bends: anywhere, near an edge of the range, and at it
BEND_PRICE = 2.0  # in log-likelihood, for a bend that steepens the gain by its own order
MOST_STEPS = 100


class Peaks(NamedTuple):
    """Resonances, with one row as the unit of time."""

    angle: Floats
    decay: Floats  # minus the logarithm of the damping, and the half-width at half power
    variance: Floats
    limits: Floats  # (K, 2): the least and the greatest angle allowed

    @classmethod
    def none(cls) -> "Peaks":
        return cls(np.empty(0), np.empty(0), np.empty(0), np.empty((0, 2)))

    @property
    def order(self) -> int:
        return len(self.angle)

    def take(self, chosen: object) -> "Peaks":
        return Peaks._make(part[chosen] for part in self)  # type: ignore[call-overload]

    def join(self, other: "Peaks") -> "Peaks":
        return Peaks._make(np.concatenate(pair) for pair in zip(self, other, strict=True))


class Curve(NamedTuple):
    """A fitted spectrum."""

    heights: Floats  # of the floor, and then of each shelf
    bends: Floats
    peaks: Peaks
    value: float = np.inf  # the negative log-likelihood, with the price of the bends
    n_iter: int = 0
    converged: bool = False


def lobes(angles: Floats, peaks: Peaks, length: float) -> Floats:
    """Return each resonance's expected periodogram in `length` rows, of shape (K, n_angles).

    The taper's autocorrelation is a sum of exponentials, so it turns a resonance into a sum of
    wider ones.
    """
    return resonances(angles, peaks.angle, peaks.decay, peaks.variance, BLUR, length)


def starts_around(grid: Grid, common: Integers, peaks: Peaks) -> Integers:
    """Add to the starts of bands that widen by BAND_RATIO, until they resolve some peaks."""
    is_start = np.zeros(len(grid.angles), dtype=bool)
    is_start[common] = True
    # Even within a peak, and widening from there until the common bands are as fine.
    cores, growth = np.maximum(peaks.decay / grid.step, 1)[:, None], np.log(PEAK_BAND_RATIO)
    far = peaks.angle[:, None] / grid.step * np.log(BAND_RATIO) / growth
    most = np.arcsinh(len(is_start)) // growth
    offsets = cores * np.sinh(growth * np.arange(-most, most + 1))
    middles = (peaks.angle[:, None] - grid.angles[0]) / grid.step
    starts = np.rint(middles + offsets)[np.abs(offsets) < far].astype(np.intp)
    is_start[starts[(starts >= 0) & (starts < len(is_start))]] = True
    return np.flatnonzero(is_start)


class Design(NamedTuple):
    """Bands, with each shelf and each bend on them."""

    bands: Bands
    shelf: Floats
    bend: Floats


class CurveFitter:
    """Fits curves to one periodogram. With `rise_ends=None` the background is white."""

    def __init__(self, grid: Grid, power: Floats, rise_ends: float | None) -> None:
        self.grid, self.power = grid, power
        self.starts = grid.geometric_starts(BAND_RATIO)
        lowest, highest = grid.angles[[0, -1]]
        self.corners, self.rises, self.knots, self.orders = np.empty((4, 0))
        self.is_white = rise_ends is None
        self._bands: dict[bytes, Bands] = {}  # by the places and widths of their peaks
        if rise_ends is None:
            return
        octaves = np.arange(np.log(highest / lowest) / np.log(CORNER_RATIO) + 2)
        self.corners = np.append(np.inf, np.sin(highest / 2) / CORNER_RATIO**octaves)
        if rise_ends > highest / RISE_CORNER:
            self.rises = highest * RISE_CORNER / CORNER_RATIO**octaves
        gentle, steep, sheer = BEND_ORDERS
        bends = [(highest, sheer), (highest, steep), (highest / np.sqrt(2), steep)]
        bends += [(highest / 2**k, gentle) for k in range(len(octaves) // 2)]
        if rise_ends > lowest:
            half_octaves = np.arange(2 * np.log2(rise_ends / lowest))
            bends += [(lowest * 2 ** (k / 2), -gentle) for k in half_octaves]
            bends += [(lowest, -steep), (lowest * np.sqrt(2), -steep)]
        self.knots, self.orders = np.array(bends).T

    def with_power(self, power: Floats) -> "CurveFitter":
        """Return a fitter of the same curves to another periodogram."""
        other = copy(self)
        other.power, other._bands = power, {}
        return other

    def first_guess(self) -> Curve:
        """Return a curve without peaks that runs near the periodogram's typical level."""
        levels = np.exp(band_means(np.log(self.power), self.starts))
        levels *= np.exp(np.euler_gamma)  # the mean logarithm of an ordinate is this much too low
        bands = banded(self.grid, self.power, self.starts)
        if self.is_white:
            level = np.exp(np.average(np.log(levels), weights=bands.weights))
            return Curve(np.array([level]), np.empty(0), Peaks.none())
        at_corners = np.interp(self.corners, np.sin(bands.angles / 2), levels)
        heights = np.concatenate([[0], at_corners / 2, 0 * self.rises])
        rough = Curve(heights, np.zeros(len(self.knots)), Peaks.none())
        return self.climb(self._design(bands._replace(power=levels)), rough, 1.0)

    def bands(self, peaks: Peaks) -> Bands:
        """Return bands that are fine enough for these peaks."""
        key = peaks.angle.tobytes() + peaks.decay.tobytes()
        if key not in self._bands:
            starts = starts_around(self.grid, self.starts, peaks)
            self._bands[key] = banded(self.grid, self.power, starts)
        return self._bands[key]

    def design(self, peaks: Peaks) -> Design:
        return self._design(self.bands(peaks))

    def fit(
        self, start: Curve, tolerance: float, max_iter: int = MOST_STEPS
    ) -> tuple[Curve, Design]:
        """Return the maximum near `start`, and the design that its value belongs to."""
        design = self.design(start.peaks)
        curve = self.climb(design, start, tolerance, max_iter=max_iter)
        before, after = start.peaks, curve.peaks
        reach = BAND_REACH * (after.decay + self.grid.step)
        if (np.abs(after.angle - before.angle) + before.decay > reach).any():
            design = self.design(after)
            curve = self.climb(design, curve, tolerance, max_iter=max_iter)
        return curve, design

    def climb(
        self,
        design: Design,
        start: Curve,
        tolerance: float,
        give_up_above: float = np.inf,
        max_iter: int = MOST_STEPS,
    ) -> Curve:
        """Return the maximum on given bands. One valued over `give_up_above` is left rough."""
        x, limits, n_heights = _packed(start), start.peaks.limits, len(start.heights)
        scoring = self._scoring(design, start)
        outcome = scoring.climb(x, limits, max_iter, tolerance, give_up_above)
        n_smooth = n_heights + len(start.bends)
        angle, decay, log_variance = x[n_smooth:].reshape(3, -1)
        peaks = Peaks(angle.clip(*limits.T), decay, np.exp(log_variance), limits)
        return Curve(x[:n_heights], x[n_heights:n_smooth], peaks, *outcome)

    def gain(self, curve: Curve, angles: Floats) -> Floats:
        if not (used := curve.bends.nonzero()[0]).size:  # as for most records
            return np.ones(len(angles))
        losses = curve.bends[used] @ self._bends(np.maximum(angles, self.grid.angles[0]), used)
        return np.exp(-losses)

    def seen(self, curve: Curve, peaks: Peaks) -> Peaks:
        """Return peaks with the variances that the curve's gain leaves them."""
        return peaks._replace(variance=peaks.variance * self.gain(curve, peaks.angle))

    def parts(self, curve: Curve, angles: Floats) -> tuple[Floats, Floats]:
        """Return the background, and each resonance, as the periodogram shows them."""
        gain = self.gain(curve, angles)
        background = curve.heights[0] + gain * (curve.heights[1:] @ self._shelves(angles))
        return background, gain * lobes(angles, curve.peaks, self.grid.length)

    def on_grid(self, curve: Curve) -> Floats:
        """Return the whole curve at every ordinate."""
        angles = self.bands(curve.peaks).angles
        background, each = self.parts(curve, angles)
        return np.interp(self.grid.angles, angles, background + each.sum(axis=0))

    def value(self, curve: Curve, bands: Bands) -> float:
        """Return a curve's negative log-likelihood on other bands than its own."""
        background, each = self.parts(curve, bands.angles)
        spectrum = background + each.sum(axis=0)
        return float(bands.weights @ (np.log(spectrum) + bands.power / spectrum))

    def derivatives(self, design: Design, curve: Curve) -> tuple[float, Floats, Floats]:
        """Return the value, the gradient and the Fisher information.

        They are by the heights, the bends, and the angles, decays and log variances.
        """
        return self._scoring(design, curve).derivatives(_packed(curve))

    def _shelves(self, angles: Floats) -> Floats:
        """Return each shelf's spectrum. The corners of the falling ones are half-chords."""
        falling = (np.sin(angles / 2) / self.corners[:, None]) ** 2
        return 1 / (1 + np.concatenate([falling * falling, (self.rises[:, None] / angles) ** 2]))

    def _bends(self, angles: Floats, used: Integers | slice = slice(None)) -> Floats:
        return np.log1p(np.exp(self.orders[used, None] * np.log(angles / self.knots[used, None])))

    def _design(self, bands: Bands) -> Design:
        return Design(bands, self._shelves(bands.angles), self._bends(bands.angles))

    def _scoring(self, design: Design, curve: Curve) -> Scoring:
        order, length = curve.peaks.order, self.grid.length
        return Scoring(*design.bands, design.shelf, design.bend, order, BLUR, length, BEND_PRICE)


def _packed(curve: Curve) -> Floats:
    angle, decay, variance, _ = curve.peaks
    return np.concatenate([curve.heights, curve.bends, angle, decay, np.log(variance)])
