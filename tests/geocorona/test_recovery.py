"""What GeocoronaRemover recovers of a simulation's truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skssm import GeocoronaRemover, SeriesTransformer
from skssm.datasets import make_geocorona

RATE = 1 / 7.75
SHAPES = ["cos", "cos_squared", "exp_sin_squared", "quadratic"]
ROWS = np.arange(512)[:, None]
noises = pytest.mark.parametrize("noise", ["gaussian", "poisson"])


def remover(**parameters):
    return GeocoronaRemover(**{"sampling_rate": RATE, "output": "background", **parameters})


def error(background, record):
    return np.sqrt(np.mean((background - record.background) ** 2, axis=0))


def degrees_apart(a, b):
    return np.abs((a - b + 180) % 360 - 180)


def ideal_background(record, noise):
    """Solve the paper's least squares (3.6), told the true phase, response and variances."""
    y, response = record.data[:, 0], (record.background / record.intensity)[:, 0]
    variance = (record.background + record.trend)[:, 0] if noise == "poisson" else 4.0
    weights, steps = np.where(np.isnan(y), 0, 1 / variance), np.diff(np.eye(len(y)), axis=0)
    intensity_prior = steps.T @ (steps / record.envelope[:-1] ** 2)
    trend_prior = steps.T @ steps / record.trend_step**2
    cross = np.diag(weights * response)
    normal = [[cross * response + intensity_prior, cross], [cross, np.diag(weights) + trend_prior]]
    weighted = weights * np.nan_to_num(y)
    solution = np.linalg.solve(np.block(normal), np.r_[response * weighted, weighted])
    return (response * solution[: len(y)])[:, None]


@noises
@pytest.mark.parametrize("missing_fraction", [0, 0.2])
def test_nearly_matches_a_smoother_told_the_truth(noise, missing_fraction):
    errors = []
    for seed, period in enumerate(np.linspace(150, 320, 8)):
        options = {"noise": noise, "missing_fraction": missing_fraction, "random_state": seed}
        record = make_geocorona(period=period, response=SHAPES[seed % 2], **options)
        model = remover(noise=noise).fit(record.data)
        assert model.converged_
        assert_allclose(model.period_, period, rtol=0.002)
        assert model.response_[0] == SHAPES[seed % 2]
        assert degrees_apart(model.initial_phase_, record.initial_phase) < 3
        steady = remover(noise=noise, envelope=False).fit_transform(record.data)
        estimates = model.transform(record.data), ideal_background(record, noise), steady
        errors.append([error(estimate, record) for estimate in estimates])
    ours, ideal, steady = np.median(errors, axis=0)
    assert ours < 1.3 * ideal
    assert ours < steady


@pytest.mark.filterwarnings("ignore:.*does not follow the given response")
@pytest.mark.parametrize("response", SHAPES)
def test_aic_and_grid_search_pick_the_true_response(response):
    record = make_geocorona(response=response, random_state=2)
    model = remover().fit(record.data)
    assert model.response_[0] == response
    assert error(model.transform(record.data), record) < 1.1
    search = GridSearchCV(remover(), {"response": SHAPES}, cv=TimeSeriesSplit(2), refit=False)
    assert search.fit(record.data).best_params_ == {"response": response}


@noises
def test_grid_search_picks_the_true_noise(noise):
    X = make_geocorona(noise=noise, trend_level=40, random_state=0).data
    search = GridSearchCV(remover(), {"noise": ["gaussian", "poisson"]}, cv=TimeSeriesSplit(3))
    assert search.fit(X).best_params_ == {"noise": noise}


def test_envelope_wins_on_held_out_rows_only_if_the_variance_changes():
    record, rng = make_geocorona(1024, random_state=0), np.random.default_rng(0)
    steady = 200 + np.cumsum(rng.normal(0, 2, (1024, 1)), axis=0)
    steady_data = record.data + record.background * (steady / record.intensity - 1)
    search = GridSearchCV(remover(), {"envelope": [False, True]}, cv=TimeSeriesSplit(3))
    assert search.fit(record.data).best_params_ == {"envelope": True}
    assert search.fit(steady_data).best_params_ == {"envelope": False}


@noises
def test_envelope_and_standard_errors_follow_the_truth(noise):
    record = make_geocorona(n_channels=20, noise=noise, random_state=0)
    model = remover(noise=noise).fit(record.data)
    parts = model.decompose(record.data)
    assert_allclose(np.median(model.noise_variance_), 1 if noise == "poisson" else 4, rtol=0.1)
    assert_allclose(np.sqrt(np.mean(parts.envelope[200:310] ** 2)), 6, rtol=0.25)
    assert 0.4 < np.median(parts.envelope[np.r_[:120, 400:512]]) < 1.4
    lit = record.background > 1
    misses = np.abs(parts.background - record.background)[lit] / parts.background_std[lit]
    assert 0.92 < np.mean(misses < 1.96) < 0.98


