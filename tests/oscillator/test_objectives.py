"""The compiled likelihoods against dense algebra and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

from skssm.oscillator._bank import Bank
from skssm.oscillator._information import observed_information
from skssm.oscillator._paper.likelihoods import Likelihood
from skssm.oscillator._paper.periodogram import periodogram
from skssm.oscillator._paper.schur import Schur
from skssm.oscillator._system import System

BOUNDS = np.array([0, 250, 300])


def make_case(n_channels, gaps=False):
    rng = np.random.default_rng(n_channels)
    loadings = rng.normal(size=(n_channels, 4)).view(complex)
    loadings[0] = 1
    poles = np.array([[0.5, 0.8], [0.5, 2.0], [0.3, 0.4]])
    bank = Bank(*poles, loadings, np.full(n_channels, 0.7))
    y = bank.simulate(300, rng)[0]
    y[rng.random(y.shape) < 0.1 * gaps] = np.nan
    return bank, y


@pytest.mark.parametrize("n_channels", [1, 3])
@pytest.mark.parametrize("kind", ["exact", "gaps", "whittle"])
@pytest.mark.parametrize("shared", [True, False])
def test_gradient_matches_finite_differences(n_channels, kind, shared):
    bank, y = make_case(n_channels, gaps=kind == "gaps")
    likelihood = Likelihood.exact(y, BOUNDS, np.linspace(0.5, 1, n_channels), shared)
    if kind == "whittle":
        likelihood = likelihood.whittle(periodogram(y, BOUNDS))
    objective, x = likelihood._objective(bank), likelihood._pack(bank) + 0.1
    slopes = [(objective(x + h)[0] - objective(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    assert_allclose(objective(x)[1], slopes, atol=1e-5)


@pytest.mark.parametrize("damping", [0.5, 0.9999999])
def test_schur_recursion_matches_the_toeplitz_likelihood(damping):
    bank, y = make_case(1)
    bank = bank._replace(damping=np.array([damping, 0.8]), process=np.array([1 - damping, 0.4]))
    fit = Likelihood.exact(y, BOUNDS, np.ones(1), True).at(bank)
    lags = np.arange(250)[:, None]
    covariances = fit.bank.damping**lags * np.cos(fit.bank.angle * lags) @ fit.bank.stationary
    covariances[0] += fit.bank.noise[0]
    parts = np.split(y[:, 0], [250])
    dense = sum(multivariate_normal.logpdf(p, cov=toeplitz(covariances[: len(p)])) for p in parts)
    assert_allclose(-fit.value, dense, rtol=1e-10)


def test_whittle_likelihood_is_the_papers_sum():
    bank, y = make_case(3)
    bands = periodogram(y, BOUNDS)
    spectrum = bank.spectrum(bands.angles)
    terms = np.linalg.slogdet(spectrum)[1] + np.einsum(
        "bii->b", np.linalg.solve(spectrum, bands.power)
    )
    whittle = Likelihood.exact(y, BOUNDS, np.ones(3), True).whittle(bands)
    assert_allclose(whittle.at(bank).value, bands.weights @ terms.real)


@pytest.mark.parametrize(("n_channels", "shared"), [(1, True), (2, True), (2, False)])
def test_hessian_matches_second_differences_of_the_likelihood(n_channels, shared):
    bank, y = make_case(n_channels, gaps=True)
    n_noises = 1 if shared else n_channels
    point = np.concatenate([*bank[:3], bank.design[1:].ravel(), bank.noise[:n_noises]])

    def value(x):
        loadings = np.append([1, 1], x[6:-n_noises].view(complex)).reshape(-1, 2)
        moved = Bank(*x[:6].reshape(3, 2), loadings, np.resize(x[-n_noises:], n_channels))
        return -moved.model().log_likelihood(y, BOUNDS).value

    steps = 1e-4 * np.eye(len(point))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    expected = [
        [sum(i * k * value(point + i * a + k * b) for i, k in corners) / 4e-8 for a in steps]
        for b in steps
    ]
    assert_allclose(
        observed_information(System(bank, None), y, BOUNDS, shared), expected, rtol=1e-5, atol=1e-3
    )
    quick = observed_information(System(bank, None), y, BOUNDS, shared, central=False)
    assert_allclose(quick, expected, rtol=1e-3, atol=0.02)


def test_schur_checks_its_shapes():
    with pytest.raises(ValueError, match="bounds that rise"):
        Schur(np.zeros(10), [0, 11], 2)
