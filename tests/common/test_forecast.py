"""Forecasts of future observations, on every estimator that has them."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import CASES, assert_close
from scipy.stats import norm
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents

import skssm

FORECASTERS = [name for name, case in CASES.items() if hasattr(case.template, "forecast")]


@pytest.fixture(params=FORECASTERS)
def case(request):
    return CASES[request.param]


def test_a_forecast_is_the_filter_through_a_gap_with_the_noise_added(case):
    before = pickle.dumps(case.fitted)
    forecast = case.fitted.forecast(5)
    assert pickle.dumps(case.fitted) == before
    assert {name: part.shape for name, part in forecast.items()} == dict.fromkeys(
        ["mean", "std", "lower", "upper"], (5, 2)
    )
    filtering = pickle.loads(before).set_params(causal=True)
    signal = filtering.decompose(np.vstack([case.X, np.full((5, 2), np.nan)]))
    is_sampled = case.component == "mean"
    if is_sampled:  # Cauchy steps have no variance, and a forecast's std is read from its band
        spread = (signal.upper - signal.lower)[-5:] / (2 * norm.ppf(0.975))
    else:
        spread = signal[f"{case.component}_std"][-5:]
    error = np.abs(forecast.mean - signal[case.component][-5:])
    assert (error < (0.3 if is_sampled else 1e-9) * (forecast.upper - forecast.lower) / 2).all()
    assert (forecast.std > spread).all()
    narrow = case.fitted.forecast(5, level=0.5)
    assert (np.diff([forecast.lower, narrow.lower, narrow.upper, forecast.upper], axis=0) > 0).all()


def test_a_forecast_follows_the_record_that_it_is_given(case):
    for name, part in case.fitted.forecast(3, case.X).items():
        assert_close(part, case.fitted.forecast(3)[name])
    assert not np.allclose(case.fitted.forecast(3, case.X[:90]).mean, case.fitted.forecast(3).mean)


def test_a_forecast_resumes(case):
    X = case.frame(pd.date_range("2020", periods=len(case.X), freq="h"))
    fitted = case.make(causal=True, resume=True).fit(X[:-2])
    assert_close(fitted.forecast(4, X[-2:]).mean, fitted.forecast(4, X).mean)


def test_a_constant_channel_keeps_its_value(case):
    with pytest.warns(UserWarning, match="constant or empty"):
        forecast = case.make().fit(np.insert(case.X, 0, 7.0, axis=1)).forecast(2)
    assert [forecast[name][1, 0] for name in forecast] == [7, 0, 7, 7]
    assert np.isfinite(forecast.upper).all()


@pytest.mark.parametrize("arguments", [{"n_steps": 0}, {"n_steps": 2.5}, {"level": 95}])
def test_bad_arguments_are_named(case, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        case.fitted.forecast(**{"n_steps": 1} | arguments)


@pytest.mark.parametrize("name", FORECASTERS)
def test_an_old_pickle_forecasts_from_a_record(name):
    path = Path(__file__).parents[1] / "compatibility" / "format_1" / f"{name}.pickle"
    fitted, X = pickle.loads(path.read_bytes()), np.load(path.with_suffix(".npz"))["X"]
    assert np.isfinite(fitted.forecast(3, X).upper).all()
    with pytest.raises(ValueError, match="where its training record ended"):
        fitted.forecast(3)


@pytest.mark.parametrize(("order", "level"), [(1, "local level"), (2, "smooth trend")])
def test_the_trends_forecast_matches_statsmodels(order, level):
    X = CASES["trend"].X[:, :1]
    fitted = skssm.TrendSmoother(order).fit(X)
    variances = fitted.noise_variance_[0] / np.array([1, fitted.smoothness_[0]])
    peer = UnobservedComponents(X, level, use_exact_diffuse=True).filter(variances).get_forecast(30)
    forecast = fitted.forecast(30, level=0.9)
    assert_close(np.hstack([forecast.lower, forecast.upper]), peer.conf_int(alpha=0.1), 1e-6)


@pytest.mark.filterwarnings("ignore::skssm.ModelMismatchWarning")
def test_a_resumed_trend_remembers_its_level_across_any_gap():
    X = co2.load_pandas().data
    fitted = skssm.TrendSmoother(2, causal=True, resume=True).fit(X)
    week = pd.Timedelta(weeks=1)
    future = pd.DataFrame(np.nan, X.index[-3:] + 3 * week, X.columns)
    assert fitted.transform(future)[0, 0] == pytest.approx(371.9, abs=0.3)

    X = X.set_axis(pd.to_timedelta(np.arange(len(X)), "s"))
    late = pd.DataFrame(np.nan, [X.index[-1] + pd.Timedelta(seconds=200_000)], X.columns)
    assert_close(fitted.fit(X).transform(late), fitted.forecast(200_000).mean[-1:])
