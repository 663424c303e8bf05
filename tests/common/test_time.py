"""Every estimator finds the times of its rows, however they are held."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from cases import CASES, CAUSAL, assert_close

START = pd.Timestamp("2021-03-28 00:59", tz="UTC")


def with_dropped_rows(case):
    """Return a frame on the row numbers that were kept, and their times at 4 Hz."""
    kept = np.random.default_rng(0).random(len(case.X)) > 0.3
    kept[[0, 1, -1]] = True
    frame = case.frame()[kept]
    return frame, START + pd.to_timedelta(250 * frame.index, "ms")


@cache
def on_a_time_index(name, **params):
    frame, times = with_dropped_rows(CASES[name])
    estimator = CASES[name].make(**params)
    return estimator.fit(frame.set_axis(times)), estimator.transform(frame.set_axis(times))


def first(frame, **column):
    return pd.DataFrame(column, frame.index).join(frame).reset_index(drop=True)


HOLDERS = {
    "polars": lambda X, times: (pl.from_pandas(first(X, when=times)), None),
    "numbers": lambda X, times: (first(X, t=1e6 + X.index / 4), "t"),
    "xarray": lambda X, times: (
        xr.DataArray(X.to_numpy(), {"Epoch": times.tz_localize(None)}, ["Epoch", "channel"]),
        None,
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("name", CASES)
def test_any_holder_gives_the_fit_of_a_time_index(name, holder):
    X, time_column = HOLDERS[holder](*with_dropped_rows(CASES[name]))
    fitted = CASES[name].make(time_column=time_column).fit(X)
    expected = on_a_time_index(name)[1]
    assert fitted.sampling_rate_ == 4
    assert len(fitted.get_feature_names_out()) == expected.shape[1]
    assert_close(fitted.transform(X), expected)


@pytest.mark.parametrize("name", CASES)
def test_later_records_may_hold_their_times_in_another_way(name):
    X, times = with_dropped_rows(CASES[name])
    fitted, expected = on_a_time_index(name)
    for held in (
        first(X, when=times),
        pa.Table.from_pandas(first(X, when=times)),
        X.set_axis(pd.MultiIndex.from_arrays([times, ["a"] * len(X)])),
    ):
        assert_close(fitted.transform(held), expected)


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("name", CAUSAL)
def test_a_stream_fitted_without_times_finds_the_gaps_in_chunks_of_any_size(name):
    X, times = with_dropped_rows(CASES[name])
    X = X.set_axis(times)[:48]
    fitted = CASES[name].make(causal=True).fit(CASES[name].X)
    for size in (1, 7):
        stream = fitted.stream()
        parts = [stream.update(X[start : start + size]) for start in range(0, len(X), size)]
        assert_close(np.vstack(parts), fitted.transform(X))


@pytest.mark.parametrize("name", CAUSAL)
def test_a_stream_that_has_seen_times_survives_skops(name):
    skops = pytest.importorskip("skops.io")
    X, times = with_dropped_rows(CASES[name])
    fitted, expected = on_a_time_index(name, causal=True)
    stream = fitted.stream()
    stream.update(X.set_axis(times)[:50])
    stored = skops.dumps(stream)
    stream = skops.loads(stored, trusted=skops.get_untrusted_types(data=stored))
    assert b"pandas" not in pickle.dumps(stream)
    assert_close(stream.update(X.set_axis(times)[50:]), expected[50:])


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("name", CAUSAL)
def test_a_resumed_record_continues_the_training_record(name):
    case, cut = CASES[name], 3 * len(CASES[name].X) // 4
    X = case.frame(pd.date_range("2020", periods=len(case.X), freq="s"))
    fitted = case.make(causal=True).fit(X[:cut])
    whole, afresh = fitted.transform(X), fitted.transform(X[cut:])
    across_gap = fitted.transform(X.drop(X.index[cut : cut + 9]))[cut:]
    assert_close(fitted.stream(resume=True).update(case.X[cut:]), whole[cut:])
    assert_close(fitted.stream(resume=True).update(X[cut + 9 :]), across_gap)

    before = pickle.dumps(fitted.set_params(resume=True))
    assert_close(fitted.transform(X[cut:]), whole[cut:])
    assert_close(fitted.transform(X[cut + 9 :]), across_gap)
    assert_close(fitted.stream().update(X[cut:]), whole[cut:])
    assert_close(fitted.transform(X), whole)
    assert_close(fitted.transform(case.X[cut:]), afresh)
    assert pickle.dumps(fitted) == before
