"""The search for the best bank of every order.

The likelihood has many local maxima. Each order starts from autoregressive roots and from the
solutions of its neighbours with one oscillator added or dropped, until no order improves. Long
records are searched on the Whittle likelihood, and the winners are then refined on the exact one.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._utils.gaps import interpolate_gaps
from ..._utils.memory import check_memory
from ..._utils.parallel import parallel_map, progress
from ..._utils.typing import Floats, Integers
from .._bank import Bank
from .._system import FEW_CHANNELS, System
from .likelihoods import MOST_SCHUR_ROWS, Fit, Likelihood
from .objectives import SchurObjective
from .periodogram import Periodogram, periodogram
from .starts import additions, autoregressive_banks, empty_bank, loosened, removals, splits

ROUGH = 1e-2  # the tolerance, in log-likelihood, for comparing starts
DISTINCT = 0.05  # maxima closer than this are taken for the same
N_ADDITIONS, N_SPLITS = 4, 2  # the starts that each maximum gives to the order above
N_ROOT_STARTS = 2  # the autoregressions that give a start to each order
N_KEPT = 2  # maxima at each order, since the best one above often grows from the second best
ROUGH_STEPS = 200  # for one start
ROOT_CLIMB = 0.1, 20  # the tolerance and the steps with which a root's variances are fitted
NEGLIGIBLE = 1e-12  # of an oscillator's variance: so little cannot hurt the likelihood
# Up to this many rows the exact likelihood costs no more than Whittle's, by either recursion.
# Beyond this many channels it is always the cheaper, as Whittle's inverts a matrix in each band.
SHORT_FOR_SCHUR, SHORT_FOR_KALMAN, MOST_WHITTLE_CHANNELS = 400, 300, 16


@dataclass(frozen=True)
class Search:
    """The settings of a search."""

    most_oscillators: int
    likelihood: str
    trust_region: bool
    max_iter: int
    tolerance: float
    n_jobs: int | None
    verbose: int

    def run(self, y: Floats, bounds: Integers, shared: bool) -> tuple[list[Fit], float]:
        """Return the best fit of each order from 1 up, and about what one more would gain.

        The fits are valued by the exact likelihood.
        """
        self._check_room(*y.shape)
        exact, restored = _of_unit_size(y, bounds, shared)
        fits, ladder = self._run(exact)
        return list(map(restored, fits)), ladder.rungs[-2][0].value - ladder.rungs[-1][0].value

    def climb(
        self,
        y: Floats,
        bounds: Integers,
        shared: bool,
        start: Bank,
        limits: Floats,
        angle_range: Floats | None,
    ) -> Fit:
        """Return the maximum near a start, within `limits` on the first angles."""
        self._check_room(*y.shape)
        exact, restored = _of_unit_size(y, bounds, shared)
        start = start.rescaled(1 / unit_scales(y))
        if shared:
            level = np.median(start.noise / exact.noise_shape)
            start = start._replace(noise=level * exact.noise_shape)
        target, guide = exact, None
        if y.shape[1] <= FEW_CHANNELS:
            filled = System(start, None).filled(*exact.data) if np.isnan(y).any() else exact.data[0]
            bands = periodogram(filled, bounds)
            guide = exact.whittle(bands if angle_range is None else bands.within(*angle_range))
            if angle_range is not None or self.likelihood == "whittle":
                target, guide = guide, None
        elif angle_range is not None:
            # Whittle's likelihood costs the cube of the channels, so the start has to stand.
            value = -start.model().log_likelihood(*exact.data).value
            return restored(Fit(start.folded(), value, converged=True))
        fit = target.climb(
            start,
            self.tolerance,
            self.max_iter,
            guide=guide,
            trust_region=self.trust_region,
            limits=limits,
        )
        if target is not exact:
            fit = fit._replace(value=-fit.bank.model().log_likelihood(*exact.data).value)
        return restored(fit)

    @staticmethod
    def with_addition(y: Floats, bounds: Integers, bank: Bank) -> Bank:
        """Return the bank with one more oscillator, last, where it fits worst."""
        scales = unit_scales(y)
        filled = System(bank, None).filled(y, bounds) if np.isnan(y).any() else y
        bands = periodogram(filled / scales, bounds)
        return additions(bank.rescaled(1 / scales), bands, 1)[0].rescaled(scales)

    def _check_room(self, n_rows: int, n_channels: int) -> None:
        n_states = 2 * self.most_oscillators + 2
        n_parameters = (n_channels + 1.5) * n_states
        # The optimiser's matrices, the filter's history and the periodogram; then the rows.
        check_memory(
            8.0 * (8 * n_parameters**2 + 256 * n_channels * n_states**2 + 1500 * n_channels**2)
            + 8.0 * (10 * n_rows * n_channels + 4 * n_states * min(n_rows, MOST_SCHUR_ROWS)),
            f"Fitting {self.most_oscillators} oscillators to {n_rows:,} x {n_channels:,} values",
            "Lower n_oscillators or max_oscillators, or fit on fewer rows or channels.",
        )

    def _run(self, exact: Likelihood) -> tuple[list[Fit], "_Ladder"]:
        y, bounds = exact.data
        filled = interpolate_gaps(y)
        if self.likelihood == "exact" or (self.likelihood == "auto" and _is_short(exact)):
            ladder = _Ladder(self, exact, periodogram(filled, bounds, oversampling=2))
            ladder.explore(filled)
            return self._each(partial(self._finish, exact, None), ladder.best()), ladder

        fits: list[Fit] = []
        for _ in range(2 if np.isnan(y).any() else 1):
            if fits:  # gaps filled by lines distort the periodogram, unlike draws from the model
                filled = System(fits[-1].bank, None).filled(y, bounds)
            bands = periodogram(filled, bounds)
            whittle = exact.whittle(bands)
            ladder = _Ladder(self, whittle, bands)
            ladder.explore(filled)
            if self.likelihood == "whittle":
                found = self._each(partial(self._finish, whittle, None), ladder.best())
                fits = [fit._replace(value=exact.at(fit.bank).value) for fit in found]
            else:
                found = self._each(partial(self._finish, exact, whittle), ladder.best(), "Refining")
                fits = [min(pair, key=_value) for pair in zip(found, fits or found, strict=True)]
        if self.likelihood != "whittle":
            fits = self._reconciled(fits, exact, ladder)
        return fits, ladder

    def _finish(self, likelihood: Likelihood, guide: Likelihood | None, fit: Fit) -> Fit:
        return likelihood.climb(
            fit.bank, self.tolerance, self.max_iter, guide=guide, trust_region=self.trust_region
        )

    def _reconciled(self, fits: list[Fit], exact: Likelihood, ladder: "_Ladder") -> list[Fit]:
        """Mend the orders that the exact likelihood shows to be worse than a neighbour allows."""
        finish = partial(self._finish, exact, ladder.likelihood)
        for k in range(len(fits) - 2, -1, -1):
            start = min(map(exact.at, removals(fits[k + 1].bank)), key=_value)
            if start.value < fits[k].value - DISTINCT:
                fits[k] = finish(start)
        for k in range(1, len(fits)):
            if fits[k].value > fits[k - 1].value:
                bank = additions(fits[k - 1].bank, ladder.bands, 1)[0]
                fits[k] = min(fits[k], finish(Fit(bank, np.inf)), key=_value)
                bank.process[-1] *= NEGLIGIBLE
                fits[k] = min(fits[k], finish(Fit(bank, np.inf)), key=_value)
        return fits

    def _each(self, function: Any, tasks: list[Any], description: str = "") -> list[Fit]:
        verbose = self.verbose if description else 0
        return parallel_map(function, tasks, self.n_jobs, verbose, description)


class _Ladder:
    """The few best maxima found so far at each order, and the moves between orders."""

    def __init__(self, search: Search, likelihood: Likelihood, bands: Periodogram) -> None:
        self.search, self.likelihood, self.bands = search, likelihood, bands
        self.top = search.most_oscillators + 1  # one beyond, to drop an oscillator from
        self.rungs: list[list[Fit]] = [[] for _ in range(self.top + 1)]
        self.moves_made: set[tuple[int, int, float]] = set()

    def best(self) -> list[Fit]:
        return [rung[0] for rung in self.rungs[1:-1]]

    def explore(self, y: Floats) -> None:
        shape = self.likelihood.noise_shape
        self.rungs[0].append(Fit(empty_bank(self.bands, shape), np.inf))
        roots = autoregressive_banks(y, shape, self.top)
        for order in progress(range(1, self.top + 1), self.top, self.search.verbose, "Orders"):
            self._try(order, [*self._from_roots(roots, order), *self._moves(order - 1, order)])
        for _ in range(self.top):
            n_moves = len(self.moves_made)
            for order in range(self.top - 1, 0, -1):
                self._try(order, self._moves(order + 1, order))
            for order in range(2, self.top + 1):
                self._try(order, self._moves(order - 1, order))
            if len(self.moves_made) == n_moves:
                break

    def _from_roots(self, roots: list[Bank], order: int) -> Iterable[Bank]:
        whittle = self.likelihood.whittle(self.bands)
        for bank in [bank for bank in roots if bank.order >= order][:N_ROOT_STARTS]:
            yield whittle.climb(bank.take(slice(order)), *ROOT_CLIMB, variances_only=True).bank

    def _moves(self, source: int, target: int) -> list[Bank]:
        """Return the starts for `target` from the maxima at `source` that have not given any."""
        starts: list[Bank] = []
        for fit in self.rungs[source]:
            if (source, target, fit.value) in self.moves_made:
                continue
            self.moves_made.add((source, target, fit.value))
            if target < source:
                starts += removals(fit.bank)
            else:
                starts += additions(fit.bank, self.bands, N_ADDITIONS)
                starts += splits(fit.bank, self.bands, N_SPLITS)
        return starts

    def _try(self, order: int, starts: list[Bank]) -> None:
        if not starts:
            return
        rung = self.rungs[order]
        worst = rung[-1].value - DISTINCT if len(rung) == N_KEPT else np.inf
        climb = partial(_climb, self.likelihood, self.bands, worst)
        for fit in sorted(self.search._each(climb, starts), key=_value):
            if not any(abs(fit.value - known.value) < DISTINCT for known in rung):
                rung.append(fit)
        rung.sort(key=_value)
        del rung[N_KEPT:]


def _climb(likelihood: Likelihood, bands: Periodogram, give_up_above: float, start: Bank) -> Fit:
    start = loosened(start, bands, likelihood.noise_shape, likelihood.shared)
    return likelihood.climb(start, ROUGH, ROUGH_STEPS, give_up_above=give_up_above)


def _value(fit: Fit) -> float:
    return fit.value


def _is_short(exact: Likelihood) -> bool:
    """Tell whether searching on the exact likelihood is cheap, or cheaper than on Whittle's."""
    n_channels = len(exact.noise_shape)
    short = SHORT_FOR_SCHUR if exact.kind is SchurObjective else SHORT_FOR_KALMAN
    return exact.n_rows <= short or n_channels > MOST_WHITTLE_CHANNELS


def unit_scales(y: Floats) -> Floats:
    """Return each channel's root mean square, without overflow."""
    largest = np.nanmax(np.abs(y), axis=0)
    return largest * np.sqrt(np.nanmean((y / largest) ** 2, axis=0))


def _of_unit_size(
    y: Floats, bounds: Integers, shared: bool
) -> tuple[Likelihood, Callable[[Fit], Fit]]:
    """Return the exact likelihood of rescaled channels, and what takes a fit back to their unit."""
    scales = unit_scales(y)
    noise_shape = (scales.min() / scales) ** 2 if shared else np.ones(len(scales))
    shift = (~np.isnan(y)).sum(axis=0) @ np.log(scales)

    def restored(fit: Fit) -> Fit:
        return fit._replace(bank=fit.bank.rescaled(scales), value=fit.value + shift)

    return Likelihood.exact(y / scales, bounds, noise_shape, shared), restored
