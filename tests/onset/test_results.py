"""What a search reports: the table, the fitted parameters, and the quick call."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.signal import lfilter

from skssm import OnsetDetector, find_onsets
from skssm.datasets import make_pulsation
from skssm.onset import _reports


def short(**settings):
    defaults = {"onset": 250, "period": 25, "duration": 200, "random_state": 0}
    return make_pulsation(700, **defaults | settings)


def event_of(X, **settings):
    return OnsetDetector(**settings).fit(X).detect(X).iloc[0]


def calls_of(monkeypatch, name):
    """Return a list that gains an entry at each call of something in `_reports`."""
    calls, function = [], getattr(_reports, name)
    monkeypatch.setattr(_reports, name, lambda *args: calls.append(args) or function(*args))
    return calls


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("preset", [None, "seismic", "paper"])
@pytest.mark.filterwarnings("ignore:1 channel.*constant")
def test_find_onsets_gives_the_rows_of_detect(preset, joint):
    times = pd.date_range("2001-01-01", periods=700, freq="2s")
    columns = {"X": short().data[:, 0], "dead": 1.0, "Y": short(random_state=1).data[:, 0]}
    X = pd.DataFrame(columns, times).drop(times[50:60])
    settings = {"period_range": (30, 90), "preset": preset, "joint": joint, "max_events": 2}
    quick = find_onsets(X, **settings)
    assert_allclose(quick.onset, [240, 240], atol=2)
    assert_frame_equal(quick, OnsetDetector(**settings).fit(X).detect(X)[quick.columns])


@pytest.mark.parametrize("preset", [None, "seismic"])
def test_find_onsets_fits_no_wave(monkeypatch, preset):
    fits, y = calls_of(monkeypatch, "Analysis"), short().data[:, 0]
    for X in (y, list(y), pd.Series(y)):
        assert_allclose(find_onsets(X, preset=preset).onset, [250], atol=2)
    assert not fits


@pytest.mark.parametrize("output", ["wave", "drops"])
def test_fit_transform_searches_once(monkeypatch, output):
    searches, X = calls_of(monkeypatch, "search"), short(drop=80, drop_duration=50).data
    detector = OnsetDetector(output=output)
    found = detector.fit_transform(X)
    assert len(searches) == 1
    assert_array_equal(found, detector.transform(X))


def test_amplitude_and_snr():
    record = short(ar_noise=0)
    event = event_of(1000 * record.data)
    assert event.amplitude == pytest.approx(1000 * np.abs(record.wave).max(), rel=0.05)
    assert event.snr == pytest.approx(event.amplitude / 200, rel=0.15)


def test_snr_counts_a_smooth_background_as_noise():
    white = np.random.default_rng(0).normal(size=700)
    smooth = lfilter([1], [1, -2 * 0.95 * np.cos(2 * np.pi / 25), 0.95**2], white)
    event = event_of(short(ar_noise=0).wave + 0.3 * smooth[:, None] / smooth.std())
    assert event.snr == pytest.approx(event.amplitude / 0.3, rel=0.35)


@pytest.mark.parametrize(
    ("limits", "at_limit"), [((15, 40), False), ((28, 60), True), ((10, 22), True)]
)
def test_a_period_on_the_edge_of_its_range_is_marked(limits, at_limit):
    assert event_of(short().data, period_range=limits, ar_order=0).period_at_limit == at_limit


def test_the_drops_are_given_apart_from_the_trend():
    X = short(drop=80, drop_duration=50).data
    parts = OnsetDetector().fit(X).decompose(X)
    assert_allclose(parts.drops, X - short().data, atol=1)
    assert_allclose(parts.trend - parts.drops, short().trend, atol=1)


def test_the_paper_s_model_recovers_its_parameters():
    rng, period = np.random.default_rng(0), 30
    drive, shocks = rng.normal(size=(2, 1500)) * [[0.1], [1.0]]
    drive[0] = 4
    oscillation = lfilter([1], [1, -2 * np.cos(2 * np.pi / period), 1], drive)
    y = np.append(rng.normal(0, 0.2, 2100), rng.normal(0, 0.1, 600))
    y[600:2100] += oscillation + lfilter([1], [1, -0.5, 0.6], shocks)
    detector = OnsetDetector(preset="paper", ar_order=2).fit(100 * y[:, None])
    assert_allclose([detector.onset_[0], detector.offset_[0]], [600, 2100], atol=2)
    assert detector.period_[0] == pytest.approx(period, rel=0.02)
    assert detector.damping_[0] == 1
    assert_allclose(detector.ar_coefficients_, [[0.5, -0.6]], atol=0.1)
    assert_allclose(detector.ar_variance_, [100**2], rtol=0.25)
    assert_allclose(detector.oscillation_variance_, [10**2], rtol=0.35)
    assert_allclose(detector.noise_variance_[0, ::2], [20**2, 10**2], rtol=0.2)
    assert (detector.trend_variance_[0, ::2] < 1e-2).all()


def test_the_default_model_recovers_the_damping():
    X = np.hstack([short().data, short(amplitude=0).data])
    detector = OnsetDetector().fit(X)
    assert_allclose(-np.log(detector.damping_), [3 / 200, np.nan], rtol=0.2)
    assert np.isnan(detector.ar_coefficients_).all(axis=1).tolist() == [False, True]
