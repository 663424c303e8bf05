"""Count events over known exposures, at a log-rate that reverts to a level."""

import numpy as np
from scipy.special import gammaln

from skssm import ParticleSmoother
from skssm.models import StateSpaceModel


class Counts(StateSpaceModel):
    bounds = {"persistence": (-1, 1)}

    def __init__(self, rate=None, persistence=None, step=None):
        self.rate = rate
        self.persistence = persistence
        self.step = step

    def sample_initial(self, n_particles, rng):
        return rng.normal(0, self.step / np.sqrt(1 - self.persistence**2), n_particles)

    def sample_transition(self, state, row, rng):
        return self.persistence * state + self.step * rng.standard_normal(len(state))

    def log_transition(self, state, previous, row):
        return -0.5 * ((state - self.persistence * previous) / self.step) ** 2

    def log_observation(self, y, state, row, covariates):
        expected = covariates[0] * self.rate * np.exp(state)
        return y * np.log(expected) - expected - gammaln(y + 1)

    def signal(self, state, row):
        return self.rate * np.exp(state)


rng = np.random.default_rng(0)
rate, exposure = 5 * np.exp(np.sin(np.arange(200) / 15)), rng.uniform(0.5, 2, 200)
X = np.column_stack([rng.poisson(rate * exposure), exposure])

smoother = ParticleSmoother(Counts(), n_particles=1000, covariate_columns=[1], random_state=0)
print(smoother.fit(X).models_[0])
print(f"RMS error of the rate: {np.sqrt(np.mean((smoother.transform(X)[:, 0] - rate) ** 2)):.2f}")
