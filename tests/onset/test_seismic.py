"""The seismic preset: no false event, no lost event, and the first arrival."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, iirnotch, lfilter, resample_poly, sosfilt

from skssm import ModelMismatchWarning, OnsetDetector, find_onsets

RECIPE = Path(__file__).parents[2] / "docs" / "recipes" / "read_obspy.py"


def onsets(X, **settings):
    return find_onsets(X, preset="seismic", **settings).onset.tolist()


def pick(trace):
    return [*onsets(trace), np.nan][0]


def jumps(sizes, lengths, seed=0):
    """Return white noise whose size changes."""
    return np.random.default_rng(seed).normal(size=sum(lengths)) * np.repeat(sizes, lengths)


def coloured(band, n_records, seed=0):
    white = np.random.default_rng(seed).normal(size=(n_records, 4500))
    return sosfilt(butter(4, band, "band", fs=100, output="sos"), white)[:, 3000:].T


@pytest.fixture(scope="module")
def local(shared):
    """Each usable trace's components, rate and P pick, by name."""
    traces = np.load(shared / "data" / "onset" / "local_quakes.npz")
    table = pd.read_csv(shared / "data" / "onset" / "local_quakes.csv")[14:]
    return {row.key: (traces[row.key], row.fs, row.p) for row in table.itertuples()}


@pytest.fixture(scope="module")
def californian(shared):
    """Traces at 100 Hz, with P at row 3000 and NaN outside the data."""
    data = dict(np.load(shared / "data" / "onset" / "earthquakes_100hz.npz"))
    rows = np.arange(data["z"].shape[1])[:, None]
    return np.where(
        (data["valid_start"] <= rows) & (rows < data["valid_stop"]), data["z"].T, np.nan
    )


@pytest.mark.parametrize("band", [(1, 20), (0.1, 1), (4, 6), (10, 45)], ids=str)
def test_stationary_noise_is_no_earthquake(band):
    assert len(onsets(coloured(band, 60))) <= 1


def test_a_bridged_row_in_smooth_noise_is_no_earthquake():
    X = coloured((1, 20), 10)
    X[700:702] = np.nan
    assert onsets(X) == []


def test_an_arrival_under_a_hum_warns_and_is_found_once_that_is_filtered():
    trace = jumps([1, 8], [900, 600]) + 40 * np.sin(0.3 * np.pi * np.arange(1500))
    with pytest.warns(ModelMismatchWarning, match=r"near step (89|90)\d seems hidden"):
        assert find_onsets(trace, preset="seismic").empty
    assert abs(pick(lfilter(*iirnotch(0.3, 3), trace)[100:]) - 800) <= 3


def test_the_rounding_errors_of_a_straight_line_are_no_earthquake():
    assert find_onsets(np.arange(1000) / 100, preset="seismic").empty


def test_a_change_of_spectrum_is_no_earthquake():
    narrow, wide = coloured((4, 6), 5), coloured((1, 30), 5, seed=1)
    assert onsets(np.vstack([narrow / narrow.std(), wide / wide.std()])) == []


@pytest.mark.parametrize("fill", [0, 5000, np.nan])
@pytest.mark.parametrize("gap", [slice(300, 500), slice(200), slice(1300, None)], ids=str)
def test_a_filled_gap_is_no_arrival(fill, gap):
    x = 5000 + jumps([1, 20], [1000, 500])
    x[gap] = fill
    assert onsets(x) == [1000]


@pytest.mark.parametrize("delay", [300, 3500, 20000])
def test_p_is_found_however_late_the_peak(delay):
    assert_allclose(onsets(jumps([1, 20, 60], [1000, delay, 1500])), [1000], atol=2)


def test_a_weak_p_is_picked_before_a_stronger_s():
    X = np.column_stack([jumps([1, 3, 10, 2], [600, 300, 300, 300]), jumps([1], [1500], 1)])
    assert_allclose(OnsetDetector(preset="seismic").fit(X).onset_, [600, -1], atol=5)


def test_the_pick_does_not_step_back_to_a_faint_change():
    assert_allclose(onsets(jumps([1, 2.2, 300], [600, 300, 600])), [900], atol=2)


