"""The model's filters against dense algebra, and the curve's kernel against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal
from scipy.stats import multivariate_normal

from skssm import OscillatorDecomposer
from skssm.datasets import make_oscillators
from skssm.oscillator._background import POLE, RISE, SHELF, Background
from skssm.oscillator._bank import Bank
from skssm.oscillator._information import observed_information
from skssm.oscillator._paper.likelihoods import Likelihood
from skssm.oscillator._paper.periodogram import periodogram
from skssm.oscillator._paper.starts import _burg
from skssm.oscillator._rows import Rows
from skssm.oscillator._spectral.curve import BEND_PRICE, Curve, CurveFitter, Peaks, lobes
from skssm.oscillator._spectral.ordinates import fourier_coefficients, power_of
from skssm.oscillator._system import System

N_ROWS = 24
LOADINGS = np.array([[[1, 0], [1, 0]], [[0.5, 0.8], [-1.2, -0.4]]])


def make_system(n_channels, aperiodic=True):
    rng = np.random.default_rng(n_channels)
    mixing = rng.normal(size=(n_channels, n_channels)) + 3 * np.eye(n_channels)
    n_coupled = min(n_channels, 2)
    loadings = mixing[:, :n_coupled] @ rng.normal(size=(n_coupled, 4)).view(complex)
    white = rng.uniform(0.5, 1, n_channels)
    bank = Bank(*np.array([[0.9, 0.8], [0.5, 2.0], [0.3, 0.4]]), loadings, white)
    sources = np.sort([0, 0, 0, n_channels // 2, n_channels - 1])
    sections = (
        np.array([POLE, SHELF, RISE, POLE, SHELF]),
        np.linspace(0.05, 0.6, 5),
        np.arange(1.0, 6),
    )
    spare = np.array([[0.9], [1.0], [0.2]])[:, : int(n_channels == 1)]
    background = Background(mixing, white, sources, *sections, n_coupled, spare)
    return System(bank, background if aperiodic else None)


def dense_covariance(system, n_rows):
    """Return the covariance of a flattened record, by inverting the model's spectrum."""
    lagged = np.fft.ifft(system.spectrum(2 * np.pi * np.arange(1024) / 1024), axis=0).real
    return np.block([[lagged[i - j] for j in range(n_rows)] for i in range(n_rows)])


@pytest.mark.parametrize(("n_channels", "aperiodic"), [(1, True), (3, True), (6, True), (6, False)])
def test_likelihood_smoother_and_forecast_match_dense_algebra(n_channels, aperiodic):
    system, rng = make_system(n_channels, aperiodic), np.random.default_rng(0)
    y = system.simulate(N_ROWS, rng)
    y[5:8] = np.nan
    if n_channels == 3:
        y[rng.random(y.shape) < 0.2] = np.nan
    covariance, seen = dense_covariance(system, N_ROWS + 2), np.flatnonzero(~np.isnan(y))
    known, values = covariance[np.ix_(seen, seen)], y.ravel()[seen]
    assert_allclose(system.log_likelihood(Rows(y)), multivariate_normal.logpdf(values, cov=known))

    def conditioned(covariance):
        weights = np.linalg.solve(known, covariance[seen]).T
        variances = covariance.diagonal() - (weights * covariance[seen].T).sum(axis=1)
        return np.reshape([weights @ values, variances], (2, -1, n_channels))

    state = {}
    system.means("components", Rows(y), state)
    assert_allclose(system.forecast(state, 2, np.eye(n_channels)), conditioned(covariance)[:, -2:])
    found = system.moments(Rows(y), np.eye(4), np.eye(n_channels), with_spare=True)
    signal_only = covariance - np.kron(np.eye(N_ROWS + 2), system.white)
    assert_allclose(found[2:], conditioned(signal_only)[:, :-2], atol=1e-8)


def test_a_missing_channel_among_many_scores_nearly_as_it_should():
    system = make_system(6)
    y = system.simulate(N_ROWS, np.random.default_rng(0))
    y[::4, 4] = np.nan
    seen = np.flatnonzero(~np.isnan(y))
    known = dense_covariance(system, N_ROWS)[np.ix_(seen, seen)]
    dense = multivariate_normal.logpdf(y.ravel()[seen], cov=known)
    assert system.log_likelihood(Rows(y)) == pytest.approx(dense, abs=3)


@pytest.mark.parametrize("n_channels", [1, 3])
def test_samples_have_the_models_spectrum(n_channels):
    system = make_system(n_channels)
    y = system.simulate(100_000, np.random.default_rng(0))
    frequencies, power = signal.welch(y, nperseg=200, axis=0, detrend=False)
    expected = 2 * system.spectrum(2 * np.pi * frequencies).diagonal(axis1=1, axis2=2).real
    assert_allclose(power[1:-1], expected[1:-1], rtol=0.15)


