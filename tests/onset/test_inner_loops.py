"""The quick search's arithmetic, against plain least squares and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import median_filter

from skssm.onset._packet import _integrate_weights
from skssm.onset._traces import (
    AR_ORDER,
    mark_spikes,
    prediction_errors,
    running_mean,
    split_gains,
)


@pytest.fixture
def y():
    values = np.random.default_rng(0).normal(size=400) * np.repeat([1, 5], 200)
    values[[120, 330]] = np.nan
    return values


def least_squares(y, first, stop, step):
    """Fit some rows. Return every row's squared error, and those of the fitted rows."""
    reach = AR_ORDER * step
    lags = sliding_window_view(np.append(np.full(reach, np.nan), y), reach + 1)[:, :-1:step]
    design = np.column_stack([np.ones(len(y)), lags])
    rows = first + np.flatnonzero(np.isfinite(design.sum(axis=1) + y)[first:stop])
    errors = (y - design @ np.linalg.lstsq(design[rows], y[rows], rcond=None)[0]) ** 2
    return errors, errors[rows]


@pytest.mark.parametrize("step", [1, 3])
def test_prediction_errors(y, step):
    expected, _ = least_squares(y, 10, 190, step)
    assert_allclose(prediction_errors(y, 10, 190, step, 0.0), expected, atol=1e-8)


@pytest.mark.parametrize("step", [1, 2])
def test_split_gains(y, step):
    def fit(first, stop):
        errors = least_squares(y, first, stop, step)[1]
        count = len(errors) / step
        return count, np.log(errors.sum() / (count - AR_ORDER - 1))

    gains, louder = split_gains(y[None], 10, step, np.zeros(1))[:, 0]
    for split in (10, 20, 30):
        whole, early, late = fit(0, 400), fit(0, 10 * split), fit(10 * split, 400)
        assert gains[split] == pytest.approx(np.prod(whole) - np.prod(early) - np.prod(late))
        assert louder[split] == pytest.approx(late[1] - early[1])
    assert (gains.argmax(), gains[0], gains[-1]) == (20, 0, 0)


@pytest.mark.parametrize("width", [1, 4, 7])
def test_running_mean(y, width):
    y[50:60] = np.nan
    seen = pd.Series(~np.isnan(y)).rolling(width, 1, center=True).mean()
    expected = pd.Series(y).rolling(width, 1, center=True).mean().where(seen > 0.5)
    assert_allclose(running_mean(y, width), expected, atol=1e-12)


def test_mark_spikes():
    values, side = np.random.default_rng(0).standard_cauchy(500), 15
    excess = np.abs(values - median_filter(values, 7, mode="mirror"))
    around = np.arange(500)[:, None, None] + np.outer([-1, 1], np.arange(1, side + 1))
    rough = np.median(np.abs(np.diff(values)).take(around, mode="clip"), axis=2).max(axis=1)
    expected = (excess > 6) & (excess > 3 * rough)
    assert 10 < expected.sum() < np.sum(excess > 6)
    assert_array_equal(mark_spikes(values, 3, side, 6.0, 3.0), expected)


@pytest.mark.parametrize("gap", [[], [7, 8]])
def test_integrating_the_weights_gives_the_gaussian_likelihood(gap):
    rng = np.random.default_rng(0)
    shapes, data, seen = rng.normal(size=(2, 3, 20)), rng.normal(size=20), np.ones(20)
    data[gap] = seen[gap] = 0
    errors, usable = (sliding_window_view(np.append(x, np.zeros(4)), 5) for x in (data, seen))
    explained, log_det = _integrate_weights(shapes, errors, usable)[-1]
    for shape, onset in np.ndindex(2, 5):
        terms, x = shapes[shape] * usable[:, onset], errors[:, onset]
        covariance = np.eye(20) + terms.T @ terms
        assert explained[shape, onset] == pytest.approx(x @ x - x @ np.linalg.solve(covariance, x))
        assert log_det[shape, onset] == pytest.approx(np.linalg.slogdet(covariance)[1])
