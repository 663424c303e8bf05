"""Wave packets on red and real backgrounds, and the warnings about them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, lfilter, sosfilt

from skssm import ModelMismatchWarning, find_onsets
from skssm.datasets import make_pulsation

BAND, HOUR = (40, 150), 3600


def onsets(X, **settings):
    return find_onsets(X, period_range=BAND, **settings).onset.to_numpy()


def red(seed, n_rows=HOUR):
    """Return a background like a quiet magnetogram's, in nT."""
    shocks, white = np.random.default_rng(seed).normal(size=(2, n_rows))
    return np.cumsum(lfilter([0.001], [1, -0.8], shocks)) + 0.005 * white


def packet(onset, swell=0.0, period=80, n_rows=HOUR):
    """Return a damped sine with a peak of 1. `swell` is in periods."""
    age = np.maximum(np.arange(n_rows) - onset, 0) / period
    envelope = np.exp(-age / 2.5) * (-np.expm1(-age / swell) if swell else 1)
    return envelope / envelope.max() * np.sin(2 * np.pi * age)


@pytest.fixture(scope="module")
def days(shared):
    return dict(np.load(shared / "data" / "onset" / "magnetometer_days_1s.npz"))


@pytest.mark.parametrize("band", [(1, 20), (0.5, 4), (4, 6)], ids=str)
def test_stationary_noise_holds_no_packet(band):
    white = np.random.default_rng(0).normal(size=(20, 2500))
    X = sosfilt(butter(4, band, "band", fs=100, output="sos"), white)[:, 1000:].T
    assert len(find_onsets(X)) <= 1


@pytest.mark.parametrize("n_rows", [1, 8])
def test_a_glitch_does_not_take_the_onset(n_rows):
    y = red(0) + 2 * packet(1415)
    y[785 : 785 + n_rows] += 0.5
    assert_allclose(onsets(y), [1415], atol=3)


def test_a_zero_filled_gap_is_no_onset():
    y = 30000 + red(0) + packet(2000)
    y[600:800] = 0
    assert_allclose(onsets(y), [2000], atol=3)


@pytest.mark.parametrize("lead", [1.2, 2])
@pytest.mark.parametrize("size", [0.1, 0.2])
def test_a_bump_does_not_draw_a_swelling_onset(lead, size):
    bump = size * np.exp(-(((np.arange(HOUR) - 1800 + 80 * lead) / 16) ** 2))
    y = red(1) + 3 * (packet(1800, swell=0.6) + bump)
    picks = [first + onsets(y[first : first + 2400])[0] for first in (0, 777)]
    assert_allclose(picks, 1800, atol=5)
    assert np.ptp(picks) <= 2


def test_a_faint_swell_is_followed_back_into_the_noise():
    X = np.column_stack([red(seed) + 0.4 * packet(1800, swell=0.8) for seed in range(12)])
    found = find_onsets(X, period_range=BAND)
    assert np.sum(abs(found.onset - 1800) <= 10) >= 10
    assert np.sum((found.onset_lower <= 1800) & (found.onset_upper >= 1800)) >= 11
    assert (found.onset_upper - found.onset_lower).median() < 80


def test_packets_are_judged_against_the_background_near_them():
    storm = np.where(np.arange(4 * HOUR) < 2 * HOUR, 30, 1)
    y = np.cumsum(storm * np.diff(red(2, 4 * HOUR), prepend=0))
    y += 15 * packet(4000, n_rows=len(y)) + 0.5 * packet(11500, n_rows=len(y))
    assert_allclose(onsets(y, max_events=10, drop_threshold=None), [4000, 11500], atol=5)


def test_joint_gives_every_component_one_onset():
    sizes = 0.4, -0.3, 0.0
    X = np.column_stack([red(i) + size * packet(1800, 0.8) for i, size in enumerate(sizes)])
    alone, joint = (find_onsets(X, period_range=BAND, joint=flag) for flag in (False, True))
    assert (alone.channel.tolist(), joint.channel.tolist()) == ([0, 1], [0, 1, 2])
    assert joint.onset.nunique() == 1
    assert abs(joint.onset[0] - 1800) <= 5
    assert (joint.onset_upper - joint.onset_lower)[0] < (
        alone.onset_upper - alone.onset_lower
    ).min()


