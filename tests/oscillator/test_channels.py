"""OscillatorDecomposer on many channels, and on channels that depend on each other."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oscillator.records import RATE, best_matches, coloured_noise, rhythm, scalp, spatio_spectral

from skssm import OscillatorDecomposer
from skssm.datasets import make_oscillators

pytestmark = pytest.mark.filterwarnings("error::skssm.ModelMismatchWarning")


def white_record(n_channels, n_rows=2000, **params):
    loadings = np.random.default_rng(0).normal(size=(n_channels, 2, 2))
    loadings[0] = 1, 0
    return make_oscillators(n_rows, loadings=loadings, random_state=0, **params), loadings


@pytest.fixture(scope="module")
def head():
    X, sources = scalp(np.random.default_rng(0), 30 * RATE, 16, decibels=18)
    return OscillatorDecomposer(sampling_rate=RATE).fit(X), X, sources


def test_components_match_the_sources_better_than_ssd(head):
    model, X, sources = head
    assert_allclose(model.frequencies_, [6, 10, 21], atol=0.25)
    assert model.summary().is_rhythm.all()
    rival = np.transpose([spatio_spectral(X, frequency) for frequency in (6, 10, 21)])
    assert best_matches(model.transform(X), sources).mean() > best_matches(rival, sources).mean()


def test_correlated_noise_has_no_rhythm():
    X = scalp(np.random.default_rng(0), 10 * RATE, 16, ())[0]
    assert OscillatorDecomposer().fit(X).summary().is_rhythm.tolist() == [False]


def test_missing_channels_are_made_up_by_the_others(head):
    model, X, sources = head
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.02, np.nan, X)[:2000]
    gappy[:, 3], gappy[500:520] = np.nan, np.nan
    whole = best_matches(model.transform(X[:2000]), sources[:2000])
    assert_allclose(best_matches(model.transform(gappy), sources[:2000]), whole, atol=0.05)
    assert np.isfinite(model.score(gappy))


def test_many_channels_stream_and_invert(head):
    model, X = pickle.loads(pickle.dumps(head[0])).set_params(causal=True), head[1][:300]
    stream = model.stream()
    stream.update(X[:100])
    parts = model.decompose(X)
    assert_allclose(stream.decompose(X[100:]).denoised, parts.denoised[100:], atol=1e-8)
    states = model.set_params(output="state").transform(X)
    assert states.shape[1] == len(model.get_feature_names_out())
    assert_allclose(model.inverse_transform(states), parts.denoised, atol=1e-8)


@pytest.mark.parametrize("n_channels", [3, 8])
def test_lags_are_found_and_the_first_channel_may_lack_the_rhythm(n_channels):
    rng = np.random.default_rng(0)
    truth, loadings = rhythm(rng, 7500, 20), np.exp(0.7j * np.arange(n_channels))
    loadings[:2] = 0, 2
    noises = np.transpose([coloured_noise(rng, 7500, 1) for _ in range(n_channels)])
    X = np.outer(truth, loadings.conj()).real + noises @ (np.eye(n_channels) + 0.1)
    model = OscillatorDecomposer(sampling_rate=RATE).fit(X)
    assert (model.background_, model.n_oscillators_) == ("aperiodic", 1)
    found = model.loadings_[:, 0] @ [1, 1j]
    assert_allclose(found, loadings / 2, atol=0.06)
    assert np.corrcoef(model.transform(X)[:, 0], truth.real)[0, 1] > 0.95
    lower, upper = model.confidence_intervals(0.999).phase_differences[2, 0]
    assert lower < 1.4 < upper < lower + 0.3


def test_in_white_noise_too_the_first_channel_may_lack_a_rhythm():
    record, loadings = white_record(2)
    X = np.column_stack([np.random.default_rng(1).normal(size=2000), record.data[:, 0]])
    model = OscillatorDecomposer(2).fit(X)
    assert_allclose(model.loadings_[1], loadings[0])
    assert (best_matches(model.transform(X), record.components) > 0.9).all()
    assert np.isfinite(model.confidence_intervals().process_variances).all()


@pytest.mark.parametrize("kind", ["average reference", "repeated"])
def test_dependent_channels_give_the_frequencies_of_the_independent(kind):
    X = white_record(4)[0].data
    X = X[:, [0, 1, 1, 2]] if kind == "repeated" else (X - X.mean(axis=1)[:, None]).astype("f4")
    model = OscillatorDecomposer(2).fit(X)
    assert_allclose(model.frequencies_, [0.05, 0.2], atol=0.002)
    relation = [0, 1, -1, 0] if kind == "repeated" else [1, 1, 1, 1]
    for channels in (model.decompose(X).denoised, model.sample(5, 0), model.forecast(3).mean):
        assert_allclose(channels @ relation, 0, atol=1e-5)
    gappy = X.copy()
    gappy[::2, 1] = np.nan  # the relation gives it back
    assert_allclose(model.transform(gappy), model.transform(X), atol=1e-4)


def test_many_channels_in_white_noise():
    record, loadings = white_record(24, 1000, damping=[0.6, 0.97])
    model = OscillatorDecomposer().fit(record.data)
    assert model.background_ == "white"
    assert_allclose(model.frequencies_, [0.05, 0.2], atol=0.01)
    lower, upper = np.moveaxis(model.confidence_intervals().loadings[1:], -1, 0)
    assert np.mean((lower < loadings[1:]) & (loadings[1:] < upper)) > 0.8
    assert np.median(upper - lower) < 0.2


def test_the_noise_that_an_average_reference_shares_is_no_oscillator():
    X = white_record(4, 1000)[0].data
    model = OscillatorDecomposer(max_oscillators=3).fit(X - X.mean(axis=1)[:, None])
    assert_allclose(model.frequencies_, [0.05, 0.2], atol=0.004)


def test_prominence_is_that_of_the_best_combination_of_channels():
    one, four = (
        OscillatorDecomposer.from_parameters([0.25], 0.99, 1, 1, np.tile([1, 0], (n, 1, 1)))
        for n in (1, 4)
    )
    assert one.summary().prominence[0] == pytest.approx(10 * np.log10(1 / 2 / 0.01**2), abs=0.01)
    assert four.summary().prominence[0] - one.summary().prominence[0] == pytest.approx(6.02, 0.01)


def test_a_strong_line_in_a_wide_window_is_found(shared):
    X = np.load(shared / "data/oscillator/eeglab32.npz")["x"][:2560, :8]
    found = OscillatorDecomposer(sampling_rate=128).fit(X).summary().query("is_rhythm")
    assert found.frequency[found.prominence.idxmax()] == pytest.approx(60, abs=0.1)


def test_two_rhythms_of_one_pattern_leave_the_background_its_likelihood():
    gains, noise = np.array([1, 0.5, -0.7, 2]), np.random.default_rng(1).normal(size=(2000, 4))
    X = make_oscillators(2000, noise_variance=0, random_state=0).data * gains + noise
    white, aperiodic = (OscillatorDecomposer(2, background=b) for b in ("white", "aperiodic"))
    assert aperiodic.fit(X).score(X) > white.fit(X).score(X) - 0.03


def test_a_peak_that_the_exact_likelihood_can_spare_is_dropped():
    rng = np.random.default_rng([101, 31])
    loadings, n_rows = rng.normal(size=(6, 2, 2)), int(200 * 20 ** rng.random())
    loadings[0] = 1, 0
    frequencies, damping = rng.uniform(0.01, 0.48, 2), 1 - 10 ** rng.uniform(-2.5, -0.7, 2)
    X = make_oscillators(
        n_rows,
        frequencies=frequencies,
        damping=damping,
        noise_variance=10 ** rng.uniform(-1, 1),
        loadings=loadings,
        random_state=rng,
    ).data
    assert_allclose(OscillatorDecomposer().fit(X).frequencies_, np.sort(frequencies), atol=0.005)
