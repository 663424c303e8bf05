"""SpinNoiseSeparator with a phase column, against the truth of simulations."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import f1_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skssm import ModelMismatchWarning, SeriesTransformer, SpinNoiseSeparator
from skssm.datasets import make_spin_noise

pytestmark = pytest.mark.filterwarnings("error")


def simulate(n_samples=20_394, **settings):
    record = make_spin_noise(n_samples, **{"random_state": 0, **settings})
    return record, np.column_stack([record.data, record.phase])


def separate(X, **parameters):
    return SpinNoiseSeparator(-1, **parameters).fit(X).decompose(X)


def log_error(found, true):
    return np.sqrt(np.mean(np.log(found / true) ** 2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"signal_fraction": 0.32, "signal_phases": (300, 30)},
        {"n_dropouts": 12},
        {"signal_fraction": 0.33},
        {"signal_fraction": 0.8, "signal_phases": (0, 90)},
        {"phase_step": 360 / 52},
        {"phase_step": -6.9},
    ],
)
def test_bursts_and_background_are_recovered(settings, seed):
    record, X = simulate(random_state=seed, **settings)
    parts = separate(X)
    assert f1_score(record.is_signal, parts.is_signal) >= 0.99
    assert log_error(parts.background, record.background) <= 0.025


@pytest.mark.parametrize(("n_samples", "rows_per_spin"), [(1968, 656), (1600, 4), (1720, 4.3)])
def test_few_spins_and_few_rows_a_spin(n_samples, rows_per_spin):
    truth, found, errors = [], [], []
    for seed in range(5):  # one such record holds only a few dozen bursts
        record, X = simulate(n_samples, phase_step=360 / rows_per_spin, random_state=seed)
        parts = separate(X)
        errors.append(log_error(parts.background, record.background))
        truth.append(record.is_signal)
        found.append(parts.is_signal)
    assert f1_score(np.vstack(truth), np.vstack(found)) >= 0.98
    assert np.mean(errors) <= 0.04


@pytest.mark.parametrize("seed", range(4))
def test_whole_spins_that_jitter_across_the_edges_of_bins(seed):
    record, X = simulate(4000, phase_step=6, random_state=seed)
    X[:, 1] = 6 * np.arange(4000) + np.random.default_rng(seed).normal(0.02, 0.01, 4000)
    assert log_error(separate(X).background, record.background) <= 0.025


@pytest.mark.parametrize("jump", [1, 3, 1 / 3])
def test_pure_background_is_not_flagged_even_at_a_jump(jump):
    _, X = simulate(signal_fraction=0)
    X[3000:, 0] *= jump
    assert separate(X).is_signal.mean() < 0.001


@pytest.mark.parametrize("causal", [False, True])
def test_components_follow_the_papers_definitions(causal):
    record, X = simulate(5000)
    separator = SpinNoiseSeparator(1, causal=causal).fit(X)
    parts, data = separator.decompose(X), record.data
    flagged = np.log(data / parts.background) > separator.threshold_
    np.testing.assert_array_equal(parts.is_signal, flagged)
    np.testing.assert_allclose(parts.signal, np.where(flagged, data - parts.background, 0))
    np.testing.assert_allclose(parts.cleaned, parts.trend + parts.signal)
    np.testing.assert_allclose(parts.demodulated, data * parts.trend / parts.background)
    np.testing.assert_allclose(
        parts.background_std / parts.background, parts.trend_std / parts.trend
    )
    assert separator.phase_response_.min() == 1
    assert separator.spin_period_ == pytest.approx(record.spin_period)
    assert separator.log_likelihood_ == pytest.approx(5000 * separator.score(X))
    for output in ("cleaned", "signal", "background", "demodulated"):
        np.testing.assert_array_equal(
            separator.set_params(output=output).transform(X), parts[output]
        )


def test_a_new_record_keeps_the_response_and_has_its_own_trend():
    record, X = simulate()
    separator = SpinNoiseSeparator(1).fit(X[:10_000])
    swell = 50 * np.exp(np.sin(np.arange(10_394) / 500))[:, None]
    new = np.column_stack([record.data[10_000:] * swell, record.phase[10_000:]])
    assert (
        log_error(separator.decompose(new).background, record.background[10_000:] * swell) < 0.035
    )


def test_thresholds():
    _, X = simulate()
    assert SpinNoiseSeparator(1, threshold=5).fit(X).threshold_ == pytest.approx(0.5, rel=0.03)
    mirror = SpinNoiseSeparator(1, threshold="mirror").fit(X)
    lowest = np.log(X[:, :1] / mirror.decompose(X).background).min()
    assert mirror.threshold_ == pytest.approx(-lowest, abs=0.03)
    _, X = simulate(n_dropouts=1)
    assert mirror.fit(X).threshold_ > 6


@pytest.mark.parametrize("ranges", [(340, 20), [(340, 360), (0, 20)], (-20, 20)])
def test_excluded_phases_neither_shape_the_trend_nor_hold_signal(ranges):
    record, X = simulate(10_000)
    erratic = (record.phase >= 340) | (record.phase <= 20)
    X[erratic, 0] *= np.exp(np.random.default_rng(0).normal(size=erratic.sum()))
    parts = separate(X, excluded_phases=ranges)
    np.testing.assert_array_equal(parts.cleaned[erratic], parts.trend[erratic])
    assert f1_score(record.is_signal[~erratic], parts.is_signal[~erratic]) > 0.98
    assert log_error(parts.background[~erratic], record.background[~erratic]) < 0.025


def test_max_signal_duration_decides_what_a_long_rise_is():
    _, X = simulate(6000, signal_fraction=0)
    X[1000:1300, 0] *= 5
    assert separate(X).is_signal[1000:1300].mean() < 0.02
    assert separate(X, max_signal_duration=100, sampling_rate=4).is_signal[1000:1300].all()


def test_drift_is_followed_and_only_where_there_is_one():
    record, X = simulate(response_drift=0.4)
    parts = separate(X, response_drift=True)
    assert log_error(parts.background, record.background) < 0.025
    assert f1_score(record.is_signal, parts.is_signal) > 0.99
    with pytest.warns(ModelMismatchWarning, match="Set response_drift=True"):
        assert log_error(separate(X).background, record.background) > 0.06
    assert SpinNoiseSeparator(1, response_drift=True).fit(simulate()[1]).drift_rate_ == 0


@pytest.mark.parametrize(
    ("settings", "grid", "best"),
    [
        ({}, {"response_shape": ["constant", "linear"]}, "linear"),
        ({"response_drift": 0.4}, {"response_drift": [False, True]}, True),
        ({}, {"response_drift": [False, True]}, False),
        ({}, {"n_bins": [12, 45, 360]}, 360),
    ],
)
def test_grid_search_picks_the_true_structure(settings, grid, best):
    if settings:  # the candidate without a drift says that it needs one
        warnings.filterwarnings("ignore", "The spin pattern changes")
    search = GridSearchCV(SpinNoiseSeparator(1), grid, cv=TimeSeriesSplit(3), refit=False)
    assert list(search.fit(simulate(12_000, **settings)[1]).best_params_.values()) == [best]


def test_grid_search_picks_steps_where_the_response_has_them():
    rng, phase = np.random.default_rng(0), 6.9 * np.arange(6000) % 360
    data = np.exp(rng.normal(size=12)[(phase // 30).astype(int)] + rng.normal(0, 0.1, 6000))
    grid = {"response_shape": ["linear", "constant"], "n_bins": [360, 12]}
    search = GridSearchCV(SpinNoiseSeparator(1), grid, cv=TimeSeriesSplit(3), refit=False)
    search.fit(np.column_stack([data, phase]))
    assert search.best_params_ == {"response_shape": "constant", "n_bins": 12}


@pytest.mark.parametrize("factor", [1e-14, 1e26])
def test_the_unit_changes_nothing(factor):
    _, X = simulate(4000)
    scaled = X * [factor, 1]
    first, second = SpinNoiseSeparator(1).fit(X), SpinNoiseSeparator(1).fit(scaled)
    np.testing.assert_allclose(second.transform(scaled) / factor, first.transform(X), rtol=1e-6)
    assert second.score(scaled) == pytest.approx(first.score(X) - np.log(factor))


@pytest.mark.parametrize(
    ("scale", "convert"),
    [("log", np.log), ("log10", np.log10), ("decibel", lambda x: 10 * np.log10(x))],
)
def test_log_data_give_the_same_answer_in_their_own_scale(scale, convert):
    record, X = simulate(4000)
    logarithmic = np.column_stack([convert(record.data), record.phase])
    with pytest.raises(ValueError, match=r"Negative values in data.*decibel or log"):
        separate(logarithmic)
    expected, parts = separate(X), separate(logarithmic, input_scale=scale)
    for name in ("background", "trend", "cleaned", "demodulated"):
        np.testing.assert_allclose(parts[name], convert(expected[name]), rtol=1e-7)


def test_zeros_are_gaps_and_dead_channels_pass_through():
    record, _ = simulate(4000)
    data, gaps = record.data[:, 0], np.arange(4000) % 50 == 0
    X = np.column_stack([data * ~gaps, 0 * data, 3.0 * gaps, record.phase])
    with pytest.warns(UserWarning, match="zero"), pytest.warns(UserWarning, match="2 channel"):
        parts = separate(X)
    expected = separate(np.column_stack([np.where(gaps, np.nan, data), record.phase]))
    np.testing.assert_array_equal(parts.cleaned, np.column_stack([expected.cleaned, X[:, 1:3]]))


def test_the_background_is_estimated_through_gaps_in_data_and_phase():
    record, X = simulate(8000)
    gaps = np.r_[:100, 1000:1400, 7900:8000]
    X[gaps] = np.nan
    parts = separate(X)
    assert np.isnan(parts.cleaned[gaps]).all()
    assert np.isnan(parts.cleaned).sum() == len(gaps)
    assert log_error(parts.background[gaps], record.background[gaps]) < 0.04
    assert parts.trend_std[1200] > 1.3 * parts.trend_std[900]


def test_quantised_telemetry_is_not_flagged_for_one_step():
    record, X = simulate(8000, noise_std=0.03)
    X[:, 0] = np.exp(np.round(np.log(X[:, 0]) / 0.1) * 0.1)
    assert f1_score(record.is_signal, separate(X).is_signal) > 0.99


@pytest.mark.parametrize("drift", [False, True])
def test_a_stream_equals_the_causal_transform(drift):
    record, X = simulate(8000, n_channels=2, response_drift=0.3 * drift)
    separator = SpinNoiseSeparator(2, causal=True, response_drift=drift).fit(X)
    assert (separator.drift_rate_ > 0).all() == drift
    X[[0, 1, 500, 501, 502]] = X[-60:] = np.nan
    whole, stream, chunks = separator.decompose(X), separator.stream(), []
    for chunk in np.split(X, [1, 2, 3, 501, 502, 4000, 7950]):
        stream = pickle.loads(pickle.dumps(stream))
        chunks.append(stream.decompose(chunk))
    for name, component in whole.items():
        np.testing.assert_array_equal(np.concatenate([chunk[name] for chunk in chunks]), component)
    assert f1_score(record.is_signal.ravel(), whole.is_signal.ravel()) > 0.96
    assert log_error(whole.background[-60:], record.background[-60:]) < 0.06
    assert (np.diff(whole.trend_std[-60:], axis=0) > 0).all()


def test_rows_one_by_one_equal_threads_on_the_whole_and_keep_named_arrays():
    record, X = simulate(4500, n_channels=2)
    X[:, 1] = np.random.default_rng(0).poisson(5e13 * record.background[:, 1])
    X[[0, 40, 41], 2] = np.nan
    separator = SpinNoiseSeparator(2, causal=True, excluded_phases=(350, 30), n_jobs=2).fit(X)
    assert list(separator.noise_) == ["lognormal", "poisson"]
    whole, stream = separator.decompose(X), separator.stream()
    rows = [stream.update(X[i : i + 1]) for i in range(300)]
    np.testing.assert_array_equal(np.vstack(rows), whole.cleaned[:300])
    assert {type(each) for each in stream.__getstate__()["_state"].values()} == {np.ndarray}
    np.testing.assert_allclose(whole.phase[1:, 0], record.phase[1:])
    excluded = (record.phase >= 350) | (record.phase <= 30)
    assert not whole.is_signal[excluded].any()
    assert f1_score(record.is_signal[~excluded, 0], whole.is_signal[~excluded, 0]) > 0.95


@pytest.mark.parametrize("first", [1e-3, 50])
def test_the_causal_trend_recovers_from_a_bad_first_row_and_from_a_jump(first):
    record, X = simulate(4000, signal_fraction=0)
    separator = SpinNoiseSeparator(1, causal=True, output="background").fit(X)
    X[0, 0] *= first
    X[500:, 0] *= 10
    errors = np.log(separator.transform(X) / record.background)
    assert np.abs(errors[10:500]).max() < 0.2
    assert np.abs(errors[610:1000] - np.log(10)).max() < 0.2


def test_pooled_series_at_any_levels_share_one_response():
    record, X = simulate(12_000)
    series = X.reshape(40, 300, 2).transpose(0, 2, 1).copy()
    series[:, 0] *= np.exp(np.random.default_rng(0).normal(0, 3, (40, 1)))
    features = SeriesTransformer(SpinNoiseSeparator(1)).set_output(transform="pandas")
    found = features.fit_transform(series)["x0_signal_fraction"]
    np.testing.assert_allclose(found, record.is_signal.reshape(40, 300).mean(axis=1), atol=0.02)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"spin_period": 52}, "only one"),
        ({"phase_column": None, "causal": True}, "needs phase_column"),
        ({"excluded_phases": (1, 2, 3)}, "pair"),
        ({"excluded_phases": (0, 360)}, "whole spin"),
        ({"excluded_phases": [(0, 200), (190, 10)]}, "every observed row"),
        ({"threshold": np.nan}, "threshold must be"),
        ({"n_bins": 2}, "n_bins must be"),
    ],
)
def test_bad_parameters_are_explained(parameters, message):
    with pytest.raises(ValueError, match=message):
        SpinNoiseSeparator(1).set_params(**parameters).fit(simulate(300)[1])


def test_limits_are_reported():
    _, X = simulate(1000)
    with pytest.raises(MemoryError, match="Lower n_bins"):
        SpinNoiseSeparator(1, n_bins=10**12).fit(X)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not SpinNoiseSeparator(1, max_iter=1).fit(X).converged_


def test_a_response_from_one_mms_record_flattens_another(shared):
    first, second = (
        pd.read_csv(path)[["mx_0", "spin_phase_deg"]]
        for path in sorted((shared / "data" / "spin").glob("mms2_*.csv"))
    )
    background = SpinNoiseSeparator("spin_phase_deg").fit(first).decompose(second).background
    assert np.log(second.mx_0 / background[:, 0]).std() <= 0.093