def test_the_interval_of_an_onset_in_a_gap_covers_it():
    y = red(0) + packet(1800)
    y[1760:1840] = np.nan
    event = find_onsets(y, period_range=BAND).iloc[0]
    assert event.onset_lower <= 1800 <= event.onset_upper


@pytest.mark.parametrize(
    ("y", "settings", "remedy"),
    [
        (red(0) + 3 * packet(-40), {}, "starts earlier"),
        (red(0, 300), {"period_range": (200, 400)}, "ten periods"),
        (red(0, 60), {}, "takes 64 values"),
        (red(0, 90), {"preset": "seismic"}, "takes 100 values"),
        (np.append(np.zeros(500), np.sin(np.arange(500) / 4)), {}, "replace them with NaN"),
        (red(0) + packet(1800), {"preset": "paper"}, "preset=None"),
    ],
    ids=["under way", "too short", "few rows", "short trace", "padded", "not white"],
)
def test_a_doubt_is_raised_with_its_remedy(y, settings, remedy):
    with pytest.warns(ModelMismatchWarning, match=remedy):
        find_onsets(y, **settings)


@pytest.mark.parametrize(("preset", "n_records"), [(None, 30), ("paper", 6)])
def test_the_model_s_own_records_raise_no_doubt(preset, n_records):
    records = [make_pulsation(700, period=25, random_state=seed) for seed in range(n_records)]
    with warnings.catch_warnings(action="error"):
        found = find_onsets(np.hstack([record.data for record in records]), preset=preset)
    assert_allclose(found.onset, [record.onset for record in records], atol=3)


def test_a_real_glitch_does_not_take_the_onset(shared):
    y = np.loadtxt(shared / "data" / "onset" / "her_injected_onset1415.csv")
    assert_allclose(onsets(y), [1415], atol=5)


def test_a_night_and_its_hours_find_the_strongest_packet(days):
    day, mark = days["HER_1996-12-07"][:, 0], 63036
    night = 17 * HOUR + onsets(day[17 * HOUR :], max_events=50)
    (found,) = night[abs(night - mark) < 1000]
    assert abs(found - mark) <= 36
    assert abs(17 * HOUR + onsets(day[17 * HOUR : 18 * HOUR])[0] - found) <= 5


def test_both_packets_of_an_hour_are_found(days):
    hour = days["KAK_1997-01-04"][14 * HOUR : 15 * HOUR, 0]
    assert_allclose(onsets(hour, max_events=50), [600, 1500], atol=40)


@pytest.mark.parametrize("swell", [0, 0.6])
def test_packets_added_to_real_hours(days, swell):
    hours = np.column_stack([day[:, 1].reshape(24, HOUR)[[3, 20]].T for day in days.values()])
    found = find_onsets(hours + 2 * packet(1700, swell)[:, None], period_range=BAND)
    assert np.sum(abs(found.onset - 1700) <= 10) >= 10
    assert np.sum((found.onset_lower <= 1700) & (found.onset_upper >= 1700)) >= 11


@pytest.mark.parametrize(
    ("file", "column", "mark", "leads"),
    [
        ("kak_her_1996-12-07.csv", "KAK_X", 63036, (900, 1500)),
        ("kak_her_1997-01-04.csv", "KAK_X", 56808, (1500, 2100)),
        ("seven_stations_1995-09-20_3s.csv", "SMA_X", 20280, (240, 480)),
    ],
)
def test_marked_pi2(shared, file, column, mark, leads):
    table = pd.read_csv(shared / "data" / "onset" / file, index_col="ut_s")[column]
    windows = [table.loc[mark - lead : mark - lead + HOUR - 1] for lead in leads]
    picks = np.array([y.index[find_onsets(y).onset[0]] for y in windows])
    assert np.abs(picks - mark).max() <= 60
    assert np.ptp(picks) <= 10
