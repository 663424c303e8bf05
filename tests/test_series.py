import numpy as np
import pandas as pd
import pytest
from cases import CASES, assert_close
from scipy.signal import welch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skssm import OscillatorDecomposer, SeriesTransformer, TrendSmoother, metrics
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
