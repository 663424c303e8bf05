import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skssm import ModelMismatchWarning, TrendSmoother
from skssm._statespace.innovations import leaps
from skssm._statespace.smoothness import one_step_errors

ROWS = np.arange(400)
orders = pytest.mark.parametrize("order", [1, 2])


def departures(rng):
    noise = rng.normal(size=len(ROWS))
    return {
        "jump": (noise + 6 * (ROWS > 200), "jumps or outliers in odd"),
        "outlier": (noise - 10 * (ROWS == 99), "jumps or outliers in odd"),
        "cycle": (noise + np.sin(np.pi * ROWS / 6), "does not describe odd:"),
        "coloured": (lfilter([1], [1, -0.5], noise), "does not describe odd:"),
    }


@orders
@pytest.mark.parametrize("kind", ["jump", "outlier", "cycle", "coloured"])
def test_a_departure_is_named_with_its_channel(kind, order):
    rng = np.random.default_rng(1)
    odd, message = departures(rng)[kind]
    X = 1e-9 * pd.DataFrame({"plain": rng.normal(size=len(ROWS)), "odd": odd})
    X.iloc[300:320] = np.nan
    with pytest.warns(ModelMismatchWarning, match=message):
        TrendSmoother(order).fit(X)
    with warnings.catch_warnings(action="error"):
        TrendSmoother(order, smoothness=100).fit(X)


@orders
def test_the_models_own_records_seldom_warn(order):
    rng, n_records = np.random.default_rng(0), 300
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(n_records):
            X = rng.choice([0, 0.03, 0.3, 3]) * rng.normal(size=(rng.choice([40, 200, 2000]), 2))
            X = X.cumsum(axis=0) if order == 1 else X.cumsum(axis=0).cumsum(axis=0)
            X += rng.normal(size=X.shape)
            X[rng.random(X.shape) < rng.choice([0, 0.3])] = np.nan
            TrendSmoother(order).fit(X)
    assert len(caught) <= 0.02 * n_records


def test_a_run_of_modest_errors_is_a_leap():
    errors = np.random.default_rng(0).normal(size=(2, 400))
    errors[0, 100:108] = errors[1, 100:260:20] = 2.5
    assert leaps(errors, np.full(2, 400), 0.005).tolist() == [True, False]


def test_a_record_without_noise_does_not_warn():
    with warnings.catch_warnings(action="error"):
        TrendSmoother(2).fit(0.1 * ROWS[:, None])


@orders
def test_one_step_errors_match_statsmodels(order):
    y = np.random.default_rng(0).normal(size=60).cumsum()
    y[[1, 20, 21]] = np.nan
    level = "local level" if order == 1 else "smooth trend"
    peer = UnobservedComponents(y, level, use_exact_diffuse=True).filter([1, 1 / 7])
    errors = one_step_errors([y[:, None]] * 2, order, np.array([7.0]))[0]
    assert_allclose(errors[3:60], peer.standardized_forecasts_error[0, 3:], atol=1e-9)
    assert_allclose(errors[60:], errors[:60])
