"""The causal filter on records that depart from the paper's model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from geocorona.records import PHASE, ROWS, error, host, pulses, remover, spiked
from numpy.testing import assert_allclose, assert_array_equal

from skssm.geocorona import _causal

pytestmark = pytest.mark.filterwarnings("error::skssm.ModelMismatchWarning")


@pytest.fixture(scope="module")
def mixed():
    """A learned channel, a saturating one and a clean one, and a record with gaps and spikes."""
    saturating = np.minimum(host(seed=1) + pulses("cos"), 27)
    X = np.column_stack([host() + pulses("narrow"), saturating, host(seed=2), PHASE])
    model = remover(phase_column=3, causal=True, trend_order=2).fit(X)
    X[:3, 3] = X[60:70, 3] = X[:6, 0] = X[120:130, 1] = np.nan
    X[100, [0, 2]] += 500
    return model, X


@pytest.mark.parametrize("size", [1, 7, 65])
def test_chunk_size_never_matters(mixed, size):
    model, X = mixed
    stream = model.stream()
    chunks = [stream.decompose(X[first : first + size]) for first in range(0, 455, size)]
    for name, whole in model.decompose(X[:455]).items():
        assert_array_equal(np.vstack([chunk[name] for chunk in chunks]), whole, err_msg=name)


def test_causal_components_add_up_and_cover_the_truth(mixed):
    model, X = mixed
    parts, is_saturated = model.decompose(X), X[:, 1] == 27
    expected = np.where(np.isnan(X[:, 3:]), [np.nan, np.nan, 0], 0) + X[:, :3] - parts.background
    expected[is_saturated, 1] = np.maximum(expected[:, 1], parts.trend[:, 1])[is_saturated]
    assert_array_equal(parts.cleaned, expected)
    assert not parts.background[:, 2].any()
    for c, truth in enumerate([pulses("narrow"), pulses("cos")]):
        misses = np.abs(parts.background[:, c] - truth) / (parts.background_std[:, c] + 1e-9)
        assert 0.4 < np.sqrt(np.mean(misses[truth > 1] ** 2)) < 1.1  # smoother than a random walk
    assert error(parts.background[60:70, 1], pulses("cos")[60:70]) < 0.2  # the phase runs on


def test_a_flickering_source_counts_as_background():
    flicker = np.exp(0.2 * np.random.default_rng(1).normal(size=800))
    background = 3 * pulses("skewed") * flicker
    X = np.column_stack([host() + background, PHASE])
    model = remover(phase_column=1).fit(X)
    for causal in (False, True):
        assert error(model.set_params(causal=causal).transform(X)[30:], background[30:]) < 0.08


def test_a_stream_stores_named_arrays(mixed):
    model, X = mixed
    stream = model.stream()
    stream.update(X[:65])
    state = pickle.loads(pickle.dumps(stream))._state
    assert set(state) == {"chances", "means", "covariances", "log_unrest", "known_phase"}
    assert_allclose(state["means"][2, 0, 1], 0, atol=3)  # a trend on the unit scale
    assert_allclose(state["known_phase"], [np.deg2rad(PHASE[59]), 5])


@pytest.mark.parametrize("size", [2, 4])
def test_a_first_release_stream_is_renamed(size):
    trackers = np.arange(2 * 148.0).reshape(2, 148)  # started, 7 chances, and 7 modes
    trackers[:, 0] = 0, 1
    state = {"trackers": trackers, "last_phase": (0.25, 3)}
    _causal.migrate(state, (1, size // 2))
    assert_array_equal(state["chances"], [np.zeros(7), trackers[1, 1:8]])
    second_mode = np.r_[state["means"][1, 1], state["covariances"][1, 1].ravel()]
    assert_array_equal(second_mode, trackers[1, 8 + len(second_mode) :][: len(second_mode)])
    assert_allclose(state["known_phase"], [np.pi / 2, 3])


def test_a_stream_passes_spikes_and_follows_a_lasting_jump():
    background = pulses("narrow")
    X = np.column_stack([host() + background, PHASE])
    model = remover(phase_column=1, causal=True).fit(X)
    X[:, 0] = spiked(X[:, 0], 500) + 200 * (ROWS >= 600)
    stream = model.stream()
    chunks = [stream.update(chunk) for chunk in np.split(X, [1, 51, 400, 601])]
    assert_allclose(np.vstack(chunks), model.transform(X), atol=1e-9)
    assert error(np.vstack(chunks)[30:], background[30:]) < 0.15


def test_phase_follows_a_clock_that_restarts_off_its_grid():
    seconds = ROWS + 40.45 * (ROWS >= 450)
    background = pulses("narrow", 50.3 * seconds)
    X = pd.DataFrame(host() + background, pd.Timestamp("2015") + pd.to_timedelta(seconds, "s"))
    model = remover().fit(X)
    assert_allclose(model.period_, 360 / 50.3, rtol=1e-4)
    assert error(model.transform(X), background) < 0.07
    model = remover(period=360 / 50.3, initial_phase=0, causal=True).fit(X)
    stream = model.stream()
    streamed = np.vstack([stream.update(X[a:b]) for a, b in [(0, 450), (450, 451), (451, 800)]])
    assert_allclose(streamed, model.transform(X), atol=1e-6)
    assert error(streamed[30:], background[30:]) < 0.15
    resumed = model.set_params(resume=True).fit(X[:400]).transform(X[400:])
    assert error(resumed, background[400:]) < 0.15
