"""The compiled steps, against dense algebra and direct formulas."""

from itertools import product

import numpy as np
import pytest
from scipy import ndimage, stats
from scipy.special import gammaln

from skssm._input import Record
from skssm.spin import _bins_kernel, _filter_kernel, _trend_kernel
from skssm.spin._causal import Filters, log_likelihood, migrate_state
from skssm.spin._model import NO_RANGES, ChannelModel, Settings
from skssm.spin._scale import Reading

EMPTY = np.zeros(0)


@pytest.fixture
def walk():
    rng = np.random.default_rng(0)
    values, weights = np.cumsum(rng.normal(size=90)), rng.choice([0.0, 1.0, 2.5], 90)
    values[weights == 0] = np.nan
    return values, weights, rng.choice([0.0, 0.0, 3.0], 90)


def precision_of(weights, steps):
    differences = np.diff(np.eye(len(weights)), axis=0)
    return np.diag(weights) + differences.T @ (differences / steps[1:, None])


def test_smoother_equals_the_dense_posterior_in_each_series(walk):
    values, weights, extra = walk
    mean, variance = np.empty((2, 90))
    _trend_kernel.smooth_walk(values, weights, np.array([0, 40, 90]), 0.3, extra, 0, mean, variance)
    for rows in (slice(0, 40), slice(40, 90)):
        covariance = np.linalg.inv(precision_of(weights[rows], 0.3 + extra[rows]))
        expected = covariance @ np.nan_to_num(weights * values)[rows]
        np.testing.assert_allclose(mean[rows], expected, atol=1e-6)
        np.testing.assert_allclose(variance[rows], np.diag(covariance), rtol=1e-6)


def test_likelihood_equals_that_of_the_differences(walk):
    values, weights, extra = walk
    rates, terms = np.array([0.01, 0.3, 2.0]), np.empty((2, 1, 3))
    _trend_kernel.walk_likelihood(values, weights, np.array([0, 90]), extra, rates, *terms)
    seen = weights > 0
    differences = np.diff(np.eye(seen.sum()), axis=0)
    for rate, deviance in zip(rates, terms.sum(axis=0)[0], strict=True):
        clock = np.cumsum(rate + extra)[seen]
        covariance = np.minimum.outer(clock, clock) + np.diag(1 / weights[seen])
        law = stats.multivariate_normal(cov=differences @ covariance @ differences.T)
        expected = -2 * law.logpdf(np.diff(values[seen])) - (seen.sum() - 1) * np.log(2 * np.pi)
        assert deviance == pytest.approx(expected)


def test_extra_variance_gathers_at_a_jump():
    values = np.random.default_rng(0).normal(size=400) + 10 * (np.arange(400) >= 250)
    extra, mean, variance = np.zeros((3, 400))
    for _ in range(8):
        _trend_kernel.smooth_walk(
            values, np.ones(400), np.array([0, 400]), 1e-4, extra, 4, mean, variance
        )
    assert extra[250] > 0.95 * extra.sum()
    assert mean[250] - mean[249] == pytest.approx(10, abs=0.5)


def test_envelope_equals_scipy_morphology_away_from_the_ends():
    values, envelope = np.random.default_rng(0).normal(size=300), np.empty(300)
    _trend_kernel.lower_envelope(values, np.array([0, 300]), 21, 7, envelope)
    expected = ndimage.grey_closing(ndimage.grey_opening(ndimage.median_filter(values, 5), 21), 7)
    np.testing.assert_array_equal(envelope[40:-40], expected[40:-40])


@pytest.mark.parametrize("n_outliers", [0, 1, 5, 15])
def test_rejection_maximises_the_kitagawa_akaike_posterior(n_outliers):
    rng, size = np.random.default_rng(n_outliers), 57
    values = rng.normal(size=size)
    values[:n_outliers] += rng.uniform(5, 30, n_outliers)
    values.sort()

    def posterior(k):
        variance = values[: size - k].var() * (size - k) / size
        return (
            -size / 2 * np.log(variance) - size * (k + 2) / (size - k - 3) + gammaln(size - k + 1)
        )

    kept = size - max(range(size - 3), key=posterior)
    out = np.empty((3, 1))
    _bins_kernel.reject_outliers(values, np.array([0, size]), *out)
    assert kept == size - n_outliers
    np.testing.assert_allclose(out[:, 0], [values[:kept].mean(), kept, values[:kept].std(ddof=1)])


def test_rejection_is_not_trapped_by_tied_values():
    values, out = np.repeat([0.0, 1, 2, 40], [6, 30, 8, 2]), np.empty((3, 1))
    _bins_kernel.reject_outliers(values, np.array([0, 46]), *out)
    assert out[1, 0] == 44


def test_lowest_cluster_ignores_a_dropout_and_a_majority_of_signal():
    values = np.concatenate([[-7.0], np.linspace(-0.15, 0.15, 12), np.linspace(0.5, 4.5, 45)])
    out = np.empty((2, 1))
    _bins_kernel.lowest_cluster(values, np.array([0, len(values)]), 0.4, *out)
    np.testing.assert_allclose(out[:, 0], [0, 12], atol=1e-12)


