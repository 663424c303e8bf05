"""The compiled loops against statsmodels and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel

from skssm import GeocoronaRemover
from skssm.datasets import make_geocorona
from skssm.geocorona import _causal, _procedure, _responses
from skssm.geocorona._channel import Channel
from skssm.geocorona._smoother import Smoother

N_FIELDS = len(_procedure.FIELDS)
orders = pytest.mark.parametrize("orders", [(1, 1), (1, 2), (2, 1), (2, 2)])


def statsmodels_twin(model, y, phase):
    """The fitted model with no envelope, on states (intensity, trend, and their slopes)."""
    twin = MLEModel(y, k_states=4)
    design = np.zeros((1, 4, len(y)))
    design[0, 0], design[0, 1] = np.maximum(np.cos(np.deg2rad(phase)), 0), 1
    steps = np.zeros(4)
    steps[2 * model.intensity_order - 2] = model.intensity_variance_[0]
    steps[2 * model.trend_order - 1] = model.trend_variance_[0]
    twin["design"], twin["obs_cov"] = design, [model.noise_variance_]
    twin["transition"], twin["selection"] = np.eye(4) + np.eye(4, k=2), np.eye(4)
    twin["state_cov"] = np.diag(steps)
    start = np.nanvar(y) * np.diag([100, 100, model.intensity_order - 1, model.trend_order - 1])
    twin.ssm.initialize_known(np.array([0, y[0], 0, 0]), start)
    return twin.ssm.smooth()


@orders
def test_smoother_filter_and_likelihood_match_statsmodels(orders):
    record = make_geocorona(300, random_state=0)
    y, phase = record.data[:, 0], record.phase[:, 0]
    y[50:70] = y[-4:] = np.nan
    X = np.column_stack([y, phase])
    model = GeocoronaRemover(phase_column=1, response="cos", envelope=False)
    model.set_params(intensity_order=orders[0], trend_order=orders[1]).fit(X)
    twin = statsmodels_twin(model, y, phase)
    assert_allclose([model.log_likelihood_, model.score(X) * len(X)], twin.llf, rtol=1e-5)
    smoothed, filtered = model.decompose(X), model.set_params(causal=True).decompose(X)
    for k, name in enumerate(["intensity", "trend"]):
        assert_allclose(smoothed[name][:, 0], twin.smoothed_state[k], rtol=1e-4)
        assert_allclose(smoothed[f"{name}_std"][:, 0] ** 2, twin.smoothed_state_cov[k, k], 1e-3)
        assert_allclose(filtered[name][30:, 0], twin.filtered_state[k, 30:], rtol=1e-3)
        variance = twin.filtered_state_cov[k, k, 30:]
        assert_allclose(filtered[f"{name}_std"][30:, 0] ** 2, variance, rtol=1e-3)


def make_channel(n_rows=200, orders=(1, 1), **changes):
    tables = _responses.tabulate("cos_squared")
    arguments = {
        "base_phase": 2 * np.pi * 7.75 / 220.4 * np.arange(n_rows) % (2 * np.pi),
        "bounds": np.array([0, n_rows], dtype=np.intp),
        "cells": tables.cells,
        "jumps": tables.jumps,
    }
    return Channel(*(arguments | changes).values(), *orders, False, True)


@orders
def test_gradient_matches_finite_differences_and_vanishes_at_the_fit(orders):
    record = make_geocorona(200, response="cos_squared", missing_fraction=0.1, random_state=0)
    channel, phases, fits = make_channel(orders=orders), np.zeros((1, 1)), np.zeros((1, N_FIELDS))
    fits[0, :3] = 50, 1, 0
    _procedure.fit(
        channel,
        record.data.T.copy(),
        phases,
        fits,
        12,
        _procedure.FREE,
        0.01,
        100,
        np.empty((1, 200)),
    )
    fit = dict(zip(_procedure.FIELDS, fits[0], strict=True))
    x = np.array([-6, -9, -6, phases[0, 0], fit["drift"]])
    away = x + np.array([0, 0, 0, 0.03, 2e-4])
    for k, step in enumerate(np.diag([1e-4, 1e-4, 1e-4, 1e-6, 1e-8])):
        difference = (channel(away + step)[0] - channel(away - step)[0]) / (2 * step[k])
        assert_allclose(channel(away)[1][k], difference, rtol=1e-3)
    assert (np.abs(channel(x)[1][3:]) < 0.2 * np.abs(channel(away)[1][3:])).all()


def test_tables_follow_the_shapes_up_to_their_edges():
    tables = _responses.tabulate("auto")
    cell, within = np.divmod(np.random.default_rng(0).uniform(0, _responses.N_CELLS, 50_000), 1)
    phase = (cell + within) * 2 * np.pi / _responses.N_CELLS
    for name, cells in zip(tables.names, tables.cells, strict=True):
        start, rise = cells[cell.astype(int)].T
        assert_allclose(start + within * rise, _responses.evaluate(name, phase), atol=3e-6)


def test_kernel_entries_check_shapes():
    channel, values, phases = make_channel(), np.ones((2, 200)), np.zeros((2, 1))
    fits, out = np.zeros((2, len(_procedure.FIELDS))), np.empty((7, 2, 200))

    def causal(fits):
        cells, zeros = np.ones((2, 8, 2)), np.zeros(2)
        return _procedure.CausalFilter(fits, zeros, zeros, cells, cells, 1, 1, (1, 1), False, True)

    calls = [
        lambda: make_channel(bounds=np.array([0, 300], dtype=np.intp)),
        lambda: make_channel(base_phase=np.full(200, np.nan)),
        lambda: make_channel(cells=np.ones((1, 100, 2))),
        lambda: make_channel(orders=(1, 3)),
        lambda: _procedure.survey(channel, np.ones((2, 100)), phases, fits, 12),
        lambda: _procedure.survey(channel, values, phases, fits, 1000),
        lambda: _procedure.fit(channel, values, phases[:1], fits, 12, 0, 0.0, 5, out[0]),
        lambda: _procedure.score(channel, values, phases, fits + 4, 12, 0, 5),
        lambda: _procedure.smooth(channel, values, phases, fits, 12, 0, 5, out[:6]),
        lambda: causal(fits + 4),
        lambda: causal(fits).advance(values.T.copy(), values[0], [], _causal.start(2, (2, 1))),
        lambda: causal(fits).advance(values.T.copy(), phases[0], [], _causal.start(2, (1, 1))),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"shape|bounds|order"):
            call()


@orders
def test_rowwise_smoother_matches_dense_linear_algebra(orders):
    rng, n = np.random.default_rng(0), 40
    y, response = rng.normal(size=n), rng.uniform(0, 1, n)
    y[[7, 8, 30]] = np.nan
    noise, intensity_step, trend_step = rng.uniform(0.05, 1, (3, n))
    smoother = Smoother(y, np.array([0, n]), orders)
    rows, details, seen = smoother.rows, smoother.details, ~np.isnan(y)
    rows["response"], rows["noise"] = response, noise
    rows["intensity_step"], rows["trend_step"] = intensity_step, trend_step

    def walk(order, steps):
        lags = np.arange(n)[:, None] - np.arange(n) - 1
        effects = np.maximum(lags, 0) if order == 2 else lags >= 0
        return (
            100 + (order - 1) * np.outer(np.arange(n), np.arange(n)) + effects * steps @ effects.T
        )

    intensity, trend = walk(orders[0], intensity_step), walk(orders[1], trend_step)
    covariance = (np.outer(response, response) * intensity + trend + np.diag(noise))[seen][:, seen]
    precision, centred = np.linalg.inv(covariance), y[seen] - y[0]
    deviance = centred @ precision @ centred + np.linalg.slogdet(2 * np.pi * covariance)[1]
    assert_allclose(smoother.run(), deviance)
    residual = precision @ centred
    assert_allclose(details["residual"][seen], residual, atol=1e-7)
    assert_allclose(details["weight"][seen], np.diag(precision), atol=1e-7)
    pull = ((np.outer(residual, residual) - precision) * intensity[seen][:, seen]) @ response[seen]
    assert_allclose(details["pull"][seen], pull, atol=1e-5)

    columns, entries, design = rng.integers(0, 5, (n, 2)), rng.normal(size=(n, 2)), np.zeros((n, 5))
    np.add.at(design, (np.arange(n)[:, None], columns), entries)
    (information,) = smoother.information(columns, entries, 5)
    assert_allclose(information, design[seen].T @ precision @ design[seen], atol=1e-6)
    with pytest.raises(ValueError, match="shape"):
        next(smoother.information(columns, entries, 4))
