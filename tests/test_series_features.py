"""The full features, against independent routes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.signal import lfilter, periodogram, welch
from scipy.stats import kurtosis, skew
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skssm import (
    ModelMismatchWarning,
    OscillatorDecomposer,
    SeriesTransformer,
    TrendSmoother,
    metrics,
)
from skssm._statespace.model import LinearGaussianModel, State
from skssm.oscillator._features import bank, smoothed_states

pytestmark = pytest.mark.filterwarnings("error")


def full(**params):
    return SeriesTransformer(OscillatorDecomposer(), features="full", **params)


def table(X):
    return full().set_output(transform="pandas").fit_transform(X)


def noise(*shape, memory=0.0):
    return lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=shape))


def test_the_filters_are_the_kalman_smoother_of_the_bank():
    series, (angles, damping, process) = noise(1000, memory=0.9), bank(24)
    turns = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles]
    n_states = 2 * len(angles)
    model = LinearGaussianModel(
        block_diag(*(damping[:, None, None] * turns)),
        np.tile([1.0, 0], (1, len(angles))),
        np.repeat(process, 2),
        np.array([1e-10]),
        State(np.zeros(n_states), np.eye(n_states)),
    )
    expected = model.smooth(series[:, None])["means"].view(complex).T
    found = np.concatenate([*smoothed_states(series[None], np.array([1000]), *bank(24))])[:, 0]
    assert_allclose(found[:, 400:600], expected[:, 400:600], atol=1e-6)
    assert_allclose(found.real.sum(axis=0), series, atol=1e-9)


def test_the_ends_of_a_series_do_not_ring():
    ramp = np.append(np.linspace(-1, 1, 100), np.zeros(28))[None]
    fastest = np.concatenate([*smoothed_states(ramp, np.array([100]), *bank(100))])[-1, 0, :100]
    assert np.abs(fastest).max() < 0.03


def test_band_powers_are_those_of_a_periodogram():
    series = 5 * noise(1, 1000, memory=0.5)
    density = periodogram(series[0], window="cosine", nfft=64_000)[1]
    expected = density[1:].reshape(32, -1).mean(axis=1) / 64
    assert_allclose(table(series).filter(like="band").iloc[0], np.log(expected), atol=0.03)


def test_an_oscillator_tells_the_power_pitch_and_steadiness_of_a_tone():
    angle, rows = bank(1000)[0][9], np.arange(1000)
    tone, swell = np.cos(angle * rows), 1 + 0.6 * np.cos(2 * np.pi * rows / 500)
    found = table(np.array([tone, 3 * tone, np.cos(1.1 * angle * rows), swell * tone]))
    assert found.filter(regex="oscillator.*power").iloc[0].argmax() == 9
    assert np.diff(found["x0_oscillator9_log_power"])[0] == pytest.approx(np.log(9))
    assert_allclose(found["x0_oscillator9_frequency_shift"], [0, 0, 0.1, 0], atol=0.02)
    variation = found["x0_oscillator9_envelope_variation"]
    assert variation[0] < 0.1
    assert variation[3] == pytest.approx(0.6 / np.sqrt(2), abs=0.03)


def test_the_profile_is_what_its_names_say():
    series = 3 + 2 * noise(100, memory=0.7)
    row, z = table([series]).iloc[0], (series - series.mean()) / series.std()
    a, b, c = z[:-4], z[2:-2], z[4:]
    expected = {
        "level": series.mean(),
        "log_spread": np.log(series.std()),
        "percentile5": np.percentile(z, 5),
        "log_spacing60": np.log(np.percentile(z, 60) - np.percentile(z, 40)),
        "segment1": np.repeat(z, 2)[25:50].mean(),
        "segment7": np.repeat(z, 2)[175:].mean(),
        "lag1_log_step90": np.log(np.percentile(np.abs(np.diff(z)), 90)),
        "lag16_log_step50": np.log(np.median(np.abs(z[16:] - z[:-16]))),
        "lag2_pattern132": np.mean((a < c) & (c < b)),
        "lag2_pattern312": np.mean((b < c) & (c < a)),
    }
    assert_allclose(row[[f"x0_{name}" for name in expected]], [*expected.values()], atol=1e-3)


def test_other_estimators_describe_what_they_leave():
    series = np.exp(noise(1, 200, memory=0.3))
    rich = SeriesTransformer(TrendSmoother(), features="full").set_output(transform="pandas")
    plain = SeriesTransformer(TrendSmoother()).set_output(transform="pandas")
    with pytest.warns(ModelMismatchWarning):  # the noise is skewed
        found, basic = rich.fit_transform(series).iloc[0], plain.fit_transform(series)
    assert_allclose(found[basic.columns], basic.iloc[0])
    residual = rich.estimator_.decompose(series.T).residual[:, 0]
    assert found["x0_residual_skewness"] == pytest.approx(skew(residual))
    assert found["x0_residual_log_kurtosis"] == pytest.approx(np.log(kurtosis(residual) + 3))
    lagged = np.corrcoef(residual[1:], residual[:-1])[0, 1]
    assert found["x0_residual_autocorrelation"] == pytest.approx(lagged, abs=0.01)


def test_only_the_level_and_the_logarithms_of_size_follow_the_unit():
    X = noise(3, 2, 200, memory=0.8)
    X[1, 0, 50:70], X[2, 1] = np.nan, 7
    before, after = table(X), table(1e-9 * (X + 1000))
    after[after.filter(like="level").columns] = after.filter(like="level") * 1e9 - 1000
    after[after.filter(like="log_power").columns] -= np.log(1e-18)
    after[after.filter(like="log_spread").columns] -= np.log(1e-9)
    assert np.isfinite(before).all(axis=None)
    assert_allclose(after, before, atol=1e-6)


def test_a_channel_depends_on_nothing_else_in_the_batch():
    series = [noise(2, n, memory=0.5) for n in (90, 70, 96, 1, 2, 5, 700, 90)]
    series[1][0, 10:20] = np.nan
    transformer = full().fit(series)
    together = transformer.transform(series)
    assert np.isfinite(together).all()
    assert_array_equal(together, np.vstack([transformer.transform([item]) for item in series]))
    assert_array_equal(together, transformer.set_params(n_jobs=2).transform(series))
    swapped = transformer.transform([item[::-1] for item in series[:3]])
    assert_array_equal(swapped, np.roll(together[:3], together.shape[1] // 2, axis=1))


@pytest.mark.parametrize("memory", [0, 0.95])
@pytest.mark.parametrize("pattern", ["scattered", "block"])
def test_gaps_leave_the_spectrum_in_place(memory, pattern):
    X = noise(30, 1000, memory=memory)
    lost = np.random.default_rng(1).random(X.shape) < 0.3
    if pattern == "block":
        lost = np.broadcast_to(np.abs(np.arange(1000) - 400) < 150, X.shape)
    change = (table(np.where(lost, np.nan, X)) - table(X)).mean()
    assert change.filter(regex=r"oscillator([6-9]|1\d)_log_power").abs().max() < 0.12
    assert abs(change.filter(like="band")[-8:].mean()) < 0.12


def test_gaps_in_a_noiseless_series_are_bridged():
    X = np.array([np.sin(np.arange(600) / 9), np.arange(600.0), np.arange(600) % 2])
    holed = X.copy()
    holed[:, 200:330] = holed[:, 3] = np.nan
    found, expected = (table(x).filter(regex="oscillator.*power") for x in (holed, X))
    assert_allclose(found.max(axis=1), expected.max(axis=1), atol=0.3)


@pytest.mark.parametrize("pooled", [True, False])
def test_the_oscillators_full_features_fit_nothing(monkeypatch, pooled):
    monkeypatch.setattr(OscillatorDecomposer, "_fit", None)
    transformer = full(pooled=pooled).fit(noise(3, 50))
    assert transformer.transform(noise(2, 50)).shape == (
        2,
        len(transformer.get_feature_names_out()),
    )
    assert not hasattr(transformer, "score")
    with pytest.raises(ValueError, match="rest on no fit"):
        metrics.aic(transformer, noise(2, 50))


def test_a_label_among_the_channels_is_warned_of():
    frames = [pd.DataFrame({"x": x, "label": k}) for k, x in enumerate(noise(3, 50))]
    with pytest.warns(UserWarning, match="constant.*: label"):
        full().fit(frames)


def test_a_weak_fast_rhythm_counts_beside_a_strong_background():
    labels, rng = np.arange(60) % 2, np.random.default_rng(1)
    X = noise(60, 2, 400, memory=0.99) + rng.normal(0, 50, (60, 2, 1))
    X[:, 1] += 0.7 * labels[:, None] * np.cos(2 * np.arange(400) + rng.uniform(0, 7, (60, 1)))
    model = make_pipeline(full(), StandardScaler(), LogisticRegression())
    assert cross_val_score(model, X, labels, cv=2).mean() > 0.95


def test_bearings_are_told_apart_better_than_by_welch_bands(shared):
    data = np.load(shared / "data" / "series" / "cwru_12khz.npz")
    X, y, idle = data["X"], data["y"], data["load"] == 0
    edges = np.unique(np.geomspace(1, 129, 17).astype(int))[:-1]
    bands = np.log(np.add.reduceat(welch(X)[1], edges, axis=-1)).reshape(len(X), -1)
    classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    ours, theirs = (
        classifier.fit(features[idle], y[idle]).score(features[~idle], y[~idle])
        for features in (full().fit_transform(X), bands)
    )
    assert ours > max(0.9, theirs + 0.1)
