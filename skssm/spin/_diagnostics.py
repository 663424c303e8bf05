"""Ask a fit's residuals whether its model suits the record."""

from dataclasses import replace

import numpy as np

from .._utils.typing import Floats, Integers
from ._drift import Drift, choose_drift, without_slow_noise
from ._model import GATE, ChannelFit, Layout
from ._response import mean_levels
from ._rotation import Guide

_SIGNIFICANT = 5.0  # standard errors, for tests that the fit's own errors inflate a little
_SUGGESTIVE = 3.5  # standard errors, for tests that they do not
_HINT = 2.0  # standard errors, for a test that only seconds another
_BACKGROUND_WEIGHT = 0.25  # of the usual weight: that of a row 5 standard deviations under
_MUCH_MORE = 1.5  # times the rows: the threshold then misses a third of the signal
_HIGH = 2.0  # standard deviations
_FEWEST_ROWS = 100  # in which to look for a departure
_BLOCK = 64  # rows in a group by time
_N_SECTORS = 24  # groups by phase
_MATERIAL_SPREAD = 0.1  # standard deviation of the log noise level from group to group
_MATERIAL_CORRELATION = 0.15  # of neighbouring residuals
_RESTLESS_TREND = 0.5  # step variance over noise variance: such a trend follows the noise
_GAUSSIAN_SHAPE = np.pi / 2  # mean square over squared mean size
_SHAPE_ERROR = 0.6  # that ratio's standard error, times the root of the number of rows
_MATERIAL_SHAPE = 0.04  # its excess in the logarithm of about 40 counts
_MOST_DROPOUTS, _FEW_DROPOUTS = 0.02, 20  # a share of rows, and a number: more are noise
_MATERIAL_SKEW = 0.2  # that of the logarithm of 25 counts of varied value
_QUIET_NEIGHBOURS = 1.5  # their summed residuals, in standard deviations
_SKEW_ROWS = 6000  # which can show that skew
_SPINS_PER_BLOCK = 4  # of the search for a drift, unless the record has few
_FEWEST_BLOCKS = 8  # of a spin or more, in which a drift can show
_MATERIAL_DRIFT = 0.15  # RMS, in standard deviations of the noise at the spin's frequency


def has_restless_trend(fit: ChannelFit | Guide) -> bool:
    """Say if the trend changes from row to row about as much as the noise does."""
    return fit.model.step_ratio > _RESTLESS_TREND