@pytest.mark.parametrize("period", [20, 45, 155, 1200])
def test_period_is_no_harmonic_even_under_a_steep_trend(period):
    record = make_geocorona(period=period, response="cos_squared", random_state=0)
    model = remover(trend_order=2).fit(record.data + 300 * np.sin(ROWS / 150))
    assert_allclose(model.period_, period, rtol=0.002)


@pytest.mark.parametrize("period", [200, -200])
def test_uneven_callable_shows_the_direction_and_keeps_its_height(period):
    def response(phase):
        return np.where((phase > 0) & (phase < 2), 3 * phase * (2 - phase) ** 3, 0)

    record = make_geocorona(period=period, response=response, random_state=0)
    model = remover(response=response, output="intensity").fit(record.data)
    assert model.response_[0] == "callable"
    assert_allclose(model.period_, period, rtol=0.002)
    assert_allclose(model.transform(record.data).mean(), record.intensity.mean(), rtol=0.02)


@pytest.mark.parametrize("trend_level", [0, 0.2])
def test_zero_counts(trend_level):
    record = make_geocorona(noise="poisson", trend_level=trend_level, random_state=0)
    assert np.mean(record.data == 0) > 0.3
    model = remover(noise="poisson").fit(record.data)
    assert model.converged_
    assert error(model.transform(record.data), record) < 3.2


@noises
def test_clean_channels_are_flagged_and_unchanged(noise):
    options = {"noise": noise, "clean_fraction": 0.8, "missing_fraction": 0.2}
    record = make_geocorona(n_channels=100, random_state=0, **options)
    model = GeocoronaRemover(noise=noise).fit(record.data)
    assert model.contaminated_[record.contaminated].all()
    assert model.contaminated_[~record.contaminated].mean() <= 0.05
    clean = ~model.contaminated_
    assert set(model.response_[clean]) == {"none"}
    assert_array_equal(model.transform(record.data)[:, clean], record.data[:, clean])


def test_bursts_and_waves_are_not_taken_for_a_background():
    flagged = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        heights, centres, widths = rng.uniform([10, 0, 1], [100, 512, 8], (4, 3)).T
        bursts = np.exp(-(((ROWS - centres) / widths) ** 2)) @ heights[:, None]
        wave = 10 * np.sin(ROWS / rng.uniform(3, 30))
        quiet = make_geocorona(clean_fraction=1, random_state=seed).data
        flagged += [remover().fit(quiet + signal).contaminated_[0] for signal in (bursts, wave)]
    assert np.mean(flagged) <= 0.05


@pytest.mark.parametrize(("period", "noise", "change"), [(6.283, 0.1, 0), (17.036, 0.03, 0.4)])
def test_a_clear_wave_is_signal_even_if_its_height_changes(period, noise, change):
    wave = (1 + change * np.sin(ROWS / 70)) * np.sin(2 * np.pi * ROWS / period)
    X = (wave + np.random.default_rng(0).normal(0, noise, (512, 1)))[:300]
    assert not remover().fit(X).contaminated_[0]


def test_one_contaminated_channel_among_many_sets_the_period():
    record = make_geocorona(n_channels=200, clean_fraction=0.995, random_state=0)
    faint = record.data - 0.97 * record.background
    assert_allclose(remover().fit(faint).period_, record.period, rtol=0.005)


def test_new_record_has_its_own_phase():
    model = remover().fit(make_geocorona(n_channels=3, initial_phase=10, random_state=0).data)
    for n_samples in (60, 512):
        record = make_geocorona(n_samples, n_channels=3, initial_phase=200, random_state=1)
        assert (error(model.transform(record.data), record) < 1.3).all()


@pytest.mark.parametrize("period", [220.4, -220.4])
def test_phases_are_refined_around_offsets_whichever_way_they_turn(period):
    record, later = (make_geocorona(n_channels=7, period=period, random_state=s) for s in (0, 1))
    rough = record.phase_offsets + np.linspace(-12, 12, 7)
    model = remover(phase_offsets=rough).fit(record.data)
    assert_allclose(model.period_, 220.4, rtol=2e-4)
    assert degrees_apart(model.initial_phase_, np.sign(period) * record.initial_phase).max() < 0.5
    assert (error(model.transform(later.data), later) < 1.1).all()


def test_pooled_records_share_a_period_but_not_a_phase():
    records = [make_geocorona(150 + 10 * seed, random_state=seed) for seed in range(12)]
    series = [record.data[:, 0] for record in records]
    model = SeriesTransformer(remover(), output="series").fit(series)
    assert_allclose(model.estimator_.period_, 220.4, rtol=5e-4)
    assert_allclose(model.estimator_.noise_variance_, 4, rtol=0.1)
    for background, record in zip(model.transform(series), records, strict=True):
        assert error(background[:, None], record) < 1.2
