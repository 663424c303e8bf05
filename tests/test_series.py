import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import CASES, assert_close
from scipy.signal import welch
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skssm import OscillatorDecomposer, SeriesTransformer, TrendSmoother, metrics
from skssm._base import Fitted
from skssm.datasets import make_oscillators


def make_epochs(n_epochs, n_times, ratio):
    labels = np.arange(n_epochs) % 2
    epochs = [
        make_oscillators(
            n_times, damping=0.92, process_variances=[1, 0.1 * ratio**label], random_state=seed
        ).data[:, 0]
        for seed, label in enumerate(labels)
    ]
    return np.array(epochs), labels


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_each_series_is_transformed_on_its_own(name, pooled):
    case = CASES[name]
    series = [case.X.T, case.X[:-30].T, case.X[20:].T]
    transformer = SeriesTransformer(case.make(), pooled=pooled).fit(series)
    features = transformer.transform(series)
    assert features.shape == (3, len(transformer.get_feature_names_out()))
    assert np.isfinite(features).all()
    np.testing.assert_array_equal(transformer.transform(series[:0:-1]), features[:0:-1])
    model = transformer.estimator_ if pooled else case.fitted
    (output,) = transformer.set_params(output="series").transform(series[:1])
    assert_close(output.T, model.transform(case.X))


def test_the_pooled_fit_maximises_the_summed_likelihood():
    epochs = make_epochs(12, 150, 1)[0]
    transformer = SeriesTransformer(OscillatorDecomposer(2)).fit(epochs)
    pooled = transformer.estimator_
    total = sum(pooled.score(epoch[:, None]) for epoch in epochs) * 150
    assert pooled.log_likelihood_ == pytest.approx(total)
    assert transformer.score(epochs) == pytest.approx(total / epochs.size)
    assert metrics.aic(transformer, epochs) == pytest.approx(pooled.aic_)
    joined = OscillatorDecomposer(2).fit(epochs.reshape(-1, 1))
    assert total > sum(joined.score(epoch[:, None]) for epoch in epochs) * 150


def test_layouts_agree():
    epochs = make_epochs(4, 60, 1)[0]
    expected = SeriesTransformer(TrendSmoother(), "series").fit_transform(epochs)
    assert expected.shape == epochs.shape
    for X in (epochs[:, None], list(epochs), list(map(pd.Series, epochs)), pd.DataFrame(epochs)):
        output = np.array(SeriesTransformer(TrendSmoother(), "series").fit_transform(X))
        assert output.shape == np.shape(X)
        assert_close(output.squeeze(), expected)


def test_frames_keep_their_times_and_names():
    index = pd.date_range("2020", periods=300, freq="10ms")
    frames = [pd.DataFrame({"cz": epoch}, index) for epoch in make_epochs(3, 300, 1)[0]]
    assert (
        SeriesTransformer(TrendSmoother()).fit(frames).get_feature_names_out()[0].startswith("cz_")
    )
    table = SeriesTransformer(OscillatorDecomposer(max_oscillators=3), pooled=False)
    table = table.set_output(transform="pandas").fit_transform(frames)
    assert np.abs(table["oscillator0_frequency"] - 5).max() < 1
    orders = [OscillatorDecomposer(max_oscillators=3).fit(frame).n_oscillators_ for frame in frames]
    assert min(orders) < 3
    assert list(table.filter(like="log_power").notna().sum(axis=1)) == orders


def test_separates_epochs_as_well_as_welch_band_powers():
    epochs, labels = make_epochs(400, 300, 1.7)
    classifier = make_pipeline(StandardScaler(), LogisticRegression())
    frequencies, power = welch(epochs, nperseg=128)
    bands = np.log([power[:, np.abs(frequencies - f) < 0.03].sum(axis=1) for f in (0.05, 0.2)]).T
    ours = make_pipeline(SeriesTransformer(OscillatorDecomposer(2)), classifier)
    grid = {"seriestransformer__estimator__n_oscillators": [1, 2]}
    search = GridSearchCV(ours, grid, cv=3, scoring="roc_auc").fit(epochs, labels)
    assert search.best_params_ == {"seriestransformer__estimator__n_oscillators": 2}
    assert (
        search.best_score_
        >= cross_val_score(classifier, bands, labels, cv=3, scoring="roc_auc").mean()
    )