def has_steady_noise(fit: ChannelFit | Guide, layout: Layout) -> bool:
    """Say if the noise is white, Gaussian and of one size, as the paper has it.

    Its size and shape are judged under the background, where there is no signal.
    """
    standard = fit.residual / fit.model.noise_std
    low = np.flatnonzero(standard < 0)
    if len(low) < _FEWEST_ROWS / 2:
        return True
    if has_restless_trend(fit) or is_noisier(standard, 1.0):
        return False
    sizes = np.minimum(-standard[low], GATE)
    squares = sizes**2
    sectors = (layout.phase[low] * _N_SECTORS).astype(np.intp)
    if _differs_by_group(squares, low // _BLOCK) or _differs_by_group(squares, sectors):
        return False

    n_dropouts = np.count_nonzero(sizes == GATE)
    n_rest, total, power = len(low) - n_dropouts, sizes.sum(), squares.sum()
    shape = n_rest * (power - n_dropouts * GATE**2) / (total - n_dropouts * GATE) ** 2
    if shape - _GAUSSIAN_SHAPE > max(_SUGGESTIVE * _SHAPE_ERROR / np.sqrt(n_rest), _MATERIAL_SHAPE):
        return False
    # The skew of the logarithm of counts, in the rows whose neighbours show no burst
    head = standard[:_SKEW_ROWS]
    kept = head[1:-1][(head[:-2] + head[2:] < _QUIET_NEIGHBOURS) & (np.abs(head[1:-1]) < GATE)]
    if len(kept) and -_skew(kept) > max(_SUGGESTIVE * np.sqrt(6 / len(kept)), _MATERIAL_SKEW):
        return False
    # The rows after the low ones show the correlation, since weak bursts correlate the high ones.
    quiet = np.where(fit.weights > 0, standard, 0)
    correlation = (total * quiet.mean() - sizes @ np.take(quiet, low + 1, mode="clip")) / power
    return not correlation > max(_SIGNIFICANT / np.sqrt(len(low)), _MATERIAL_CORRELATION)


def is_noisier(residual: Floats, noise_std: float) -> bool:
    """Say if more rows lie far under the background than dropouts would explain."""
    n_under = np.count_nonzero(residual < -GATE * noise_std)
    return bool(n_under > max(_MOST_DROPOUTS * len(residual), _FEW_DROPOUTS))


def leaves_drift(fit: ChannelFit, layout: Layout) -> bool:
    """Say if the residuals hold a pattern in phase that a drifting response would take out."""
    model, n_rows = fit.model, len(fit.residual)
    rows_per_spin = layout.settings.rows_per_spin
    if n_rows < max(_FEWEST_ROWS, _FEWEST_BLOCKS * rows_per_spin):
        return False
    # First a quick test, which a trend cannot fool: does one block's pattern recur in the next?
    block = max(min(_SPINS_PER_BLOCK * rows_per_spin, n_rows / _FEWEST_BLOCKS), _N_SECTORS)
    n_sectors = int(np.clip(block / _SPINS_PER_BLOCK, _SPINS_PER_BLOCK, _N_SECTORS))
    n_blocks = round(n_rows / block)
    # Laid end to end, the blocks' phases make one long turn.
    places = np.repeat(np.arange(n_blocks, dtype=float), -(-n_rows // n_blocks))[:n_rows]
    places += layout.phase
    places /= n_blocks
    correlation = getattr(model, "correlation", 0.0)
    residual, weights = without_slow_noise(fit.residual, fit.weights, layout, correlation)
    cells = mean_levels(residual, weights, places, n_blocks * n_sectors)
    means, totals = (each.reshape(n_blocks, n_sectors) for each in cells)
    common = np.sum(means * totals, axis=1) / (totals.sum(axis=1) + np.finfo(float).tiny)
    sums = np.sqrt(totals) * (means - common[:, None])
    products = sums[1:] * sums[:-1]
    if not products.sum() > _SUGGESTIVE * np.sqrt(np.sum(products**2)):
        return False

    rates = choose_drift(residual, weights, layout, model.noise_std, len(model.response))
    if not len(rates):
        return False
    drift = Drift(layout, len(rates))
    drift.update(residual, weights, replace(model, drift_rates=rates))
    power = weights @ drift.level**2 / np.count_nonzero(weights)
    return bool(power > (_MATERIAL_DRIFT * model.noise_std) ** 2)


def hides_bursts(fit: ChannelFit) -> bool:
    """Say if high rows come in runs under the threshold, more than a steady noise allows."""
    standard = fit.residual / fit.model.noise_std
    high = (standard > _HIGH) & (standard < GATE)
    n_pairs, expected = np.count_nonzero(high[1:] & high[:-1]), high.sum() ** 2 / len(high)
    return bool(n_pairs > expected + _SUGGESTIVE * np.sqrt(expected + 1))


def corrects(adaptive: ChannelFit, steady: ChannelFit) -> bool:
    """Say if the adaptive fit shows that the threshold misses much, or that the noise is skewed."""
    quiet = (
        adaptive.weights > np.median(adaptive.weights[adaptive.weights > 0]) * _BACKGROUND_WEIGHT
    )
    n_found = np.count_nonzero(~quiet & (adaptive.residual > 0))
    n_over = np.count_nonzero(steady.residual > GATE * steady.model.noise_std)
    skew = _skew(adaptive.residual[quiet])
    return bool(n_found > _MUCH_MORE * n_over or skew < -_HINT * np.sqrt(6 / quiet.sum()))


def _skew(values: Floats) -> float:
    centered = values - values.mean()
    squares = centered**2
    return float(squares @ centered / len(values) / squares.mean() ** 1.5)


def _differs_by_group(squares: Floats, groups: Integers) -> bool:
    """Test whether the groups' mean squares scatter by more than chance, and by enough."""
    sizes = np.bincount(groups)
    relative = np.bincount(groups, squares)[sizes > 0] / squares.mean()
    sizes = sizes[sizes > 0]
    # The cube root of a mean square is nearly Gaussian (Wilson and Hilferty).
    variances = 2 / (9 * sizes)
    excess = np.sum((np.cbrt(relative / sizes) - 1 + variances) ** 2 / variances) - (len(sizes) - 1)
    n_free = max(len(sizes) - 1, 1)
    deviate = (np.cbrt(max(excess / n_free + 1, 0)) - 1 + 2 / (9 * n_free)) * np.sqrt(4.5 * n_free)
    return bool(deviate > _SIGNIFICANT and excess > 2 * len(squares) * _MATERIAL_SPREAD**2)
