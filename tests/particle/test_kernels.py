"""The compiled particle kernels, in every build that this processor can run."""

import runpy
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from skssm.particle._kernels import portable

BUILDS = [portable]
if portable.has_avx2():
    from skssm.particle._kernels import wide_avx2

    BUILDS.append(wide_avx2)


@pytest.fixture(params=BUILDS, ids=lambda build: build.__name__.rpartition(".")[2])
def kernels(request):
    return request.param


def law(family, scale, degrees=4.0):
    return family, scale, degrees, 0.1, 5.0


def density(family, scale, degrees=4.0):
    """Return the law's cumulative distribution and its density, from SciPy."""
    if family == "mixture":
        narrow, wide = stats.norm(0, scale), stats.norm(0, 5 * scale)
        return (
            lambda x: 0.9 * narrow.cdf(x) + 0.1 * wide.cdf(x),
            lambda x: 0.9 * narrow.pdf(x) + 0.1 * wide.pdf(x),
        )
    frozen = {"gaussian": stats.norm, "cauchy": stats.cauchy}.get(family)
    frozen = frozen(0, scale) if frozen else stats.t(degrees, 0, scale)
    return frozen.cdf, frozen.pdf


def walk(kernels, n_particles, depth=2, threshold=1.0, laws=None, start=1.0):
    system, observation = laws or (law("gaussian", 0.3), law("gaussian", 1))
    dynamics = kernels.ScalarDynamics("walk", system, observation, start)
    cloud = kernels.Cloud(n_particles, "systematic", threshold, 0)
    return kernels.ParticleFilter(dynamics, cloud, depth)


def grid_smoother(y, system, observation):
    """Return the log-likelihood and the smoothed means of a walk, by integration on a grid."""
    grid, spacing = np.linspace(-16, 16, 641, retstep=True)
    jumps = grid - grid[0]
    transition = linalg.toeplitz(system[0](spacing / 2 - jumps) - system[0](-spacing / 2 - jumps))
    fits = [np.ones_like(grid) if np.isnan(v) else observation[1](v - grid) for v in y]
    filtered, total = [stats.norm.pdf(grid) * spacing], 0.0
    for fit in fits:
        joint = transition @ filtered[-1] * fit
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    later, means = np.ones_like(grid), []
    for fit, mass in zip(fits[::-1], filtered[:0:-1], strict=True):
        means.append(grid @ (mass * later) / (mass @ later))
        later = transition @ (fit * later / later.max())
    return total, np.array(means[::-1])


@pytest.fixture(scope="module")
def jump():
    y = np.random.default_rng(0).normal(size=30) + 6 * (np.arange(30) >= 15)
    y[[5, 6, 22]] = np.nan
    return y


@pytest.fixture(scope="module")
def on_a_grid(jump):
    return cache(lambda *laws: grid_smoother(jump, *[density(*each) for each in laws]))


@pytest.mark.parametrize(
    ("family", "degrees"),
    [("gaussian", 4), ("cauchy", 4), ("student_t", 0.5), ("student_t", 7), ("mixture", 4)],
)
def test_noise_follows_its_law(kernels, family, degrees):
    noise, still = law(family, 2.0, degrees), law("gaussian", 1e-100)
    source = walk(kernels, 100_000, laws=(noise, still), start=0)
    source.run(np.array([np.nan]), np.empty(1))
    values = source.save()["states"]
    cdf, pdf = density(family, 2.0, degrees)
    assert stats.kstest(values, cdf).statistic < 0.006
    assert np.mean(np.abs(cdf(values) - 0.5) > 0.4975) == pytest.approx(0.005, rel=0.25)
    for value in np.quantile(values, [0, 1e-3, 0.1, 0.5, 0.7, 0.99, 1]):
        point = walk(kernels, 1, laws=(still, noise), start=0)
        point.run(np.array([value]), np.empty(1))
        assert point.cloud.log_likelihood == pytest.approx(np.log(pdf(value)), abs=2e-5)


class Ballot:
    """Steps that number the particles anew at each row, and count the children of each."""

    def __init__(self, log_weights):
        self.log_weights, self.counts = log_weights, []

    def start(self, n):
        return np.arange(n)

    def move(self, parents, row):
        self.counts.append(np.bincount(parents.astype(int), minlength=len(parents)))
        return self.start(len(parents))

    def weigh(self, states, row):
        return self.log_weights


@pytest.mark.parametrize("scheme", portable.SCHEMES)
@pytest.mark.parametrize("spread", [0.3, 3.0])
def test_resampling_is_unbiased(kernels, scheme, spread):
    log_weights = np.random.default_rng(0).normal(-1e4, spread, 1100)
    log_weights[::7] = -np.inf
    due = np.exp(log_weights + 1e4)
    due *= len(due) / due.sum()
    ballot, cloud = Ballot(log_weights), kernels.Cloud(len(due), scheme, 1.0, 0)
    source = kernels.ParticleFilter(kernels.PythonDynamics(ballot, 1, 1, 1, False), cloud)
    source.run(np.zeros(401), np.empty(401))
    counts = np.array(ballot.counts[1:])
    assert not counts[:, ::7].any()
    assert np.all(np.abs(counts.mean(axis=0) - due) <= 5 * np.sqrt(due / 400) + 0.005)
    if scheme == "multinomial":
        assert counts.var(axis=0).sum() == pytest.approx(np.sum(due * (1 - due / 1100)), rel=0.05)
    elif scheme == "residual":
        assert np.all(counts >= np.floor(due - 1e-3))
    else:
        assert np.abs(counts - due).max() < (1.001 if scheme == "systematic" else 2.001)