def test_the_estimator_checks_each_series():
    case = CASES["spin"]
    transformer = SeriesTransformer(case.make()).fit([case.X.T])
    with pytest.raises(ValueError, match="Negative values"):
        transformer.transform([case.with_data(-case.X[:, :2]).T])


def test_bad_collections_are_named():
    transformer = SeriesTransformer(TrendSmoother()).fit(make_epochs(3, 50, 1)[0])
    for X, message in [
        (np.ones(50), "A collection is"),
        ([], "empty"),
        (np.ones((3, 2, 50)), "has 2 channel"),
        (np.ones((3, 40)), "as a list"),
    ]:
        with pytest.raises(ValueError, match=message):
            transformer.transform(X)
    with pytest.raises(ValueError, match="must be an skssm estimator"):
        SeriesTransformer(StandardScaler()).fit(np.ones((3, 50)))


def padded(series, before, after):
    return np.pad(series, [(0, 0), (before, after)], constant_values=np.nan)


def table_of(transformer, X):
    return pd.DataFrame(transformer.transform(X), columns=transformer.get_feature_names_out())


@pytest.mark.filterwarnings("ignore::skssm.ModelMismatchWarning")
@pytest.mark.parametrize("features", ["basic", "full"])
@pytest.mark.parametrize("name", CASES)
def test_padding_changes_nothing_and_an_empty_series_is_nan(name, features):
    series = CASES[name].X[:500].T
    transformer = SeriesTransformer(CASES[name].make(), features=features).fit([series])
    n_rows = series.shape[1]
    batch = [series, padded(series, 0, 3 * n_rows), padded(series, 40, 0), series * np.nan]
    with pytest.warns(UserWarning, match="1 series are empty.*NaN: 3"):
        table = table_of(transformer, batch)
    assert np.isfinite(table.iloc[0]).all()
    assert table.iloc[3].isna().all()
    np.testing.assert_array_equal(table.iloc[1], table.iloc[0])
    if name == "onset":  # a row number counts from the input's first row
        onsets = table.filter(like="_onset")
        np.testing.assert_allclose(onsets.iloc[2] - 40, onsets.iloc[0], atol=3)
    elif name == "particle":  # its clock starts with the input, so the draws differ
        assert_close(
            table.filter(like="signal_").iloc[2], table.filter(like="signal_").iloc[0], 0.3
        )
    else:
        np.testing.assert_array_equal(table.iloc[2], table.iloc[0])
    if features == "full":
        assert_close(table.loc[0, ["x0_level", "x1_level"]], series[:2].mean(axis=1))
        assert (
            table.filter(like="x0_").shape == table.filter(like="x1_").shape == (4, table.size / 8)
        )


@pytest.mark.filterwarnings("ignore:.*constant or empty")
@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.parametrize("features", ["basic", "full"])
def test_padding_and_empty_series_do_not_reach_the_fit(pooled, features):
    # Noisy ramps: a ring pays for their jump, unless padding lets it return at leisure.
    series = list(np.linspace(0, 9, 80) + np.random.default_rng(0).normal(size=(3, 1, 80)))
    make = SeriesTransformer(TrendSmoother(periodic=True), pooled=pooled, features=features)
    expected = clone(make).fit_transform(series)
    with pytest.warns(UserWarning, match="NaN: 0"):
        found = make.fit_transform([series[0] * np.nan, *(padded(s, 7, 240) for s in series)])
    assert_close(found[1:], expected)


@pytest.mark.parametrize("features", ["basic", "full"])
def test_each_channel_has_its_own_padding(features):
    series = CASES["trend"].X.T.copy()
    transformer = SeriesTransformer(TrendSmoother(2), features=features).fit([series])
    whole, short = table_of(transformer, [series]), table_of(transformer, [series[:, 20:100]])
    series[1, :20] = series[1, 100:] = np.nan
    expected = pd.concat([whole.filter(like="x0_"), short.filter(like="x1_")], axis=1)
    np.testing.assert_allclose(table_of(transformer, [series]), expected, atol=1e-9)


