"""Local maxima of the exact and Whittle likelihoods, from a starting bank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._statespace.optimize import minimize, minimize_in_trust_region, numerical_curvature
from ..._utils.typing import Floats, Integers
from .._bank import Bank
from .._system import FEW_CHANNELS
from .objectives import (
    NOISE_FLOOR,
    BankObjective,
    KalmanObjective,
    SchurObjective,
    WhittleObjective,
)
from .periodogram import Periodogram

# The Schur recursion stores every row; beyond this many the Kalman kernel's blocks serve.
MOST_SCHUR_ROWS = 2**20
# The least 1 - damping, per row and per record: a line then shows no decay at all.
LEAST_DECAY, LEAST_DECAYS = 1e-7, 0.01
COARSEST_RESOLUTION = 0.1  # per row: a very short record may still hold a line this sharp
LEAST_FREE_NOISE = 1e-4  # the share of a start's noise that lies above the floor
# Bounds on the coordinates, for channels of unit size, well short of where they would overflow.
LEAST_LOG_VARIANCE, LARGEST_COORDINATE, LARGEST_ATANH = -60.0, 30.0, 4.0
# Rough standard errors, times the root of the independent stretches; the noise's, of the rows.
DAMPING_SPREAD, ANGLE_SPREAD, LOADING_SPREAD, NOISE_SPREAD = 0.7, 0.5, 0.5, 3


class Fit(NamedTuple):
    """A bank, its negative log-likelihood, and how the search for it ended."""

    bank: Bank
    value: float
    n_iter: int = 1
    converged: bool = False


@dataclass(frozen=True)
class Likelihood:
    """One likelihood of one set of series, whose channels are of unit size."""

    kind: Callable[..., BankObjective]
    data: tuple[Any, ...]
    noise_shape: Floats  # what a shared noise variance comes to in each channel
    shared: bool
    n_rows: int
    least_decay: float  # of 1 - damping

    @classmethod
    def exact(cls, y: Floats, bounds: Integers, noise_shape: Floats, shared: bool) -> "Likelihood":
        plain = y.shape[1] == 1 and len(y) <= MOST_SCHUR_ROWS and not np.isnan(y).any()
        kind = SchurObjective if plain else KalmanObjective
        return cls(
            kind, (y, bounds), noise_shape, shared, len(y), min(LEAST_DECAY, LEAST_DECAYS / len(y))
        )

    def whittle(self, bands: Periodogram) -> "Likelihood":
        """Return the Whittle form, which cannot tell apart lines sharper than its resolution."""
        least_decay = min(COARSEST_RESOLUTION, 1 / bands.length)
        return Likelihood(
            WhittleObjective, bands[:3], self.noise_shape, self.shared, self.n_rows, least_decay
        )

    def at(self, bank: Bank) -> Fit:
        """Return the likelihood of a bank as it stands, at its best common scale."""
        objective = self._objective(bank)
        return self._fit(objective, bank, self._pack(bank))

    def climb(
        self,
        bank: Bank,
        tolerance: float,
        max_iter: int,
        *,
        guide: "Likelihood | None" = None,
        give_up_above: float = np.inf,
        variances_only: bool = False,
        trust_region: bool = False,
        limits: Floats | None = None,
    ) -> Fit:
        """Return the maximum near `bank`. A cheaper `guide` lends its curvature.

        A maximum whose value would exceed `give_up_above` is not worked out. Each row of `limits`
        bounds the angle of one of the first oscillators.
        """
        bank = bank.divided(np.abs(bank.loadings).max(axis=0))
        objective, x = self._objective(bank), self._pack(bank)
        lower, upper = _bounds(bank.order, self._n_noises, len(x), self.least_decay).copy()
        if limits is not None:
            angles = slice(bank.order, bank.order + len(limits))
            turns = (limits.T - bank.angle[: len(limits)]) / np.pi
            lower[angles], upper[angles] = np.arctanh(turns).clip(lower[angles], upper[angles])
        if variances_only:
            fixed = np.ones(len(x), dtype=bool)
            fixed[2 * bank.order : 3 * bank.order + self._n_noises] = False
            lower[fixed] = upper[fixed] = np.clip(x, lower, upper)[fixed]
        spreads = self._spreads(bank)
        if trust_region:
            found = minimize_in_trust_region(
                objective, x, lower, upper, spreads, max_iter, tolerance
            )
        else:
            curvature = np.diag(spreads**2)
            if guide is not None:
                curvature = numerical_curvature(guide._objective(bank), x, spreads)
            found = minimize(
                objective,
                x,
                lower,
                upper,
                max_iter=max_iter,
                tolerance=tolerance,
                curvature=curvature,
                give_up_above=give_up_above,
            )
        if found.value > give_up_above:
            return Fit(bank, np.inf)
        fit = self._fit(objective, bank, found.x)
        return Fit(fit.bank, fit.value, found.n_iter, found.converged)

    @property
    def _n_noises(self) -> int:
        return 1 if self.shared else len(self.noise_shape)

    def _objective(self, bank: Bank) -> BankObjective:
        return self.kind(np.array(bank.angle), self.noise_shape, self.shared, *self.data)

    def _pack(self, bank: Bank) -> Floats:
        noise = (bank.noise / self.noise_shape)[: self._n_noises]
        noise = np.maximum(noise - NOISE_FLOOR * bank.stationary.sum(), LEAST_FREE_NOISE * noise)
        parts = [
            np.arctanh(2 * bank.damping - 1),
            np.zeros(bank.order),
            np.log(bank.process),
            np.log(noise),
        ]
        return np.concatenate([*parts, bank.design.ravel()] if len(bank.noise) > 1 else parts)

    def _fit(self, objective: BankObjective, start: Bank, x: Floats) -> Fit:
        order, first_loading = start.order, 3 * start.order + self._n_noises
        value = objective.value_at(x)
        if not np.isfinite(value):
            return Fit(start, np.inf)
        damping = (np.tanh(x[:order]) + 1) / 2
        angle = start.angle + np.pi * np.tanh(x[order : 2 * order])
        variances = objective.scale * np.exp(x[2 * order : first_loading])
        floor = NOISE_FLOOR * (variances[:order] / (1 - damping**2)).sum()
        loadings = start.loadings
        if len(loadings) > 1:
            loadings = x[first_loading:].view(complex).reshape(loadings.shape)
        noise = self.noise_shape * (variances[order:] + floor)
        return Fit(Bank(damping, angle, variances[:order], loadings, noise).folded(), value)

    def _spreads(self, bank: Bank) -> Floats:
        """Return rough standard errors of the coordinates, as the scale of the first steps."""
        n_cycles = 1 + self.n_rows * (1 - bank.damping)  # independent stretches of each oscillator
        spread = 1 / np.sqrt(n_cycles)
        parts = [
            DAMPING_SPREAD * spread,
            ANGLE_SPREAD * np.sqrt(n_cycles) / self.n_rows,
            spread,
            np.full(self._n_noises, NOISE_SPREAD / np.sqrt(self.n_rows)),
        ]
        if len(bank.noise) > FEW_CHANNELS:  # the other channels give the states away
            parts[-1] /= np.sqrt(len(bank.noise) / self._n_noises)
            regressions = np.sqrt(bank.noise[:, None] / (self.n_rows * bank.stationary))
            parts.append(np.repeat(np.minimum(regressions, spread), 2))
        elif len(bank.noise) > 1:
            parts.append(np.tile(np.repeat(LOADING_SPREAD * spread, 2), len(bank.noise)))
        return np.concatenate(parts)


@lru_cache  # a search asks for the same few, hundreds of times
def _bounds(order: int, n_noises: int, size: int, least_decay: float) -> Floats:
    """Return the lower and the upper limit of each coordinate."""
    lower, upper = np.full(size, LEAST_LOG_VARIANCE), np.full(size, LARGEST_COORDINATE)
    lower[: 2 * order], upper[: 2 * order] = -LARGEST_ATANH, LARGEST_ATANH
    upper[:order] = np.arctanh(1 - 2 * least_decay)
    lower[3 * order + n_noises :] = -LARGEST_COORDINATE
    return np.array([lower, upper])
