"""The Kalman recursion against dense linear algebra, finite differences and statsmodels."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_lyapunov
from statsmodels.tsa.statespace.mlemodel import MLEModel

from skssm._statespace.model import LinearGaussianModel, State

SHAPES = [(1, False), (3, False), (4, False), *[(m, True) for m in (2, 4, 6, 8, 10, 12, 14)]]


def make_case(n_states, in_pairs, n_channels=2, n_rows=30, varying=False, gaps=0.2):
    rng = np.random.default_rng(n_states)
    sizes = [2] * (n_states // 2) if in_pairs else [n_states]
    blocks = [rng.normal(size=(size, size)) + np.eye(size) for size in sizes]
    transition = block_diag(*[0.9 * b / np.abs(np.linalg.eigvals(b)).max() for b in blocks])
    rows = (n_rows,) if varying else ()
    root = rng.normal(size=(n_states, n_states))
    model = LinearGaussianModel(
        transition,
        rng.normal(size=(*rows, n_channels, n_states)),
        rng.uniform(0.5, 2, (*rows, n_states)),
        rng.uniform(0.5, 2, (*rows, n_channels)),
        State(rng.normal(size=n_states), root @ root.T),
    )
    y = rng.normal(size=(n_rows, n_channels)) * 3
    y[rng.random(y.shape) < gaps] = np.nan
    return model, y


def dense_answer(model, y):
    """Likelihood and smoothed moments from the joint law."""
    n, m = len(y), len(model.transition)
    powers = [np.linalg.matrix_power(model.transition, k) for k in range(n)]
    spread = np.block([[powers[i - k] * (i >= k) for k in range(n)] for i in range(n)])
    shocks = map(np.diag, np.broadcast_to(model.process_variance, (n, m))[:-1])
    prior = spread @ block_diag(model.start.covariance, *shocks) @ spread.T
    mean = spread[:, :m] @ model.start.mean
    seen = ~np.isnan(y.ravel())
    design = block_diag(*np.broadcast_to(model.design, (*y.shape, m)))[seen]
    noise = np.broadcast_to(model.noise_variance, y.shape).ravel()[seen]
    precision = np.linalg.inv(design @ prior @ design.T + np.diag(noise))
    error = y.ravel()[seen] - design @ mean
    gain = prior @ design.T @ precision
    covariance = prior - gain @ design @ prior
    deviance = seen.sum() * np.log(2 * np.pi) + error @ precision @ error
    deviance -= np.linalg.slogdet(precision)[1]
    means = mean + gain @ error
    return -deviance / 2, means.reshape(n, m), np.diag(covariance).reshape(n, m)


def nudged(model, steps, size):
    arrays = {name: getattr(model, name) + size * steps[name] for name in list(steps)[:4]}
    start = model.start._replace(
        mean=model.start.mean + size * steps["mean"],
        covariance=model.start.covariance + size * steps["covariance"],
    )
    return replace(model, start=start, **arrays)


def random_steps(model):
    rng = np.random.default_rng(0)
    names = ["transition", "design", "process_variance", "noise_variance"]
    steps = {name: rng.normal(size=getattr(model, name).shape) for name in names}
    steps["transition"] *= model.transition != 0
    square = rng.normal(size=model.transition.shape)
    return steps | {"mean": rng.normal(size=len(square)), "covariance": square + square.T}


def assert_gradient_is_right(model, y, **options):
    steps, slopes = random_steps(model), model.gradient(y, **options)[1]
    for name in steps:
        alone = {other: step * (other == name) for other, step in steps.items()}
        up, down = (nudged(model, alone, h).log_likelihood(y, **options) for h in (1e-6, -1e-6))
        expected = (up.value - down.value) / 2e-6
        assert_allclose(np.sum(slopes[name] * steps[name]), expected, rtol=2e-5, atol=1e-4)


@pytest.mark.parametrize(("n_states", "in_pairs"), SHAPES)
@pytest.mark.parametrize("varying", [False, True])
def test_matches_dense_algebra_and_finite_differences(n_states, in_pairs, varying):
    model, y = make_case(n_states, in_pairs, varying=varying)
    value, means, variances = dense_answer(model, y)
    smoothed = model.smooth(y, variances=True)
    assert_allclose(model.log_likelihood(y).value, value, rtol=1e-9)
    assert_allclose(smoothed["means"], means, rtol=1e-6, atol=1e-7)
    assert_allclose(smoothed["variances"], variances, rtol=1e-5)
    assert_gradient_is_right(model, y)
    assert_gradient_is_right(model, y, concentrate=True)


@pytest.mark.parametrize(("n_states", "in_pairs"), [(1, False), (3, False), (6, True), (14, True)])
def test_steady_state_and_blocks_match_statsmodels(n_states, in_pairs):
    model, y = make_case(n_states, in_pairs, n_rows=4000, gaps=0.002)
    stationary = solve_discrete_lyapunov(model.transition, np.diag(model.process_variance))
    model = replace(model, start=State(np.zeros(n_states), (stationary + stationary.T) / 2))
    y[1500:1800] = y[2000:2500, 0] = np.nan
    peer = MLEModel(y, k_states=n_states, initialization="stationary", tolerance=0)
    peer["transition"], peer["design"] = model.transition, model.design
    peer["selection"], peer["state_cov"] = np.eye(n_states), np.diag(model.process_variance)
    peer["obs_cov"] = np.diag(model.noise_variance)
    expected = peer.ssm.smooth()
    smoothed, filtered = model.smooth(y, variances=True), model.filter(y, variances=True)[0]
    assert_allclose(model.log_likelihood(y).value, expected.llf, rtol=1e-10)
    assert_allclose(smoothed["means"], expected.smoothed_state.T, atol=1e-8)
    assert_allclose(smoothed["variances"], expected.smoothed_state_cov.diagonal(), rtol=1e-8)
    assert_allclose(filtered["means"], expected.filtered_state.T, atol=1e-8)
    assert_allclose(filtered["variances"], expected.filtered_state_cov.diagonal(), rtol=1e-8)
    assert_gradient_is_right(model, y, concentrate=True)


@pytest.mark.parametrize("n_states", [2, 6, 16, 18])
def test_steady_runs_of_one_channel_match_the_general_loops(n_states):
    model, y = make_case(n_states, True, n_channels=1, n_rows=3000, gaps=0.001)
    expected = model.gradient(y, concentrate=True)[1]
    for name, slopes in model.recursion(y, gradient="variances").run_gradient(True)[1].items():
        assert_allclose(slopes.reshape(expected[name].shape), expected[name], atol=1e-8)
    assert_allclose(model.smooth(y)["means"], model.smooth(y, variances=True)["means"], atol=1e-10)


def test_steady_state_ends_where_a_variance_changes():
    model, y = make_case(2, True, n_rows=200, gaps=0)
    model = replace(model, process_variance=np.repeat([[1.0, 1.0], [5.0, 0.1]], 100, axis=0))
    value, means, variances = dense_answer(model, y)
    assert_allclose(model.log_likelihood(y).value, value, rtol=1e-10)
    assert_allclose(model.smooth(y)["means"], means, atol=1e-9)
    assert_allclose(model.smooth(y, variances=True)["variances"], variances, rtol=1e-8)


def test_concentrated_scale_is_the_best_common_factor():
    model, y = make_case(4, True)
    best = model.log_likelihood(y, concentrate=True)

    def at(scale):
        return replace(
            model,
            process_variance=scale * model.process_variance,
            noise_variance=scale * model.noise_variance,
            start=model.start._replace(covariance=scale * model.start.covariance),
        ).log_likelihood(y)

    assert_allclose(at(best.scale).value, best.value)
    assert max(at(0.99 * best.scale).value, at(1.01 * best.scale).value) < best.value


def test_series_start_afresh():
    model, y = make_case(4, True, n_rows=60)
    parts, bounds = np.split(y, [20, 45]), [0, 20, 45, 60]
    total = sum(model.log_likelihood(part).value for part in parts)
    assert_allclose(model.log_likelihood(y, bounds).value, total)
    means = np.vstack([model.smooth(part)["means"] for part in parts])
    assert_allclose(model.smooth(y, bounds)["means"], means)
    assert_gradient_is_right(model, y, bounds=bounds, concentrate=True)


def test_filter_resumes_from_its_last_state():
    model, y = make_case(4, True, n_channels=1)
    whole = model.filter(y, variances=True)[0]
    for t in range(len(y)):
        row, start = model.filter(y[t : t + 1], variances=True)
        model = replace(model, start=start)
        for name, array in whole.items():
            assert_allclose(row[name][0], array[t], rtol=1e-9)


def test_variances_stay_non_negative_without_noise():
    transition, design = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])
    model = LinearGaussianModel(
        transition, design, np.array([0, 1.0]), np.zeros(1), State(np.zeros(2), 1e4 * np.eye(2))
    )
    y = np.random.default_rng(0).normal(size=(500, 1))
    smoothed = model.smooth(y, variances=True)
    assert smoothed["variances"].min() >= 0
    assert_allclose(smoothed["means"][:, :1], y, atol=1e-9)


@pytest.mark.parametrize("name", ["transition", "design", "process_variance", "noise_variance"])
def test_wrong_shapes_are_refused(name):
    model, y = make_case(4, True, varying=True)
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        replace(model, **{name: getattr(model, name)[1:]}).log_likelihood(y)


def test_wrong_bounds_and_readouts_are_refused():
    model, y = make_case(4, True)
    for bounds in ([0, 31], [0, 20, 10, 30], [0]):
        with pytest.raises(ValueError, match="bounds must"):
            model.log_likelihood(y, bounds)
    with pytest.raises(ValueError, match="weights must have shape"):
        model.smooth(y, readout=np.ones((1, 3)))
