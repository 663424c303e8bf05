"""Bad input and bad parameters get a message with the cause and the remedy."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import skssm


def timed(case, seconds):
    return case.frame(pd.Timestamp("2020") + pd.to_timedelta(seconds, "s"))


def faults(case):
    rows, frame = np.arange(len(case.X)), case.frame()
    yield np.where(rows[:, None] == 3, np.inf, case.X), "infinity.*row 3.*NaN"
    yield case.X * 1j, "Complex data.*magnitude"
    yield frame.assign(east="high"), "'east' holds text.*to_numeric"
    yield frame.assign(east="1,5"), "decimal=','"
    yield frame.assign(east=pd.Timestamp("2020")), "holds times.*set_index"
    yield case.X[:, 0], r"1-D.*reshape\(-1, 1\)"
    yield case.X[None], "SeriesTransformer"
    yield timed(case, rows[::-1]), "not sorted.*sort_index"
    yield timed(case, rows // 2), "repeated.*duplicated"
    yield (
        timed(case, np.cumsum(np.random.default_rng(0).uniform(0.3, 2, len(rows)))),
        "irregular.*Resample",
    )
    yield case.X[:1], "too few rows"


def test_bad_input_is_named_and_leaves_the_fit_alone(case):
    fitted = pickle.loads(pickle.dumps(case.fitted))
    before = pickle.dumps(fitted)
    for X, message in faults(case):
        with pytest.raises(ValueError, match=message):
            fitted.fit(X)
    assert pickle.dumps(fitted) == before


def test_another_step_is_refused(case):
    rows = np.arange(len(case.X))
    fitted = case.make().fit(timed(case, rows))
    for factor in (0.5, 2, 1.01):
        with pytest.raises(ValueError, match=r"differs from the fitted one, 1 seconds\. Resample"):
            fitted.transform(timed(case, rows * factor))


def test_bad_parameters_are_named(case):
    for name in case.template.get_params(deep=False):
        for value in (np.nan, "nonsense"):
            with pytest.raises((ValueError, TypeError), match=name):
                case.make(**{name: value}).fit(case.X)


@pytest.mark.parametrize("kind", [skssm.GeocoronaRemover, skssm.SpinNoiseSeparator])
def test_a_missing_phase_column_is_named(kind):
    X = pd.DataFrame({"flux": 2 + np.sin(np.arange(300)), "angle": 7.0 * np.arange(300) % 360})
    with pytest.raises(ValueError, match=r"'phase' is not a column.*'angle'"):
        kind(phase_column="phase").fit(X)
    with pytest.raises(ValueError, match="must hold the phase column"):
        kind(phase_column="angle").fit(X).transform(X[["flux"]])


@pytest.mark.parametrize("fill", [99999, 88888, -1e31, -9999])
def test_fill_values_give_a_warning(case, fill):
    X = case.X.copy()
    X[30:33, 1] = np.float32(fill)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"fill value.*NaN"):
            case.fitted.transform(X)


def test_transposed_input_gives_a_warning(case):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"transposed.*X\.T"):
            case.make().fit(case.X.T)


def test_stopping_early_is_not_convergence(case):
    if not hasattr(case.template, "max_iter"):
        pytest.skip("its search always ends")
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not case.make(max_iter=1).fit(case.X).converged_


def test_use_before_fit(case):
    for method in ("transform", "decompose", "score"):
        with pytest.raises(NotFittedError):
            getattr(case.make(), method)(case.X)


def test_requests_beyond_memory_are_refused(case, monkeypatch):
    monkeypatch.setattr("skssm._utils.memory.memory_limit", lambda: 1000)
    with pytest.raises(MemoryError, match="GB of memory"):
        case.make().fit(case.X).decompose(case.X)