def test_response_is_interpolated_around_the_circle():
    rng = np.random.default_rng(0)
    phase, response, out = rng.random(200), rng.normal(size=9), np.empty(200)
    _bins_kernel.response_at(phase, response, True, out)
    np.testing.assert_allclose(out, np.interp(phase, (np.arange(9) + 0.5) / 9, response, period=1))
    _bins_kernel.response_at(phase, response, False, out)
    np.testing.assert_array_equal(out, response[(phase * 9).astype(int)])


MODEL = ChannelModel(np.zeros(4), 1.0, step_ratio=0.01, signal_fraction=0.1, signal_size=5.0)
SETTINGS = Settings(0.1, NO_RANGES, None, True)


def advance(values, names=("trend", "trend_std"), n_phases=None, state=None):
    record = Record(values[:, None], np.arange(1), np.zeros(n_phases or len(values)))
    return Filters([MODEL], [Reading()], SETTINGS).advance(record, names, state or {}, None)


def test_filter_equals_the_dense_posterior_on_calm_data():
    values = 0.5 * np.random.default_rng(0).normal(size=60)
    covariance = np.linalg.inv(precision_of(np.ones(60), np.full(60, 0.01)))
    out = advance(values)
    last = out["trend"][-1, 0], out["trend_std"][-1, 0] ** 2
    np.testing.assert_allclose(last, [covariance[-1] @ values, covariance[-1, -1]])


def test_a_stream_of_format_1_goes_on_in_the_middle_of_a_rise():
    # Its level is 0, and a rival at 10 has held for 95 rows of the 96 that a burst may last.
    trend = np.array([0.0, 0.1, 500, 0, 595, 10, 95, 95, 0, 0, 0])
    state = {"last_phase": (0.25, 2), "channels": [{"trend": trend, "drift": np.zeros((0, 2))}]}
    migrate_state(state)
    record = Record(np.full((2, 1), 10.0), np.arange(1), np.full(2, np.nan))
    out = Filters([MODEL], [Reading()], SETTINGS).advance(record, ["trend", "phase"], state, None)
    np.testing.assert_allclose(out["trend"][:, 0], [0, 10])
    np.testing.assert_allclose(out["phase"][:, 0], [0.55, 0.65])


def test_predictive_density_integrates_to_one():
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2002)[1:-1]
    layout = SETTINGS.lay_out([np.zeros(2)])
    density = np.exp([log_likelihood(np.array([0.0, x]), layout, MODEL) for x in np.tan(angles)])
    total = np.sum(density / np.cos(angles) ** 2) * (angles[1] - angles[0])
    assert total == pytest.approx(1, abs=2e-3)


FIVE, FOUR, WHOLE = np.ones(5), np.ones(4), np.array([0, 5])


def compose(estimates, out):
    _filter_kernel.compose(FIVE, np.zeros(5, np.uint8), Reading()._asdict(), out, *estimates)


@pytest.mark.parametrize(
    "call",
    [
        lambda: _bins_kernel.response_at(FIVE, FIVE, True, FOUR),
        lambda: _bins_kernel.response_at(FIVE, EMPTY, True, FIVE),
        lambda: _bins_kernel.bin_means(FIVE, FOUR, FIVE, FIVE, FIVE),
        lambda: _bins_kernel.reject_outliers(FOUR, WHOLE, *np.empty((3, 1))),
        lambda: _bins_kernel.lowest_cluster(FIVE, WHOLE, 1.0, FOUR, FOUR),
        lambda: _trend_kernel.walk_likelihood(
            FIVE, FIVE, WHOLE, FIVE, np.ones(17), *np.ones((2, 1, 17))
        ),
        lambda: _trend_kernel.smooth_walk(FIVE, FIVE, WHOLE, 1.0, FOUR, 0.0, FIVE, FIVE),
        lambda: _trend_kernel.smooth_walk(
            FIVE, FIVE, np.array([0, 7, 5]), 1.0, FIVE, 0.0, FIVE, FIVE
        ),
        lambda: _trend_kernel.select_background(FIVE, FOUR, 1.0, FIVE),
        lambda: _trend_kernel.lower_envelope(FOUR, WHOLE, 3, 3, FOUR),
        lambda: advance(FIVE, n_phases=4),
        lambda: advance(FIVE, state={"drift": np.zeros((1, 0, 2)), "phase": np.zeros((1, 1))}),
        lambda: compose(np.ones((7, 5)), {}),
        lambda: compose(np.ones((8, 5)), {"trend": np.ones((4, 1))}),
    ],
)
def test_kernels_check_their_shapes(call):
    with pytest.raises(ValueError, match=r"shapes|bounds"):
        call()


@pytest.mark.parametrize("price", [0.1, 2.0, 50.0])
def test_sectors_are_the_best_of_all_partitions(price):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=9), rng.uniform(0.2, 5, 9)

    def cost(is_first):
        sectors = np.cumsum(is_first) - 1
        means = np.bincount(sectors, weights * values) / np.bincount(sectors, weights)
        return weights @ (values - means[sectors]) ** 2 + price * len(means)

    found = np.empty(9, np.uint8)
    _bins_kernel.sector_starts(values, weights, price, found)
    assert tuple(found) == min(((1, *rest) for rest in product([0, 1], repeat=8)), key=cost)
