"""Exact Gaussian models, harmonic seasons and regressors, against dense algebra and real data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.base import clone
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skssm import ModelMismatchWarning, ParticleSmoother, datasets
from skssm.models import SeasonalTrend, StochasticVolatility, Trend

NEARLY_GAUSSIAN = {"system_noise": "mixture", "mixture_ratio": 1.00001}


def fitted(model, X, seed=0, **options):
    return ParticleSmoother(model, random_state=seed, **options).fit(X)


def read(shared, name):
    return pd.read_csv(shared / f"data/particle/{name}.csv")


def dense_priors(n, order, frequencies):
    """Return the covariances of a trend and of harmonics, with the scales of `harmonic`."""
    rows = np.arange(1, n + 1)
    ramp = np.tri(n) if order == 1 else np.tri(n) @ np.tri(n)
    trend = 9 + 9 * (order - 1) * np.outer(rows, rows) + 0.25**2 * ramp @ ramp.T
    waves = sum(np.cos(each * np.subtract.outer(rows, rows)) for each in frequencies)
    return trend, (9 + 0.125**2 * np.minimum.outer(rows, rows)) * waves


def harmonic(period, n_harmonics, order, **changes):
    scales = {"system_scale": 0.25, "seasonal_scale": 0.125, "observation_scale": 0.5}
    start = {"initial_mean": 10.0, "initial_scale": 3.0, "system_noise": "gaussian"}
    return SeasonalTrend(period, order=order, n_harmonics=n_harmonics, **scales | start | changes)


@pytest.mark.parametrize(("changes", "tolerance"), [({}, 1e-7), (NEARLY_GAUSSIAN, 5e-3)])
@pytest.mark.parametrize(
    ("period", "n_harmonics", "order", "cycles"),
    [(7.3, 2, 2, [1 / 7.3, 2 / 7.3]), ((4, 8), (2, 3), 1, [1 / 8, 1 / 4, 3 / 8, 1 / 2])],
)
def test_harmonics_match_dense_algebra(period, n_harmonics, order, cycles, changes, tolerance):
    y = 10 + np.random.default_rng(0).normal(size=40).cumsum()
    y[[0, 17, 18, 39]] = np.nan
    seen, X = ~np.isnan(y), y[:, None]
    smoother = fitted(harmonic(period, n_harmonics, order, **changes), X, n_particles=9, lag=15)
    parts = smoother.set_params(lag="auto").decompose(X)
    trend, seasonal = dense_priors(40, order, 2 * np.pi * np.array(cycles))
    full = trend + seasonal + 0.25 * np.eye(40)
    joint = full[np.ix_(seen, seen)]
    exact = stats.multivariate_normal(np.full(seen.sum(), 10), joint).logpdf(y[seen])
    assert smoother.log_likelihood_ == pytest.approx(exact, abs=tolerance)
    for name, prior, offset in [("trend", trend, 10), ("seasonal", seasonal, 0)]:
        gain = linalg.solve(joint, prior[seen]).T
        assert_allclose(parts[name][:, 0], offset + gain @ (y[seen] - 10), atol=tolerance)
        variances = np.diag(prior - gain @ prior[seen])
        assert_allclose(parts[f"{name}_std"][:, 0] ** 2, variances, rtol=100 * tolerance)
    for row in (5, 18, 19, 39):
        past = np.flatnonzero(seen[:row])
        gain = linalg.solve(full[np.ix_(past, past)], full[past, row])
        mean, std = 10 + gain @ (y[past] - 10), np.sqrt(full[row, row] - gain @ full[past, row])
        found = [parts[f"predicted_{name}"][row, 0] for name in ("lower", "mean", "upper")]
        assert_allclose(found, mean + std * stats.norm.ppf([0.025, 0.5, 0.975]), atol=tolerance)
    windowed = smoother.set_params(lag=15).transform(X)
    assert_allclose(windowed[15:], parts.mean[15:], atol=tolerance)


def test_a_gaussian_random_walk_is_exact_whatever_the_seed():
    X = np.random.default_rng(0).normal(size=(1000, 1)).cumsum(axis=0)
    first, second = (fitted(Trend(system_noise="gaussian"), X, seed) for seed in (0, 1))
    assert_array_equal(first.transform(X), second.transform(X))
    assert (first.log_likelihood_, first.log_likelihood_error_) == (second.log_likelihood_, 0)
    model, peer = first.models_[0], UnobservedComponents(X, "local level")
    variances = np.square([model.observation_scale, model.system_scale])
    peer.ssm.initialize_known(X[0], [[model.initial_scale**2 + variances[1]]])
    assert first.log_likelihood_ == pytest.approx(
        peer.loglikeobs(variances).sum()
        + stats.norm.logpdf(0, 0, np.sqrt(model.initial_scale**2 + variances.sum())),
        abs=1e-6,
    )


@pytest.mark.parametrize("order", [1, 2])
def test_small_noise_works_under_heavy_tailed_steps(order):
    steps = stats.cauchy.rvs(size=300, random_state=0)
    X = (steps.cumsum() if order == 1 else steps.cumsum().cumsum())[:, None]
    smoother = fitted(Trend(order, "cauchy", 1.0, "gaussian", 1e-6, 0.0, 1e-6), X)
    assert smoother.log_likelihood_ == pytest.approx(stats.cauchy.logpdf(steps).sum(), abs=1)
    assert_allclose(smoother.transform(X), X, atol=1e-4)


def test_the_gaussian_seasonal_fit_finds_the_higher_peak(shared):
    smoother = fitted(
        SeasonalTrend(12, system_noise="gaussian"), np.log(read(shared, "AirPassengers"))
    )
    assert smoother.converged_
    assert smoother.log_likelihood_ == pytest.approx(194.33, abs=0.02)


@pytest.mark.filterwarnings("ignore::skssm.ModelMismatchWarning")
@pytest.mark.parametrize(("period", "scale"), [(52, None), (52.18, None), (52.18, 0)])
def test_no_annual_cycle_is_left_in_the_trend_of_co2(period, scale):
    X = co2.load_pandas().data.to_numpy()
    model = SeasonalTrend(period, system_noise="gaussian", seasonal_scale=scale)
    trend = fitted(model, X, output="trend").transform(X)[:, 0]
    ripple = (trend - np.convolve(trend, np.ones(52) / 52, "same"))[52:-52]
    assert 2 * abs(np.mean(ripple * np.exp(2j * np.pi * np.arange(len(ripple)) / 52.1775))) < 0.05


def test_several_seasons_are_found_with_the_harmonics_that_they_have():
    rows, rng = np.arange(1200), np.random.default_rng(0)
    seasonal = np.sin(2 * np.pi * np.outer(rows, [1 / 10, 3 / 10, 1 / 73.5, 2 / 73.5])).sum(axis=1)
    X = (seasonal + rng.normal(0, 0.02, 1200).cumsum() + rng.normal(0, 0.3, 1200))[:, None]
    X[rng.random(1200) < 0.2] = np.nan
    model = SeasonalTrend((10, 73.5), order=1, system_noise="gaussian", seasonal_scale=0)
    smoother = fitted(model, X, output="seasonal")
    assert smoother.models_[0].n_harmonics in {(3, 2), (3, 3)}  # a spare one costs little
    assert np.std(smoother.transform(X)[:, 0] - seasonal) < 0.05


def test_a_long_sharp_pattern_keeps_the_papers_form():
    X = np.random.default_rng(0).normal(size=(300, 1))
    X[::30] += 10
    model = SeasonalTrend(30, system_noise="gaussian", system_scale=0, seasonal_scale=0)
    smoother = fitted(model, X, output="seasonal")
    assert smoother.models_[0].n_harmonics == "paper"
    seasonal = smoother.transform(X)
    assert_allclose(seasonal[30:], seasonal[:-30], atol=1e-6)


@pytest.mark.parametrize(("period", "n_harmonics"), [(7, "paper"), (7.3, 2)])
def test_a_fixed_pattern_is_found_from_the_whole_record_under_heavy_tails(period, n_harmonics):
    rows, rng = np.arange(500), np.random.default_rng(0)
    growing = (1 + rows / 500) * np.sin(2 * np.pi * rows / period + 1)
    X = (10 + growing + rng.normal(0, 0.25, 500).cumsum() + rng.normal(0, 0.5, 500))[:, None]
    model = harmonic(period, n_harmonics, 1, seasonal_scale=0)
    exact = fitted(model, X).decompose(X)
    smoother = fitted(clone(model).set_params(**NEARLY_GAUSSIAN), X, n_particles=9)
    parts = smoother.decompose(X)
    for name in ("seasonal", "seasonal_std", "trend", "mean"):
        assert_allclose(parts[name], exact[name], atol=2e-3)
    for name in ("trend_std", "std", "lower", "upper"):
        assert_allclose(parts[name], exact[name], atol=0.03)
    assert_array_equal(smoother.transform(X), parts.mean)


def test_an_old_pickle_keeps_the_papers_form():
    state = SeasonalTrend(52).__getstate__() | {"_format_version": 1}
    del state["n_harmonics"], state["coefficients"]
    model = SeasonalTrend.__new__(SeasonalTrend)
    model.__setstate__(state)
    assert (model.n_harmonics, model.coefficients) == ("paper", None)


@pytest.mark.parametrize("order", [1, 2])
def test_an_old_stream_of_a_gaussian_model_goes_on_exactly(order):
    X = datasets.make_bent_trend(60, random_state=0).data
    model = Trend(order, "gaussian", 0.1, "gaussian", 0.6, None, 3.0)
    exact = fitted(model, X, causal=True)
    twin = clone(model).set_params(**NEARLY_GAUSSIAN)
    stream = fitted(twin, X, causal=True, n_particles=5000 if order == 1 else 2).stream()
    stream.update(X[:40])
    cloud = stream._state["channels"][0]
    cloud["totals"] = [cloud.pop(n) for n in ("equal", "total", "log_total", "effective_size")]
    exact._migrate_stream(stream._state, 1)
    resumed = exact.stream()
    resumed.update(X[:1])
    resumed._state = stream._state
    assert_allclose(resumed.update(X[40:]), exact.transform(X)[40:], atol=0.02)


@pytest.fixture(scope="module")
def regressed():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"price": rng.normal(5e3, 1e3, 120), "law": 1.0 * (np.arange(120) > 70)})
    X["y"] = 0.01 * X.price - 3 * X.law + rng.normal(0, 0.1, 120).cumsum() + rng.normal(0, 0.5, 120)
    X.loc[[0, 50, 51], "y"] = np.nan
    return X


def test_regressors_match_statsmodels(regressed):
    model, X = Trend(1, "gaussian", None, "gaussian", None, 0.0, 1e3), regressed
    smoother = fitted(model, X, covariate_columns=["price", "law"])
    peer = UnobservedComponents(X.y, "local level", exog=X[["price", "law"]]).fit(
        disp=0, method="nm", maxiter=2000
    )
    found = smoother.models_[0]
    assert_allclose(found.coefficients, peer.params.iloc[2:], rtol=0.01)
    assert_allclose(
        np.square([found.observation_scale, found.system_scale]), peer.params[:2], rtol=0.05
    )
    assert smoother.aic_[0] == pytest.approx(8 - 2 * smoother.log_likelihood_)
    parts = smoother.decompose(X)
    assert_allclose(parts.regression[:, 0], X[["price", "law"]] @ found.coefficients)
    assert_allclose(parts.trend + parts.regression, parts.mean)
    assert list(smoother.get_feature_names_out()) == ["y_mean"]
    assert_allclose(smoother.sample_paths(X, 200).mean(axis=0), parts.mean, atol=0.1)


def test_regressors_ignore_outliers_under_heavy_tails(regressed):
    X = regressed.copy()
    X.loc[[80, 100], "y"] += 60
    model = Trend(system_noise="gaussian", observation_noise="student_t")
    smoother = fitted(model, X, covariate_columns=["price", "law"], n_particles=400)
    assert_allclose(smoother.models_[0].coefficients, [0.01, -3], rtol=0.25)
    assert smoother.models_[0].coefficients[0] == pytest.approx(0.01, rel=0.02)


def test_the_seat_belt_law_cut_deaths_by_a_fifth(shared):
    table = read(shared, "Seatbelts")
    X = np.column_stack([np.log(table.drivers), table.law, np.log(table.PetrolPrice)])
    model = SeasonalTrend(12, order=1, system_noise="gaussian", seasonal_scale=0)
    found = fitted(model, X, covariate_columns=[1, 2]).models_[0]
    assert_allclose(found.coefficients, [-0.238, -0.28], atol=0.01)


def test_a_stream_holds_covariates_through_a_gap_in_time(regressed):
    X = regressed.set_axis(pd.date_range("2020", periods=120)).drop(
        pd.date_range("2020-02-10", periods=5)
    )
    model = Trend(1, "gaussian", 0.1, "gaussian", 0.5, coefficients=[0.01, -3])
    smoother = fitted(model, X, covariate_columns=["price", "law"], causal=True)
    stream = smoother.stream()
    first = stream.update(X[:40])
    rest = pickle.loads(pickle.dumps(stream)).update(X[40:])
    assert np.isfinite(rest).all()
    assert_allclose(np.vstack([first, rest]), smoother.transform(X))


def test_faults_in_regressors_are_named(regressed):
    def fit(model, X=regressed):
        return fitted(model, X, covariate_columns=["price", "law"])

    gaussian = Trend(system_noise="gaussian")
    with pytest.warns(UserWarning, match="not determined"):
        assert fit(gaussian, regressed[:60]).models_[0].coefficients[1] == 0
    with pytest.raises(ValueError, match="covariate is NaN in row 3"):
        fit(gaussian, regressed.assign(law=regressed.law.mask(regressed.index == 3)))
    with pytest.raises(ValueError, match=r"coefficients has 1 value.*2 column"):
        fit(Trend(coefficients=[1.0]))
    with pytest.raises(ValueError, match="StochasticVolatility would ignore them"):
        fit(StochasticVolatility())
    with pytest.raises(ValueError, match="future covariates"):
        fit(gaussian).forecast(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 1.5}, "period must be"),
        ({"period": []}, "period must be"),
        ({"period": 12, "n_harmonics": 7}, "n_harmonics must be an integer >= 1 and <= 6"),
        ({"period": (4, 9), "n_harmonics": (1, 1, 1)}, "one for each period"),
        ({"period": 7.5, "n_harmonics": "paper"}, "needs one whole period"),
        ({"period": 12, "seasonal_scale": -1}, "seasonal_scale must be"),
    ],
)
def test_bad_seasons_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(SeasonalTrend(**options), np.arange(40.0)[:, None])


@pytest.mark.parametrize(
    ("model", "added", "message"),
    [
        (
            Trend(system_noise="gaussian"),
            3 * np.sin(np.arange(240) * np.pi / 6),
            r"SeasonalTrend\(12\)",
        ),
        (Trend(system_noise="gaussian"), np.arange(240) / 2, "order=2"),
        (
            Trend(),
            np.random.default_rng(1).laplace(0, np.linspace(0, 3, 240)),
            "heavy tails.*student_t",
        ),
        (Trend(), 30.0 * (np.arange(240) == 100), "1 lone spike.*observation_noise"),
        (StochasticVolatility(0.9, system_scale=0.1, observation_scale=1), 1.0, "remove the mean"),
    ],
)
def test_data_that_contradict_the_model_give_a_warning(model, added, message):
    X = (np.random.default_rng(0).normal(size=240) + added)[:, None]
    with pytest.warns(ModelMismatchWarning, match=message):
        fitted(model, X, n_particles=400)


@pytest.mark.filterwarnings("error")
def test_data_from_the_model_give_no_warning():
    rng = np.random.default_rng(0)
    X = rng.normal(0, np.geomspace(0.01, 10, 12), (200, 12)).cumsum(axis=0)
    assert fitted(Trend(system_noise="gaussian"), X + rng.normal(size=X.shape)).converged_


@pytest.mark.parametrize("seed", range(3))
def test_the_heavy_tails_of_stock_returns_give_a_warning(shared, seed):
    returns = np.diff(np.log(read(shared, "Nikkei225").to_numpy()[:501]), axis=0)
    X = datasets.make_shifting_mean(500, jump=1.5).trend + returns / returns.std()
    with pytest.warns(ModelMismatchWarning, match="heavy tails"):
        fitted(Trend(), X, seed)
