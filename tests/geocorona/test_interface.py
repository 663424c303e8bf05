"""Given phases, causal use, units and refusals."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skssm import GeocoronaRemover, ModelMismatchWarning
from skssm.datasets import make_geocorona

RECORD = make_geocorona(initial_phase=87.0, random_state=0)
WITH_PHASE = np.hstack([RECORD.data, RECORD.phase])
KNOWN = {"period": 220.4, "initial_phase": 87.0, "sampling_rate": RECORD.sampling_rate}


def error(model, X, background=RECORD.background):
    return np.sqrt(np.mean((model.decompose(X).background - background) ** 2))


def test_given_period_and_phase_are_used_as_they_are():
    with pytest.warns(ModelMismatchWarning, match="only nominal"):  # the truth is 220.4
        model = GeocoronaRemover(220.0, initial_phase=85, sampling_rate=1 / 7.75).fit(RECORD.data)
    assert model.period_ == 220.0
    assert_allclose(model.initial_phase_, 85)


def test_phase_column_equals_period_and_initial_phase():
    expected = GeocoronaRemover(**KNOWN).fit_transform(RECORD.data)
    model = GeocoronaRemover(phase_column=1, sampling_rate=RECORD.sampling_rate)
    assert_allclose(model.fit_transform(WITH_PHASE), expected, atol=0.1)
    assert_allclose(model.period_, 220.4)
    unwrapped = np.hstack([RECORD.data, np.unwrap(np.deg2rad(-RECORD.phase), axis=0)])
    backwards = GeocoronaRemover(phase_column=1, phase_unit="radians").fit_transform(unwrapped)
    assert_allclose(backwards, model.transform(WITH_PHASE), atol=1e-4)


def test_uneven_phase_column():
    rng = np.random.default_rng(0)
    phase = np.cumsum(rng.uniform(0, 40, (512, 1)), axis=0) % 360
    background = RECORD.intensity * np.maximum(np.cos(np.deg2rad(phase)), 0)
    X = np.hstack([RECORD.data - RECORD.background + background, phase])
    assert error(GeocoronaRemover(phase_column=1).fit(X), X, background) < 1.1


def test_given_initial_phase_sets_the_direction_and_yields_to_a_new_record():
    model = GeocoronaRemover(initial_phase=-87, sampling_rate=1 / 7.75).fit(RECORD.data)
    assert_allclose(model.period_, -220.4, rtol=2e-4)
    assert error(model, RECORD.data[100:], RECORD.background[100:]) < 1.1


def test_rows_without_a_phase_are_gaps():
    X = WITH_PHASE.copy()
    X[:5, 1] = X[40:50, 1] = np.nan
    model = GeocoronaRemover(phase_column=1).fit(X)
    assert_array_equal(np.isnan(model.transform(X))[:, 0], np.isnan(X[:, 1]))
    assert error(model, X) < 1.1


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("by_column", [False, True])
def test_stream_equals_the_whole_and_forecasts(noise, by_column):
    record = make_geocorona(initial_phase=87.0, noise=noise, random_state=0)
    X = np.hstack([record.data, record.phase]) if by_column else record.data
    known = {"phase_column": 1} if by_column else KNOWN
    model = GeocoronaRemover(causal=True, noise=noise, output="background", **known).fit(X)
    X[:2] = X[-30:] = np.nan
    stream, chunks = model.stream(), []
    for chunk in np.split(X, [1, 2, 3, 100, 101, 490, 491]):
        chunks.append(stream.update(chunk))
        stream = pickle.loads(pickle.dumps(stream))
    parts = model.decompose(X)
    assert_allclose(np.vstack(chunks), parts.background, atol=1e-9)
    assert np.std((parts.background - record.background)[30:-30]) < (
        4 if noise == "poisson" else 1.3
    )
    assert (np.diff(parts.intensity_std[-30:, 0]) > 0).all()
    assert (np.abs(parts.background - record.background) <= 4 * parts.background_std + 1e-6)[
        -30:
    ].all()


def test_causal_envelope_beats_a_steady_variance():
    models = [GeocoronaRemover(causal=True, envelope=on, **KNOWN) for on in (True, False)]
    adaptive, steady = (error(model.fit(RECORD.data), RECORD.data) for model in models)
    assert adaptive < steady


@pytest.mark.parametrize(("scale", "shift"), [(1e-14, 0), (1e12, 0), (1, 1e6)])
def test_unit_does_not_matter(scale, shift):
    X = make_geocorona(n_channels=3, clean_fraction=0.3, random_state=0).data
    moved = X * scale + shift
    model, other = GeocoronaRemover().fit(X), GeocoronaRemover().fit(moved)
    assert_array_equal(other.response_, model.response_)
    assert_allclose((other.transform(moved) - shift) / scale, model.transform(X), atol=1e-4)
    assert_allclose(other.score(moved), model.score(X) - 3 * np.log(scale), atol=1e-5)


def test_jobs_do_not_change_the_result():
    X = make_geocorona(n_channels=70, clean_fraction=0.5, random_state=0).data
    expected = GeocoronaRemover().fit_transform(X)
    assert_array_equal(GeocoronaRemover(n_jobs=2).fit_transform(X), expected)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("order", [1, 2])
def test_degenerate_records_give_finite_results(noise, order):
    exact = make_geocorona(noise_std=0, trend_level=0, random_state=0).data
    spiked = np.where(np.arange(512)[:, None] == 77, 1e12, exact)
    model = GeocoronaRemover(noise=noise, intensity_order=order, trend_order=order).fit(exact)
    for X in (exact, spiked, exact[:1], exact[:3], np.ones((40, 1)), np.zeros((40, 1))):
        assert np.isfinite(list(model.decompose(X).values())).all()
        assert np.isfinite(model.score(X))


def test_stopping_early_is_reported():
    with pytest.warns(UserWarning, match="Raise max_iter"):
        assert not GeocoronaRemover(max_iter=1).fit(RECORD.data).converged_


def test_offsets_that_miss_are_reported():
    record = make_geocorona(n_channels=6, random_state=0)
    with pytest.warns(UserWarning, match="order and unit of phase_offsets"):
        GeocoronaRemover(phase_offsets=np.deg2rad(record.phase_offsets)).fit(record.data)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"period": 0}, "period must not be 0"),
        ({"causal": True, "period": 20}, "needs a known phase"),
        ({"phase_column": 1, "period": 20}, "already gives the phase"),
        ({"phase_offsets": [0, 1, 2]}, "one for each data channel"),
        ({"phase_offsets": [0, np.nan]}, "finite"),
        ({"response": "sin"}, "response must be one of"),
        ({"response": lambda phase: 1.0}, "same shape"),
        ({"response": np.ones_like}, "response is constant"),
        ({"noise": "poisson"}, "needs counts"),
        ({"trend_order": 3}, "trend_order must be"),
    ],
)
def test_bad_input_is_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        GeocoronaRemover(**parameters).fit(WITH_PHASE - [20, 0])
