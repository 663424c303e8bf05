"""The smoother core against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

from skssm._statespace import smoothness_kernel as kernel
from skssm._statespace.smoothness import (
    causal_filter,
    fit_smoothness,
    log_likelihood,
    smooth,
    smooth_with_variance,
)

forms = pytest.mark.parametrize(
    ("order", "periodic"), [(1, False), (2, False), (1, True), (2, True)]
)


def gappy(n=60, seed=0):
    rng = np.random.default_rng(seed)
    values = 5 + np.sin(2 * np.pi * np.arange(n) / n) + 0.3 * rng.normal(size=n)
    values[[0, 1, 2, 4, 5, 6, 20, 21, 22, 23, n - 1]] = np.nan
    weights = rng.uniform(0.2, 5, n)
    weights[30] = 0
    return values, weights


def dense(values, weights, order, smoothness, periodic, noise_variance=1.0):
    """Return the trend, its variance and the marginal log-likelihood."""
    n = len(values)
    if periodic:
        penalty = np.linalg.matrix_power(np.roll(np.eye(n), 1, axis=1) - np.eye(n), order)
    else:
        penalty = np.diff(np.eye(n), order, axis=0)
    weights, values = np.where(np.isnan(values), 0, weights), np.nan_to_num(values)
    precision = np.diag(weights) + smoothness * penalty.T @ penalty
    trend = np.linalg.solve(precision, weights * values)
    squares = weights @ (values - trend) ** 2 + smoothness * np.sum((penalty @ trend) ** 2)
    flat = 1 if periodic else order
    log_prior = (n - flat) * np.log(smoothness) + periodic * (2 * order - 1) * np.log(n)
    deviance = (
        (np.count_nonzero(weights) - flat) * np.log(2 * np.pi * noise_variance)
        + squares / noise_variance
        + np.linalg.slogdet(precision)[1]
        - log_prior
        - np.log(weights[weights > 0]).sum()
    )
    return trend, np.diag(np.linalg.inv(precision)), -deviance / 2


@forms
@pytest.mark.parametrize("smoothness", [1e-4, 3.0, 1e5])
def test_matches_dense_algebra(order, periodic, smoothness):
    values, weights = gappy()
    options = {"weights": weights, "periodic": periodic}
    trend, variance, expected = dense(values, weights, order, smoothness, periodic, 0.4)
    assert_allclose(smooth(values, order, smoothness, **options), trend, rtol=1e-7)
    assert_allclose(smooth_with_variance(values, order, smoothness, **options)[1], variance, 1e-6)
    assert_allclose(log_likelihood(values, order, smoothness, 0.4, **options)[0], expected, 1e-7)


@forms
def test_search_finds_the_minimum_from_the_grid_and_from_any_start(order, periodic):
    values, weights = gappy(200)
    options = {"weights": weights, "periodic": periodic}
    best = minimize_scalar(
        lambda x: fit_smoothness(values, order, fixed=np.exp(x), **options).abic, bounds=(-5, 20)
    )
    for start in (None, 1e-3, 1e7):
        fit = fit_smoothness(values, order, start=start, **options)
        assert fit.converged
        assert_allclose(np.log(fit.smoothness), best.x, atol=2e-3)
    expected = dense(values, weights, order, fit.smoothness, periodic, fit.noise_variance)[2]
    assert_allclose(fit.abic, -2 * expected, rtol=1e-7)


@forms
def test_records_are_pooled_by_summed_abic(order, periodic):
    records = [gappy(60 + 10 * seed, seed)[0] for seed in range(3)]
    fit = fit_smoothness(records, order, periodic=periodic)
    parts = [log_likelihood(r, order, *fit[:2], periodic=periodic)[0] for r in records]
    assert_allclose(fit.abic, -2 * sum(parts))


@forms
def test_channels_are_independent(order, periodic):
    table = np.column_stack([np.roll(gappy(seed=seed)[0], seed) for seed in range(37)])
    table[:, 5] = np.nan
    table[:, 6] = np.where(np.arange(60) == 9, 2.0, np.nan)
    smoothness = np.geomspace(0.1, 1e4, 37)
    together = smooth(table, order, smoothness, periodic=periodic)
    for column, each, trend in zip(table.T, smoothness, together.T, strict=True):
        assert_array_equal(trend, smooth(column, order, each, periodic=periodic))
    assert np.isnan(together[:, 5]).all()
    assert_allclose(together[:, 6], 2.0)


@pytest.mark.parametrize("order", [1, 2])
def test_filter_is_the_smoother_of_the_rows_so_far_and_resumes(order):
    values, weights = gappy()
    trend, variance, _ = causal_filter(values, order, 7.0, weights=weights)
    state = None
    for i in range(len(values)):
        so_far = smooth_with_variance(values[: i + 1], order, 7.0, weights=weights[: i + 1])
        assert_allclose([trend[i], variance[i]], [so_far[0][-1], so_far[1][-1]])
        row = slice(i, i + 1)
        level, _, state = causal_filter(values[row], order, 7.0, state, weights=weights[row])
        assert_array_equal(level, trend[row])


def test_long_periodic_record_matches_the_fourier_solution_when_very_smooth():
    n, smoothness = 100_000, 1e16
    values = np.cos(2 * np.pi * np.arange(n) / n) + np.random.default_rng(0).normal(size=n)
    gain = 1 / (1 + smoothness * (2 * np.sin(np.pi * np.fft.rfftfreq(n))) ** 4)
    expected = np.fft.irfft(gain * np.fft.rfft(values))
    assert_allclose(smooth(values, 2, smoothness, periodic=True), expected, atol=1e-8)


def test_variance_is_symmetric_across_a_very_long_gap():
    values = np.full(100_020, np.nan)
    values[:10] = values[-10:] = 1.0
    variance = smooth_with_variance(values, 2, 1.0)[1]
    assert_allclose(variance[100:-100], variance[::-1][100:-100], rtol=1e-3)
    assert_allclose(variance[:10], variance[::-1][:10], rtol=1e-3)


def test_kernel_entries_check_shapes():
    table, two, bounds = np.ones((5, 2)), np.ones(2), np.array([0, 2], dtype=np.intp)
    calls = [
        lambda: kernel.smooth(table, None, 1, False, np.ones(3), table.copy(), None),
        lambda: kernel.smooth(table, None, 1, False, two, np.ones((4, 2)), None),
        lambda: kernel.smooth(table, two, 1, False, two, table.copy(), None),
        lambda: kernel.smooth(table, None, 3, False, two, table.copy(), None),
        lambda: kernel.search(table, None, bounds * 2, 1, False, 1.0, False, np.ones((5, 6))),
        lambda: kernel.search(table, None, bounds, 1, False, 1.0, False, np.ones((5, 5))),
        lambda: kernel.likelihood_terms(table, None, bounds, 1, False, two, np.ones((5, 3))),
        lambda: kernel.advance(table, None, 1, two, np.ones((2, 3)), True, table, table),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"shape|rows|order"):
            call()