@pytest.mark.parametrize("threshold", [1.0, 0.4])
@pytest.mark.parametrize("smoother", ["path", "backward", "two_filter"])
@pytest.mark.parametrize(
    ("system", "observation"),
    [
        (("cauchy", 0.1), ("gaussian", 1)),
        (("mixture", 0.5), ("student_t", 0.7)),
        (("gaussian", 2), ("gaussian", 0.3)),
    ],
)
def test_smoothers_match_grid_integration(
    kernels, jump, on_a_grid, system, observation, smoother, threshold
):
    source = walk(kernels, 20_001, 30, threshold, laws=(law(*system), law(*observation)))
    sweep, smoothed = kernels.Sweep(source, 0), kernels.Summary(30)
    source.run(jump, np.empty(30))
    getattr(sweep, smoother)(smoothed, 0, 30, *([20_001] if smoother == "backward" else []))
    log_likelihood, means = on_a_grid(system, observation)
    assert source.cloud.log_likelihood == pytest.approx(log_likelihood, abs=0.3)
    assert np.sqrt(np.mean((smoothed.table[:, 0] - means) ** 2)) < 0.06


@pytest.mark.parametrize("threshold", [1.0, 0.5])
@pytest.mark.parametrize("lag", [1, 2, 3, 7, 10, 29, 40])
def test_fixed_lag_equals_paths_traced_from_each_row(kernels, jump, lag, threshold):
    fast, slow = kernels.Summary(30, 1, 0.9), kernels.Summary(30, 1, 0.9)
    kernels.smooth_fixed_lag(walk(kernels, 600, lag + 1, threshold), jump, np.empty(30), fast)
    source = walk(kernels, 600, 30, threshold)
    sweep = kernels.Sweep(source, 0)
    for row in range(30):
        ahead = jump[source.row : row + lag + 1]
        source.run(ahead, np.empty(len(ahead)))
        sweep.path(slow, row, row + 1)
    assert_allclose(fast.table, slow.table, rtol=1e-12)


def test_quantiles_ignore_far_outliers(kernels):
    source = walk(kernels, 50_000, laws=(law("student_t", 1, 0.5), law("gaussian", 1)))
    summary = kernels.Summary(1, 1, 0.8)
    source.run(np.array([np.nan]), np.empty(1), summary)
    states = source.save()["states"]
    assert_allclose(summary.table[0, :2], [states.mean(), states.std()], rtol=1e-6)
    assert_allclose(summary.table[0, 2:], np.quantile(states, [0.1, 0.5, 0.9]), atol=0.1)


@pytest.mark.parametrize(
    ("system", "observation"),
    [
        (("cauchy", 0.1), ("gaussian", 1)),
        (("student_t", 0.7), ("cauchy", 0.5)),
        (("mixture", 0.5), ("mixture", 0.7)),
    ],
)
def test_mixture_filter_matches_grid_integration(kernels, jump, on_a_grid, system, observation):
    laws = [law(*observation), law(*system), law(*system)]
    source = kernels.MixtureFilter(1, 1, laws, 1.0, kernels.Cloud(5003, "systematic", 0.75, 0), 30)
    origins, smoothed = source.moments(), kernels.Summary(30)
    source.run(jump, np.empty(30))
    source.smooth(jump, origins, smoothed, 30, 1001, 0)
    log_likelihood, means = on_a_grid(system, observation)
    assert source.cloud.log_likelihood == pytest.approx(log_likelihood, abs=0.2)
    assert np.sqrt(np.mean((smoothed.table[:, 0] - means) ** 2)) < 0.06


def test_entries_check_their_shapes(kernels):
    y, laws = np.zeros(5), [law("gaussian", 1)] * 3
    cloud = kernels.Cloud(4, "systematic", 1.0, 0)
    mixture = kernels.MixtureFilter(2, 4, laws, 1.0, cloud, 5)
    mixture.run(y, np.empty(5))
    source = walk(kernels, 10)
    sweep = kernels.Sweep(source, 0)
    source.run(y, np.empty(5))
    for call in [
        lambda: kernels.Cloud(0, "systematic", 1.0, 0),
        lambda: walk(kernels, 9).load(source.save()),
        lambda: mixture.history(4),
        lambda: source.run(y, np.empty(4)),
        lambda: source.run(y, np.empty(5), kernels.Summary(4)),
        lambda: source.run(y, np.empty(5), kernels.Summary(5, 2, 0.9)),
        lambda: sweep.path(kernels.Summary(5), 0, 5),
        lambda: sweep.backward(kernels.Summary(5), 3, 5, 11),
        lambda: sweep.two_filter(kernels.Summary(4), 3, 5),
        lambda: kernels.smooth_fixed_lag(walk(kernels, 9), y, y.copy(), kernels.Summary(4)),
        lambda: kernels.MixtureFilter(3, 4, laws, 1.0, cloud),
        lambda: mixture.run(y, np.empty(4)),
        lambda: mixture.smooth(y, mixture.moments()[:1], kernels.Summary(5), 5, 2, 0),
        lambda: mixture.smooth(np.zeros(6), mixture.moments(), kernels.Summary(6), 5, 2, 0),
    ]:
        with pytest.raises(ValueError, match="Particle kernel"):
            call()


def test_the_environment_can_force_the_portable_build(monkeypatch):
    def choose(setting, has_avx2):
        monkeypatch.setenv("SKSSM_PORTABLE", setting)
        monkeypatch.setattr(portable, "has_avx2", lambda: has_avx2)
        return runpy.run_module("skssm.particle._kernels.__init__")["kernels"]

    could = portable.has_avx2()
    assert choose("0", could) is BUILDS[-1]
    assert choose("1", could) is choose("0", False) is portable
