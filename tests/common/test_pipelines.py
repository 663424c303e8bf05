"""Every estimator inside scikit-learn's meta-estimators."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from cases import assert_close
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    RandomizedSearchCV,
    TimeSeriesSplit,
    cross_val_predict,
)
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from skssm import OscillatorDecomposer, TrendSmoother, metrics
from skssm.datasets import make_oscillators


@pytest.fixture(params=[False, True], ids=["plain", "routing"])
def _routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield


def by_name(case):
    return case.make(phase_column="phase") if case.has_phase else case.make()


def seconds(case):
    return pd.date_range("2020-01-01", periods=len(case.X), freq="s")


@pytest.mark.usefixtures("_routing")
def test_pipeline_keeps_the_index_and_scores(case):
    X = case.frame(seconds(case))
    pipeline = make_pipeline(FunctionTransformer(feature_names_out="one-to-one"), by_name(case))
    output = pipeline.set_output(transform="pandas").fit_transform(X)
    assert output.index.equals(X.index)
    assert list(output.columns) == list(pipeline.get_feature_names_out())
    assert_close(output, case.output)
    assert pipeline.score(X) == pytest.approx(case.fitted.score(case.X))
    assert metrics.aic(pipeline, X) == pytest.approx(metrics.aic(case.fitted, case.X))


def test_polars_in_and_out(case):
    output = (
        by_name(case).set_output(transform="polars").fit_transform(pl.from_pandas(case.frame()))
    )
    assert isinstance(output, pl.DataFrame)
    assert_close(output, case.output)


@pytest.mark.usefixtures("_routing")
def test_column_transformer_and_union(case):
    X, width = case.frame().assign(other=1.0), case.output.shape[1]
    columns = ColumnTransformer(
        [("a", by_name(case), list(X.columns[:-1]))], remainder="passthrough"
    )
    assert_close(columns.fit_transform(X)[:, :width], case.output)
    assert columns.get_feature_names_out()[-1] == "remainder__other"
    union = make_union(by_name(case), "passthrough").set_output(transform="pandas")
    assert_close(union.fit_transform(case.frame()).iloc[:, :width], case.output)


@pytest.mark.usefixtures("_routing")
@pytest.mark.filterwarnings("ignore::UserWarning")  # some folds are too short to hold the signal
def test_cross_val_predict_with_a_hole_in_the_training_times(case):
    X, target = case.frame(seconds(case)), case.output[:, 0]
    # With routing on, scikit-learn 1.6 fails for any estimator unless params is given.
    predicted = cross_val_predict(
        make_pipeline(by_name(case), Ridge(1e-3)), X, target, cv=KFold(3), params={}
    )
    assert predicted.shape == target.shape
    assert np.isfinite(predicted).all()


@pytest.mark.usefixtures("_routing")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_search_needs_no_labels(case):
    grid = {"output": list(case.template._outputs[:2])}
    search = RandomizedSearchCV(
        by_name(case), grid, n_iter=2, cv=TimeSeriesSplit(2), error_score="raise"
    )
    first, second = search.fit(case.frame()).cv_results_["mean_test_score"]
    assert np.isfinite(first)
    assert first == second


def test_feature_names_follow_the_output(case):
    estimator, seen = by_name(case).fit(case.frame()), set()
    for output in estimator._outputs:
        names = estimator.set_params(output=output).get_feature_names_out()
        assert len(names) == estimator.transform(case.frame()).shape[1]
        assert all(name.startswith(("north_", "east_", "oscillator")) for name in names)
        assert seen.isdisjoint(names)
        seen.update(names)


def test_training_likelihood_is_the_score(case):
    assert case.fitted.converged_
    assert case.fitted.n_iter_ >= 1
    assert metrics.abic(case.fitted, case.X) == pytest.approx(-2 * case.fitted.log_likelihood_)
    if hasattr(case.fitted, "aic_"):
        assert metrics.aic(case.fitted, case.X) == pytest.approx(np.sum(case.fitted.aic_))
    # OnsetDetector fits each record that it scores, and so its score pays for the parameters.
    criterion = metrics.aic if hasattr(case.fitted, "detect") else metrics.abic
    assert criterion(case.fitted, case.X) == pytest.approx(
        -2 * case.fitted.score(case.X) * len(case.X)
    )
    assert metrics.abic(case.fitted, case.X) < metrics.aic(case.fitted, case.X)
    assert metrics.aic(case.fitted, case.X) < metrics.bic(case.fitted, case.X)


def test_criteria_choose_on_the_training_rows():
    X, rows = make_oscillators(600, random_state=0).data, np.arange(600)
    grid = {"n_oscillators": [1, 2, 3]}
    scoring = {"aic": metrics.neg_aic_scorer, "bic": metrics.neg_bic_scorer}
    search = GridSearchCV(
        OscillatorDecomposer(), grid, scoring=scoring, refit="bic", cv=[(rows, rows)]
    )
    assert search.fit(X).best_params_ == {"n_oscillators": 2}
    assert -search.cv_results_["mean_test_aic"][1] == pytest.approx(search.best_estimator_.aic_)
    trend = TrendSmoother().fit(X)
    assert -metrics.neg_abic_scorer(trend, X) == pytest.approx(trend.abic_.sum())
