"""ParticleSmoother's behaviour, whatever the model."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skssm import ParticleSmoother, datasets
from skssm.models import SeasonalTrend, StochasticVolatility, Trend

SMOOTHERS = ["auto", "fixed_lag", "path", "two_filter", "backward"]
# Gaussian in all but name, so that it has an exact answer and yet runs on particles.
WALK = Trend(1, "mixture", 0.3, "gaussian", 1.0, 0.0, 1.0, mixture_ratio=1.001)
FREE_MODELS = [Trend(), Trend(order=2), SeasonalTrend(4), StochasticVolatility()]


def fitted(model, X, n_particles=200, **options):
    return ParticleSmoother(model, n_particles=n_particles, random_state=0, **options).fit(X)


def simulate_walk(n_rows, n_channels, step=lambda rng, shape: 0.3 * rng.normal(size=shape)):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=n_channels) + step(rng, (n_rows, n_channels)).cumsum(axis=0)
    return truth + rng.normal(size=truth.shape), truth


def exact_walk(X):
    rows = np.arange(1, len(X) + 1)
    prior = 1 + 0.09 * np.minimum.outer(rows, rows)
    return prior @ np.linalg.solve(prior + np.eye(len(X)), X)


@pytest.fixture(scope="module")
def gappy():
    X = datasets.make_shifting_mean(80, jump=2, random_state=0).data
    X[:3] = X[30:36] = X[-4:] = np.nan
    return X


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_error_falls_with_more_particles(smoother):
    X, _ = simulate_walk(60, 3)
    few, many = (
        np.std(fitted(WALK, X[:5], n, smoother=smoother).transform(X) - exact_walk(X))
        for n in (400, 10_000)
    )
    assert many < 0.4 * few


@pytest.mark.parametrize("resampling", ["stratified", "residual", "multinomial"])
def test_every_resampling_gives_the_same_answer(resampling):
    X, _ = simulate_walk(60, 1)
    smoother = fitted(WALK, X[:5], 10_000, resampling=resampling, resample_threshold=1)
    assert np.std(smoother.transform(X) - exact_walk(X)) < 0.03


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_bands_are_calibrated(smoother):
    X, truth = simulate_walk(50, 30)
    parts = fitted(WALK, X[:3], 2000, smoother=smoother, band_level=0.8).decompose(X)
    assert np.mean((parts.lower < truth) & (truth < parts.upper)) == pytest.approx(0.8, abs=0.04)
    assert np.std((parts.mean - truth) / parts.std) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("options", [{"smoother": "path"}, {"lag": 15}, {"causal": True}])
def test_second_order_bands_are_calibrated(options):
    def slopes(rng, shape):
        return rng.normal(size=shape[1]) + (0.02 * rng.standard_cauchy(shape)).cumsum(axis=0)

    X, truth = simulate_walk(50, 40, slopes)
    model = Trend(2, "cauchy", 0.02, "gaussian", 1.0, 0.0, 1.0)
    parts = fitted(model, X[:4], 300, band_level=0.8, **options).decompose(X)
    assert np.mean((parts.lower < truth) & (truth < parts.upper)) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("smoother", ["auto", "fixed_lag"])
def test_long_records_take_bounded_memory_and_show_no_seams(smoother):
    X, _ = simulate_walk(6000, 1)
    estimator = fitted(
        WALK, X[:10], 1000, smoother=smoother, lag="auto" if smoother == "auto" else 20
    )
    tracemalloc.start()
    means = estimator.transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (35e6 if smoother == "auto" else 1e6)
    assert np.std(means[1450:1550] - exact_walk(X[1400:1600] - X[1400])[50:150] - X[1400]) < 0.08


@pytest.mark.parametrize("noise", ["mixture", "gaussian"])
def test_fixed_lag_looks_exactly_lag_rows_ahead(noise):
    X, _ = simulate_walk(40, 1)
    estimator = fitted(clone(WALK).set_params(system_noise=noise), X, smoother="fixed_lag", lag=5)
    changed = estimator.transform(X + (np.arange(40) >= 30)[:, None]) != estimator.transform(X)
    assert np.flatnonzero(changed)[0] == 25
    parts = estimator.set_params(lag=0).decompose(X)
    assert_array_equal(parts.mean, parts.filtered_mean)
    assert_array_equal(parts.mean, estimator.set_params(causal=True, lag="auto").transform(X))


@pytest.mark.parametrize("model", FREE_MODELS)
def test_results_do_not_depend_on_the_unit(model, gappy):
    base = fitted(model, gappy)
    additive = not isinstance(model, StochasticVolatility)
    for scale, shift in [(1e-14, 0), (1e12, 0), (1, 1e6 * additive)]:
        X = scale * gappy + shift
        other = fitted(model, X)
        assert_allclose((other.transform(X) - shift) / scale, base.transform(gappy), atol=1e-6)
        penalty = np.log(scale) * np.mean(~np.isnan(X))
        assert other.score(X) == pytest.approx(base.score(gappy) - penalty, abs=1e-6)


@pytest.mark.parametrize("model", FREE_MODELS)
def test_any_chunking_of_a_stream_equals_the_whole(model, gappy):
    estimator = fitted(model, gappy, causal=True)
    stream, chunks = estimator.stream(), []
    for chunk in np.split(gappy, [1, 2, 5, 31, 32, 77]):
        chunks.append(stream.decompose(chunk))
        stream = pickle.loads(pickle.dumps(stream))
    whole = estimator.decompose(gappy)
    for name, values in whole.items():
        assert_array_equal(np.vstack([chunk[name] for chunk in chunks]), values)
        assert np.isfinite(values).all() or name in {"residual", "adjusted"}
    assert_array_equal(whole.mean, estimator.transform(gappy))


def test_a_gap_is_a_prediction_step():
    X = np.vstack([simulate_walk(20, 1)[0], np.full((10, 1), np.nan)])
    estimator = fitted(WALK, X, 20_000, causal=True)
    parts = estimator.decompose(X)
    assert_allclose(parts.std[20:, 0] ** 2, parts.std[19] ** 2 + 0.09 * np.arange(1, 11), rtol=0.06)
    assert np.isnan(parts.residual[20:]).all()
    assert 30 * estimator.score(X) == pytest.approx(20 * estimator.score(X[:20]))


@pytest.mark.parametrize("random_state", [None, np.random.default_rng(0)])
def test_a_fitted_estimator_repeats_itself(random_state, gappy):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    estimator = ParticleSmoother(n_particles=200, random_state=random_state)
    with warnings.catch_warnings(action="ignore"):  # unseeded, so few particles may collapse
        assert_array_equal(estimator.fit_transform(gappy), estimator.decompose(gappy).mean)
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_jobs_and_other_channels_change_nothing():
    X, _ = simulate_walk(50, 3)
    together = fitted(None, X, n_jobs=2).transform(X)
    assert_array_equal(together, fitted(None, X).transform(X))
    assert_array_equal(together[:, 2:], fitted(None, X[:, 2:]).transform(X[:, 2:]))


def test_a_constant_channel_is_passed_through():
    X = np.column_stack([np.full(30, 7.0), simulate_walk(30, 1)[0]])
    with pytest.warns(UserWarning, match="passed through"):
        estimator = fitted(SeasonalTrend(3), X, 50)
    parts = estimator.decompose(X)
    assert estimator.models_[0] is None
    assert_array_equal([parts[n][0, 0] for n in ("trend", "seasonal", "adjusted")], [7, 0, 7])
    assert all(values.shape == (30, 2) for values in parts.values())


def test_a_huge_spike_is_followed_or_ignored_as_the_model_says():
    X = np.random.default_rng(0).normal(size=(100, 1))
    X[50] = 1e12
    followed = fitted(Trend(), X, 1000).transform(X)
    assert followed[50] == pytest.approx(1e12)
    assert np.abs(np.delete(followed, 50)).max() < 1.5
    X[[0, 50]] = 1e4
    assert np.abs(fitted(Trend(observation_noise="cauchy"), X, 1000).transform(X)).max() < 1


def test_ordinary_jumps_leave_many_particles_at_work():
    for seed in range(6):
        X = datasets.make_shifting_mean(200, jump=1.5, random_state=seed).data
        parts = fitted(Trend(system_scale=0.005, observation_scale=1.0), X[:5], 2000).decompose(X)
        assert parts.effective_sample_size.min() > 3


def test_a_collapse_warns_and_says_what_to_change():
    X, _ = simulate_walk(30, 1)
    estimator = fitted(WALK, X)
    X[20] = 500
    with pytest.warns(UserWarning, match=r"collapsed.*row 20.*observation_noise.*n_particles"):
        parts = estimator.decompose(X)
    assert parts.effective_sample_size[20] < 2
    assert np.isfinite(parts.mean).all()


def test_an_unfinished_search_warns():
    X = datasets.make_stochastic_volatility(
        300, persistence=0.6, system_scale=1, random_state=0
    ).data
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not fitted(StochasticVolatility(), X, 1000, max_iter=1).converged_


def test_a_long_record_is_fitted_from_stretches_all_along_it():
    X, _ = simulate_walk(20_000, 1)
    X[:3000] = np.nan
    model = fitted(Trend(system_noise="gaussian"), X, max_fit_rows=3000).models_[0]
    assert_allclose([model.system_scale, model.observation_scale], [0.3, 1], rtol=0.15)


def test_grid_search_picks_cauchy_steps_where_there_are_jumps():
    rng = np.random.default_rng(0)
    X = (np.repeat(rng.normal(0, 4, 12), 40) + rng.normal(size=480))[:, None]
    grid = {"model__system_noise": ["gaussian", "cauchy"]}
    estimator = ParticleSmoother(n_particles=500, random_state=0)
    search = GridSearchCV(estimator, grid, cv=TimeSeriesSplit(3)).fit(X)
    assert search.best_params_ == {"model__system_noise": "cauchy"}


@pytest.mark.parametrize(
    "options",
    [{"smoother": "backward"}, {"smoother": "path"}, {"lag": 10**6, "smoother": "fixed_lag"}],
)
def test_a_request_beyond_memory_is_refused_at_once(options):
    with pytest.raises(MemoryError, match=r"GB.*n_particles"):
        fitted(None, simulate_walk(100_000, 1)[0], 10**8, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"n_particles": 0},
        {"lag": -1},
        {"smoother": "best"},
        {"resampling": None},
        {"resample_threshold": np.nan},
        {"band_level": 95},
        {"output": "seasonal"},
        {"model__order": 3},
        {"model__system_noise": "laplace"},
        {"model__observation_scale": 0},
    ],
)
def test_bad_parameters_are_named(options, gappy):
    with pytest.raises(ValueError, match=f"{next(iter(options)).removeprefix('model__')} must be"):
        ParticleSmoother().set_params(**options).fit(gappy)


def test_the_display_draws_the_fan_and_the_sample_size(gappy):
    plt = pytest.importorskip("matplotlib.pyplot")
    from skssm.plotting import ParticleDisplay

    estimator = fitted(SeasonalTrend(4), gappy, 50)
    display = ParticleDisplay.from_estimator(estimator, gappy)
    fan, _, _, sizes = display.ax_
    parts = estimator.decompose(gappy)
    assert len(fan.collections) == 2
    assert_array_equal(display.bands[0.95][1], parts.upper[:, 0])
    assert_array_equal(sizes.lines[0].get_ydata(), parts.effective_sample_size[:, 0])
    plt.close(display.figure_)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "model",
    [
        Trend(1, "cauchy", 0.1, "gaussian", 1.0),
        Trend(2, "gaussian", 0.1, "gaussian", 1.0),
        StochasticVolatility(0.9, system_scale=0.3, observation_scale=1.0),
    ],
)
def test_a_specified_model_is_applied_after_constant_training_data(model):
    X, _ = simulate_walk(40, 1)
    found = fitted(model, np.zeros((20, 1)), 2000).transform(X)
    with warnings.catch_warnings(action="ignore"):
        assert np.std(found - fitted(model, X, 2000).transform(X)) < 0.05


@pytest.mark.parametrize("options", [{}, {"smoother": "path"}, {"causal": True}])
def test_a_lag_that_is_not_used_gives_a_warning(options, gappy):
    with pytest.warns(UserWarning, match="lag=5 is ignored"):
        fitted(WALK, gappy, lag=5, **options)
