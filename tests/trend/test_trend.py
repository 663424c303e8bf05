import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from statsmodels.tsa.filters.hp_filter import hpfilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skssm import SeriesTransformer, TrendSmoother, trend

orders = pytest.mark.parametrize("order", [1, 2])


def simulate(order, n=600, n_channels=1, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.normal(0, 0.3 if order == 1 else 0.03, (n, n_channels))
    for _ in range(order):
        truth = truth.cumsum(axis=0)
    return truth + rng.normal(size=truth.shape), truth


def test_order_two_is_the_hodrick_prescott_filter():
    X, _ = simulate(2)
    assert_allclose(TrendSmoother(2, smoothness=1600).fit_transform(X)[:, 0], hpfilter(X)[1])


@orders
def test_matches_statsmodels_through_gaps(order):
    X, _ = simulate(order)
    X[100:130] = X[-5:] = np.nan
    model = TrendSmoother(order).fit(X)
    level = "local level" if order == 1 else "smooth trend"
    peer = UnobservedComponents(X, level, use_exact_diffuse=True).fit(disp=False)
    variances = [model.noise_variance_[0], model.noise_variance_[0] / model.smoothness_[0]]
    assert_allclose(variances, peer.params, rtol=5e-3)
    same = peer.model.smooth(variances)
    parts = model.decompose(X)
    assert_allclose(parts.trend[:, 0], same.smoothed_state[0], atol=1e-6)
    assert_allclose(parts.trend_std[:, 0] ** 2, same.smoothed_state_cov[0, 0], rtol=1e-5)
    assert_array_equal(np.isnan(parts.residual), np.isnan(X))
    assert_allclose(model.log_likelihood_, same.llf - order * np.log(np.nanstd(X)))
    assert_allclose(model.score(X) * len(X), model.log_likelihood_)


@orders
def test_standard_errors_are_calibrated(order):
    X, truth = simulate(order, n_channels=30)
    parts = TrendSmoother(order).fit(X).decompose(X)
    assert 0.93 < np.mean(np.abs(parts.trend - truth) < 1.96 * parts.trend_std) < 0.97


@orders
def test_abic_and_grid_search_pick_the_true_order(order):
    X, _ = simulate(order, n=3000)
    assert TrendSmoother(order).fit(X).abic_ < TrendSmoother(3 - order).fit(X).abic_
    search = GridSearchCV(TrendSmoother(), {"order": [1, 2]}, cv=TimeSeriesSplit()).fit(X)
    assert search.best_params_ == {"order": order}


@orders
def test_periodic_form_does_not_depend_on_where_the_cycle_starts(order):
    X = np.sin(np.linspace(0, 2 * np.pi, 200, endpoint=False))[:, None]
    X += np.random.default_rng(0).normal(0, 0.2, X.shape)
    X[:15] = np.nan
    model = TrendSmoother(order, periodic=True)
    rolled = model.fit_transform(np.roll(X, 70, axis=0))
    assert_allclose(model.fit_transform(X), np.roll(rolled, -70, axis=0), atol=1e-6)


@orders
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("scale", "shift"), [(1e-14, 0), (1e12, 0), (1, 1e6)])
def test_unit_does_not_matter(order, periodic, scale, shift):
    X, _ = simulate(order)
    model, other = (TrendSmoother(order, periodic=periodic).fit(Z) for Z in (X, X * scale + shift))
    moved = X * scale + shift
    assert_allclose((other.transform(moved) - shift) / scale, model.transform(X), atol=1e-5)
    assert_allclose(other.score(moved), model.score(X) - np.log(scale), atol=1e-6)


@orders
def test_stream_equals_the_whole_and_forecasts(order):
    X, _ = simulate(order, n=80, n_channels=2)
    model = TrendSmoother(order, causal=True).fit(X)
    X[:3, 0] = X[4, 0] = X[-10:] = np.nan
    stream, rows = model.stream(), []
    for row in X:
        rows.append(stream.update(row[None]))
        stream = pickle.loads(pickle.dumps(stream))
    parts = model.decompose(X)
    assert_array_equal(np.vstack(rows), parts.trend)
    assert np.isfinite(parts.trend_std).all()
    assert (np.diff(parts.trend_std[-10:], axis=0) > 0).all()
    assert_allclose(np.diff(parts.trend[-10:], order, axis=0), 0, atol=1e-10)


@orders
@pytest.mark.parametrize("periodic", [False, True])
def test_degenerate_records_give_finite_results(order, periodic):
    curve = np.arange(50.0)[:, None]
    if periodic:
        curve = np.sin(2 * np.pi * curve / 50)
    model = TrendSmoother(order, periodic=periodic).fit(curve)
    assert model.converged_
    assert_allclose(model.transform(curve), curve, atol=1e-2)
    for X in (
        curve[:1],
        curve[:2],
        curve[:3],
        np.ones((9, 1)),
        np.array([[np.nan], [1], [np.nan]]),
    ):
        parts = model.decompose(X)
        assert np.isfinite([parts.trend, parts.trend_std]).all()
        assert np.isfinite(model.score(X))


def test_batches_and_jobs_do_not_change_the_result(monkeypatch):
    X, _ = simulate(1, n=100, n_channels=7)
    expected = TrendSmoother().fit(X).decompose(X)
    monkeypatch.setattr(trend, "_FIT_BATCH", 200)
    monkeypatch.setattr(trend, "_SMOOTH_BATCH", 300)
    model = TrendSmoother(n_jobs=2).fit(X)
    assert_array_equal(model.transform(X), expected.trend)
    assert_allclose(model.decompose(X).trend_std, expected.trend_std)


def test_features_of_equal_epochs_are_those_of_each_alone():
    epochs = [simulate(1, n=50, n_channels=2, seed=seed)[0].T for seed in range(9)]
    epochs[3][1, 10:20] = np.nan
    model = SeriesTransformer(TrendSmoother()).fit(epochs)
    features = model.transform(epochs)
    assert_allclose(features, np.vstack([model.transform([epoch]) for epoch in epochs]))
    assert_allclose(features[3, 4], model.estimator_.transform(epochs[3].T)[:, 1].mean())


def test_sunspot_residuals_are_nearly_white(shared):
    path = shared / "data/oscillator/sunspots_north_south.csv"
    X = np.log1p(np.genfromtxt(path, delimiter=",", skip_header=1)[:, -2:])
    residual = TrendSmoother(2, output="residual").fit_transform(X)
    assert (residual.var(axis=0) < 0.25 * X.var(axis=0)).all()
    assert abs(np.corrcoef(residual[1:, 0], residual[:-1, 0])[0, 1]) < 0.25


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"order": 3}, "order must be"),
        ({"smoothness": 0}, "smoothness must be"),
        ({"periodic": True, "causal": True}, "cannot be causal"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        TrendSmoother(**parameters).fit(simulate(1)[0])
