"""Track a target in the plane, from two coordinates that are noisy and sometimes missing."""

import numpy as np

from skssm import ParticleSmoother
from skssm.models import StateSpaceModel


class Target(StateSpaceModel):
    n_channels = 2
    state_names = ("x", "y", "vx", "vy")

    def __init__(self, push=0.1, noise=None):
        self.push = push
        self.noise = noise

    def sample_initial(self, n_particles, rng):
        return rng.normal(0, [1, 1, 0.5, 0.5], (n_particles, 4))

    def sample_transition(self, state, row, rng):
        velocity = state[:, 2:] + self.push * rng.standard_normal((len(state), 2))
        return np.hstack([state[:, :2] + velocity, velocity])

    def log_observation(self, y, state, row):
        errors = ((y - state[:, :2]) / self.noise)[:, ~np.isnan(y)]
        return np.sum(-0.5 * errors**2 - np.log(self.noise * np.sqrt(2 * np.pi)), axis=1)


rng = np.random.default_rng(0)
path = rng.normal(0, 0.1, (60, 2)).cumsum(axis=0).cumsum(axis=0)
X = np.where(rng.random(path.shape) < 0.1, np.nan, path + rng.normal(size=path.shape))

tracker = ParticleSmoother(Target(), lag=10, random_state=0).fit(X)
print(tracker.models_[0], f"misses by {np.std(tracker.transform(X) - path):.2f}")
