"""A small two-channel problem for each estimator, for the tests that run over all of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from sklearn.base import clone

import skssm
from skssm import datasets, models


@dataclass
class Case:
    template: object
    X: np.ndarray  # two data channels, then the phase if the estimator takes one
    component: str  # a part of the model, which is estimated through gaps
    cleaned: str | None  # what stays NaN in gaps
    additive: bool = True

    def make(self, **params):
        return clone(self.template).set_params(**params)

    @cached_property
    def fitted(self):
        return self.make().fit(self.X)

    @cached_property
    def output(self):
        return self.fitted.transform(self.X)

    @property
    def has_phase(self):
        return self.X.shape[1] == 3

    def frame(self, index=None):
        return pd.DataFrame(self.X, index, ["north", "east", "phase"][: self.X.shape[1]], copy=True)

    def with_data(self, data):
        return np.column_stack([data, self.X[:, 2:]])


def two_channels(make, *args, **params):
    return np.hstack([make(*args, random_state=seed, **params).data for seed in (0, 1)])


def make_cases():
    loadings = [[[1, 0], [1, 0]], [[0.5, 0.8], [-1.2, -0.4]]]
    spin = datasets.make_spin_noise(1500, n_channels=2, random_state=0)
    geocorona = two_channels(datasets.make_geocorona, initial_phase=40.0)
    cases = {
        "oscillator": Case(
            skssm.OscillatorDecomposer(max_oscillators=2),
            datasets.make_oscillators(400, loadings=loadings, random_state=0).data,
            "denoised",
            "residual",
        ),
        "particle": Case(
            skssm.ParticleSmoother(models.Trend(), n_particles=300, random_state=0),
            two_channels(datasets.make_shifting_mean, 200),
            "mean",
            None,
        ),
        "trend": Case(
            skssm.TrendSmoother(2), two_channels(datasets.make_bent_trend, 300), "trend", "residual"
        ),
        "geocorona": Case(
            skssm.GeocoronaRemover(phase_column=-1),
            np.column_stack([geocorona, (40 + 360 * 7.75 / 220.4 * np.arange(512)) % 360]),
            "background",
            "cleaned",
        ),
        "spin": Case(
            skssm.SpinNoiseSeparator(phase_column=-1),
            np.column_stack([spin.data, spin.phase]),
            "background",
            "cleaned",
            additive=False,
        ),
        "onset": Case(
            skssm.OnsetDetector(),
            two_channels(datasets.make_pulsation, 500, onset=200, duration=150, period=25),
            "trend",
            "residual",
        ),
    }
    for case in cases.values():
        case.X.flags.writeable = False
    return cases


CASES = make_cases()
CAUSAL = [name for name, case in CASES.items() if hasattr(case.template, "causal")]


def assert_close(actual, expected, tolerance=1e-9):
    """Compare to within a share of the expected values' spread."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    finite = expected[np.isfinite(expected)]
    size = (np.ptp(finite) or np.abs(finite).max()) if finite.size else 0
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=tolerance * size)
