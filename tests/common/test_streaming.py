"""Causal estimators and their streams."""

import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from cases import CASES, CAUSAL, assert_close


@cache
def causal_fit(name):
    return CASES[name].make(causal=True).fit(CASES[name].X)


@pytest.fixture(params=CAUSAL)
def fit(request):
    return causal_fit(request.param), CASES[request.param]


def test_rows_do_not_depend_on_later_rows(fit):
    estimator, case = fit
    changed = case.X.copy()
    changed[120:, :2] *= 3
    whole, other, head = map(estimator.decompose, (case.X, changed, case.X[:120]))
    for name in whole:
        assert_close(other[name][:120], whole[name][:120])
        assert_close(head[name], whole[name][:120])


def test_chunks_join_to_the_whole_through_pickles(fit):
    estimator, case = fit
    X = case.X.copy()
    X[50:70, :2] = X[90, 0] = X[35:45, 2:] = np.nan
    stream, parts, sizes = estimator.stream(), [], []
    for start, stop in pairwise([0, 1, 2, 40, 55, 60, 61, 150, len(X)]):
        parts.append(stream.update(X[start:stop]))
        sizes.append(len(stored := pickle.dumps(stream)))
        stream = pickle.loads(stored)
    assert_close(np.vstack(parts), estimator.transform(X))
    assert sizes[-1] <= sizes[-2] + 100


def test_a_time_gap_between_chunks_is_a_gap(fit):
    estimator, case = fit
    X = case.frame(pd.date_range("2020", periods=len(case.X), freq="250ms"))
    estimator = case.make(causal=True).fit(X)
    X = X.drop(X.index[100:110])
    stream = estimator.stream()
    parts = [stream.update(chunk) for chunk in (X[:100], X[100:101], X[101:])]
    assert_close(np.vstack(parts), estimator.transform(X))
    with pytest.raises(ValueError, match="not sorted"):
        stream.update(X[:5])


def test_trailing_gaps_are_forecasts_that_grow_less_sure(fit):
    estimator, case = fit
    X = case.X.copy()
    X[-30:, :2] = np.nan
    parts = estimator.decompose(X)
    spread = parts[
        "std"
        if case.component == "mean"
        else "trend_std"
        if case.has_phase
        else f"{case.component}_std"
    ]
    assert np.isfinite(parts[case.component][-30:]).all()
    assert np.isfinite(spread[-30:]).all()
    assert (spread[-1] > spread[-31]).all()


def test_a_smoother_has_no_stream(case):
    assert not hasattr(case.fitted, "stream")


def test_bare_rows_follow_a_fit_with_a_time_column(fit):
    _, case = fit
    timed = np.insert(case.X, 1, np.arange(len(case.X)), axis=1)
    estimator = case.make(causal=True, time_column=1).fit(timed)
    stream = estimator.stream()
    rows = [stream.update(case.X[i : i + 1]) for i in range(40)]
    assert_close(np.vstack(rows), estimator.transform(timed[:40]))


def test_later_rows_are_checked_like_the_first_and_leave_no_trace(fit):
    estimator, case = fit
    stream = estimator.stream()
    stream.update(case.X[:20])
    with pytest.raises(ValueError, match="infinity"):
        stream.update(np.full_like(case.X[:1], np.inf))
    with pytest.raises(ValueError, match="features"):
        stream.update(case.X[:1, :1].copy())
    assert_close(stream.update(case.X[20:21]), estimator.transform(case.X[:21])[20:])


def test_an_interrupted_update_leaves_no_trace(fit, monkeypatch):
    estimator, case = fit
    stream, separate = estimator.stream(), type(estimator)._separate
    stream.update(case.X[:20])

    def interrupted(*arguments):
        separate(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(type(estimator), "_separate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        stream.update(case.X[20:30])
    monkeypatch.undo()
    assert_close(stream.update(case.X[20:30]), estimator.transform(case.X[:30])[20:])
