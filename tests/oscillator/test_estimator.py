"""OscillatorDecomposer against the truth of simulations."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skssm import OscillatorDecomposer
from skssm.datasets import make_oscillators

LOADINGS = np.array([[[1, 0], [1, 0]], [[0.5, 0.8], [-1.2, -0.4]]])


def true_model(**params):
    return OscillatorDecomposer.from_parameters([0.05, 0.2], 0.97, 1.0, 1.0, **params)


@pytest.mark.parametrize("n_samples", [300, 5000])
@pytest.mark.parametrize("frequencies", [[0.1], [0.03, 0.2], [0.05, 0.15, 0.4]])
def test_finds_the_number_of_oscillators(n_samples, frequencies):
    X = make_oscillators(n_samples, frequencies=frequencies, random_state=0).data
    fitted = OscillatorDecomposer().fit(X)
    assert fitted.converged_
    assert_allclose(fitted.frequencies_, frequencies, atol=0.006)
    assert (np.diff(fitted.aic_path_) <= 6.01).all()  # one more oscillator never fits worse


@pytest.mark.parametrize(
    ("params", "loss"),
    [
        ({"solver": "trust-region"}, 0.01),
        ({"likelihood": "exact"}, 0.01),
        ({"likelihood": "whittle"}, 2),
    ],
)
def test_solvers_and_likelihoods_agree(params, loss):
    X = make_oscillators(1000, loadings=LOADINGS, random_state=1).data
    other = OscillatorDecomposer(2, **params).fit(X)
    assert other.converged_
    assert other.log_likelihood_ == pytest.approx(
        OscillatorDecomposer(2).fit(X).log_likelihood_, abs=loss
    )


def test_recovers_loadings_and_noises_of_channels_in_different_units():
    units = np.array([1e-6, 1e3])
    X = (
        make_oscillators(4000, loadings=LOADINGS, noise_variance=[1, 4], random_state=2).data
        * units
    )
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    fitted = OscillatorDecomposer(2, noise="per_channel").fit(X)
    assert_allclose(fitted.loadings_[1] * units[0] / units[1], LOADINGS[1], atol=0.05)
    assert_allclose(fitted.noise_variance_ / units**2, [1, 4], rtol=0.2)
    lower, upper = fitted.confidence_intervals(0.999).phase_differences[1].T
    truth = np.arctan2(LOADINGS[1, :, 1], LOADINGS[1, :, 0])
    assert ((lower < truth) & (truth < upper) & (upper - lower < 0.15)).all()


def test_intervals_cover_the_truth():
    truth = {
        "frequencies": [0.05, 0.2],
        "periods": [20, 5],
        "damping": 0.97,
        "process_variances": 1,
    }
    covered = {name: [] for name in [*truth, "noise_variance"]}
    for seed in range(50):
        X = make_oscillators(1000, random_state=seed).data
        for name, limits in OscillatorDecomposer(2).fit(X).confidence_intervals().items():
            if name in covered:
                value = truth.get(name, 1)
                covered[name].append((limits[..., 0] < value) & (value < limits[..., 1]))
    for name, hits in covered.items():
        assert 0.88 <= np.mean(hits) <= (1 if name == "noise_variance" else 0.99), name


@pytest.mark.parametrize("causal", [False, True])
def test_bands_are_calibrated(causal):
    record = make_oscillators(20_000, random_state=3)
    record.data[5000:5030] = np.nan
    parts = true_model(causal=causal).decompose(record.data)
    turned = parts.phase + np.angle(np.exp(1j * (record.phase - parts.phase)))
    assert 0.94 < np.mean((parts.phase_lower <= turned) & (turned <= parts.phase_upper)) < 0.97
    for name in ("components", "denoised", "amplitude"):
        assert np.std((parts[name] - record[name]) / parts[f"{name}_std"]) == pytest.approx(
            1, abs=0.05
        )


def test_spectra_match_welch_on_a_sample():
    model = OscillatorDecomposer.from_parameters([5, 20], 0.8, 1, 2, LOADINGS, 7, sampling_rate=100)
    X = model.sample(200_000, random_state=0)
    frequencies, cross = signal.csd(X[:, 0], X[:, 1], 100, nperseg=128)
    spectra, inner = model.spectral_density(frequencies), slice(2, -1)
    assert_allclose(X.mean(axis=0), 7, atol=0.05)
    assert_allclose(spectra.total[inner], signal.welch(X.T, 100, nperseg=128)[1].T[inner], rtol=0.1)
    assert_allclose(spectra.cross[inner, 0, 1], cross[inner], rtol=0.1, atol=0.01)
    coherence = signal.coherence(X[:, 0], X[:, 1], 100, nperseg=128)[1]
    assert_allclose(np.abs(spectra.coherency[inner, 0, 1]) ** 2, coherence[inner], atol=0.04)
    assert_allclose(spectra.oscillators.sum(axis=2) + spectra.noise, spectra.total)


def test_a_negative_frequency_folds_with_its_second_loadings():
    X = make_oscillators(200, loadings=LOADINGS, random_state=0).data
    mirrored = LOADINGS * [[1, 1], [1, -1]]
    folded = OscillatorDecomposer.from_parameters([0.05, -0.2], 0.97, 1, 1, mirrored)
    assert_allclose(folded.loadings_, LOADINGS)
    assert folded.score(X) == pytest.approx(true_model(loadings=LOADINGS).score(X))


def test_grid_search_picks_the_true_order():
    X = make_oscillators(3000, random_state=0).data
    search = GridSearchCV(
        OscillatorDecomposer(), {"n_oscillators": [1, 2, 4]}, cv=TimeSeriesSplit(3)
    )
    assert search.fit(X).best_params_ == {"n_oscillators": 2}


def test_a_pure_tone_has_no_interval_for_its_damping():
    rng = np.random.default_rng(0)
    X = (np.sin(0.5 * np.arange(1000)) + rng.normal(0, 0.3, 1000))[:, None]
    with pytest.warns(UserWarning, match="damping, process_variances lie on their boundary"):
        intervals = OscillatorDecomposer().fit(X).confidence_intervals(0.999)
    assert np.isnan(intervals.damping).all()
    assert intervals.frequencies[0, 0] < 0.5 / (2 * np.pi) < intervals.frequencies[0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.7], 0.9, 1, 1), "Nyquist"),
        (([0.1], 1.0, 1, 1), "between 0 and 1"),
        (([0.1, 0.2], [0.9] * 3, 1, 1), "damping must be finite and of shape"),
        (([0.1], 0.9, -1, 1), "must be > 0"),
        (([0.1], 0.9, 1, 1, [[[2, 0]]]), "reference"),
    ],
)
def test_bad_given_parameters_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        OscillatorDecomposer.from_parameters(*arguments)


@pytest.mark.parametrize("causal", [False, True])
def test_a_kept_system_serves_threads_and_follows_edited_attributes(causal):
    def known(damping):
        return OscillatorDecomposer.from_parameters([0.1, 0.3], damping, 1, 1, causal=causal)

    model, records = known(0.9), np.random.default_rng(0).normal(size=(40, 2000, 1))
    expected = [model.transform(X) for X in records]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(model.transform, records)), expected)
    model.damping_[:] = 0.5
    assert np.abs(model.transform(records[0]) - expected[0]).max() > 0.1
    np.testing.assert_array_equal(model.transform(records[0]), known(0.5).transform(records[0]))
    np.testing.assert_array_equal(known(0.9).transform(records[0]), expected[0])
