"""Real input gives the result of a clean float64 array, in any unit, with any gaps."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import assert_close

FLAGS = ["n_oscillators_", "onset_", "offset_", "contaminated_", "response_", "n_bins_"]


def containers(counts, folder):
    """Hold a matrix of small whole numbers in every way that a user might."""
    np.save(folder / "X.npy", counts)
    yield counts.tolist()
    yield from (counts.astype(dtype) for dtype in ["i8", "u4", "f4", ">f8", ">i4", object])
    yield np.asfortranarray(counts)
    yield np.repeat(counts, 2, axis=1)[:, ::2]
    yield counts[::-1].copy()[::-1]
    yield np.load(folder / "X.npy", mmap_mode="r")
    yield pd.DataFrame(counts)
    yield pd.DataFrame(counts).astype("UInt32")


def test_containers_and_types(case, tmp_path):
    data = case.X[:, :2] if not case.additive else case.X[:, :2] - case.X[:, :2].min()
    counts = np.round(case.with_data(1 + data * 1000 / np.median(data)))
    fitted = case.make().fit(counts)
    expected = fitted.transform(counts)
    for X in containers(counts, tmp_path):
        np.testing.assert_array_equal(fitted.transform(X), expected)
    np.testing.assert_array_equal(case.make().fit_transform(counts.astype(">u4")), expected)


@pytest.mark.filterwarnings("ignore:X has feature names")
def test_ways_to_mark_a_gap(case):
    X = case.X.copy()
    X[::17, 0] = np.nan
    expected = case.fitted.transform(X)
    masked = np.ma.masked_array(np.nan_to_num(X, nan=1e20), np.isnan(X))
    frames = [pd.DataFrame(X).astype(dtype) for dtype in ("Float64", "double[pyarrow]", object)]
    nones = np.where(np.isnan(X), None, X).tolist()
    for marked in (masked, nones, pl.DataFrame(X, nan_to_null=True), *frames):
        np.testing.assert_array_equal(case.fitted.transform(marked), expected)


def test_the_callers_array_is_unchanged(case):
    X = case.X.copy()
    fitted = case.make().fit(X)
    outputs = [fitted.transform(X), *fitted.decompose(X).values()]
    np.testing.assert_array_equal(X, case.X)
    assert X.flags.writeable
    assert not any(np.shares_memory(output, X) for output in outputs)


@pytest.mark.parametrize(("scale", "shift"), [(1e-14, 0), (1e12, 0), (1, 1e6)])
def test_units_do_not_matter(case, scale, shift):
    shift *= case.additive
    X = case.with_data(case.X[:, :2] * scale + shift)
    fitted = case.make().fit(X)
    for name in FLAGS:
        np.testing.assert_array_equal(getattr(fitted, name, 0), getattr(case.fitted, name, 0))
    parts, expected = fitted.decompose(X), case.fitted.decompose(case.X)
    found, wanted = parts[case.component] / scale, expected[case.component]
    assert_close(found - shift * (case.component != "background"), wanted, 1e-4)
    np.testing.assert_array_equal(parts.get("is_signal"), expected.get("is_signal"))
    assert fitted.score(X) == pytest.approx(case.fitted.score(case.X) - 2 * np.log(scale), abs=1e-4)


def test_gaps_anywhere(case):
    X, n = case.X.copy(), len(case.X)
    X[:15, :2] = X[-15:, :2] = X[n // 5 : n // 3, :2] = X[n // 2 + 20 :: 3, 0] = np.nan
    fitted = case.make().fit(X)
    parts = fitted.decompose(X)
    assert np.isfinite(parts[case.component]).all()
    assert np.isfinite(fitted.score(X))
    if case.cleaned:
        np.testing.assert_array_equal(np.isnan(parts[case.cleaned]), np.isnan(X[:, :2]))


def test_dropped_rows_are_gaps(case):
    rng = np.random.default_rng(0)
    kept = rng.random(len(case.X)) > 0.1
    kept[[0, -1]], kept[60:90] = True, False
    seconds = 0.25 * (np.arange(len(kept)) + rng.normal(0, 0.02, len(kept)))
    index = pd.Timestamp("2021-03-28 01:59", tz="Europe/Vienna") + pd.to_timedelta(seconds, "s")
    X = case.frame(index)[kept]
    fitted = case.make().fit(X)
    expected = case.make(sampling_rate=4).fit_transform(np.where(kept[:, None], case.X, np.nan))
    assert fitted.sampling_rate_ == 4
    assert_close(fitted.transform(X), expected[kept])


@pytest.mark.parametrize("level", [np.nan, 7.0])
def test_a_dead_channel_is_passed_through(case, level):
    X = np.insert(case.X, 0, level, axis=1)
    with pytest.warns(UserWarning, match="constant or empty.*x0"):
        fitted = case.make().fit(X)
    parts, expected = fitted.decompose(X), case.fitted.decompose(case.X)
    shown = parts["cleaned" if case.has_phase else case.component]
    np.testing.assert_array_equal(shown[:, 0], level)
    # A particle filter draws other numbers for a channel in another position.
    tolerance = 0.3 if hasattr(fitted, "random_state") else 1e-9
    assert_close(parts[case.component][:, 1:], expected[case.component], tolerance)
    assert parts.keys() == expected.keys()
    assert fitted.transform(X).shape[1] == len(fitted.get_feature_names_out())
    assert np.isfinite(fitted.score(X))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("trouble", ["duplicate", "sinusoid", "spike", "step"])
def test_degenerate_data_give_finite_results(case, trouble):
    data, rows = case.X[:, :2].copy(), np.arange(len(case.X))
    if trouble == "duplicate":
        data[:, 1] = data[:, 0]
    elif trouble == "sinusoid":
        data = 2 + np.sin(np.outer(rows, [0.3, 0.3]) + np.array([0, 1]))
    elif trouble == "step":
        data = 1.0 + (rows[:, None] > [50, 150])
    else:
        data[77, 0] = 1e9 * np.abs(data).max()
    X = case.with_data(data)
    for fitted in (case.make().fit(X), case.fitted):
        for name, part in fitted.decompose(X).items():
            assert np.isfinite(part).all(), name
        assert np.isfinite(fitted.score(X))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("n_rows", [1, 2, 5])
def test_any_length_can_be_transformed(case, n_rows):
    output = case.fitted.transform(case.X[:n_rows])
    assert output.shape == (n_rows, case.output.shape[1])
    assert np.isfinite(output).all()
    assert np.isfinite(case.fitted.score(case.X[:n_rows]))
