"""One-step predictions, forecasts and sampled paths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skssm import ParticleSmoother, datasets
from skssm.models import NonlinearGrowth, SeasonalTrend, StochasticVolatility, Trend

PREDICTED = ["predicted_mean", "predicted_lower", "predicted_upper"]


def fitted(model, X, n_particles=500, **options):
    return ParticleSmoother(model, n_particles=n_particles, random_state=0, **options).fit(X)


def heavy_walk(order):
    rng = np.random.default_rng(0)
    level = 0.05 * rng.standard_cauchy((600, 1)).cumsum(axis=0)
    return (level if order == 1 else level.cumsum(axis=0)) + rng.standard_t(4, level.shape)


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (Trend(1, "cauchy", 0.05, "student_t", 1.0), heavy_walk(1)),
        (Trend(2, "cauchy", 0.05, "student_t", 1.0), heavy_walk(2)),
        (
            StochasticVolatility(0.97, system_scale=0.25, observation_scale=3.0),
            3 * datasets.make_stochastic_volatility(600, random_state=0).data,
        ),
        (NonlinearGrowth(1.0, 10**0.5), datasets.make_nonlinear_growth(600, random_state=0).data),
    ],
)
def test_predicted_bands_hold_the_next_observation(model, X):
    smoother = fitted(model, X[:20], band_level=0.8, causal=True)
    parts = smoother.decompose(X)
    assert np.mean(parts.predicted_lower > X) == pytest.approx(0.1, abs=0.03)
    assert np.mean(parts.predicted_upper < X) == pytest.approx(0.1, abs=0.03)
    assert (
        np.mean(
            (parts.predicted_lower < parts.predicted_mean)
            & (parts.predicted_mean < parts.predicted_upper)
        )
        > 0.97
    )
    ahead = smoother.forecast(3, X[:300], level=0.8)
    assert_array_equal([ahead[n[10:]][0] for n in PREDICTED], [parts[n][300] for n in PREDICTED])


@pytest.mark.parametrize("noise", ["gaussian", "cauchy"])
@pytest.mark.parametrize("row", [0, 1, 20])
def test_a_prediction_never_sees_its_own_row(noise, row):
    X = datasets.make_shifting_mean(30, random_state=0).data
    smoother = fitted(Trend(1, "gaussian", 0.2, noise, 1.0), X)
    parts, other = (
        smoother.decompose(X),
        smoother.decompose(X + 2 * (np.arange(30) >= row)[:, None]),
    )
    for name in PREDICTED:
        assert_allclose(other[name][: row + 1], parts[name][: row + 1])
        assert other[name][row + 1] != parts[name][row + 1]


def test_forecasts_of_particles_match_the_exact_ones():
    X = datasets.make_shifting_mean(40, random_state=0).data
    model = Trend(1, "gaussian", 0.3, "gaussian", 1.0)
    exact = fitted(model, X).forecast(12)
    assert_allclose(np.diff(exact.std[:, 0] ** 2), 0.09)
    assert exact.std[0] > 1
    twin = fitted(clone(model).set_params(system_noise="mixture", mixture_ratio=1.001), X, 20_000)
    for name, values in (
        twin.set_params(n_particles=30_000, resample_threshold=1).forecast(12).items()
    ):
        assert_allclose(values, exact[name], atol=0.1)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"n_particles": 500}, {"n_particles": 4000}),
        ({"n_particles": 4000}, {"n_particles": 500}),
        ({"resample_threshold": 1}, {"resample_threshold": 0.3}),
        ({"resample_threshold": 0.3}, {"resample_threshold": 1, "resampling": "residual"}),
        ({"causal": False}, {"causal": True}),
    ],
)
def test_settings_changed_after_the_fit_act_on_its_last_state(order, before, after):
    X = np.random.default_rng(0).normal(size=(30, 1)).cumsum(axis=0)
    X[24] += 2  # so that the last weights are far from equal
    model = Trend(order, "gaussian", 0.3, "gaussian", 1.0, 0.0, 1.0)
    exact = fitted(model, X[:25], causal=True)
    twin = clone(model).set_params(system_noise="mixture", mixture_ratio=1.001)
    smoother = fitted(twin, X[:25], **{"n_particles": 2000, "causal": True} | before)
    smoother.set_params(**after)
    for name, values in smoother.forecast(2, level=0.5).items():
        assert_allclose(values, exact.forecast(2, level=0.5)[name], atol=0.2)
    X[25] = np.nan
    parts = smoother.stream(resume=True).decompose(X[25:])
    assert_allclose(parts.mean, exact.transform(X)[25:], atol=0.2)
    assert 0.1 < parts.effective_sample_size[0, 0] / smoother.n_particles <= 1
    assert parts.effective_sample_size.max() > smoother.n_particles / 4


@pytest.mark.parametrize(
    "model", [Trend(1, "cauchy", 0.1, "gaussian", 1.0), Trend(2, "gaussian", 0.1, "gaussian", 1.0)]
)
def test_a_resumed_record_goes_on_across_a_gap(model):
    X = pd.DataFrame(heavy_walk(1)[:60], pd.date_range("2020", periods=60), ["level"])
    smoother = fitted(model, X[:40], causal=True, resume=True)
    whole = smoother.transform(pd.concat([X[:40], X[45:]]))
    assert_allclose(smoother.transform(X[45:]), whole[40:])
    assert_allclose(
        smoother.forecast(2, X[45:]).upper, smoother.forecast(2, X.drop(X.index[40:45])).upper
    )


@pytest.mark.parametrize("noise", ["cauchy", "student_t"])
def test_a_forecast_without_a_variance_widens_steadily(noise):
    model = Trend(1, noise, 0.1, "gaussian", 1.0, degrees_of_freedom=2)
    ahead = fitted(model, heavy_walk(1)[:50], 5000).forecast(40)
    assert np.all(np.diff(ahead.std[::10, 0]) > 0)
    assert_allclose(ahead.upper - ahead.lower, 2 * 1.96 * ahead.std, rtol=1e-3)


def test_the_forecast_band_covers_nottinghams_last_two_years(shared):
    X = pd.read_csv(shared / "data/particle/nottem.csv").to_numpy()
    ahead = fitted(SeasonalTrend(12, system_noise="gaussian"), X[:-24]).forecast(24)
    assert np.mean((ahead.lower < X[-24:]) & (X[-24:] < ahead.upper)) >= 0.9
    assert np.mean(ahead.upper - ahead.lower) < 11


@pytest.mark.parametrize("noise", ["gaussian", "mixture"])
@pytest.mark.parametrize("order", [1, 2])
def test_paths_have_the_joint_smoothing_law(order, noise):
    X = np.random.default_rng(0).normal(size=(12, 1)).cumsum(axis=0)
    model = Trend(order, noise, 0.5, "gaussian", 1.0, 0.0, 1.0, mixture_ratio=1.001)
    paths = fitted(model, X, 4000 if order == 1 else 20).sample_paths(X, 1500)[:, :, 0]
    rows, ramp = np.arange(1, 13), np.linalg.matrix_power(np.tri(12), order)
    prior = 1 + (order - 1) * np.outer(rows, rows) + 0.25 * ramp @ ramp.T
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(12))
    assert_allclose(paths.mean(axis=0), covariance @ X[:, 0], atol=0.08)
    assert_allclose(np.cov(paths.T), covariance, atol=0.08)


@pytest.mark.parametrize("order", [1, 2])
def test_paths_keep_a_break_sharp(order):
    truth = 8.0 * (np.arange(60) >= 30)
    X = np.random.default_rng(0).normal(truth if order == 1 else truth.cumsum())[:, None]
    paths = fitted(Trend(order, "cauchy", 0.01, "gaussian", 1.0), X).sample_paths(X, 40)
    steps = np.diff(paths[:, :, 0], order)
    assert np.median(steps.argmax(axis=1)) == 30 - order
    assert np.median(steps.max(axis=1)) > 6


@pytest.mark.filterwarnings("ignore:1 channel")
def test_paths_follow_the_inputs_rows_and_columns():
    times = pd.date_range("2020", periods=30).delete([5, 6])
    X = pd.DataFrame({"dead": 7.0, "live": np.random.default_rng(0).normal(size=28)}, times)
    smoother = fitted(Trend(system_noise="gaussian"), X)
    paths = smoother.sample_paths(X, 3)
    assert paths.shape == (3, 28, 2)
    assert_array_equal(paths[:, :, 0], 7)
    assert_array_equal(paths, smoother.sample_paths(X, 3))
    with pytest.raises(ValueError, match="n_paths must be"):
        smoother.sample_paths(X, 0)
