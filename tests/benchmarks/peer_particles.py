"""The `particles` package's side of speed_particle.py. It runs in the peers' environment.

Usage: peer_particles.py TASK RECORD.npy N_PARTICLES REPEATS. Prints one line of JSON.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import collectors, distributions, state_space_models

SYSTEM_SCALE, OBSERVATION_SCALE = 0.014**0.5, 1.048**0.5


class Walk(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=np.hypot(1, SYSTEM_SCALE))

    def PX(self, t, xp):
        return distributions.Normal(loc=xp, scale=SYSTEM_SCALE)

    def PY(self, t, xp, x):
        return distributions.Normal(loc=x, scale=OBSERVATION_SCALE)


class Growth(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=5**0.5)

    def PX(self, t, xp):
        return distributions.Normal(loc=xp / 2 + 25 * xp / (1 + xp * xp) + 8 * np.cos(1.2 * t))

    def PY(self, t, xp, x):
        if t == 0:  # the first row stands for the state before the data
            return distributions.FlatNormal(loc=x)
        return distributions.Normal(loc=x * x / 20, scale=10**0.5)


def run(model, y, n_particles, **options):
    bootstrap = state_space_models.Bootstrap(ssm=model, data=y)
    smc = particles.SMC(fk=bootstrap, N=n_particles, resampling="systematic", **options)
    smc.run()
    return smc


def filter_walk(y, n_particles):
    mean = collectors.Moments(mom_func=np.dot)
    return run(Walk(), y, n_particles, ESSrmin=1, collect=[mean]).summaries.moments


def filter_growth(y, n_particles):
    mean = collectors.Moments(mom_func=np.dot)
    return run(Growth(), np.r_[0, y], n_particles, ESSrmin=1, collect=[mean]).summaries.moments[1:]


def smooth_walk(y, n_particles):
    """Its best smoother: Metropolis backward sampling, with a path for every four particles."""
    history = run(Walk(), y, n_particles, ESSrmin=0.5, store_history=True).hist
    return np.mean(history.backward_sampling_mcmc(n_particles // 4), axis=1)


if __name__ == "__main__":
    task, y = globals()[sys.argv[1]], np.load(sys.argv[2])
    task(y[:10], 100)  # Numba compiles
    seconds, means = [], []
    for seed in range(int(sys.argv[4])):
        np.random.seed(seed)  # noqa: NPY002  (the package draws from the global generator)
        start = time.perf_counter()
        means.append(list(task(y, int(sys.argv[3]))))
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": min(seconds), "means": means}))
