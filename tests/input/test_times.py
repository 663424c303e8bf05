"""Where the times come from, and what is said when the rows are not in step."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skssm import TrendSmoother

N = 200
RNG = np.random.default_rng(0)
WHOLE = RNG.normal(size=N).cumsum() + RNG.normal(size=N)
ROWS = np.union1d(np.flatnonzero(RNG.random(N) > 0.3), [0, N - 1])
Y = WHOLE[ROWS]
DAYS = pd.date_range("2021-03-01", periods=N, tz="Europe/Vienna")
TIMES, NAIVE = DAYS[ROWS], DAYS[ROWS].tz_localize(None)
GAPPY = np.where(np.isin(np.arange(N), ROWS), WHOLE, np.nan)[:, None]
EXPECTED = TrendSmoother().fit_transform(GAPPY)[ROWS]

pytestmark = pytest.mark.filterwarnings("error")


def indexed(index):
    return pd.DataFrame({"y": WHOLE[: len(index)] if len(index) != len(Y) else Y}, index)


HOLDERS = {
    "pandas column": (pd.DataFrame({"y": Y, "when": TIMES}), None),
    "named column": (pd.DataFrame({"when": TIMES, "y": Y}), "when"),
    "column of dates": (pd.DataFrame({"y": Y, "when": NAIVE.date}), None),
    "column of periods": (pd.DataFrame({"y": Y, "when": NAIVE.to_period("D")}), None),
    "column of durations": (pd.DataFrame({"y": Y, "when": NAIVE - NAIVE[0]}), None),
    "index kept as a column": (pd.DataFrame({"y": Y, "when": TIMES}, TIMES), None),
    "polars with a zone": (pl.from_pandas(pd.DataFrame({"when": TIMES, "y": Y})), None),
    "polars dates": (pl.DataFrame({"when": list(NAIVE.date), "y": Y}), None),
    "polars numbers": (pl.DataFrame({"t": ROWS, "y": Y}), "t"),
    "arrow": (pa.table({"when": TIMES, "y": Y}), None),
    "arrow dates": (pa.record_batch({"when": list(NAIVE.date), "y": Y}), None),
    "xarray": (xr.DataArray(Y[:, None], {"time": NAIVE}, ["time", "x"]), None),
    "xarray beside its records": (xr.DataArray(Y[:, None], {"t": ("r", NAIVE)}, ["r", "x"]), None),
    "xarray numbers": (xr.DataArray(Y[:, None], {"t": ROWS / 8}, ["t", "x"]), "t"),
    "array": (np.column_stack([Y, ROWS * 0.1]), -1),
    "list": (np.column_stack([ROWS, Y]).tolist(), 0),
    "nanoseconds": (pd.DataFrame({"t": 1_700_000_000 * 10**9 + 100 * ROWS, "y": Y}), "t"),
    "unsigned": (pd.DataFrame({"t": ROWS.astype("u2"), "y": Y}), "t"),
    "decimal years": (pd.DataFrame({"t": np.round(1990 + ROWS / 12, 3), "y": Y}), "t"),
    "numeric index": (indexed(ROWS), "index"),
    "one series": (indexed(pd.MultiIndex.from_arrays([["a"] * len(Y), TIMES])), None),
    "one series on numbers": (indexed(pd.MultiIndex.from_arrays([[3] * len(Y), ROWS])), "index"),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_dropped_rows_are_gaps(name):
    X, time_column = HOLDERS[name]
    estimator = TrendSmoother(time_column=time_column)
    assert_array_equal(estimator.fit_transform(X), EXPECTED)
    assert len(estimator.get_feature_names_out()) == 1


def test_numeric_times_set_the_rate():
    for name, rate in [("array", 10), ("decimal years", 12), ("nanoseconds", 0.01)]:
        X, time_column = HOLDERS[name]
        assert TrendSmoother(time_column=time_column).fit(X).sampling_rate_ == pytest.approx(rate)


def test_a_scaler_with_pandas_output_passes_the_times_on():
    pipeline = make_pipeline(StandardScaler(), TrendSmoother()).set_output(transform="pandas")
    found = pipeline.fit_transform(indexed(TIMES)) * Y.std() + Y.mean()
    np.testing.assert_allclose(found, EXPECTED, atol=1e-6)


LABELS = {
    "integers": pd.Index(np.arange(N)),
    "seconds": pd.Index(np.round(np.arange(N) / 128, 3)),
    "dates": DAYS.strftime("%Y-%m-%d"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "months": pd.date_range("2000", periods=N, freq="MS").strftime("%Y-%m"),
    "business days": pd.bdate_range("2000", periods=N).strftime("%m/%d/%Y"),
    "clock": pd.date_range("2000", periods=N, freq="7s").strftime("%H:%M:%S"),
    "names": pd.Index([f"row{i}" for i in range(N)]),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_that_show_disorder_give_a_warning(name):
    X = indexed(LABELS[name])
    fitted = TrendSmoother().fit(X)
    with pytest.warns(UserWarning, match="rows were dropped.*time_column='index'"):
        fitted.transform(X.iloc[ROWS])
    with pytest.warns(UserWarning, match="shuffled.*sort_index"):
        TrendSmoother().fit(train_test_split(X, random_state=0)[0])


def test_labels_that_show_nothing_give_none():
    calendar = pd.MultiIndex.from_product(
        [range(2000, 2010), range(1, 13)], names=["year", "month"]
    )
    for index in (np.arange(0, 2 * N, 2), np.arange(N) // 50, list("zebra" * 40), calendar):
        X = indexed(index)
        assert_array_equal(
            TrendSmoother().fit_transform(X), TrendSmoother().fit_transform(X.values)
        )


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("times", [DAYS[:100], np.arange(100)])
def test_a_multiindex_of_several_series_is_refused(times, swap):
    X = indexed(pd.MultiIndex.from_product([times, ["a", "b"]], names=["time", "id"]))
    with pytest.raises(ValueError, match=r"several series.*'id'.*SeriesTransformer"):
        TrendSmoother().fit(X.swaplevel().sort_index() if swap else X)


def test_a_multiindex_without_times_gives_a_warning():
    with pytest.warns(UserWarning, match="SeriesTransformer"):
        TrendSmoother().fit(indexed(pd.MultiIndex.from_product([range(100), ["a", "b"]])))


@pytest.mark.parametrize(
    ("X", "time_column", "message"),
    [
        (pd.DataFrame({"a": TIMES, "b": TIMES, "y": Y}), None, "several columns of times"),
        (pd.DataFrame({"t": TIMES.astype(str), "y": Y}), "t", "to_datetime"),
        (pd.DataFrame({"t": ROWS[::-1].astype("u2"), "y": Y}), "t", "not sorted"),
        (pd.DataFrame({"t": np.where(ROWS > 9, ROWS, np.nan), "y": Y}), "t", "missing times"),
        (pd.DataFrame({"t": TIMES}), None, "only its time column"),
        (pd.DataFrame({"y": Y}), "t", "not a column"),
        (Y[:, None], "index", "not a column"),
        (HOLDERS["xarray"][0].T, None, r"second dimension.*X\.T"),
    ],
)
def test_unusable_times_are_named(X, time_column, message):
    with pytest.raises(ValueError, match=message):
        TrendSmoother(time_column=time_column).fit(X)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ({"y": Y}, r"dict.*DataFrame\(X\)"),
        (([y] for y in Y), r"generator.*stream\(\)"),
        (pl.DataFrame({"y": Y}).lazy(), r"LazyFrame.*collect"),
        (pl.DataFrame({"y": Y, "id": ROWS % 2}).group_by("id"), "GroupBy.*id_column"),
        (pd.DataFrame({"y": Y}).groupby(ROWS % 2), "GroupBy.*id_column"),
        (xr.Dataset({"y": ("t", Y)}), "Dataset.*to_dataframe"),
        ("data.csv", "Read the file"),
        (None, "Pass an array"),
    ],
)
def test_what_holds_no_table_is_named(X, message):
    with pytest.raises(TypeError, match=message):
        TrendSmoother().fit(X)


def test_only_a_stream_may_leave_out_the_time_column():
    X = pd.DataFrame({"when": DAYS, "y": WHOLE})
    fitted = TrendSmoother(causal=True).fit(X[:150])
    for rest in (WHOLE[150:, None], X[["y"]][150:], X[150:]):
        assert_array_equal(fitted.stream(resume=True).update(rest), fitted.transform(X)[150:])
    with pytest.raises(ValueError, match="must hold the time column"):
        fitted.transform(X[["y"]])
