"""OscillatorDecomposer on a clock that restarts off its grid after a gap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oscillator.records import RATE, coloured_noise, rhythm
from scipy.stats import multivariate_normal

from skssm import OscillatorDecomposer, SeriesTransformer

pytestmark = pytest.mark.filterwarnings("error::skssm.ModelMismatchWarning")

FINE = 10  # ticks of the true signal in each step


def restarted(fine, lengths, gaps):
    """Sample a fine signal in stretches, with gaps of so many ticks. Also return the ticks."""
    intervals = np.full(sum(lengths), FINE)
    intervals[0], intervals[np.cumsum(lengths)[:-1]] = 0, gaps
    ticks = np.cumsum(intervals)
    times = pd.to_timedelta(ticks * (1_000_000 // (FINE * RATE)), unit="us")
    return pd.DataFrame(fine[ticks], times), ticks


def test_smoother_filter_and_score_match_the_law_at_the_true_times():
    noise = np.random.default_rng(0).normal(size=2000)
    X, ticks = restarted(3 * noise, [30, 25, 20, 30], [26, 18, 116])
    model = OscillatorDecomposer.from_parameters([20, 90], [0.99, 0.7], 1, 0.5, sampling_rate=RATE)
    lags = (ticks[:, None] - ticks) / FINE
    each = [
        a ** np.abs(lags) * np.exp(2j * np.pi * f / RATE * lags) / (1 - a**2)
        for a, f in zip(model.damping_, model.frequencies_, strict=True)
    ]
    covariance, y = sum(each).real + 0.5 * np.eye(len(X)), X[0].to_numpy()
    assert model.score(X) * len(X) == pytest.approx(multivariate_normal.logpdf(y, cov=covariance))
    parts, precision = model.decompose(X), np.linalg.inv(covariance)
    for k, own in enumerate(each):
        assert_allclose(parts.amplitude[:, k] * np.exp(1j * parts.phase[:, k]), own @ precision @ y)
        variances = (own.real - own.real @ precision @ own.real).diagonal()
        assert_allclose(parts.components_std[:, k] ** 2, variances)
    filtered = model.set_params(causal=True).transform(X)[56]
    weights = np.linalg.solve(covariance[:57, :57], y[:57])
    assert_allclose(filtered, [own[56, :57].real @ weights for own in each])


@pytest.fixture(scope="module", params=[1, 6])
def steep(request):
    """A rhythm on a 1 / f^4 background, in which half a step is a long way."""
    rng, n_ticks = np.random.default_rng(0), 7000 * FINE
    truth = rhythm(rng, n_ticks, 45, 30, 0.3, RATE * FINE)
    noises = np.transpose([coloured_noise(rng, n_ticks, 4) for _ in range(request.param)])
    fine = np.outer(truth.real, np.linspace(1, 2, request.param)) + noises
    X, ticks = restarted(fine, [900, 1500, 700, 2000, 1400], [25, 36, 17 + FINE, 113])
    return OscillatorDecomposer().fit(X), X, fine, ticks


def test_the_fit_and_score_are_as_good_as_on_a_steady_clock(steep):
    model, X, fine, ticks = steep
    assert model.background_ == "aperiodic"
    assert_allclose(model.summary()[["frequency", "width"]], [[30, 0.3]], atol=0.12)
    assert model.score(X) * len(X) == pytest.approx(model.log_likelihood_)
    assert model.aic_path_[-1] == pytest.approx(model.aic_)
    rounded = np.full(fine[::FINE].shape, np.nan)
    rounded[ticks // FINE] = X
    steady = np.where(np.isnan(rounded), np.nan, fine[::FINE])
    best, ignoring = (model.score(Y) * len(Y) for Y in (steady, rounded))
    assert model.log_likelihood_ > ignoring + 20
    assert model.log_likelihood_ == pytest.approx(best, rel=0.01)
    # Beside a gap too, the background is followed without a jolt.
    after = np.flatnonzero(np.diff(ticks) > FINE) + 1
    errors = np.abs(model.decompose(X).residual)
    assert errors[after].max() < errors.max()


@pytest.mark.parametrize("size", [1, 7, 900])
def test_chunks_of_any_size_agree(steep, size):
    model, X = steep[:2]
    model.set_params(causal=True, output="state")
    X = pd.concat([X[880:900], X[900:940], X[2400:2420]])
    stream = model.stream()
    chunks = [stream.update(X[i : i + size]) for i in range(0, len(X), size)]
    expected = model.transform(X)
    model.set_params(causal=False, output="components")
    assert_allclose(np.vstack(chunks), expected, atol=1e-7 * np.abs(expected).max())


def test_resuming_keeps_the_true_time():
    tone = np.cos(2 * np.pi * 50 / (FINE * RATE) * np.arange(9000))
    tone += 0.05 * np.random.default_rng(0).normal(size=9000)
    X, ticks = restarted(tone, [300, 200, 100, 50], [34, 46, 25])
    model = OscillatorDecomposer(causal=True, resume=True, output="denoised").fit(X[:500])
    assert_allclose(model.frequencies_, [50], atol=0.01)
    assert_allclose(model.forecast(3).mean[:, 0], tone[ticks[499] + [10, 20, 30]], atol=0.2)
    assert np.abs(model.transform(np.nan * X[500:]) - X[500:]).max().item() < 0.25


def test_each_series_of_a_collection_keeps_its_own_restarts():
    rng = np.random.default_rng(0)
    fine = rhythm(rng, 9000, 35, 40, 1, RATE * FINE).real + rng.normal(size=9000)
    series = [restarted(fine, [300, 200], [gap])[0] for gap in (25, 30, 47)]
    transformer = SeriesTransformer(OscillatorDecomposer(1)).fit(series)
    alone = np.vstack([transformer.transform([X]) for X in series])
    assert_allclose(transformer.transform(series), alone)