def test_information_beside_a_background_matches_second_differences():
    system = make_system(1)
    y, bank = system.simulate(200, np.random.default_rng(0)), system.bank

    def value(k, shift):
        poles = np.array(bank[:3]) + shift * np.eye(6)[k].reshape(3, 2)
        return -System(Bank(*poles, *bank[3:]), system.background).log_likelihood(Rows(y))

    expected = [(value(k, 1e-4) - 2 * value(k, 0) + value(k, -1e-4)) / 1e-8 for k in range(6)]
    found = observed_information(system, y, np.array([0, 200]), True)
    assert_allclose(found.diagonal(), expected, rtol=1e-4)


@pytest.fixture(scope="module")
def curve_case():
    y = make_system(1).simulate(2000, np.random.default_rng(0))
    grid, coefficients = fourier_coefficients(y, np.array([0, len(y)]), 1)
    fitter = CurveFitter(grid, power_of(coefficients)[:, 0], 0.02)
    peaks = Peaks(*np.array([[0.5, 2], [0.1, 0.2], [9, 9]]), np.array([[0.3, 0.42], [0, 3]]))
    start = fitter.first_guess()
    curve = Curve(start.heights + 1, start.bends + 0.01, peaks._replace(angle=np.array([0.4, 2])))
    x = np.concatenate([*curve[:2], *curve.peaks[:2], np.log(peaks.variance)])
    design, cuts = fitter.design(peaks), np.cumsum([len(curve.heights), len(curve.bends), 2, 2])

    def value(x):
        heights, bends, angle, decay, log_variance = np.split(x, cuts)
        moved = Curve(heights, bends, Peaks(angle, decay, np.exp(log_variance), peaks.limits))
        return fitter.value(moved, design.bands) + BEND_PRICE * bends.sum()

    return fitter, design, curve, x, value


def test_the_kernels_value_and_gradient(curve_case):
    fitter, design, curve, x, value = curve_case
    found, gradient, _ = fitter.derivatives(design, curve)
    assert found == pytest.approx(value(x), rel=1e-12)
    slopes = [(value(x + h) - value(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-4)


def test_the_kernel_stops_at_a_bounded_maximum(curve_case):
    fitter, design, curve, x, value = curve_case
    top = fitter.climb(design, curve, 1e-6, max_iter=500)
    assert top.converged
    assert top.peaks.angle[0] == pytest.approx(0.42)
    bounds = [(0, None)] * (len(x) - 6) + [
        *curve.peaks.limits,
        (1e-4, 3),
        (1e-4, 3),
        *[(-9, 9)] * 2,
    ]
    x = np.concatenate([*top[:2], *top.peaks[:2], np.log(top.peaks.variance)])
    assert (
        optimize.minimize(value, x, bounds=bounds, options={"maxiter": 10}).fun > top.value - 0.01
    )


def test_a_lines_leakage_follows_its_lobe():
    y = np.sqrt(2) * np.cos(1.001 * np.arange(4000))[:, None]
    grid, coefficients = fourier_coefficients(y, np.array([0, len(y)]), 1)
    line = Peaks(np.array([1.001]), np.zeros(1), np.ones(1), np.empty((1, 2)))
    expected, power = lobes(grid.angles, line, grid.length)[0], power_of(coefficients)[:, 0]
    for near in (grid.between(0.9, 1.1), grid.between(1.01, 1.03), grid.between(1.1, 1.2)):
        assert power[near].sum() == pytest.approx(expected[near].sum(), rel=0.2)


def test_whittles_determinant_does_not_underflow():
    loadings = np.random.default_rng(0).normal(size=(64, 2)).view(complex)
    bank = Bank(*np.array([[0.9], [0.5], [1.0]]), loadings, np.full(64, 1e-6))
    y, bounds = bank.simulate(40, np.random.default_rng(0))[0], np.array([0, 40])
    whittle = Likelihood.exact(y, bounds, np.ones(64), True).whittle(periodogram(y, bounds))
    assert np.isfinite(whittle.at(bank).value)


def test_burgs_recursion_matches_statsmodels():
    from statsmodels.regression.linear_model import burg

    y = make_oscillators(200, random_state=0).data[:, 0]
    for found, expected in zip(_burg(y, 5), burg(y, 5, demean=False), strict=True):
        assert_allclose(found.ravel(), expected)


@pytest.mark.parametrize("causal", [False, True])
def test_states_and_components_invert(causal):
    model = OscillatorDecomposer.from_parameters(
        [0.05, 0.2], 0.97, 1, 1, LOADINGS, [3, 4], causal=causal
    )
    X = model.sample(1000, random_state=0)
    parts = model.decompose(X)
    channels = model.inverse_transform(parts.components)
    assert_allclose(channels[:, 0], parts.denoised[:, 0])
    assert np.std(channels[:, 1] - parts.denoised[:, 1]) < (0.4 if causal else 0.15) * X[:, 1].std()
    states = model.set_params(output="state").transform(X)
    assert model.get_feature_names_out()[:2].tolist() == ["oscillator0_real", "oscillator0_imag"]
    assert_allclose(states.view(complex), parts.amplitude * np.exp(1j * parts.phase))
    assert_allclose(model.inverse_transform(states), parts.denoised)
    with pytest.raises(ValueError, match="the 4 columns"):
        model.inverse_transform(parts.components)
    with pytest.raises(ValueError, match="cannot be inverted"):
        model.set_params(output="phase").inverse_transform(parts.phase)
