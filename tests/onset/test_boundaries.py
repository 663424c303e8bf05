"""The boundary scan, the smoother and the gradients, against dense algebra and differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skssm._statespace.optimize import Minimum
from skssm.onset import _model
from skssm.onset._boundaries import ThreeSegments
from skssm.onset._model import N_QUIET, Partition, Settings

N_ROWS = 50
MODEL = Partition(
    15,
    38,
    before=np.array([-5, -9, -6, 0.6, -0.3]),
    after=np.array([-4, -7, -5, 0.6, -0.3]),
    wave=np.array([-4.5, -8, -0.6, -3, 1, -1, -4, -5, 0.7, -0.4, 0.2, 0.1]),
)


@pytest.fixture
def y():
    values = np.random.default_rng(0).normal(0, 0.1, N_ROWS).cumsum()
    values[[7, 20, 21, 49]] = np.nan
    return values


def dense(model):
    """Return the states as linear maps of independent unit shocks, the design and the noise."""
    transition, design, variances, noise, initial = model.arrays()
    m, own = len(design), np.arange(len(design)) >= N_QUIET
    segment = np.digitize(np.arange(N_ROWS), [model.onset, model.offset])
    maps = np.zeros((N_ROWS, m, N_ROWS * m))
    for t in range(N_ROWS):
        shocks = variances[segment[t - 1]] if t else initial
        if t:
            maps[t] = transition @ maps[t - 1]
        if t == model.onset:
            shocks = np.where(own, initial, shocks)
        maps[t, :, t * m : (t + 1) * m] = np.diag(np.sqrt(shocks))
        maps[t, own] *= segment[t] == 1
    signal = design @ maps
    return maps, signal, signal @ signal.T + np.diag(noise[segment])


def dense_deviance(model, y, regressors):
    seen = ~np.isnan(y)
    factor = np.linalg.cholesky(dense(model)[2][np.ix_(seen, seen)])
    white = np.linalg.solve(factor, np.column_stack([regressors, y])[seen])
    basis = np.linalg.qr(white[:, :-1])[0]
    residual = white[:, -1] - basis @ (basis.T @ white[:, -1])
    return residual @ residual + 2 * np.log(factor.diagonal()).sum()


@pytest.mark.parametrize("n_regressors", [0, 3])
@pytest.mark.parametrize(
    ("moved", "first", "last", "fixed"), [("onset", 0, 37, 38), ("offset", 16, N_ROWS, 15)]
)
def test_scan_equals_dense_likelihood_at_every_boundary(y, n_regressors, moved, first, last, fixed):
    regressors = np.random.default_rng(1).normal(size=(N_ROWS, n_regressors))
    columns = np.column_stack([regressors, y])
    scanned = MODEL.filters.scan(columns, first, last, fixed, moved == "onset")
    models = [replace(MODEL, **{moved: row}) for row in range(first, last + 1)]
    assert_allclose(scanned, [dense_deviance(model, y, regressors) for model in models], atol=1e-6)


def test_deviance_equals_dense_likelihood(y):
    assert_allclose(MODEL.deviance(y), dense_deviance(MODEL, y, np.empty((N_ROWS, 0))), atol=1e-6)


def test_smoothed_parts_equal_dense_conditional_means(y):
    maps, signal, covariance = dense(MODEL)
    seen = ~np.isnan(y)
    states = maps @ signal[seen].T @ np.linalg.solve(covariance[np.ix_(seen, seen)], y[seen])
    expected = np.column_stack([states[:, 0], states[:, 4] + states[:, 6], states[:, 8]])
    assert_allclose(MODEL.smooth_wave(y), expected, atol=1e-8)
    assert_allclose(MODEL.smooth_trend(y - expected[:, 1:].sum(axis=1)), expected[:, 0], atol=1e-8)


@pytest.mark.parametrize("part", ["before", "wave"])
def test_gradient_equals_differences_of_the_deviance(y, part, monkeypatch):
    def evaluate(objective, start, *args):
        value, gradient = objective(start)
        return Minimum(gradient, value, 1, True)

    monkeypatch.setattr(_model, "_minimize", evaluate)
    if part == "wave":
        y, build = y[: MODEL.offset], lambda x: replace(MODEL, wave=x)
        gradient = _model.fit_wave(y, MODEL, Settings()).x
    else:
        build = Partition.quiet
        gradient = _model.fit_background(y, Settings(), MODEL.before).x
    x = getattr(MODEL, part)
    steps = 1e-5 * np.eye(len(x))
    expected = [(build(x + h).deviance(y) - build(x - h).deviance(y)) / 4e-5 for h in steps]
    assert_allclose(gradient, expected, atol=1e-5)


def test_kernel_checks_its_shapes(y):
    transition, design, variances, noise, initial = MODEL.arrays()
    with pytest.raises(ValueError, match="do not fit"):
        ThreeSegments(transition, design, variances[:2], noise, initial, N_QUIET)
    with pytest.raises(ValueError, match="must not couple"):
        ThreeSegments(transition + 1, design, variances, noise, initial, N_QUIET)
    with pytest.raises(ValueError, match="does not fit"):
        MODEL.filters.whiten(y[:, None], 10, N_ROWS + 1)
    with pytest.raises(ValueError, match="does not fit"):
        MODEL.filters.whiten(np.empty((N_ROWS, 0)), 10, 20)
    with pytest.raises(ValueError, match="one side"):
        MODEL.filters.scan(y[:, None], 10, 40, 38, True)
