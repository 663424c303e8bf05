"""Time indexes of every kind."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skssm import TrendSmoother
from skssm._base import Fitted

N = 200
JITTER = np.random.default_rng(0).normal(0, 0.04, N)
DAY = 1 / 86400
INDEXES = {
    "milliseconds": (pd.date_range("2020", periods=N, freq="5ms"), 200),
    "coarse unit": (pd.date_range("2020", periods=N, freq="2s", unit="s"), 0.5),
    "durations": (pd.to_timedelta(np.arange(N) * 7.75, "s"), 1 / 7.75),
    "jitter": (pd.to_datetime((np.arange(N) + JITTER) * 0.1, unit="s"), 10),
    "rounded stamps": (pd.to_datetime(np.round(np.arange(N) / 128, 3), unit="s"), 128),
    "hours over a clock change": (
        pd.date_range("2021-03-25", periods=N, freq="h", tz="CET"),
        1 / 3600,
    ),
    "local days": (pd.date_range("2021-03-01", periods=N, freq="D", tz="America/New_York"), DAY),
    "dates": (pd.Index(pd.date_range("2021", periods=N).date), DAY),
    "weeks": (pd.date_range("2020", periods=N, freq="W"), DAY / 7),
    "business days": (pd.bdate_range("2020", periods=N), 1),
    "month starts": (pd.date_range("2000", periods=N, freq="MS"), 1),
    "month ends": (pd.date_range("2000", periods=N, freq="ME", tz="Asia/Tokyo"), 1),
    "business month ends": (pd.date_range("2000", periods=N, freq="BME"), 1),
    "quarters": (pd.period_range("1960", periods=N, freq="Q"), 1),
    "years": (pd.date_range("1800", periods=N, freq="YS"), 1),
    "arrow": (
        pd.Index(pd.date_range("2020", periods=N, freq="s"), dtype="timestamp[us][pyarrow]"),
        1,
    ),
}
VALUES = np.random.default_rng(1).normal(size=(N, 1)).cumsum(axis=0)


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize("share", [1, 0.9, 0.4])
def test_rows_find_their_steps(name, share):
    index, rate = INDEXES[name]
    kept = np.random.default_rng(2).random(N) < share
    kept[[0, -1]] = True
    X = pd.DataFrame(VALUES, index)[kept]
    fitted = TrendSmoother().fit(X)
    assert fitted.sampling_rate_ == pytest.approx(rate, rel=1e-4)
    expected = TrendSmoother().fit_transform(np.where(kept[:, None], VALUES, np.nan))[kept]
    assert_array_equal(fitted.transform(X), expected)
    assert len(fitted.transform(X[:1])) == 1
    assert len(fitted.transform(X[3:5])) == 2


@pytest.mark.parametrize(
    "intervals",
    [
        np.random.default_rng(0).exponential(size=N),
        np.random.default_rng(0).uniform(0.6, 1.4, N),
        np.repeat([1.0, 1.2], N // 2),
        np.repeat([1.0, 2.5], N // 2),
        np.where(np.arange(N) == 90, 1.5, 1),
    ],
    ids=["poisson", "uniform", "a change of rate", "a slower rate", "half a step"],
)
def test_irregular_times_are_refused(intervals):
    with pytest.raises(ValueError, match="irregular"):
        TrendSmoother().fit(pd.DataFrame(VALUES, pd.to_timedelta(np.cumsum(intervals), "s")))


def test_calendar_steps_must_match_the_fit():
    fitted = TrendSmoother().fit(pd.DataFrame(VALUES, INDEXES["month starts"][0]))
    for name in ("quarters", "dates", "milliseconds"):
        with pytest.raises(ValueError, match="differs from the fitted one, 1 months"):
            fitted.transform(pd.DataFrame(VALUES, INDEXES[name][0]))


def test_a_stray_time_is_refused_before_the_gap_is_filled():
    index = pd.date_range("2020", periods=N - 1, freq="ms").append(pd.DatetimeIndex(["2090"]))
    with pytest.raises(MemoryError, match="Split X at its longest gaps"):
        TrendSmoother().fit(pd.DataFrame(VALUES, index))


def test_data_near_a_fill_value_give_no_warning(recwarn):
    TrendSmoother().fit(np.round(99999 + VALUES))
    assert not recwarn


def read(index):
    X = pd.DataFrame(np.resize(VALUES, (len(index), 1)), index)
    fitted = Fitted(TrendSmoother().fit(X))
    return fitted.model.sampling_rate_, fitted.read(X)


@pytest.mark.parametrize("gaps", [[112.56], [2.3, 7.45, 3.4, 2000.2], [5.9]])
def test_a_clock_may_restart_off_its_grid(gaps):
    intervals = np.ones(N - 1)
    intervals[40 * np.arange(1, len(gaps) + 1)] = gaps
    steps = np.append(0, np.cumsum(intervals))
    rate, record = read(pd.Timestamp("2020") + pd.to_timedelta(4.5 * steps, "s"))
    assert rate == 1 / 4.5
    assert_array_equal(record.rows, np.round(steps))
    assert_allclose(record.elapsed[record.rows], steps, atol=1e-6)


def test_restarts_are_placed_alike_in_chunks_of_any_size():
    steps = np.cumsum(np.where(np.arange(N) % 20 == 19, 3.4, 1))
    X = pd.DataFrame(VALUES, pd.to_timedelta(steps, "s"))
    fitted = TrendSmoother(causal=True).fit(X)
    stream = fitted.stream()
    assert_array_equal(
        np.vstack([stream.update(X[i : i + 1]) for i in range(N)]), fitted.transform(X)
    )


def test_a_mission_file_whose_clock_restarts(shared):
    X = pd.read_csv(shared / "data/spin/mms1_des_fast_2015-12-01_12.csv", parse_dates=["time"])
    rate, record = read(pd.DatetimeIndex(X["time"]))
    seconds = (X["time"] - X["time"][0]).dt.total_seconds()
    assert_allclose(record.elapsed[record.rows], seconds * rate, atol=0.02)


@pytest.mark.parametrize("step", [0.125, 1, 2, 4.5])
@pytest.mark.parametrize("stamped_as", [0, -1])
def test_a_leap_second_is_no_repeated_time(step, stamped_as):
    since_midnight = step * (np.arange(N) - N // 2)
    stamps = since_midnight - (since_midnight >= 1 + stamped_as)
    rate, record = read(pd.Timestamp("2017") + pd.to_timedelta(stamps, "s"))
    assert (rate, record.rows, record.slips) == (1 / step, None, None)
    if step <= 1:
        with pytest.raises(ValueError, match=r"repeated|not sorted"):
            read(pd.Timestamp("2018") + pd.to_timedelta(stamps, "s"))


def test_a_stream_says_when_its_first_rows_hid_the_step():
    stream = TrendSmoother(causal=True).fit(VALUES).stream()
    X = pd.DataFrame(VALUES[:3], pd.to_timedelta([0, 2, 3], "s"))
    stream.update(X[:2])
    with pytest.warns(UserWarning, match="hid its step, 1 seconds"):
        stream.update(X[2:])
