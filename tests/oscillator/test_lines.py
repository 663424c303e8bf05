"""OscillatorDecomposer on pure tones, drifting rhythms, removed bands and the steepest slopes."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oscillator.records import RATE, butterworth, coloured_noise, rhythm
from scipy import optimize, signal

from skssm import ModelMismatchWarning, OscillatorDecomposer, SeriesTransformer
from skssm.oscillator._tones import _fitted


def fit(x, warned="error", **params):
    with warnings.catch_warnings(action=warned, category=ModelMismatchWarning):
        return OscillatorDecomposer(sampling_rate=RATE, **params).fit(x.reshape(len(x), -1))


def rhythms(model):
    return model.summary().query("is_rhythm")


def tone(n_rows, frequency=10.123, phase=1.0):
    return np.cos(2 * np.pi * frequency / RATE * np.arange(n_rows) + phase)


@pytest.mark.parametrize("n_rows", [200, 3000])
@pytest.mark.parametrize("noise", [0, 1e-5, 1e-3])
def test_a_clean_tone_is_one_rhythm_of_its_own_size(n_rows, noise):
    X = 5 + tone(n_rows)[:, None] + noise * np.random.default_rng(0).normal(size=(n_rows, 1))
    model = fit(X)
    assert_allclose(rhythms(model)[["frequency", "variance"]], [[10.123, 0.5]], rtol=1e-3)
    assert_allclose(model.mean_, 5, atol=1e-6 + noise / 4)
    assert_allclose(model.noise_variance_, noise**2, rtol=0.3, atol=1e-11)
    assert_allclose(model.log_likelihood_, model.score(X) * n_rows)
    ahead = model.forecast(100).mean[:, 0]
    assert_allclose(ahead, 5 + tone(n_rows + 100)[n_rows:], atol=1e-5 + noise)


@pytest.mark.parametrize("missing", [slice(0), slice(None, None, 7), slice(3000, 5000)])
def test_towering_tones_leave_a_faint_rhythm_in_view(missing):
    rng = np.random.default_rng(0)
    faint = coloured_noise(rng, 10_000, 1) + rhythm(rng, 10_000, 15, 31).real
    x = tone(10_000) + 0.3 * tone(10_000, 60) + 1e-4 * faint
    x[missing] = np.nan
    found = rhythms(fit(x))
    assert_allclose(found.frequency, [10.123, 31, 60], atol=0.2)
    assert_allclose(found.variance.iloc[[0, 2]], [0.5, 0.045], rtol=1e-3)


@pytest.mark.parametrize("n_cycles", [2.3, 3.2, 4.6])
@pytest.mark.parametrize("n_rows", [40, 70, 128])
def test_a_few_cycles_of_a_clean_tone_are_a_rhythm(n_rows, n_cycles):
    frequency = n_cycles * RATE / n_rows
    assert_allclose(rhythms(fit(tone(n_rows, frequency))).frequency, [frequency], rtol=1e-5)


def test_a_towering_tone_keeps_its_lag_between_channels():
    noise = np.random.default_rng(0).normal(size=(2000, 2))
    model = fit(np.column_stack([tone(2000), 3 * tone(2000, phase=0.3)]) + 1e-4 * noise)
    assert_allclose(model.phase_differences_, [[0], [0.7]], atol=1e-4)
    assert_allclose(np.linalg.norm(model.loadings_[1]), 3, rtol=1e-4)


def test_a_tone_may_have_its_own_size_and_phase_in_each_series():
    noises = 1e-4 * np.random.default_rng(0).normal(size=(3, 500))
    X = [(size * tone(500, phase=size) + noises[size - 1])[None] for size in (1, 2, 3)]
    pooled = SeriesTransformer(OscillatorDecomposer(sampling_rate=RATE)).fit(X).estimator_
    assert_allclose(rhythms(pooled)[["frequency", "variance"]], [[10.123, 14 / 6]], rtol=1e-3)


def test_tones_are_measured_by_least_squares():
    rows, noise = np.arange(300), 0.1 * np.random.default_rng(0).normal(size=300)
    y = np.cos(0.5 * rows) + 2 * np.sin(0.56 * rows) + noise

    def errors(p):
        return p[6] + p[2:4] @ np.cos(p[:2, None] * rows + p[4:6, None]) - y

    best = optimize.least_squares(errors, [0.5, 0.56, 1, 2, 0, -1.5, 0], xtol=1e-14, ftol=1e-14).x
    tones = _fitted(y[:, None], np.array([0, 300]), np.array([0.503, 0.558]))
    assert_allclose(tones.angles, best[:2], atol=1e-8)
    assert_allclose(np.abs(tones.amplitudes * tones.patterns).ravel(), best[2:4], rtol=1e-6)


@pytest.mark.parametrize("frequency", [10.2, 33.3])
@pytest.mark.parametrize("kind", ["decaying", "growing", "on a trend"])
def test_the_leakage_of_a_lone_line_is_no_filter(kind, frequency):
    x, share = tone(12_000, frequency), np.linspace(0, 1, 12_000)
    x = {"decaying": x / 20**share, "growing": x * (1 + share), "on a trend": x + 6 * share}[kind]
    assert_allclose(rhythms(fit(x)).frequency, [frequency], atol=0.01)


def test_more_tones_than_oscillators_warn():
    x = sum(tone(3000, 7.1 * k) / k for k in range(1, 9))
    with pytest.warns(ModelMismatchWarning, match="more pure tones"):
        fit(x, warned="always")
    assert_allclose(rhythms(fit(x, max_oscillators=8)).frequency, 7.1 * np.arange(1, 9))


@pytest.mark.parametrize("n_channels", [1, 3])
@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("path", ["a sweep", "a swing"])
def test_a_drifting_rhythm_warns_and_short_stretches_follow_it(path, slope, n_channels):
    rng, share = np.random.default_rng(0), np.linspace(0, 1, 15_000)
    frequency = 9 + 2 * share if path == "a sweep" else 10 + np.sin(7 * share)
    X = np.transpose([coloured_noise(rng, 15_000, slope) for _ in range(n_channels)])
    X += 2 * np.cos(2 * np.pi * np.cumsum(frequency) / RATE)[:, None]
    with pytest.warns(ModelMismatchWarning, match=r"drifts, by about 0\.\d+ either side of (9|10)"):
        fit(X, warned="always")
    found = rhythms(fit(X[:500])).nlargest(1, "variance")
    assert_allclose(found.frequency, frequency[250], atol=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_close_steady_rhythms_are_no_drift(seed):
    rng = np.random.default_rng(seed)
    x = sum(rhythm(rng, 10_000, 35, frequency, 0.02).real for frequency in (9.7, 10, 10.4))
    found = rhythms(fit(x + coloured_noise(rng, 10_000, 1)))
    assert_allclose(found.frequency, [9.7, 10, 10.4], atol=0.05)


@pytest.mark.parametrize("slope", [0, 2])
@pytest.mark.parametrize("edges", [(45, 55), (20, 40), (8, 13)])
def test_a_wide_stopband_warns_and_each_side_can_be_fitted(edges, slope):
    rng = np.random.default_rng(0)
    x = coloured_noise(rng, 15_000, slope) + rhythm(rng, 15_000, 12 - 9 * slope, 80).real
    x = signal.sosfiltfilt(butterworth(4, edges, "stop"), x)
    with pytest.warns(ModelMismatchWarning, match="removed the band"):
        fit(x, warned="always")
    above = fit(x, frequency_range=(1.2 * edges[1], RATE / 2))
    assert_allclose(rhythms(above).frequency, [80], atol=0.3)


@pytest.mark.parametrize("slope", [5, 6])
def test_too_steep_a_background_warns_and_its_differences_do(slope):
    rng = np.random.default_rng(0)
    x = coloured_noise(rng, 15_000, slope) + rhythm(rng, 15_000, 18).real
    with pytest.warns(ModelMismatchWarning, match="Fit the differences"):
        fit(x, warned="always")
    assert_allclose(rhythms(fit(np.diff(x)))[["frequency", "prominence"]], [[10, 17]], rtol=0.2)


def test_a_broad_notch_that_was_run_one_way_warns():
    noise = np.random.default_rng(0).normal(size=15_000)
    with pytest.warns(ModelMismatchWarning, match="removed the band"):
        fit(signal.lfilter(*signal.iirnotch(50, 2, RATE), noise), warned="always")


def test_the_rim_of_a_real_mains_notch_mostly_warns(shared):
    epochs, warned = np.load(shared / "data/series/delhi_eeg_200hz.npz")["X"][::3], []
    for x in epochs:
        with warnings.catch_warnings(record=True, action="always") as heard:
            found = rhythms(OscillatorDecomposer(sampling_rate=200).fit(x.reshape(-1, 1)))
        if found.frequency.between(55, 80).any():
            bands = re.findall(r"band from (\S+) to (\S+)\. ", "".join(map(str, heard)))
            warned.append(any(float(lower) < 50 < float(upper) for lower, upper in bands))
    assert sum(warned) >= 0.7 * len(warned)