def test_a_burst_that_has_died_away_is_no_first_phase():
    assert_allclose(onsets(jumps([1, 8, 1, 30], [400, 60, 640, 400])), [1100], atol=2)


@pytest.mark.parametrize("factor", [2, 5, 10])
def test_the_sampling_rate_is_no_matter(factor):
    x = resample_poly(jumps([1, 6, 30], [600, 500, 400]), factor, 1)
    assert_allclose(np.divide(onsets(x), factor), [600], atol=4)


@pytest.mark.parametrize("level", [0, 5000])
def test_a_noise_free_event_is_found(level):
    age = np.maximum(np.arange(1500) - 700, 0)
    assert_allclose(onsets(level + np.sin(age / 3) * np.exp(-age / 150)), [700], atol=1)


def test_several_earthquakes():
    x = jumps([1, 20, 1, 50, 1], [800, 300, 1400, 300, 700])
    assert_allclose(onsets(x, max_events=5), [800, 2500], atol=2)
    assert_allclose(onsets(x), [2500], atol=2)


def test_joint_takes_p_from_the_component_that_shows_it():
    sizes = [1, 5, 40], [1, 1, 40], [1, 1, 1]
    X = np.column_stack([jumps(s, [600, 500, 400], seed) for seed, s in enumerate(sizes)])
    assert_allclose(onsets(X), [600, 1100], atol=3)
    assert_allclose(onsets(X, joint=True), [600] * 3, atol=3)


def test_local_earthquakes(local):
    errors = {name: (pick(X[:, 0]) - p) / rate for name, (X, rate, p) in local.items()}
    assert all(abs(errors[name]) <= 0.1 for name in ("IPOC_31", "IPOC_38", "CRL_28"))
    assert sum(abs(error) <= 0.1 for error in errors.values()) >= 35
    hits = 0
    for X, rate, p in local.values():
        first = int(p - 8 * rate)
        hits += abs(first + pick(X[first : first + int(15 * rate), 0]) - p) <= 0.1 * rate
    assert hits >= 37


@pytest.mark.parametrize("rate", [40, 100, 500])
def test_californian_earthquakes(californian, rate):
    X = resample_poly(californian[2300:3800], rate, 100, padtype="line")
    assert np.sum(np.abs(np.array(onsets(X)) - 7 * rate) <= 0.1 * rate) >= 0.9 * X.shape[1]


def test_real_noise_before_p(local, californian):
    before = [X[max(int(p - 16 * r), 0) : int(p - r), 0] for X, r, p in local.values()]
    assert sum(len(onsets(trace)) for trace in before) <= 0.2 * len(before)
    assert len(onsets(californian[1400:2900])) <= 0.1 * californian.shape[1]


def test_teleseism(shared):
    data = np.load(shared / "data" / "onset" / "teleseism_40hz.npz")
    band = butter(4, [0.5, 4], "band", fs=40, output="sos")
    errors = onsets(sosfilt(band, data["z"] - data["z"][:, :1].astype(float)).T) - data["index"]
    assert np.sum(np.abs(errors - np.median(errors)) <= 20) >= 48


def test_an_obspy_stream_is_sent_to_a_recipe_that_works():
    obspy = pytest.importorskip("obspy")
    start = obspy.UTCDateTime(2020, 1, 1)
    z, east = (5000 + 10 * jumps([1, 20], [1000, 500], seed) for seed in (0, 1))
    pieces = [("Z", z, 0, 300), ("Z", z, 500, 1500), ("E", east, 40, 1500)]
    stream = obspy.Stream()
    for name, y, first, stop in pieces:
        header = {"channel": name, "sampling_rate": 100, "starttime": start + first / 100}
        stream += obspy.Trace(y[first:stop].astype(np.int32), header)
    for call in (find_onsets, OnsetDetector().fit):
        with pytest.raises(TypeError, match="stream_to_frame"):
            call(stream)
    frame = runpy.run_path(RECIPE)["stream_to_frame"](stream)
    assert frame.isna().sum().to_dict() == {"...E": 40, "...Z": 200}
    found = find_onsets(frame, preset="seismic", joint=True)
    assert found.onset_time.tolist() == [pd.Timestamp("2020-01-01 00:00:10")] * 2
