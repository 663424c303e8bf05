"""Against the authors' MATLAB program, and on real recordings."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skssm import OscillatorDecomposer

BEST_KNOWN_AIC = {
    "lynx": [192.73, 175.81, 168.79, 166.39, 165.98, 170.57],
    "sunspots_north_south": [990.53, 973.25, 963.96, 959.24, 955.15, 955.77],
}


def load(shared, name):
    table = pd.read_csv(shared / "data" / "oscillator" / f"{name}.csv")
    if name == "lynx":
        return np.log(table[["lynx"]].to_numpy())
    return np.log1p(table.to_numpy()) if name.startswith("sunspots") else table.to_numpy()


def published(shared, name):
    values = json.loads((shared / "reference" / "osc_decomp_matlab.json").read_text())[name]
    X, second = load(shared, name), values.get("second_channel_loadings")
    estimator = OscillatorDecomposer.from_parameters(
        *(values[key] for key in ("frequencies", "damping", "process_variances", "noise_variance")),
        loadings=second and [[[1, 0]] * len(second), second],
        mean=X.mean(axis=0),
        sampling_rate=values["sampling_rate"],
    )
    return estimator, X, values


@pytest.mark.parametrize("name", BEST_KNOWN_AIC)
def test_likelihood_at_the_published_parameters(shared, name):
    estimator, X, values = published(shared, name)
    assert estimator.score(X) * len(X) == pytest.approx(values["log_likelihood"], abs=1e-6)


def test_lynx_states_and_hessian(shared):
    estimator, X, values = published(shared, "lynx")
    states = pd.read_csv(shared / "reference" / "lynx_smoothed_states.csv").to_numpy()
    parts = estimator.decompose(X)
    assert_allclose(estimator.transform(X), states[:, ::2], atol=1e-6)
    assert_allclose(parts.amplitude * np.sin(parts.phase), states[:, 1::2], atol=1e-6)
    # The reference's small entries are off from finite differences, so judge each by its diagonals.
    sizes = np.sqrt(np.outer(np.diag(values["hessian"]), np.diag(values["hessian"])))
    assert_allclose(estimator.observed_information(X) / sizes, values["hessian"] / sizes, atol=0.01)
    with pytest.warns(UserWarning, match="noise_variance lie on their boundary"):
        intervals = estimator.confidence_intervals(X=X)
    assert np.isnan(intervals.noise_variance).all()
    assert np.isfinite(intervals.periods).all()


@pytest.mark.parametrize("name", BEST_KNOWN_AIC)
def test_search_reaches_the_best_known_aic(shared, name):
    X = load(shared, name)
    fitted = OscillatorDecomposer(criterion="aic").fit(X)
    assert (fitted.aic_path_ <= np.array(BEST_KNOWN_AIC[name]) + 0.05).all()
    assert fitted.score(X) * len(X) == pytest.approx(fitted.log_likelihood_, abs=1e-5)


def test_three_oscillators(shared):
    fitted = OscillatorDecomposer(sampling_rate=200).fit(load(shared, "three_oscillators_200hz"))
    assert fitted.aic_ <= 54249.2
    assert_allclose(fitted.frequencies_, [20, 50, 75], atol=0.3)


def test_finds_the_alpha_rhythm(shared):
    fitted = OscillatorDecomposer(sampling_rate=200).fit(load(shared, "eeg_resting_200hz")[:, 2:])
    assert np.abs(fitted.frequencies_ - 10.25).min() < 0.3


def test_finds_the_infants_pulse(shared):
    fitted = OscillatorDecomposer(sampling_rate=10).fit(load(shared, "fnirs_10hz"))
    assert np.abs(fitted.frequencies_ - 1.87).min() < 0.03
