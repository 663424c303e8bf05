"""Records that depart from the paper's model: other shapes, spikes, saturation and real hosts."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from geocorona.records import PERIOD, PHASE, ROWS, SHAPES, error, host, pulses, remover, spiked
from numpy.testing import assert_allclose, assert_array_equal

from skssm import GeocoronaRemover, ModelMismatchWarning, SeriesTransformer
from skssm.datasets import make_geocorona

pytestmark = pytest.mark.filterwarnings("error::skssm.ModelMismatchWarning")


@cache
def learned(shape):
    return remover().fit((host() + pulses(shape))[:, None])


@pytest.mark.parametrize("zero", [3, 90, 200])
def test_source_is_found_wherever_the_column_has_its_zero(zero):
    X = np.column_stack([host() + pulses("cos"), (PHASE + zero) % 360])
    model = remover(phase_column=1).fit(X)
    assert model.response_[0] == "cos"
    assert_allclose(model.initial_phase_, 360 - zero, atol=0.5)
    assert error(model.transform(X), pulses("cos")) < 0.05
    fixed = remover(phase_column=1, initial_phase=-zero).fit(X)
    assert_allclose(fixed.initial_phase_, 360 - zero)
    assert error(fixed.transform(X), pulses("cos")) < 0.05


def test_offsets_and_pooled_records_share_the_columns_zero():
    record = make_geocorona(n_channels=3, initial_phase=0, random_state=0)
    X = np.column_stack([record.data, (record.phase[:, 0] + 100) % 360])
    model = remover(phase_column=3, phase_offsets=record.phase_offsets).fit(X)
    assert_allclose(model.initial_phase_, [260, 20, 140], atol=0.5)
    pooled = SeriesTransformer(remover(phase_column=3), output="series").fit([X[:200].T, X[230:].T])
    assert_allclose(pooled.estimator_.initial_phase_, [260, 20, 140], atol=0.5)


@pytest.mark.parametrize("shape", ["narrow", "skewed", "opposite"])
def test_period_and_shape_of_real_pulses_are_learned(shape):
    model = learned(shape)
    assert model.response_[0] == "learned"
    assert model.converged_
    assert_allclose(model.period_, PERIOD, rtol=2e-4)
    curve, knots = model.learned_response_[0], np.arange(256) * 360 / 256
    assert curve.min() == 0
    assert np.abs(curve - SHAPES[shape](knots - model.initial_phase_)).mean() < 0.01
    parts = model.decompose((host() + pulses(shape))[:, None])
    assert error(parts.background, pulses(shape)) < 0.07
    covered = np.abs(parts.background[:, 0] - pulses(shape)) < 1.96 * parts.background_std[:, 0]
    assert covered[pulses(shape) > 1].mean() > 0.9


def test_learned_response_serves_a_new_record_and_survives_pickling():
    model, background = pickle.loads(pickle.dumps(learned("skewed"))), pulses("skewed", PHASE + 141)
    X = spiked(host(seed=1) + background, 500)[:, None]
    assert error(model.transform(X), background) < 0.07
    assert error(model.transform(X[:90]), background[:90]) < 0.12
    assert model.score(X) > learned("narrow").score(X)


def test_steady_source_keeps_its_response_when_learning_is_forced():
    X = np.column_stack([host() + 100 * SHAPES["cos"](PHASE), PHASE])
    model = remover(phase_column=1, response="learned").fit(X)
    assert model.response_[0] == "learned"
    assert error(model.transform(X), 100 * SHAPES["cos"](PHASE)) < 0.01


@pytest.mark.parametrize(("period", "n_rows"), [(4.3027, 800), (16, 800), (61.3, 400)])
def test_period_of_narrow_pulses_that_are_aliased_or_few(period, n_rows):
    background = pulses("narrow", 360 * ROWS / period)[:n_rows]
    model = remover().fit((host(n_rows) + background)[:, None])
    assert model.converged_
    assert_allclose(model.period_, period, rtol=0.002)


@pytest.mark.parametrize(
    ("shape", "period"), [("narrow", 18), ("skewed", 25.1), ("opposite", 12.93)]
)
def test_period_of_nearly_whole_rows_is_not_taken_for_an_alias(shape, period):
    X = (host() + pulses(shape, 360 * ROWS / period))[:, None]
    X[300:500] = np.nan
    assert_allclose(remover().fit(X).period_, period, rtol=0.002)


def test_faint_narrow_pulses_are_not_taken_for_broad_ones_at_a_harmonic():
    for seed in range(3):
        X = (host(seed=seed) + 2.5 * SHAPES["narrow"](PHASE))[:, None]
        assert_allclose(remover().fit(X).period_, PERIOD, rtol=0.002)


def test_few_opposite_pulses_of_unequal_height_make_one_turn():
    X = (host() + pulses("opposite", 360 * ROWS / 47.3))[:, None]
    assert_allclose(remover().fit(X).period_, 47.3, rtol=0.002)


def test_steadily_rising_pulses_are_not_taken_to_alternate():
    background = np.linspace(10, 60, 800) * SHAPES["narrow"](25.1 * ROWS)
    assert_allclose(remover().fit((host() + background)[:, None]).period_, 360 / 25.1, rtol=0.002)


@pytest.mark.parametrize(("seed", "period", "height"), [(1089, 12.024, 3000), (1008, 15.0795, 0)])
def test_comb_does_not_replace_a_right_period_by_an_alias(seed, period, height):
    record = make_geocorona(period=7.75 * period, noise="poisson", random_state=seed)
    X = spiked(record.data, height, rows=(50, 198, 400))
    assert_allclose(remover(noise="poisson").fit(X).period_, period, rtol=2e-4)


def test_pooled_records_share_a_learned_response():
    y, background = host() + pulses("skewed"), pulses("skewed")
    spans = [slice(0, 250), slice(261, 560), slice(577, 800)]
    model = SeriesTransformer(remover(), output="series")
    for estimate, span in zip(model.fit_transform([y[span] for span in spans]), spans, strict=True):
        assert error(estimate, background[span]) < 0.1


def test_each_channel_has_its_own_kind_of_response_in_any_unit():
    backgrounds = [pulses("cos"), pulses("narrow", PHASE + 100), 0 * ROWS]
    X = np.column_stack([host(seed=seed) + part for seed, part in enumerate(backgrounds)])
    model = remover().fit(X)
    assert list(model.response_) == ["cos", "learned", "none"]
    moved = remover().fit_transform(1e-9 * X + 1e-6)
    assert_allclose(1e9 * moved, model.transform(X), atol=0.02)


@pytest.mark.parametrize(
    ("noise", "height"), [("gaussian", 200), ("gaussian", 1e25), ("poisson", 1000)]
)
def test_spikes_stay_in_the_cleaned_data_and_spoil_nothing(noise, height):
    record = make_geocorona(800, noise=noise, random_state=0)
    X, plain = spiked(record.data, height), remover(noise=noise).fit(record.data)
    best = error(plain.transform(record.data), record.background)
    for model in (plain, remover(noise=noise).fit(X)):
        parts = model.decompose(X)
        assert model.response_[0] == "cos"
        assert error(parts.background, record.background) < 1.2 * best
        assert_allclose(parts.cleaned[record.data != X], height, rtol=0.15)


def test_papers_model_stays_selectable_and_is_kept_where_it_fits():
    record = make_geocorona(800, random_state=0)
    paper = remover(response="cos", robust=False)
    assert_allclose(
        remover().fit_transform(record.data), paper.fit_transform(record.data), atol=0.02
    )
    assert error(paper.fit_transform(spiked(record.data, 200)), record.background) > 0.05


def test_row_beside_a_given_jump_is_no_spike():
    period = np.random.default_rng(1053).uniform(60, 400)
    options = {"response": "exp_sin_squared", "noise": "poisson"}
    record = make_geocorona(period=period, random_state=1053, **options)
    paper = remover(robust=False, **options).fit_transform(record.data)
    assert_allclose(remover(**options).fit_transform(record.data), paper)


@pytest.mark.parametrize("shape", ["cos", "narrow"])
def test_saturated_rows_are_lower_bounds(shape):
    background = pulses(shape)
    X = np.minimum(host() + background, 27.0)[:, None]
    model = remover().fit(X)
    parts = model.decompose(X)
    assert model.saturation_[0] == 27
    assert error(parts.background, background) < 0.15
    assert np.abs(parts.cleaned[:, 0] - host()).max() < 6


@pytest.mark.parametrize(("noise", "anisotropy"), [("gaussian", 0), ("poisson", 0.4)])
def test_sun_in_three_sectors_goes_as_if_they_were_masked(noise, anisotropy):
    rng, rows = np.random.default_rng(0), np.arange(1920)
    sun = 3000 * np.r_[np.zeros(20), 0.6, 1, 0.4, np.zeros(41)][rows % 64]
    rate = 100 * np.exp(0.3 * np.sin(rows / 300)) * (1 + anisotropy * np.cos(rows * np.pi / 16))
    particles = rng.poisson(rate)
    counts = particles + rng.poisson(sun * (1 + 0.4 * np.sin(rows / 200)))
    model = GeocoronaRemover(noise=noise)
    cleaned = model.fit_transform(counts[:, None])[:, 0]
    masked = np.interp(rows, rows[sun == 0], counts[sun == 0])
    assert_allclose(model.period_, 64, rtol=0.002)
    assert error(cleaned, particles) < error(masked, particles)


@pytest.mark.parametrize(
    ("parameters", "background", "message"),
    [
        ({"response": "cos", "period": PERIOD}, pulses("opposite"), "response='auto'"),
        ({"period": 1.1 * PERIOD}, pulses("narrow"), r"period of 28\.3"),
        ({"period": PERIOD}, pulses("narrow", PHASE + 15 * np.sin(ROWS / 150)), "slip against"),
        ({}, pulses("cos", PHASE + 100 * (ROWS > 450)), "slip against"),
        ({"period": PERIOD}, -pulses("cos"), "shadow"),
    ],
)
def test_what_is_left_behind_is_reported(parameters, background, message):
    with pytest.warns(ModelMismatchWarning, match=message):
        remover(**parameters).fit((host() + background)[:, None])


def test_pulses_without_a_top_are_reported():
    X = np.column_stack([np.minimum(host() + pulses("skewed"), 12.0), PHASE])
    with pytest.warns(ModelMismatchWarning, match="height is unknown"):
        remover(phase_column=1).fit(X)


@pytest.mark.parametrize(
    ("shape", "name"), [("cos", "02"), ("narrow", "04"), ("skewed", "02"), ("opposite", "12")]
)
def test_pulses_on_a_real_host(shared, shape, name):
    table = pd.read_csv(shared / f"data/spin/mms1_des_fast_2015-12-01_{name}.csv")[:1400]
    vz, phase, rows = table["vz"].to_numpy(), table["phase"].to_numpy(), np.arange(len(table))
    assert_array_equal(GeocoronaRemover().fit_transform(vz[:, None])[:, 0], vz)
    background = 5 * vz.std() * (1 + 0.5 * np.sin(rows / 100)) * SHAPES[shape](phase - 130)
    X = spiked(vz + background, 100 * vz.std())[:, None]
    model = remover(sampling_rate=1 / 4.5).fit(X)
    assert_allclose(model.period_, 19.362, rtol=0.002)
    assert error(model.transform(X), background) < 0.12
    X = np.column_stack([vz + background, phase])
    assert error(remover(phase_column=1).fit_transform(X), background) < 0.12


@pytest.mark.parametrize("first", [0, 4000])
def test_band_covers_real_daylight(shared, first):
    daylight = pd.read_csv(shared / "data/geocorona/tmy3_greensboro.csv")["ghi"].to_numpy()
    daylight = daylight[first : first + 800]
    X = (60 * host() + daylight)[:, None]
    parts = remover(period=24).fit(X).decompose(X)
    covered = np.abs(parts.background[:, 0] - daylight) <= 1.96 * parts.background_std[:, 0]
    assert 0.9 < covered[daylight > 0].mean() < 0.995
