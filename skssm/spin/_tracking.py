"""Follow a spin whose rate changes: first roughly and without a response, then finely with one."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .._statespace import smoothness
from .._utils.typing import Floats, Integers
from ._model import Layout, Settings
from ._period import fold
from ._response import mean_levels
from ._rotation import Guide, Rotation, Series, bridged_steps

_FEWEST_BLOCKS = 8  # in which a slip can be told from noise
_FEWEST_BLOCK_ROWS = 16  # so that a block holds rising and falling parts of the response
_MOST_BLOCKS = 2**14  # which bounds the time on long records
_NEGLIGIBLE = 1e-6  # of the mean information or power
_PRICE = 2.0  # in log-likelihood, of each degree of freedom of the slip
_LEAST_GAIN = 10.0  # in log-likelihood, after that price
_MATERIAL_SLIP = 0.1  # the RMS error that it causes, in noise standard deviations

_ROUGH_SPINS = 6  # in a block: a rate that is 0.5% off blurs it by 11 degrees
_ROUGH_ROWS = 64  # in a block, at least
_N_HARMONICS = 12  # that such a blur leaves
_N_SHIFTS = 96  # of a block against the template
_FASTEST_SLIP = 0.015  # turns per spin
_USUAL_SLIP = 0.005  # turns per spin, as a standard deviation
_TEMPLATE_BLOCKS = 3  # that make the first template
_CLEAR_RATIO = 1.05  # of powers: a smaller loss leaves a response by which to find the slip
_ROUGH_ROUNDS = 3  # in which the template takes in the whole record


def refine_slip(
    rotation: Rotation, elapsed: Floats, layout: Layout, guides: Sequence[Guide]
) -> tuple[Rotation, bool]:
    """Take a Gauss-Newton step in the phase of each spin, under a smoothness prior.

    Also say if the step matters. The rotation's cost is that of the slip alone.
    """
    size = max(layout.settings.rows_per_spin, _FEWEST_BLOCK_ROWS, len(elapsed) / _MOST_BLOCKS)
    blocks, centers = _blocks(elapsed, size)
    information, gradient, n_rows = np.zeros(len(centers)), np.zeros(len(centers)), 0
    for guide in guides:
        slopes, residual = guide.standardised(layout)
        information += np.bincount(blocks, slopes**2, len(centers))
        gradient += np.bincount(blocks, slopes * residual, len(centers))
        n_rows = max(n_rows, int(np.count_nonzero(guide.weights)))
    known = information > _NEGLIGIBLE * information.mean()
    if known.sum() < _FEWEST_BLOCKS:
        return rotation, False

    present = (
        np.zeros(len(centers)) if rotation.slip is None else np.interp(centers, *rotation.slip)
    )
    errors = np.divide(gradient, information, out=np.zeros(len(centers)), where=known)
    usual = information[known].mean()
    weights = known * information / usual
    fit = smoothness.fit_smoothness(present + errors, 2, weights=weights)
    slip, variance = smoothness.smooth_with_variance(
        present + errors, 2, fit.smoothness, weights=weights
    )
    if not np.isfinite(slip).all():
        return rotation, False
    change, cost = slip - present, _PRICE * float(variance @ weights)
    # The scatter of the blocks sizes their errors, since real noise is seldom white.
    scatter = max(fit.noise_variance, 1 / usual)
    gain = weights @ (errors**2 - (errors - change) ** 2) / (2 * scatter)
    if rotation.slip is None:
        gain -= cost
    matters = gain > _LEAST_GAIN and information @ change**2 > n_rows * _MATERIAL_SLIP**2
    error = float(np.sqrt(scatter * np.median(variance[known])))
    revised = rotation._replace(slip=(centers, slip), log_cost=cost + _LEAST_GAIN, error=error)
    return revised, bool(matters)


def rough_slip(series: Series, steady: Rotation, settings: Settings) -> tuple[Rotation, bool]:
    """Demodulate the first harmonics in blocks, and slide each block along their common pattern.

    Also say if that gathers clearly more of their power than the steady rotation does.
    """
    step, rows_per_spin = settings.step, settings.rows_per_spin
    size = max(_ROUGH_SPINS * rows_per_spin, _ROUGH_ROWS)
    blocks, centers = _blocks(series.elapsed, size)
    cells = (
        blocks * _N_SHIFTS
        + (Rotation(0, step).phases(series.elapsed) * _N_SHIFTS).astype(int) % _N_SHIFTS
    )
    folded = [
        np.bincount(cells, steps, len(centers) * _N_SHIFTS) for steps in bridged_steps(series)
    ]
    lines = np.fft.rfft(np.reshape(folded, (len(folded), -1, _N_SHIFTS)))[..., : _N_HARMONICS + 1]
    # Of harmonics that a block cannot tell apart, only the lowest is kept.
    orders = np.arange(_N_HARMONICS + 1)
    aliases = fold(orders * step)
    repeated = np.tril(np.abs(aliases[:, None] - aliases) < 0.5 / size, -1).any(axis=1)
    lines *= (orders > 0) & ~repeated  # its shape is (n_channels, n_blocks, n_orders)
    filled = np.flatnonzero(np.abs(lines).sum(axis=(0, 2)))
    if len(filled) <= _TEMPLATE_BLOCKS:
        return Rotation(0.0, step), False
    lines, centers = lines[:, filled], centers[filled]
    # A harmonic that the slip blurs differs from block to block, and so counts as noisy.
    noise = np.mean(np.abs(np.diff(lines, axis=1)) ** 2, axis=1, keepdims=True) / 2
    lines /= np.sqrt(noise + _NEGLIGIBLE * noise.mean() + np.finfo(float).tiny)

    runs = np.lib.stride_tricks.sliding_window_view(lines, _TEMPLATE_BLOCKS, axis=1).mean(axis=-1)
    template = runs[:, np.argmax(np.sum(np.abs(runs) ** 2, axis=(0, 2)))]

    def common_pattern(slip: Floats) -> Floats:
        turned = np.exp(-2j * np.pi * np.outer(slip, orders))
        return np.mean(lines * turned, axis=1)

    spins = np.diff(centers) * abs(step)
    for _ in range(_ROUGH_ROUNDS):
        matches = np.einsum("ck,cbk->bk", template, lines.conj())
        slip = _best_path(_N_SHIFTS * np.fft.irfft(matches, _N_SHIFTS), spins)
        template = common_pattern(slip)
    tracked, plain = (
        len(centers) * np.sum(np.abs(pattern) ** 2)
        for pattern in (template, common_pattern((steady.step - step) * centers))
    )
    # Sliding gathers about one unit of power from each block, even of noise.
    is_clear = tracked > _CLEAR_RATIO * plain + len(centers) + _LEAST_GAIN
    ends = series.elapsed[[0, -1]] + np.array([-size, size])
    slopes = (slip[[2, -1]] - slip[[0, -3]]) / (centers[[2, -1]] - centers[[0, -3]])
    before, after = slip[[0, -1]] + slopes * (ends - centers[[0, -1]])
    return Rotation(
        0.0, step, slip=(np.r_[ends[0], centers, ends[1]], np.r_[before, slip, after])
    ), bool(is_clear)


def pattern_power(series: Series, rotation: Rotation) -> float:
    """Return the summed squares of the steps between rows that a rotation's phase explains."""
    phase, weights = rotation.phases(series.elapsed), np.ones(len(series.elapsed))
    folded = [mean_levels(steps, weights, phase, _N_SHIFTS) for steps in bridged_steps(series)]
    return float(sum(counts @ levels**2 for levels, counts in folded))


