"""OnsetDetector on simulated records."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skssm import OnsetDetector
from skssm.datasets import make_pulsation
from skssm.onset._analysis import Analysis
from skssm.onset._channel import Channel
from skssm.onset._model import Settings, fit_background, fit_wave
from skssm.onset._picking import search
from skssm.plotting import OnsetDisplay


def short(onset=250, n_samples=700, **settings):
    defaults = {"period": 25, "duration": 200, "random_state": 0}
    return make_pulsation(n_samples, onset=onset, **defaults | settings)


def train(onsets, n_samples):
    waves = sum(short(onset, n_samples, random_state=onset).wave for onset in onsets)
    return short(0, n_samples, amplitude=0).data + waves


@pytest.fixture(scope="module")
def fitted():
    return OnsetDetector().fit(short().data)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"phase": 2.0},
        {"swell": 10.0},
        {"drop": 200, "drop_delay": -25},
        {"drop": 60, "drop_delay": -10, "drop_shape": "half_cosine", "amplitude": 18},
        {"drop": -120, "drop_delay": 40, "drop_duration": 70},
    ],
    ids=str,
)
def test_finds_the_wave_in_an_hour(settings):
    hour = make_pulsation(random_state=1, **settings)
    detector = OnsetDetector().fit(hour.data)
    assert detector.converged_
    assert abs(detector.onset_[0] - hour.onset) <= 5
    assert abs(detector.offset_[0] - hour.offset) <= 20
    assert detector.period_[0] == pytest.approx(hour.period, rel=0.05)


@pytest.mark.parametrize(
    "step",
    [
        lambda u: 0 * u,
        lambda u: 1 - np.cos(np.pi * u / 2),
        lambda u: u**3 * (10 - 15 * u + 6 * u**2),
        lambda u: u > 0.5,
    ],
    ids=["none", "quarter cosine", "quintic", "jump"],
)
def test_a_drop_alone_is_trend(step):
    hour = make_pulsation(amplitude=0, random_state=2)
    drop = -200.0 * step(np.clip((np.arange(3600) - 1700) / 130, 0, 1))[:, None]
    detector = OnsetDetector(output="trend").fit(hour.data + drop)
    assert detector.onset_[0] == detector.offset_[0] == -1
    assert np.abs(detector.transform(hour.data + drop) - hour.trend - drop).max() < 0.5


@pytest.mark.parametrize("phase", [0, np.pi / 2, np.pi])
def test_a_swing_of_the_wave_is_no_drop(phase):
    record = short(phase=phase, period=60, duration=180)
    assert Channel(record.data[:, 0], Settings()).drops == []


def test_drop_threshold_is_in_the_unit_of_the_data():
    y = (
        1000 * make_pulsation(amplitude=0, drop=100, random_state=0).data[:, 0]
    )  # 1300 a row at most
    counts = [len(Channel(y, Settings(drop_threshold=limit)).drops) for limit in (500.0, 5000.0)]
    assert counts == [1, 0]


@pytest.mark.parametrize("seed", [0, 1])
def test_search_matches_refitting_at_every_pair_of_boundaries(seed):
    record = short(36, 100, period=9, duration=36, phase=1.0, ar_noise=0.06, random_state=seed)
    (channel,), picks, _ = search(record.data, Settings(ar_order=1, partitions=True))
    analysis = Analysis(channel, picks)
    y, found, settings = analysis.y, analysis.events[0].partition, analysis.settings
    deviances = {}
    for onset in range(16, 69, 2):
        before = fit_background(y[:onset], settings).x
        for offset in range(onset + 16, 101, 4 if onset != 36 else 1):
            model = replace(found, onset=onset, offset=offset, before=before, after=before)
            deviances[onset, offset] = replace(model, wave=fit_wave(y, model, settings).x).deviance(
                y
            )
    assert found.onset == min(deviances, key=deviances.get)[0]
    assert found.deviance(y) < min(deviances.values()) + 1  # two offsets can all but tie


def test_calls_agree_with_each_other_and_the_truth(fitted):
    record = short()
    event = fitted.detect(record.data).iloc[0]
    assert (event.onset, event.offset) == (fitted.onset_[0], fitted.offset_[0])
    assert event.period == fitted.period_[0]
    assert event.onset_lower <= record.onset <= event.onset_upper <= event.onset_lower + 10
    inside = fitted.predict(record.data)
    assert_array_equal(np.flatnonzero(inside), np.arange(event.onset, event.offset))
    parts = fitted.decompose(record.data)
    assert_allclose(
        parts.trend + parts.oscillation + parts.autoregressive + parts.residual, record.data
    )
    assert_allclose(fitted.transform(record.data), parts.wave)
    assert not parts.wave[inside == 0].any()
    assert np.std((parts.wave - record.wave)[inside == 1]) < 0.25
    assert np.abs(parts.trend - record.trend).max() < 0.2


def test_a_new_record_has_its_own_events(fitted):
    event = fitted.detect(short(580, period=15).data).iloc[0]
    assert abs(event.onset - 580) <= 2
    assert event.offset == 700
    nothing = fitted.detect(short(amplitude=0).data)
    assert nothing.empty
    assert list(nothing) == list(event.index)


def test_several_events(fitted):
    onsets = [400, 1100, 3000]
    detector = OnsetDetector(max_events=5).fit(X := train(onsets, 4000))
    events = detector.detect(X)
    assert_allclose(events.onset, onsets, atol=2)
    assert detector.onset_[0] == events.onset[events.aic_gain.idxmax()]
    assert fitted.detect(X).onset.tolist() == [detector.onset_[0]]


def test_gaps_spikes_and_rounding(fitted):
    record = short()
    X = np.round(record.data * 2) / 2
    X[[100, 101, 240, 600]] += 300
    X[:40] = X[150:200] = X[300:320] = X[680:] = np.nan
    assert abs(fitted.detect(X).onset[0] - record.onset) <= 2
    parts = fitted.decompose(X)
    assert_array_equal(np.isnan(parts.residual), np.isnan(X))
    assert_allclose(parts.residual[[100, 101, 240, 600]], 300, atol=1)
    assert np.abs(parts.wave - record.wave)[300:320].max() < 1.5


def test_time_index_with_dropped_rows():
    times = pd.date_range("2001-01-01", periods=700, freq="2s", tz="UTC")
    X = pd.DataFrame({"H": short(580, phase=1.0).data[:, 0]}, times).drop(times[50:80])
    detector = OnsetDetector(period_range=(30, 90)).fit(X)
    event = detector.detect(X).iloc[0]
    assert (event.channel, event.onset, event.offset) == ("H", 550, 670)
    assert detector.onset_[0] == 550
    assert (event.onset_time, event.offset_time) == (times[580], times[-1] + times.freq)
    assert event.period == pytest.approx(50, rel=0.05)


def test_unit_is_no_matter(fitted):
    X = short(drop=80, drop_duration=50).data
    wave = fitted.transform(X)
    for scale, shift in [(1e-14, 0), (1e12, 0), (1, 1e6)]:
        assert_allclose(fitted.transform(X * scale + shift) / scale, wave, atol=1e-4)
    assert fitted.score(X * 1e12) == pytest.approx(fitted.score(X) - np.log(1e12))


@pytest.mark.parametrize(
    ("grid", "truth"),
    [({"max_events": [1, 2, 4]}, 2), ({"period_range": [(4, 8), (15, 40), (100, 200)]}, (15, 40))],
    ids=["max_events", "period_range"],
)
@pytest.mark.filterwarnings("ignore:X is too short")
def test_grid_search_picks_the_truth(grid, truth):
    X, cv = train([400, 850], 1200), list(TimeSeriesSplit(2, test_size=1000).split(range(2200)))[:1]
    search = GridSearchCV(OnsetDetector(max_events=2), grid, cv=cv, refit=False).fit(X)
    assert list(search.best_params_.values()) == [truth]


def test_warns_when_cut_short():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not OnsetDetector(max_iter=1).fit(short().data).converged_


@pytest.mark.parametrize(
    "settings",
    [
        {"period_range": 50},
        {"period_range": (90, 40)},
        {"period_range": (0.1, 1)},
        {"ar_order": -1},
        {"drop_threshold": np.nan},
        {"max_events": 0},
        {"preset": "magnetic"},
    ],
    ids=str,
)
def test_bad_parameters_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        OnsetDetector(**settings).fit(short().data)


@pytest.mark.parametrize("kind", ["components", "profile"])
def test_display_marks_the_onset(fitted, kind):
    plt = pytest.importorskip("matplotlib.pyplot")
    display = OnsetDisplay.from_estimator(fitted, short().data, kind=kind)
    lines = {line.get_label(): line for line in np.ravel(display.ax_)[0].lines}
    assert lines["Onset"].get_xdata()[0] == fitted.onset_[0]
    assert OnsetDisplay.from_estimator(fitted, short(amplitude=0).data, kind=kind).events == []
    plt.close("all")


def test_simulator_returns_its_truth():
    record = short(drop=50, noise_std=0)
    assert_allclose(record.data, record.trend + record.oscillation + record.autoregressive)
    assert_array_equal(np.flatnonzero(record.wave), np.arange(record.onset, record.offset))
    assert_array_equal(record.data, short(drop=50, noise_std=0).data)
