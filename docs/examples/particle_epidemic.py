"""Fit the SIR model to the 1978 outbreak of influenza in an English school of 763 boys.

The counts of boys in bed are those of `bsflu` in the R package pomp.
"""

import numpy as np
from scipy.stats import poisson

from skssm import ParticleSmoother
from skssm.models import StateSpaceModel


class SIR(StateSpaceModel):
    state_names = ("infected", "susceptible")

    def __init__(self, contact=None, recovery=None):  # each per day
        self.contact = contact
        self.recovery = recovery

    def sample_initial(self, n_particles, rng):
        return np.tile([1, 762], (n_particles, 1))

    def sample_transition(self, state, row, rng):
        infected, susceptible = state.T
        for _ in range(4):  # steps of six hours
            caught = rng.binomial(susceptible, -np.expm1(-self.contact * infected / 763 / 4))
            cured = rng.binomial(infected, -np.expm1(-self.recovery / 4))
            infected, susceptible = infected + caught - cured, susceptible - caught
        return np.column_stack([infected, susceptible])

    def log_observation(self, y, state, row):
        return poisson.logpmf(y, state[:, 0] + 0.1)


in_bed = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])[:, None]
smoother = ParticleSmoother(SIR(), random_state=0).fit(in_bed)
peaks = smoother.sample_paths(in_bed, 200).max(axis=1)
print(smoother.models_[0], f"peaks at {peaks.mean():.0f} +- {peaks.std():.0f} boys")
