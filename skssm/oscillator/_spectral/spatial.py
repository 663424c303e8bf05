"""Find rhythms in several channels, one spatial filter at a time.

Each window of frequencies is compared with its flanks. The filter that raises the window most
above them makes one series, which is fitted as one channel would be. A peak that it has is then
taken out of the Fourier coefficients, so that the next filter finds something else. What is left
is unmixed into independent sources of background.
"""

import heapq
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._utils.typing import Floats, Integers
from .._bank import Complexes
from .._system import FEW_CHANNELS
from .curve import Curve, CurveFitter, Peaks
from .notches import without_notches
from .ordinates import OVERSAMPLING, Grid, power_of
from .peak_search import ROUGH, PeakSearch
from .rhythms import Request, Rhythms, centred_lines, peak_errors, stand_out, start_curve

CELL_RATIO = 2 ** (1 / 16)  # cross-spectra are summed in cells this wide,
WINDOW_SIZES = 2, 4, 8  # and windows span this many cells: up to half an octave
FLANK_RATIO = 1.6  # flanks reach this far in frequency on either side,
FLANK_ORDINATES = 6  # or until they hold this many ordinates for each channel
FIT_RATIO = 4  # a filtered series is fitted this far on either side of its window,
FIT_ORDINATES = 100  # and at least this many ordinates upward
# A filter that is free to choose gains up to one unit of log-likelihood for each of its real
# weights, on noise alone. tests/benchmarks/accuracy_oscillator_spectra.py checks this allowance.
PRICE_PER_WEIGHT = 0.85
MOST_MISSES = 5  # windows in a row that hold no peak, before the search ends
N_SPARE = 2  # rhythms to find beyond those to report, which are the strongest
RIDGE = 1e-9  # of a covariance's mean eigenvalue
MOST_ROTATIONS = 30  # Newton's steps toward independent sources,
LEAST_BEND = 0.03  # whose curvature is kept above this where two sources are alike
LEAST_CONTRAST = 0.1  # by which two oscillators' patterns differ, for each to get its own filter


class Source(NamedTuple):
    """One oscillator. Its Fourier coefficients in the channels are `pattern` times its own."""

    peak: Peaks
    pattern: Complexes
    filter: Complexes  # whose conjugate product with the pattern is 1
    gain: float
    is_rhythm: bool
    errors: Floats
    span: slice  # of the angles at which
    removed: Complexes  # this much of the pattern was taken out
    curve: Curve


