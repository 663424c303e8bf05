"""Which rows are in bursts, by the Markov chain of `_chain.pxd`, and that chain's parameters."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from .._utils.typing import Floats
from . import _filter_kernel
from ._model import GATE, AdaptiveModel

_SMALLEST_SIZE = 2.5  # noise standard deviations: smaller bursts could pass for the noise's skew
_SIZE_RATIO = 1.4  # of neighbouring sizes, which the kernel's SIZE_SPREAD suits
_N_SIZES = 18  # so that the largest is 760 standard deviations
_FEWEST_COUNTS = 10  # per row, in sizing the noise: a burst of many rows shows at lower rates
_LARGEST_COUNT_RISE = 12.0  # of the log rate
_UNUSUAL_SHARE = 0.05  # of bursts, which may have any size whatever training showed
_LEAST_SIZE_SPREAD = 0.3  # of the log size: about the grid's own step
_PRIOR_SIZE_VARIANCE = 0.5  # of the log size, with the weight of one burst
_PRIOR_BURSTS, _PRIOR_ROWS = 0.5, 100  # seen before any data
_PRIOR_LENGTH = 4  # rows, with the weight of one burst
_LEAST_END_CHANCE = 0.1  # per row: a likelier long burst would take in the trend's slow errors
_MOST_CORRELATION = 0.95  # beyond it, the trend's own reach would not be felt
_TAILS = np.array([3.0, 4.0, 6.0, 10.0, 30.0, 100.0])  # degrees of freedom; the last is Gaussian
_RESCALINGS = np.array([0.8, 0.9, 1.0, 1.1])  # of the spread, which a heavier tail lowers
_TAIL_ROWS = 4096  # that suffice to choose among the tails
_FEWEST_ROWS = 30  # that can show a correlation or a tail


class Bursts(NamedTuple):
    """What the chain makes of a record."""

    chance: Floats  # that each row is in a burst
    number: float
    rows_by_size: Floats


def first_sizes(spread: float, mean_count: float | None) -> Floats:
    """Return equally likely rises of the log background, laid out as the kernel takes them."""
    noise_std = spread / np.sqrt(max(mean_count, _FEWEST_COUNTS)) if mean_count else spread
    rises = _SMALLEST_SIZE * noise_std * _SIZE_RATIO ** np.arange(_N_SIZES)
    if mean_count:
        rises = rises[: max(np.searchsorted(rises, _LARGEST_COUNT_RISE), 1)]
    factors = np.exp(rises) if mean_count else np.zeros(len(rises))  # only counts need them
    return np.column_stack([rises, factors, np.full(len(rises), 1 / len(rises))])


def chain_of(model: AdaptiveModel) -> dict[str, float]:
    """Return the parameters that both passes of the kernel take."""
    return {
        "counts": bool(model.gain),
        "two_sided": model.two_sided,
        "correlation": model.correlation,
        "tail": model.tail,
        "peak": math.exp(_log_peak(model.tail)),
        "start_chance": model.start_chance,
        "end_chance": model.end_chance,
    }


def find_bursts(
    data: Floats, background: Floats, deviation: Floats, spread: Floats, model: AdaptiveModel
) -> Bursts:
    """Weigh each row. Those whose deviation is NaN are never in a burst."""
    chance, rows_by_size = np.empty(len(data)), np.empty(len(model.sizes))
    number = _filter_kernel.weigh_rows(
        data, background, deviation, spread, chain_of(model), model.sizes, chance, rows_by_size
    )
    return Bursts(chance, number, rows_by_size)


def learn_bursts(model: AdaptiveModel, found: Bursts, n_observed: int) -> None:
    """Take an EM step in the bursts' rate, their length and their log-normal law of sizes."""
    n_rows = found.chance.sum()
    model.start_chance = (found.number + _PRIOR_BURSTS) / (n_observed - n_rows + _PRIOR_ROWS)
    model.end_chance = max((found.number + 1) / (n_rows + _PRIOR_LENGTH), _LEAST_END_CHANCE)

    log_sizes, chances = np.log(model.sizes[:, 0]), model.sizes[:, 2]
    floor = _UNUSUAL_SHARE / len(chances)
    bursts = found.rows_by_size * (1 - floor / chances) * model.end_chance
    if not bursts.sum() > 0:
        return
    center = np.average(log_sizes, weights=bursts)
    variance = (bursts @ (log_sizes - center) ** 2 + _PRIOR_SIZE_VARIANCE) / (bursts.sum() + 1)
    usual = np.exp(-((log_sizes - center) ** 2) / (2 * max(variance, _LEAST_SIZE_SPREAD**2)))
    chances[:] = (1 - _UNUSUAL_SHARE) * usual / usual.sum() + floor


def learn_correlation(model: AdaptiveModel, standard: Floats, weights: Floats) -> None:
    """Set the noise's correlation from row to row, by deviations in units of their spread."""
    clipped = np.clip(standard, -GATE, GATE)
    weighted = weights * clipped
    found = weighted[1:] @ clipped[:-1] / (weighted @ clipped + _FEWEST_ROWS)
    model.correlation = float(np.clip(found, 0, _MOST_CORRELATION))


def learn_tail(model: AdaptiveModel, innovations: Floats, weights: Floats) -> None:
    """Set the degrees of freedom of most likelihood."""
    rows = np.flatnonzero(weights)
    if len(rows) < _FEWEST_ROWS:
        return
    rows = rows[:: len(rows) // _TAIL_ROWS + 1]
    tails, weights = _TAILS[:, None], weights[rows]
    squares = innovations[rows] ** 2 / (tails * _RESCALINGS**2)[..., None]
    peaks = _log_peak(tails) - np.log(_RESCALINGS)
    likelihoods = weights.sum() * peaks - (tails + 1) / 2 * (np.log1p(squares) @ weights)
    model.tail = float(_TAILS[np.argmax(likelihoods.max(axis=1))])


def _log_peak(tail: Any) -> Any:
    """Return the log density at 0 of Student's t."""
    return gammaln((tail + 1) / 2) - gammaln(tail / 2) - np.log(np.pi * tail) / 2
