"""Every layout of a collection gives the features of the plain array, or is refused by name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skssm import SeriesTransformer, TrendSmoother

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::skssm.ModelMismatchWarning", "ignore:.*constant or empty"
)

STACK = np.random.default_rng(0).normal(size=(3, 2, 60)).cumsum(axis=2)
IDS, CHANNELS = ["b", "c", "a"], ["north", "east"]
TIMES = pd.date_range("2020", periods=60, freq="s")
LONG = pd.DataFrame(
    {
        "id": np.repeat(IDS, 60),
        "time": np.tile(TIMES, 3),
        **{name: STACK[:, k].ravel() for k, name in enumerate(CHANNELS)},
    }
)
COUNTED = LONG.assign(time=np.tile(np.arange(60), 3))
INTERLEAVED = LONG.sort_values("time", kind="stable")


def make(output="features", time_column=None, **params):
    return SeriesTransformer(TrendSmoother(2, time_column=time_column), output, **params)


def library(name):
    return pytest.importorskip(name)


def labelled(stack=STACK):
    coords = {"time": TIMES, "channel": CHANNELS}
    return library("xarray").DataArray(stack, coords, ["trial", "channel", "time"])


def epochs():
    mne = library("mne")
    info = mne.create_info([*CHANNELS, "trigger"], 256.0, ["eeg", "eeg", "stim"])
    return mne.EpochsArray(np.concatenate([STACK, STACK[:, :1]], axis=1), info, verbose=False)


def nested():
    return pd.DataFrame({n: list(map(pd.Series, STACK[:, k])) for k, n in enumerate(CHANNELS)})


LAYOUTS = {
    "long": (lambda: LONG, {"id_column": "id"}),
    "id by position": (lambda: LONG, {"id_column": 0}),
    "interleaved": (lambda: INTERLEAVED, {"id_column": "id"}),
    "no times": (lambda: INTERLEAVED.drop(columns="time"), {"id_column": "id"}),
    "time index": (lambda: LONG.set_index("time"), {"id_column": "id"}),
    "id index": (lambda: LONG.set_index("id"), {"id_column": "id"}),
    "numeric times": (lambda: COUNTED, {"id_column": "id", "time_column": "time"}),
    "polars": (lambda: library("polars").from_pandas(INTERLEAVED), {"id_column": "id"}),
    "arrow": (lambda: library("pyarrow").Table.from_pandas(LONG), {"id_column": "id"}),
    "panel": (lambda: COUNTED.set_index(["id", "time"]), {}),
    "unnamed panel": (lambda: COUNTED.set_index(["id", "time"]).rename_axis([None, None]), {}),
    "time first": (lambda: INTERLEAVED.set_index(["time", "id"]), {}),
    "named level": (lambda: LONG.set_index(["time", "id"]), {"id_column": "id"}),
    "hierarchy": (lambda: LONG.assign(site=1).set_index(["site", "id", "time"]), {}),
    "nested": (nested, {}),
    "nested lists": (STACK.tolist, {}),
    "xarray": (labelled, {}),
    "xarray, channels last": (lambda: labelled().transpose("trial", "time", "channel"), {}),
    "epochs": (epochs, {}),
    "split epochs": (lambda: [epochs()[k] for k in range(3)], {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_give_the_same_features(name):
    X, params = LAYOUTS[name][0](), LAYOUTS[name][1]
    assert_allclose(make(**params).fit(X).transform(X), make().fit_transform(STACK))


def test_one_channel_may_come_last():
    features, series = (make(out).fit_transform(STACK[:, 0]) for out in ("features", "series"))
    turned = STACK[:, 0, :, None]
    panel = LONG.set_index(["id", "time"])["north"]
    for X in (turned, list(turned), turned.tolist(), panel):
        assert_allclose(make().fit_transform(X), features)
    assert_allclose(make("series").fit_transform(turned), series[:, :, None])
    assert_allclose(make("series").fit_transform(list(turned)), series[:, :, None])


def test_epochs_keep_their_names_and_rate():
    fitted = make().fit(epochs())
    assert fitted.get_feature_names_out()[0] == "north_trend_mean"
    assert fitted.estimator_.sampling_rate_ == pytest.approx(256)


def test_a_long_table_keeps_its_ids_its_rows_and_its_gaps():
    table = make(id_column="id").set_output(transform="pandas").fit_transform(INTERLEAVED)
    assert (list(table.index), table.index.name) == (IDS, "id")
    series = make("series", id_column="id").set_output(transform="pandas")
    expected = np.hstack(make("series").fit_transform(STACK)).T
    assert_allclose(series.fit_transform(INTERLEAVED).sort_index(), expected)
    holed = STACK.copy()
    holed[0, :, 10:20] = np.nan
    found = make(id_column="id").fit_transform(LONG.drop(range(10, 20)))
    assert_allclose(found, make().fit_transform(holed))


def test_a_shuffled_table_without_times_is_warned_of():
    with pytest.warns(UserWarning, match="shuffled"):
        make(id_column="id").fit(LONG.drop(columns="time").sample(frac=1, random_state=0))


def test_labels_in_another_order_are_warned_of():
    labels = pd.Series([0, 1, 1], IDS)
    make(id_column="id").fit(LONG, labels)
    with pytest.warns(UserWarning, match="another order"):
        make(id_column="id").fit(LONG, labels.sort_index())


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=200),
        pd.MultiIndex.from_product([["a", "b"], range(100)], names=["subject", "trial"]),
    ],
)
def test_wide_tables_stay_a_series_for_each_row(index):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 24)), index)
    assert_allclose(make().fit_transform(X), make().fit_transform(X.to_numpy()))


NUMBERED = pd.DataFrame({"unit": np.repeat([1.0, 2, 3], 60), "north": LONG["north"]})
DAYS = pd.MultiIndex.from_product([IDS, TIMES])


@pytest.mark.parametrize(
    ("X", "params", "message"),
    [
        (LONG, {}, "ambiguous.*'id'.*id_column"),
        (NUMBERED, {}, "ambiguous.*'unit'.*id_column"),
        (LONG.set_index("time")[CHANNELS], {}, r"ambiguous.*rows are time steps.*X\.T"),
        (pd.DataFrame(np.ones((180, 24)), DAYS), {}, "ambiguous.*24 columns"),
        (STACK.transpose(0, 2, 1), {}, r"ambiguous.*60 channels of 2.*transpose\(0, 2, 1\)"),
        ([series.T for series in STACK], {}, r"ambiguous.*series\.T"),
        (STACK[0, 0, :, None], {}, "one time step"),
        (np.ones((3, 60)), {}, "no features"),
        (COUNTED, {"id_column": "id"}, "time_column='time'"),
        (LONG, {"id_column": "name"}, "id_column='name' is no column"),
        (STACK, {"id_column": "id"}, "needs a long table"),
        (LONG.assign(id=LONG["id"].shift()), {"id_column": "id"}, "no id"),
        (LONG[::-1], {"id_column": "id"}, "Series 'a':.*not sorted"),
    ],
)
def test_ambiguous_and_bad_layouts_are_refused_by_name(X, params, message):
    with pytest.raises(ValueError, match=message):
        make(**params).fit(X)