class SpatialSearch:
    """The search on coefficients of shape (n_angles, n_series, R), which it changes."""

    def __init__(
        self, grid: Grid, coefficients: Complexes, rise_ends: float, request: Request
    ) -> None:
        self.grid, self.coefficients, self.request = grid, coefficients, request
        self.rise_ends, self.n_channels = rise_ends, coefficients.shape[2]
        self.starts = grid.geometric_starts(CELL_RATIO, OVERSAMPLING)
        self.edges = np.append(self.starts, len(grid.angles))
        # One smooth level for all channels makes a window and its flanks comparable.
        power = power_of(coefficients).mean(axis=1)
        self.level = _smooth(grid, power, rise_ends)[1]
        whitened = coefficients @ _whitener_of(self._cross(slice(None), 1 / self.level).real)
        power = power_of(whitened).mean(axis=1)
        curve, self.level = _smooth(grid, power, rise_ends)
        pooled = CurveFitter(grid._replace(weight=grid.weight * self.n_channels), power, rise_ends)
        self.lines = PeakSearch(pooled, request.price), curve
        self.cells = _cell_sums(coefficients, self.starts, self.level)

    def run(self) -> tuple[Rhythms, list[Source]]:
        """Return the oscillators to report, and leave only them out of the coefficients."""
        request, (search, curve) = self.request, self.lines
        start = start_curve(search, request.limits, request.warm).peaks
        n_given, sources, misses = len(request.limits), [], []
        windows = self._windows()
        for k in range(n_given):
            lowest, highest = start.limits[k]
            inside = [w for w in windows if lowest <= self.grid.angles[sum(w) // 2] <= highest]
            window = max([self._window_of(start, k), *inside], key=self._promise)
            sources.append(self._take_out(self._follow(window, start.limits[k : k + 1])))

        lines = search.places(curve, search.limits)[1]
        lines = lines.take(lines.decay < (CELL_RATIO - 1) * lines.angle)  # too narrow for cells
        windows += [self._window_of(lines, k) for k in range(lines.order)]
        queue = [(-self._promise(window), window) for window in windows]
        heapq.heapify(queue)
        warm = [self._window_of(start, k) for k in range(n_given, start.order)]
        tried: list[tuple[int, int]] = []
        n_missed = 0
        while queue and len(sources) < request.most + N_SPARE and n_missed < MOST_MISSES:
            if (best_window := warm.pop() if warm else self._next(queue, tried)) is None:
                break
            window = best_window
            source = self._follow(window, np.empty((0, 2)))
            if source.is_rhythm:
                sources.append(self._take_out(source))
                n_missed = 0
            else:
                tried.append(window)
                misses.append(source)
                n_missed += not warm
        misses.sort(key=lambda source: source.gain)
        while len(sources) < (request.most if request.exactly else 1):
            best = (
                misses.pop()
                if misses
                else self._follow(max(windows, key=self._promise), np.empty((0, 2)))
            )
            sources.append(self._take_out(best))
        return self._report(sources, n_given)

    def _report(self, sources: list[Source], n_given: int) -> tuple[Rhythms, list[Source]]:
        def rank(source: Source) -> tuple[bool, float]:
            return not source.is_rhythm, -source.peak.variance[0] * np.linalg.norm(
                source.pattern
            ) ** 2

        sources = sources[:n_given] + sorted(sources[n_given:], key=rank)
        kept, left_out = sources[: self.request.most], sources[self.request.most :]
        for source in left_out:
            self.coefficients[source.span] += source.removed[..., None] * source.pattern
        peaks = reduce(Peaks.join, (source.peak for source in sources))
        gains, is_rhythm, errors = (np.array(x) for x in zip(*(s[3:6] for s in kept), strict=True))
        ending = max(s.curve.n_iter for s in kept), all(s.curve.converged for s in kept)
        return Rhythms(
            peaks.take(slice(len(kept))),
            gains,
            is_rhythm,
            errors,
            peaks.take(slice(len(kept), None)),
            bool(left_out),
            np.pi,
            *ending,
        ), kept

    # Windows, each as the start and the stop of its ordinates

    def _windows(self) -> list[tuple[int, int]]:
        edges = self.edges.tolist()
        return [(0, min(len(self.level), 2))] + [
            (edges[i], edges[i + size])
            for size in WINDOW_SIZES
            for i in range(0, len(edges) - size, size // 2)
            if edges[i + size] - edges[i] <= self.grid.angles[edges[i]] / self.grid.step
        ]

    def _window_of(self, peaks: Peaks, k: int) -> tuple[int, int]:
        reach = np.sqrt(2) * peaks.decay[k] + self.grid.step
        span = self.grid.between(peaks.angle[k] - reach, peaks.angle[k] + reach)
        first = min(span.start, len(self.level) - 1)
        return first, max(span.stop, first + 1)

    def _next(self, queue: list, tried: list[tuple[int, int]]) -> tuple[int, int] | None:
        """Return the most promising window. Promises are renewed only as they come up."""
        least = self.request.price / 2 + self.n_channels
        while queue and -queue[0][0] > least:
            first, stop = window = heapq.heappop(queue)[1]
            if any(
                first < b and a < stop and b - a < WINDOW_SIZES[-1] * (stop - first)
                for a, b in tried
            ):
                continue
            promise = self._promise(window)
            heapq.heappush(queue, (-promise, window))
            if promise > least and queue[0][1] == window:
                return window
        return None

    def _promise(self, window: tuple[int, int]) -> float:
        """Return what a flat bump along the best real filter would gain in log-likelihood."""
        from scipy.linalg import eigh

        inner, flanks = self._contrast(window)
        last = [self.n_channels - 1] * 2
        height = eigh(inner, flanks, eigvals_only=True, subset_by_index=last, check_finite=False)[0]
        excess = max(height - 1, 0)
        return float((window[1] - window[0]) * self.grid.weight * (excess - np.log1p(excess)))

    def _contrast(self, window: tuple[int, int]) -> tuple[Floats, Floats]:
        """Return the real cross-spectra of a window and of its flanks."""
        first, stop = window
        i, j = np.searchsorted(self.edges, [first + 1, stop]) - [1, 0]
        if (self.edges[i], self.edges[j]) == window:
            inner = self.cells[i:j].sum(axis=0)
        else:
            inner = self._cross(slice(first, stop), 1 / self.level[first:stop]).real
        span = self._surroundings(window)
        a, b = np.searchsorted(self.edges, [span.start + 1, span.stop]) - [1, 0]
        flanks = self.cells[a:i].sum(axis=0) + self.cells[j:b].sum(axis=0)
        size = self.edges[b] - self.edges[j] + self.edges[i] - self.edges[a]
        inner = inner / (stop - first)
        return inner, _ridged(flanks / size if size else inner)

    def _surroundings(self, window: tuple[int, int]) -> slice:
        angles = self.grid.angles
        span = self.grid.between(
            angles[window[0]] / FLANK_RATIO, angles[window[1] - 1] * FLANK_RATIO
        )
        needed = int(FLANK_ORDINATES * max(self.n_channels, FLANK_ORDINATES) / self.grid.weight)
        first = max(min(span.start, window[0] - needed // 2), 0)
        stop = min(max(span.stop, first + window[1] - window[0] + needed), len(angles))
        return slice(max(min(first, stop - window[1] + window[0] - needed), 0), stop)

    # From a window to a source

    def _follow(self, window: tuple[int, int], limits: Floats) -> Source:
        """Fit the series that a window's filter makes, refine the filter, and fit again."""
        grid, request = self.grid, self.request
        lowest, highest = grid.angles[[window[0], window[1] - 1]]
        reach = max(highest * FIT_RATIO, highest + FIT_ORDINATES * OVERSAMPLING * grid.step)
        span = grid.between(lowest / FIT_RATIO, reach)
        weights, pattern = _best_filter(*self._contrast(window))[1:]
        fitter = self._fitter(span, weights)
        search = PeakSearch(fitter, request.price)
        near = np.array([[lowest - grid.step, highest + grid.step]])
        curve = start_curve(search, limits if len(limits) else near, Peaks.none())
        if not len(limits):
            curve.peaks.limits[0] = search.limits
        curve, gains = search.run(curve, 1, n_kept=1)
        if not len(limits) and gains[0] < request.price:
            curve = _led_by_strongest(curve, gains, *near[0])

        # Weigh each ordinate by the share of it that is the peak's.
        around = self._surroundings(window)
        around = slice(max(around.start, span.start), around.stop)
        background, each = fitter.parts(curve, grid.angles[around])
        share = each[0] / (background + each.sum(axis=0))
        inner = self._cross(around, share / self.level[around]) / share.sum()
        rest = (1 - share) ** 2
        flanks = _ridged(self._cross(around, rest / self.level[around]).real / rest.sum())
        n_weights = self.n_channels - 1
        if np.isfinite(inner).all() and np.isfinite(flanks).all():
            real, lagged = _best_filter(inner.real, flanks), _best_filter(inner, flanks)
            count = grid.weight * share.sum() ** 2 / (share**2).sum()
            # Lags are kept only if they raise the peak by more than their freedom explains.
            has_lags = count * (lagged[0] - real[0]) * (1 - 1 / lagged[0]) > _lag_price(
                n_weights, request
            )
            new = lagged if has_lags else real
            size = abs(np.vdot(new[1], pattern)) ** 2
            weights, pattern, n_weights = (
                new[1] / np.sqrt(size),
                new[2] * np.sqrt(size),
                n_weights * (1 + has_lags),
            )
            fitter = self._fitter(span, weights)
        curve, design = fitter.fit(curve, request.tolerance, request.max_iter)
        without = curve._replace(peaks=curve.peaks.take(slice(1, None)))
        gain = fitter.climb(design, without, ROUGH).value - curve.value
        price = request.price + PRICE_PER_WEIGHT * n_weights
        background, each = fitter.parts(curve, fitter.grid.angles)
        kept = np.sqrt(1 - each[0] / (background + each.sum(axis=0)))
        peak = centred_lines(fitter, curve.peaks.take([0]))
        return Source(
            fitter.seen(curve, peak),
            pattern.astype(complex),
            weights.astype(complex),
            gain,
            bool(gain > price and stand_out(fitter, curve)[0]),
            peak_errors(fitter, curve)[0],
            span,
            (1 - kept)[:, None] * (self.coefficients[span] @ weights.conj()),
            curve,
        )

    def _fitter(self, span: slice, weights: np.ndarray) -> CurveFitter:
        grid, power = self.grid.cut(span), power_of(self.coefficients[span] @ weights.conj())
        return CurveFitter(grid, without_notches(grid, power), self.rise_ends)

    def _take_out(self, source: Source) -> Source:
        self.coefficients[source.span] -= source.removed[..., None] * source.pattern
        self.cells = _cell_sums(self.coefficients, self.starts, self.level)
        return source

    def _cross(self, span: slice, weights: Floats) -> Complexes:
        rows = (self.coefficients[span] * np.sqrt(weights)[:, None, None]).reshape(
            -1, self.n_channels
        )
        return rows.T @ rows.conj()


def _led_by_strongest(curve: Curve, gains: Floats, lowest: float, highest: float) -> Curve:
    """Replace the first resonance by a later one within two angles that has taken over its peak."""
    inside = (lowest <= curve.peaks.angle) & (curve.peaks.angle <= highest)
    if not (best := int(np.argmax(np.append(gains[0], (gains * inside)[1:])))):
        return curve
    others = np.delete(np.arange(len(gains)), [0, best])
    return curve._replace(peaks=curve.peaks.take(np.append(best, others)))


def _lag_price(n_weights: int, request: Request) -> float:
    return 2 * PRICE_PER_WEIGHT * n_weights + np.sqrt(request.price)


def _cell_sums(coefficients: Complexes, starts: Integers, level: Floats) -> Floats:
    """Return the real cross-spectrum over `level`, summed from each start to the next."""
    scaled = coefficients / np.sqrt(level)[:, None, None]
    rows = np.stack([scaled.real, scaled.imag], axis=1)
    cells = (cell.reshape(-1, rows.shape[-1]) for cell in np.split(rows, starts[1:]))
    return np.array([cell.T @ cell for cell in cells])


def _smooth(grid: Grid, power: Floats, rise_ends: float) -> tuple[Curve, Floats]:
    fitter = CurveFitter(grid, power, rise_ends)
    curve = fitter.first_guess()
    angles = fitter.bands(curve.peaks).angles
    return curve, np.interp(grid.angles, angles, fitter.parts(curve, angles)[0])


def _best_filter(inner: np.ndarray, flanks: Floats) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the greatest ratio of two cross-spectra, with its filter and its pattern."""
    from scipy.linalg import eigh

    ratios, filters = eigh(inner, flanks, subset_by_index=[len(inner) - 1] * 2, check_finite=False)
    return ratios[0], filters[:, 0], flanks @ filters[:, 0]


def _ridged(matrices: Floats) -> Floats:
    size = matrices.shape[-1]
    mean = np.trace(matrices, axis1=-2, axis2=-1)[..., None, None] / size
    return matrices + (RIDGE * mean + np.finfo(float).tiny) * np.eye(size)


def _whitener_of(covariance: Floats) -> Floats:
    variances, axes = np.linalg.eigh(_ridged(covariance))
    return axes / np.sqrt(variances)


def unmix_background(search: SpatialSearch, sources: list[Source]) -> tuple[Floats, int]:
    """Return the matrix that makes independent sources of the background, and how many are coupled.

    The rows after those are blind to the oscillators. The coupled rows span the oscillators' own
    filters, so that a smoother which sees only them loses nothing near the peaks. That leaves them
    somewhat correlated with the others, so a few channels, which share one filter, are all coupled.
    """
    grid, n_channels = search.grid, search.n_channels
    starts = grid.geometric_starts(
        np.sqrt(2), int(np.ceil(FLANK_ORDINATES * n_channels / grid.weight))
    )
    cells = _ridged(_cell_sums(search.coefficients, starts, search.level))
    sizes = np.diff(starts, append=len(grid.angles))
    cells, weights = cells / sizes[:, None, None], np.sqrt(sizes)
    if n_channels <= FEW_CHANNELS:
        return _separated(cells, weights), n_channels
    whitener = _whitener_of(np.average(cells, axis=0, weights=weights))
    patterns = whitener.T @ _real_columns([source.pattern for source in sources])
    filters = np.linalg.solve(whitener, _real_columns([source.filter for source in sources]))
    basis, strengths = np.linalg.svd(patterns / np.linalg.norm(patterns, axis=0))[:2]
    n_coupled = int((strengths > RIDGE).sum())
    inside, outside = basis[:, :n_coupled], basis[:, n_coupled:]
    filters /= np.linalg.norm(filters, axis=0)
    along = inside.T @ filters
    slack = np.eye(n_coupled) * LEAST_CONTRAST**2 / n_coupled
    tilt = np.linalg.solve(along @ along.T + slack, along @ filters.T @ outside)
    rows = [(inside.T + tilt @ outside.T) @ whitener.T, outside.T @ whitener.T]
    rows = [_separated(part @ cells @ part.T, weights) @ part for part in rows if len(part)]
    return np.vstack(rows), n_coupled


def _separated(cells: Floats, weights: Floats) -> Floats:
    """Return the rows that make the cells most nearly diagonal, by Pham's criterion.

    Each step is Newton's, with the curvature that holds at an exact solution (Ablin and others).
    """
    weights, identity = weights / weights.sum(), np.eye(cells.shape[1])
    rows = _whitener_of(np.tensordot(weights, cells, 1)).T

    def cost(rows: Floats) -> tuple[float, Floats]:
        seen = rows @ cells @ rows.T
        logs = np.log(seen.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return weights @ logs / 2 - np.linalg.slogdet(rows)[1], seen

    (value, seen), length = cost(rows), 1.0
    for _ in range(MOST_ROTATIONS):
        variances = seen.diagonal(axis1=1, axis2=2)
        slope = np.tensordot(weights, seen / variances[:, :, None], 1) - identity
        bend = (weights / variances.T) @ variances
        step = (slope * bend.T - slope.T) / np.maximum(bend * bend.T - 1, LEAST_BEND)
        trial = rows - length * step @ rows
        if (found := cost(trial))[0] < value:
            rows, (value, seen), length = trial, found, min(2 * length, 1)
        else:
            length /= 2
    return rows / np.sqrt(weights @ seen.diagonal(axis1=1, axis2=2))[:, None]


def _real_columns(vectors: list[Complexes]) -> Floats:
    columns = np.concatenate([np.real(vectors), np.imag(vectors)])
    return columns[columns.any(axis=1)].T