def _best_path(likelihoods: Floats, spins: Floats) -> Floats:
    """Return the unwrapped shift of each block, in turns, by Viterbi's algorithm.

    `likelihoods` is (n_blocks, n_shifts), and `spins` holds the spins between the blocks.
    """
    moves = [_moves_in(n_spins) for n_spins in spins.round(6).tolist()]
    totals = likelihoods.copy()
    for before, after, (_, origins, prices) in zip(totals, totals[1:], moves, strict=False):
        after += (before[origins] - prices).max(axis=0)
    path = [int(np.argmax(totals[-1]))]
    for before, (tried, origins, prices) in zip(totals[-2::-1], moves[::-1], strict=True):
        best = (before[origins[:, path[-1] % _N_SHIFTS]] - prices[:, 0]).argmax()
        path.append(path[-1] - tried[best])
    return np.array(path[::-1]) / _N_SHIFTS


@lru_cache(maxsize=8)  # nearly all blocks are equally far apart
def _moves_in(n_spins: float) -> tuple[Integers, Integers, Floats]:
    """Return the possible moves and, in a row for each, where it comes from and its price."""
    reach = min(int(_FASTEST_SLIP * n_spins * _N_SHIFTS) + 1, _N_SHIFTS // 2)
    tried = np.arange(-reach, reach + 1)
    prices = (tried / max(_USUAL_SLIP * n_spins * _N_SHIFTS, 1)) ** 2 / 2
    return tried, (np.arange(_N_SHIFTS) - tried[:, None]) % _N_SHIFTS, prices[:, None]


def _blocks(elapsed: Floats, size: float) -> tuple[Integers, Floats]:
    """Return each row's block, and the blocks' centres. An empty block lies at either end."""
    blocks = 1 + ((elapsed - elapsed[0]) / size).astype(np.intp)
    return blocks, elapsed[0] + size * (np.arange(blocks[-1] + 2) - 0.5)
