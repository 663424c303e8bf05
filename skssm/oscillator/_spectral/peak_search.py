"""Add resonances to a smooth curve while the periodogram demands them, and judge which are peaks.

Each round adds one wherever the curve is too low, fits them all together, and drops those that
do not pay their price. The search goes well past the number that will be reported, since a line
that is left out would bend the background.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._utils.typing import Floats, Mask
from .curve import Curve, CurveFitter, Design, Peaks, lobes
from .scanning import Windows

ROUGH = 0.2  # the tolerance, in log-likelihood, for comparing curves
MOST_ROUNDS = 8
N_SPARE = 8  # resonances beyond those to report
DOMINANT = 10  # a line this many times as high as all else has no stand-in
N_LONG_SHOTS = 2  # places to try once none is sure to pay
# A flat window gains less than the resonance that grows from it, once the background has given
# way. One that promises under this share of the price is not tried.
LEAST_PROMISE = 0.4
LEAST_EXCESS = 0.01  # of a start over the curve, so that it has a variance
MOST_WINDOWS = 64  # to keep of each width
# A wide window with this share of its power in one ordinate holds lines, and no broad peak.
CONCENTRATED, WIDE = 0.1, 16
WIDEST = 0.5  # half-width over frequency; a wider resonance hardly has a maximum of its own
NARROW = 0.1  # half-width over frequency; a resonance this narrow is plain to see on any slope
LEAST_RISE = 1.25  # 1 dB: how far a wider one must lift the spectrum above the valley before it


class Found(NamedTuple):
    """A curve, and the log-likelihood that each of its resonances gains."""

    curve: Curve
    gains: Floats


def are_peaks(angle: Floats, decay: Floats, angles: Floats, rest: Floats, each: Floats) -> Mask:
    """Mark the resonances that a reader of the spectrum would call peaks.

    `rest` and the rows of `each` are spectra on the ascending `angles`. A peak is at least as high
    as what it stands on: the rest, and the resonances that are taller there than it is.
    """
    at = np.abs(angles - angle[:, None]).argmin(axis=1)
    own, total = each[np.arange(len(at)), at], rest + each.sum(axis=0)
    prominence = own / (rest[at] + (each[:, at] * (own[:, None] > own)).sum(axis=0))
    before = (angles <= angles[at, None]) & (angles >= (angle - 4 * decay)[:, None])
    valleys = np.minimum.accumulate(np.where(before, total, np.inf), axis=1)
    near = before & (angles >= (angle - decay)[:, None])
    rise = np.where(near, total / valleys, 0).max(axis=1, initial=0)
    visible = (rise > LEAST_RISE) | ((decay < NARROW * angle) & (prominence > 2))
    return visible & (prominence > 1) & (decay < WIDEST * angle)


class PeakSearch:
    """The search on one periodogram. `price` is the log-likelihood that a resonance must gain."""

    def __init__(self, fitter: CurveFitter, price: float) -> None:
        self.fitter, self.price = fitter, price
        # On a white background, resonances have to stand in for whatever is smooth as well.
        self.widest = np.inf if fitter.is_white else WIDEST
        angles = fitter.grid.angles
        self.n_spare = 0 if fitter.is_white else N_SPARE
        self.limits = np.array([0 if fitter.is_white else angles[0], angles[-1]])

    def run(self, curve: Curve, most: int, n_kept: int = 0) -> Found:
        """Grow a curve, of which `most` resonances will be reported. The first `n_kept` stay."""
        places = self._candidates(curve, most)[0]
        trial, design = self.fitter.fit(curve._replace(peaks=curve.peaks.join(places)), ROUGH)
        found = self._pruned(design, trial, n_kept, 0)
        for _ in range(MOST_ROUNDS):
            curve, n_old = found.curve, found.curve.peaks.order
            places, is_sure = self._candidates(curve, most)
            if not places.order:
                break
            trial, design = self.fitter.fit(curve._replace(peaks=curve.peaks.join(places)), ROUGH)
            before = self.fitter.derivatives(design, curve)[0]
            if before - trial.value < self.price:
                break
            pruned = self._pruned(design, trial, n_kept, n_old)
            if before - pruned.curve.value < (pruned.curve.peaks.order - n_old) * self.price + 1:
                break
            found = pruned
            if not is_sure and found.curve.peaks.order < trial.peaks.order:
                break  # the next long shots would be those that have just missed
        return found

    def _candidates(self, curve: Curve, most: int) -> tuple[Peaks, bool]:
        """Return the places to try next, and whether they are sure to pay."""
        promises, places = self.places(curve, self.limits)
        if is_sure := bool((promises > self.price).any()):
            places = places.take(promises > self.price)
        else:
            places = places.take(promises > LEAST_PROMISE * self.price).take(slice(N_LONG_SHOTS))
        # Once there is no more room, a place must outweigh one that would be reported.
        ranked = np.sort(self.fitter.seen(curve, curve.peaks).variance)[::-1]
        bar = ranked[most - 1] if len(ranked) >= most else np.inf
        room = np.arange(places.order) < most + self.n_spare - curve.peaks.order
        return places.take(room | (self.fitter.seen(curve, places).variance > bar)), is_sure

    def _pruned(self, design: Design, curve: Curve, n_kept: int, n_old: int) -> Found:
        """Drop, from the last to the first, each resonance that the others can do without.

        The first `n_old` have passed before, and are tried again only beside a newcomer.
        """
        angles, weights, power = design.bands
        background, each = self.fitter.parts(curve, angles)
        total = background + each.sum(axis=0)
        rest = np.maximum(total - each, background)
        gains = (np.log(rest / total) + power / rest - power / total) @ weights  # with no refit
        alone = (each > DOMINANT * rest).any(axis=1) & (gains > DOMINANT * self.price)
        alone &= curve.peaks.decay < NARROW / DOMINANT * curve.peaks.angle
        for k in np.flatnonzero(~alone)[::-1]:
            if k < n_old == curve.peaks.order:
                break
            others = np.arange(curve.peaks.order) != k
            without = curve._replace(peaks=curve.peaks.take(others))
            without = self.fitter.climb(design, without, ROUGH, curve.value + self.price)
            gains[k] = without.value - curve.value
            if gains[k] < self.price and k >= n_kept:
                curve, gains = without, gains[others]
        return Found(curve, gains)

    def places(self, curve: Curve, limits: Floats) -> tuple[Floats, Peaks]:
        """Return separate places where the curve is too low, best first, and what each promises."""
        grid, model = self.fitter.grid, self.fitter.on_grid(curve)
        centre, reach, height = self._windows(self.fitter.power / model, limits)
        excess = np.maximum(height - 1, LEAST_EXCESS)
        promises = 2 * reach / grid.step * grid.weight * (excess - np.log1p(excess))
        chosen = _separate_windows(centre, reach, promises, LEAST_PROMISE * self.price)
        decay = np.maximum(reach[chosen] - grid.step, grid.step / 2) / np.sqrt(2)
        tops = np.sqrt(2) * excess[chosen] * np.interp(centre[chosen], grid.angles, model)
        return promises[chosen], self._of_height(curve, centre[chosen], decay, tops)

    def _windows(self, whitened: Floats, limits: Floats) -> tuple[Floats, Floats, Floats]:
        """Average a whitened periodogram over half-overlapping windows of every width.

        Returns the centres, half-widths and heights of the tallest.
        """
        grid, (lowest, highest) = self.fitter.grid, limits.tolist()
        windows = Windows(whitened, MOST_WINDOWS)
        origin = float(grid.angles[0]) - grid.step / 2  # window i is (i + 1) half-widths above this
        while windows.widen() and (reach := windows.size * grid.step) < self.widest * np.pi:
            first = math.ceil((max(lowest, reach / self.widest) - origin) / reach) - 1
            stop = math.ceil((highest - origin) / reach) - 1
            # A bump's gain is under half its squared excess, so lower windows need no sorting.
            least = 1 + math.sqrt(LEAST_PROMISE * self.price / (windows.size * grid.weight))
            peakiest = CONCENTRATED * 2 * windows.size if windows.size >= WIDE else math.inf
            windows.keep_tallest(first, stop, least, peakiest)
        middle = ((lowest + highest) / 2 - origin) / grid.step - 1  # if no other window fits
        sizes, positions, heights = np.array([(1, middle, 1), *windows.found]).T
        return origin + sizes * grid.step * (positions + 1), sizes * grid.step, heights

    def sized(self, curve: Curve, peaks: Peaks) -> Peaks:
        """Return peaks of the same places and widths, as high as the periodogram's excess there."""
        if not peaks.order:
            return Peaks.none()
        grid, model = self.fitter.grid, self.fitter.on_grid(curve)
        weights = lobes(grid.angles, peaks, grid.length) ** 2
        heights = weights @ (self.fitter.power / model) / weights.sum(axis=1)
        tops = np.maximum(heights - 1, LEAST_EXCESS) * np.interp(peaks.angle, grid.angles, model)
        return self._of_height(curve, peaks.angle, peaks.decay, tops)

    def _of_height(self, curve: Curve, angle: Floats, decay: Floats, tops: Floats) -> Peaks:
        peaks = Peaks(angle, decay, np.ones(len(angle)), np.tile(self.limits, (len(angle), 1)))
        unit = lobes(angle, peaks, self.fitter.grid.length).diagonal()
        at = angle.clip(*self.fitter.grid.angles[[0, -1]])
        return peaks._replace(variance=tops / (unit * self.fitter.gain(curve, at)))


def _separate_windows(centre: Floats, reach: Floats, promises: Floats, least: float) -> list[int]:
    """Return the best window, and the next best that keep clear of those before and top `least`."""
    chosen: list[int] = []
    promises = promises.copy()
    while not chosen or promises.max() > least:
        chosen.append(i := int(np.argmax(promises)))
        promises[np.abs(centre - centre[i]) < 2 * (reach + reach[i])] = -np.inf
    return chosen
