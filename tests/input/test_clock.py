"""Time indexes of every kind."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skssm import TrendSmoother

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
        np.where(np.arange(N) == 90, 1.5, 1),
    ],
    ids=["poisson", "uniform", "a change of rate", "half a step"],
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