def test_a_gap_does_not_lower_the_power():
    series = make_oscillators(4000, random_state=0).data.T
    transformer = SeriesTransformer(OscillatorDecomposer(2)).fit([series])
    split = np.insert(series, [2000] * 12_000, np.nan, axis=1)
    np.testing.assert_allclose(*transformer.transform([series, split]), atol=0.01)


@pytest.mark.filterwarnings("ignore:.*constant or empty")
@pytest.mark.parametrize("output", ["features", "series"])
def test_without_pooling_a_series_that_cannot_be_fitted_is_named_and_nan(output):
    good = make_epochs(1, 100, 1)[0][0]
    transformer = SeriesTransformer(OscillatorDecomposer(1), output, pooled=False)
    with pytest.warns(UserWarning, match="2 series .* NaN: 0, 2.*Series 0: Every channel"):
        flat, found, short = transformer.fit_transform([np.ones(100), good, good[:3]])
    assert np.isnan(flat).all()
    assert np.isnan(short).all()
    assert_close(found, clone(transformer).fit_transform([good])[0])
    with pytest.raises(ValueError, match="Series 0: X has too few rows"):
        transformer.fit([good[:3]])


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.parametrize("features", ["basic", "full"])
def test_bad_input_names_its_series(pooled, features):
    series = [*make_epochs(2, 60, 1)[0], np.full(60, np.inf)]
    transformer = SeriesTransformer(TrendSmoother(), pooled=pooled, features=features)
    with pytest.raises(ValueError, match="Series 2: X contains infinity"):
        transformer.fit_transform(series)
    assert not hasattr(transformer, "estimator_")
    with pytest.raises(ValueError, match="Series 2: X contains infinity"):
        transformer.fit(series[:2]).transform(series)


@pytest.mark.parametrize("output", ["features", "series"])
def test_fit_transform_fits_each_series_once(monkeypatch, output):
    calls, epochs = [], make_epochs(4, 60, 1)[0]
    for owner, name in [(TrendSmoother, "_fit"), (Fitted, "features")]:
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, m=method, **k: calls.append(m) or m(*a, **k))
    transformer = SeriesTransformer(TrendSmoother(), output, pooled=False)
    found = transformer.fit_transform(epochs)
    names = [method.__name__ for method in calls]
    assert (names.count("_fit"), names.count("features")) == (4, 4 if output == "features" else 1)
    np.testing.assert_array_equal(found, transformer.fit(epochs).transform(epochs))


@pytest.mark.parametrize(
    "start",
    [
        SeriesTransformer(TrendSmoother()),
        SeriesTransformer(TrendSmoother(), pooled=False, features="full"),
        SeriesTransformer(OscillatorDecomposer(1), features="full"),
        SeriesTransformer(OscillatorDecomposer(1), "series", features="full"),
    ],
)
@pytest.mark.filterwarnings("ignore::skssm.ModelMismatchWarning")
def test_set_params_acts_at_once_or_at_the_next_fit(start):
    epochs = make_epochs(3, 60, 1)[0]
    changes = {
        "estimator": TrendSmoother(2),
        "output": "series" if start.output == "features" else "features",
        "pooled": not start.pooled,
        "n_jobs": 1,
        "verbose": 1,
        "features": "full" if start.features == "basic" else "basic",
        "id_column": "id",
    }
    assert changes.keys() == start.get_params(deep=False).keys()
    before = clone(start).fit(epochs)
    for name, value in changes.items():
        changed = pickle.loads(pickle.dumps(before)).set_params(**{name: value})
        expected = clone(changed).fit(epochs) if name in changed._immediate_parameters else before
        np.testing.assert_array_equal(changed.transform(epochs), expected.transform(epochs))
        assert list(changed.get_feature_names_out()) == list(expected.get_feature_names_out())
        assert hasattr(changed, "score") == hasattr(expected, "score")


def test_an_old_pickle_keeps_its_columns():
    path = Path(__file__).parent / "compatibility" / "format_1" / "series.pickle"
    old, stored = pickle.loads(path.read_bytes()), np.load(path.with_suffix(".npz"))
    assert (old.features, old.id_column) == ("basic", None)
    assert list(old.get_feature_names_out()) == ["oscillator0_log_power", "oscillator1_log_power"]
    assert_close(old.set_params(features="full").transform(stored["X"]), stored["output"], 1e-4)
    assert np.isfinite(old.score(stored["X"]))
