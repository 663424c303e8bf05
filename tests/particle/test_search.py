"""The search for a maximum, and what a fit says of its own error."""

import numpy as np
import pandas as pd
import pytest

from skssm import ParticleSmoother, datasets
from skssm.models import SeasonalTrend, StochasticVolatility, Trend
from skssm.particle._search import maximize


class Surface:
    def __init__(self, function, noise):
        self.function, self.noise, self.exact = function, noise, not noise
        self.rng = np.random.default_rng(0)

    def __call__(self, x, draw):
        return self.function(x) + self.noise * self.rng.normal()

    def sharpen(self):
        return False


def diagonal_ridge(x):
    return -400 * (x[0] - x[1]) ** 2 - 0.15 * (x[0] + x[1] - 10) ** 2


def curved_ridge(x):
    return -100 * (x[1] - 0.2 * x[0] ** 2) ** 2 - (x[0] - 3) ** 2


def far_from_a_plateau(x):
    return 10 * np.exp(-((x[0] - 7) ** 2) / 2) - 10 - 20 * x[1] ** 2


def beside_a_cliff(x):
    return -np.inf if x[0] > 2.2 else -5 * (x[0] - 2) ** 2 - 5 * (x[1] + 1) ** 2


def against_the_box(x):
    return 3 * (x[0] - 12) - 30 * (x[1] - x[0] / 4) ** 2


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize(
    "function", [diagonal_ridge, curved_ridge, far_from_a_plateau, beside_a_cliff, against_the_box]
)
def test_the_search_reaches_the_top(function, noise):
    surface, box = Surface(function, noise), np.array([[-12.0, -12], [12, 12]])
    for _ in range(5 if noise else 1):
        peak = maximize(surface, [np.zeros(2)], box, 30)
        assert peak.converged
        assert function(peak.x) > (-1 if noise else -0.01)


def test_the_noise_of_rough_ground_does_not_hide_a_gentle_rise():
    class Calming(Surface):
        def __call__(self, x, draw):
            self.noise = 6 if x[1] < 4 else 0.02
            return super().__call__(x, draw)

    def gentle(x):
        return -20 * (x[1] - 7) ** 2 - 2 + 2 * np.exp(-((x[0] - 5) ** 2) / 4)

    surface, box = Calming(gentle, 6), np.array([[-12.0, -12], [12, 12]])
    surface.rng = np.random.default_rng(1)
    peaks = [maximize(surface, [np.array([0.0, -12])], box, 30) for _ in range(10)]
    assert min(gentle(peak.x) for peak in peaks) > -0.3


def test_no_peak_is_confirmed_in_blinding_noise():
    box = np.array([[-12.0, -12], [12, 12]])
    assert not maximize(Surface(curved_ridge, 50), [np.zeros(2)], box, 30).converged


@pytest.mark.filterwarnings("ignore::skssm.ModelMismatchWarning")
def test_every_seed_climbs_the_ridge_of_driver_deaths(shared):
    X = pd.read_csv(shared / "data/particle/UKDriverDeaths.csv")
    for seed in range(4):
        smoother = ParticleSmoother(n_particles=1600, random_state=seed).fit(X)
        assert smoother.converged_
        assert smoother.log_likelihood_ == pytest.approx(-1317.4, abs=1)


@pytest.mark.filterwarnings("ignore::skssm.ModelMismatchWarning")
def test_a_last_step_over_the_peak_is_taken_back(shared):
    X = pd.read_csv(shared / "data/particle/Nikkei225.csv")
    assert ParticleSmoother(random_state=203).fit(X).log_likelihood_ > -10527.5


def test_pound_dollar_volatility_has_its_published_parameters(shared):
    X = pd.read_csv(shared / "data/particle/svpdx.csv")[["pdx"]]
    found = ParticleSmoother(StochasticVolatility(), random_state=0).fit(X - X.mean()).models_[0]
    assert found.persistence == pytest.approx(0.973, abs=0.01)
    assert found.system_scale == pytest.approx(0.173, abs=0.03)


def test_the_reported_error_is_the_spread_between_seeds():
    X = datasets.make_stochastic_volatility(300, random_state=0).data
    model = StochasticVolatility(0.97, system_scale=0.25, observation_scale=1.0)
    for rows in (None, 100):
        options = {"n_particles": 200, "max_fit_rows": rows}
        fits = [ParticleSmoother(model, random_state=s, **options).fit(X) for s in range(20)]
        spread = np.std([each.log_likelihood_ for each in fits], ddof=1)
        errors = [each.log_likelihood_error_ for each in fits]
        assert np.mean(errors) == pytest.approx(spread, rel=0.35)


def test_a_large_error_brings_more_particles_or_a_warning():
    X = datasets.make_broken_seasonal(random_state=0).data
    model = SeasonalTrend(4, system_scale=0.002, seasonal_scale=0.002, observation_scale=0.3)
    with pytest.warns(UserWarning, match="Monte Carlo error.*n_particles"):
        ParticleSmoother(model, n_particles=50, random_state=0).fit(X)
    smoother = ParticleSmoother(model, causal=True, output="effective_sample_size", random_state=0)
    assert smoother.fit_transform(X).max() > 2000


def test_an_outlier_does_not_upset_the_likelihood_of_a_steady_level():
    X = np.random.default_rng(0).normal(size=(200, 1))
    X[100] = 7
    model = Trend(system_scale=1e-5, observation_scale=1.0)
    fits = [ParticleSmoother(model, n_particles=1000, random_state=s).fit(X) for s in range(6)]
    assert np.ptp([each.log_likelihood_ for each in fits]) < 2
