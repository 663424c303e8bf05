"""What the data can reveal is handled or reported, and what looks like it passes in silence."""

import numpy as np
import pytest
from geocorona.records import PERIOD, PHASE, ROWS, SHAPES, bump, error, host, pulses, remover
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline

from skssm import GeocoronaRemover, ModelMismatchWarning, SeriesTransformer
from skssm.datasets import make_geocorona

pytestmark = pytest.mark.filterwarnings("error::skssm.ModelMismatchWarning")

OTHER = 360 * ROWS / 47.7 + 50  # the phase of a second source
ANGLE = np.deg2rad(OTHER)


@pytest.mark.parametrize(
    ("first", "second", "height"),
    [("cos", "cos", 10), ("cos", "narrow", 4), ("narrow", "skewed", 10)],
)
def test_second_source_is_reported_and_a_second_remover_takes_it(first, second, height):
    X = (host() + pulses(first) + height * SHAPES[second](OTHER))[:, None]
    pipeline = make_pipeline(GeocoronaRemover(), GeocoronaRemover())
    with pytest.warns(ModelMismatchWarning, match=r"about 47\.\d+ .* Pipeline") as caught:
        cleaned = pipeline.fit_transform(X)
    assert len(caught) == 1
    assert_allclose([step.period_ for step in pipeline], [PERIOD, 47.7], rtol=0.002)
    assert np.std(cleaned[:, 0] - host()) < 1.1


def test_second_source_is_reported_in_a_channel_of_its_own():
    X = np.column_stack([host() + pulses("cos"), host(seed=1) + 5 * SHAPES["cos"](OTHER)])
    with pytest.warns(ModelMismatchWarning, match="second source"):
        assert list(remover().fit(X).contaminated_) == [True, False]


def test_second_source_is_reported_in_long_records():
    rows, rng = np.arange(5000), np.random.default_rng(0)
    both = 10 * SHAPES["cos"](360 * rows / PERIOD) + 5 * SHAPES["narrow"](360 * rows / 47.7)
    with pytest.warns(ModelMismatchWarning, match=r"about 47\.\d+ "):
        SeriesTransformer(remover()).fit(both + rng.normal(size=(3, 5000)))


def test_second_source_is_reported_in_pooled_counts():
    counts = np.random.default_rng(0).poisson(5 + 5 * pulses("cos") + 60 * SHAPES["narrow"](OTHER))
    with pytest.warns(ModelMismatchWarning, match="second source"):
        SeriesTransformer(remover(noise="poisson")).fit([counts[:380], counts[400:]])


@pytest.mark.parametrize(
    "signal",
    [
        np.sin(ANGLE),
        np.sin(ANGLE) + 0.4 * np.sin(2 * ANGLE),
        np.exp(np.cos(ANGLE)),
        np.sin(np.pi * ROWS / (1.01 * PERIOD) + 2),
        np.sin(ANGLE + np.random.default_rng(0).normal(0, 0.1, len(ROWS)).cumsum()),
        sum(3 * np.exp(-(((ROWS - row) / 3) ** 2)) for row in (90, 250, 610, 700)),
    ],
    ids=["sinusoid", "overtone", "peaked", "subharmonic", "wandering", "bursts"],
)
def test_rhythms_and_bursts_are_no_second_source(signal):
    model = remover().fit((host() + pulses("cos") + 4 * signal)[:, None])
    assert_allclose(model.period_, PERIOD, rtol=0.002)


@pytest.mark.parametrize(
    ("period", "second", "width", "height"),
    [(20.952, 0.8, 10, 30), (12.986, 0.7, 10, 30), (22.98, 0.7, 16, 30), (10, 0.75, 18, 8)],
)
def test_opposite_pulses_at_nearly_whole_rows_make_one_turn(period, second, width, height):
    phase = 360 * ROWS / period + 10
    shape = bump(phase, width) + second * bump(phase - 180, width)
    X = (host() + height * (1 + 0.5 * np.sin(ROWS / 70)) * shape)[:, None]
    assert_allclose(remover().fit(X).period_, period, rtol=0.002)


@pytest.mark.parametrize("period", [12.5, 16.512])
def test_one_pulse_at_half_rows_is_not_taken_for_two(period):
    X = (host() + pulses("narrow", 360 * ROWS / period))[:, None]
    assert_allclose(remover().fit(X).period_, period, rtol=0.002)


@pytest.mark.parametrize(
    ("shape", "height", "period"),
    [("narrow", 8, 101.3), ("skewed", 30, 100.8), ("opposite", 30, 66.2)],
)
def test_four_pulses_or_six_pairs_give_the_period(shape, height, period):
    background = height * SHAPES[shape](360 * ROWS[:400] / period - 150)
    X = (host(400) + background)[:, None]
    model = remover().fit(X)
    assert_allclose(model.period_, period, rtol=0.005)
    assert error(model.transform(X), background) < 0.17


def test_three_pulses_are_reported_and_go_once_the_period_is_given():
    background = 8 * SHAPES["narrow"](360 * ROWS[:400] / 135.3 - 100)
    X = (host(400) + background)[:, None]
    with pytest.warns(ModelMismatchWarning, match=r"too few .* period=135\.\d"):
        assert_array_equal(GeocoronaRemover().fit_transform(X), X)
    assert error(remover(period=135.3).fit_transform(X), background) < 0.3


@pytest.mark.parametrize("rows", [(100, 300), (60, 170, 330), (150, 200, 250), (40, 140, 340)])
def test_bursts_that_do_not_fill_every_turn_are_signal(rows):
    X = host(400) + sum(20 * np.exp(-(((ROWS[:400] - row) / 3) ** 2)) for row in rows)
    assert not remover().fit(X[:, None]).contaminated_[0]


def test_slight_slip_is_reported_only_where_it_leaves_more_than_the_noise():
    slipping = pulses("cos", PHASE + 6 * np.sin(ROWS / 100))
    remover().fit_transform((host() + slipping / 3)[:, None])
    X = (host() + 7 * slipping)[:, None]
    with pytest.warns(ModelMismatchWarning, match="slip against"):
        remover().fit(X)
    steady = remover().fit((host() + 7 * pulses("cos"))[:, None])
    with pytest.warns(ModelMismatchWarning, match="slip against"):
        assert 1 < np.std(steady.transform(X)[:, 0] - 7 * slipping) < 0.15 * np.std(7 * slipping)


def test_own_model_passes_in_silence_at_any_length_and_period():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        n_rows, noise = 2 ** rng.integers(6, 10), ["gaussian", "poisson"][seed % 2]
        period = 7.75 * np.exp(rng.uniform(np.log(4.2), np.log(n_rows / 2.5)))
        options = {"period": period, "noise": noise, "clean_fraction": float(seed % 5 == 0)}
        remover(noise=noise).fit(make_geocorona(n_rows, random_state=rng, **options).data)
