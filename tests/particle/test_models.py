"""Each model against an independent answer."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skssm import ParticleSmoother, datasets
from skssm.models import (
    NonlinearGrowth,
    SeasonalTrend,
    StateSpaceModel,
    StochasticVolatility,
    Trend,
)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def fitted(model, X, **options):
    return ParticleSmoother(model, random_state=0, **options).fit(X)


def dense_covariances(n, order, period, system, seasonal, initial):
    """Return the prior covariances of the trend and the seasonal part at rows 0 to n - 1."""

    def covariance(head, start, scale):
        transition = np.vstack([head, np.eye(len(head))[:-1]])
        loading = np.hstack([start, np.zeros((len(head), n))])
        rows = []
        for row in range(n):
            loading = transition @ loading
            loading[0, len(head) + row] = scale
            rows.append(loading[0].copy())
        return np.array(rows) @ np.array(rows).T

    start = initial * np.array([[1.0, 0], [1, -1]])[:order, :order]
    trend = covariance([1.0] if order == 1 else [2.0, -1], start, system)
    if period == 1:
        return trend, np.zeros((n, n))
    return trend, covariance(-np.ones(period - 1), initial * np.eye(period - 1), seasonal)


@pytest.mark.parametrize(("order", "period"), [(2, 1), (1, 2), (2, 4), (1, 7), (2, 12)])
def test_gaussian_linear_models_match_dense_algebra(order, period):
    y = 10 + np.random.default_rng(0).normal(size=40).cumsum()
    y[[0, 1, 17, 18, 39]] = np.nan
    seen = ~np.isnan(y)
    scales = {"system_scale": 0.25, "observation_scale": 0.5, "initial_scale": 3.0}
    common = {"order": order, "system_noise": "gaussian", "initial_mean": 10.0, **scales}
    model = (
        Trend(**common) if period == 1 else SeasonalTrend(period, seasonal_scale=0.125, **common)
    )
    smoother = fitted(model, y[:, None])
    parts = smoother.decompose(y[:, None])
    trend, seasonal = dense_covariances(40, order, period, 0.25, 0.125, 3.0)
    joint = (trend + seasonal + 0.25 * np.eye(40))[np.ix_(seen, seen)]
    exact = stats.multivariate_normal(np.full(seen.sum(), 10), joint).logpdf(y[seen])
    assert smoother.log_likelihood_ == pytest.approx(exact, abs=5e-3)
    checks = [("trend", "trend_std", trend, 10), ("mean", "std", trend + seasonal, 10)]
    for name, std, prior, offset in checks + [("seasonal", "seasonal_std", seasonal, 0)] * (
        period > 1
    ):
        gain = linalg.solve(joint, prior[seen]).T
        assert_allclose(parts[name][:, 0], offset + gain @ (y[seen] - 10), atol=1e-3)
        assert_allclose(parts[std][:, 0] ** 2, np.diag(prior - gain @ prior[seen]), rtol=1e-5)
    assert_allclose(parts.upper, parts.mean + 1.959964 * parts.std, atol=1e-4)


def test_gaussian_fit_matches_statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    X = datasets.make_shifting_mean(random_state=0).data
    model = fitted(Trend(system_noise="gaussian"), X, n_particles=500).models_[0]
    expected = np.sqrt(UnobservedComponents(X, "local level").fit(disp=False).params)
    assert_allclose([model.observation_scale, model.system_scale], expected, rtol=0.02)


@pytest.mark.parametrize(
    ("noise", "variances", "log_likelihood", "limit"),
    [("gaussian", (0.014, 1.048), -594.150, 0.01), ("cauchy", (3.53e-5, 1.045), -589.798, 0.03)],
)
def test_trend_matches_the_reference(shared, noise, variances, log_likelihood, limit):
    X = np.loadtxt(shared / "data/particle/shifting_mean.csv", skiprows=1)[:, None]
    exact = np.genfromtxt(shared / "reference/shifting_mean_exact.csv", delimiter=",", names=True)
    model = Trend(1, noise, variances[0] ** 0.5, "gaussian", variances[1] ** 0.5, 0.0, 1.0)
    smoother = fitted(model, X[:5], n_particles=40_000)
    parts = smoother.decompose(X)
    assert len(X) * smoother.score(X) == pytest.approx(log_likelihood, abs=0.3)
    for ours, theirs in [
        ("mean", "smoothed_mean"),
        ("std", "smoothed_std"),
        ("filtered_mean",) * 2,
    ]:
        assert rms(parts[ours][:, 0] - exact[f"{noise}_{theirs}"]) < limit


def test_growth_matches_the_reference(shared):
    X = np.loadtxt(shared / "data/particle/nonlinear_growth.csv", skiprows=1, delimiter=",")[:, 1:]
    exact = np.loadtxt(shared / "reference/nonlinear_growth_exact.csv", skiprows=1, delimiter=",")
    smoother = fitted(NonlinearGrowth(1.0, 10**0.5), X[:5], n_particles=40_000)
    assert len(X) * smoother.score(X) == pytest.approx(-277.775, abs=0.3)
    assert rms(smoother.transform(X)[:, 0] - exact[:, 1]) < 0.1


def test_growth_scales_are_recovered():
    X = datasets.make_nonlinear_growth(300, random_state=0).data
    model = fitted(NonlinearGrowth(), X, n_particles=1000).models_[0]
    assert_allclose([model.system_scale, model.observation_scale], [1, 10**0.5], rtol=0.3)


@pytest.mark.parametrize(
    ("make", "model", "n_records"),
    [
        (datasets.make_shifting_mean, Trend(), 1),
        (datasets.make_bent_trend, Trend(order=2), 1),
        (
            datasets.make_broken_seasonal,
            SeasonalTrend(4),
            4,
        ),  # five shocks at once: one run is noisy
    ],
)
def test_cauchy_steps_are_sharper_than_gaussian_ones(make, model, n_records):
    records = [make(random_state=seed) for seed in range(n_records)]
    X, truth = np.hstack([r.data for r in records]), np.hstack([r.trend for r in records])
    cauchy = fitted(model, X, n_particles=1000, output="trend")
    gaussian = fitted(clone(model).set_params(system_noise="gaussian"), X, output="trend")
    assert cauchy.converged_
    assert np.all(cauchy.aic_ < gaussian.aic_)
    assert rms(cauchy.transform(X) - truth) < 0.9 * rms(gaussian.transform(X) - truth)


def test_food_workers_are_seasonally_adjusted(shared):
    X = np.loadtxt(shared / "data/particle/food_industry_workers.csv", skiprows=1)[:, None]
    parts = fitted(SeasonalTrend(12), X, n_particles=200).decompose(X)
    assert_allclose(parts.trend + parts.seasonal + parts.residual, X, rtol=1e-6)

    def monthly_swing(values):
        return np.diff(values[:145, 0]).reshape(-1, 12).mean(axis=0).std()

    assert monthly_swing(parts.adjusted) < 0.03 * monthly_swing(X)


class Volatility(StateSpaceModel):
    bounds = {"persistence": (-1, 1)}  # noqa: RUF012

    def __init__(self, persistence=None, step=None):
        self.persistence = persistence
        self.step = step

    def sample_initial(self, n_particles, rng):
        return rng.standard_normal(n_particles)

    def sample_transition(self, state, row, rng):
        state *= self.persistence
        return state + self.step * rng.standard_normal(len(state))

    def log_transition(self, state, previous, row):
        return -0.5 * ((state - self.persistence * previous) / self.step) ** 2

    def log_observation(self, y, state, row):
        return -0.5 * (np.log(8 * np.pi) + state + y * y / 4 * np.exp(-state))

    def signal(self, state, row):
        return 2 * np.exp(state / 2)


class Slope(StateSpaceModel):
    """A second-order trend in two named states, with no transition density."""

    state_names = ("level", "slope")

    def __init__(self, step=0.25):
        self.step = step

    def sample_initial(self, n_particles, rng):
        return rng.standard_normal((n_particles, 2))

    def sample_transition(self, state, row, rng):
        state[:, 1] += self.step * rng.standard_normal(len(state))
        state[:, 0] += state[:, 1]
        return state

    def log_observation(self, y, state, row):
        return -0.5 * (np.log(2 * np.pi) + (y - state[:, 0]) ** 2)


@pytest.mark.parametrize("smoother", ["auto", "two_filter"])
def test_volatility_matches_its_numpy_twin(smoother):
    X = 2 * datasets.make_stochastic_volatility(60, random_state=0).data
    compiled = StochasticVolatility(0.9, system_scale=0.4, observation_scale=2, initial_scale=1)
    ours, twin = (
        fitted(model, X, n_particles=10_000, smoother=smoother)
        for model in (compiled, Volatility(0.9, 0.4))
    )
    assert ours.log_likelihood_ == pytest.approx(twin.log_likelihood_, abs=0.15)
    assert rms(ours.transform(X) / twin.transform(X) - 1) < 0.02


class BlindVolatility(Volatility):
    log_transition = StateSpaceModel.log_transition


@pytest.mark.parametrize("model", [StochasticVolatility(), BlindVolatility()])
def test_volatility_parameters_are_recovered(model):
    X = 2 * datasets.make_stochastic_volatility(600, system_scale=0.4, random_state=0).data
    smoother = fitted(model, X, n_particles=500)
    found = smoother.models_[0].get_params()
    assert smoother.converged_
    assert found["persistence"] == pytest.approx(0.97, abs=0.03)
    assert found.get("step", found.get("system_scale")) == pytest.approx(0.4, rel=0.3)
    assert model.persistence is None


def test_a_model_with_two_states_matches_the_kalman_smoother():
    X = np.random.default_rng(0).normal(size=(25, 1)).cumsum(axis=0)
    exact = fitted(Trend(2, "gaussian", 0.25, "gaussian", 1.0, 0.0, 1.0), X)
    smoother = fitted(Slope(), X, n_particles=30_000)
    parts = smoother.decompose(X)
    assert smoother.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.15)
    assert_array_equal(parts.level, parts.mean)
    assert rms(parts.mean - exact.transform(X)) < 0.03
    assert_allclose(parts.slope[1:], np.diff(parts.level, axis=0), atol=1e-5)


def test_a_users_model_can_be_searched_and_streamed():
    X = 2 * datasets.make_stochastic_volatility(300, system_scale=0.4, random_state=0).data
    smoother = ParticleSmoother(BlindVolatility(0.97), n_particles=500, causal=True, random_state=0)
    search = GridSearchCV(smoother, {"model__step": [0.1, 0.4, 2]}, cv=TimeSeriesSplit(2)).fit(X)
    assert search.best_params_ == {"model__step": 0.4}
    stream = search.best_estimator_.stream()
    first = stream.update(X[:7])
    rest = pickle.loads(pickle.dumps(stream)).update(X[7:])
    assert_array_equal(np.vstack([first, rest]), search.transform(X))


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({"log_observation": StateSpaceModel.log_observation}, TypeError, "must define log_obs"),
        ({"log_observation": lambda self, y, state, row: state}, ValueError, r"shape \(50,\)"),
        ({"sample_initial": lambda self, n, rng: np.zeros((2, n))}, ValueError, "n_particles"),
        ({"sample_transition": lambda self, x, row, rng: x * np.nan}, ValueError, "NaN .* row 0"),
        ({"bounds": {"stride": (0, 1)}}, ValueError, "bounds must map"),
        ({"state_names": ("mean",)}, ValueError, "must not include"),
        ({"state_names": ("a", "b", "c")}, ValueError, "3 names"),
    ],
)
def test_faults_in_a_users_model_are_named(methods, error, message):
    with pytest.raises(error, match=message):
        fitted(type("Faulty", (Slope,), methods)(), np.arange(9.0)[:, None], n_particles=50)


@pytest.mark.parametrize("smoother", ["backward", "two_filter"])
@pytest.mark.parametrize("model", [Trend(order=2), SeasonalTrend(4), Slope()])
def test_a_smoother_that_cannot_serve_says_so(model, smoother):
    with pytest.raises(ValueError, match=r"cannot serve.*fixed_lag"):
        fitted(model, np.arange(20.0)[:, None], smoother=smoother)


@pytest.mark.parametrize(
    "model", [Trend(), SeasonalTrend(4), StochasticVolatility(), NonlinearGrowth()]
)
def test_models_pickle_under_their_public_names(model):
    stored = pickle.dumps(model)
    assert b"skssm.models" in stored
    assert b"_format_version" in stored
    assert b"particle" not in stored
    assert pickle.loads(stored).get_params() == model.get_params()
