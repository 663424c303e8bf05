"""ParticleSmoother beside the `particles` package, on one thread."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from accuracy_particle import GAUSSIAN as WALK
from harness import Comparison, best_time, compare, peak_megabytes, report, run_peer
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skssm import ParticleSmoother
from skssm.datasets import make_nonlinear_growth, make_shifting_mean, make_stochastic_volatility
from skssm.models import SeasonalTrend, StateSpaceModel, StochasticVolatility, Trend

N_PARTICLES = 100_000
N_SEEDS = 12


class Growth(StateSpaceModel):
    """The growth model as a user would write it."""

    def sample_initial(self, n_particles, rng):
        return rng.normal(0, 5**0.5, n_particles)

    def sample_transition(self, x, row, rng):
        return x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * (row + 1)) + rng.normal(size=len(x))

    def log_observation(self, y, x, row):
        return -0.5 * (np.log(20 * np.pi) + (y - x * x / 20) ** 2 / 10)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def peer(task, X, n_particles, repeats):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.npy"
        np.save(path, X[:, 0])
        result = run_peer("peer_particles.py", task, path, n_particles, repeats)
    return result["seconds"], np.array(result["means"])


def filtering(work, model, task, X, tolerance):
    ours = ParticleSmoother(
        model, n_particles=N_PARTICLES, resample_threshold=1, causal=True, random_state=0
    ).fit(X)
    peer_seconds, means = peer(task, X, N_PARTICLES, 2)
    assert rms(ours.transform(X)[:, 0] - means[0]) < tolerance
    seconds = best_time(lambda: ours.transform(X))
    note = f"{1e9 * seconds / N_PARTICLES / len(X):.1f} ns a particle and row"
    megabytes = peak_megabytes(lambda: ours.transform(X))
    return Comparison(work, "particles", seconds, peer_seconds, megabytes, note=note)


def fixed_lag(X):
    options = {"n_particles": N_PARTICLES, "resample_threshold": 1, "random_state": 0}
    smoother = ParticleSmoother(WALK, smoother="fixed_lag", lag=20, **options).fit(X)
    causal = ParticleSmoother(WALK, causal=True, **options).fit(X)
    times = [best_time(lambda each=each: each.transform(X)) for each in (smoother, causal)]
    megabytes = peak_megabytes(lambda: smoother.transform(X))
    return Comparison("Lag-20 particle smoothing", "our filter", *times, megabytes)


def smoothing_at_equal_error(X):
    """Raise our particles until our error against the exact answer is within the peer's."""
    rows = np.arange(1, len(X) + 1)
    prior = 1 + 0.014 * np.minimum.outer(rows, rows)
    exact = prior @ np.linalg.solve(prior + 1.048 * np.eye(len(X)), X[:, 0])
    peer_seconds, means = peer("smooth_walk", X, 10_000, N_SEEDS)
    for n_particles in np.geomspace(5000, 160_000, 16).astype(int):
        fits = [
            ParticleSmoother(WALK, n_particles=n_particles, random_state=seed).fit(X[:10])
            for seed in range(N_SEEDS)
        ]
        error = rms([fit.transform(X)[:, 0] - exact for fit in fits])
        if error <= rms(means - exact):
            break
    assert error <= rms(means - exact)
    return Comparison(
        "Particle smoothing at equal error",
        "particles, Metropolis backward sampling",
        best_time(lambda: fits[0].transform(X)),
        peer_seconds,
        peak_megabytes(lambda: fits[0].transform(X)),
        note=f"RMS error {error:.4f} with {n_particles:,} particles; "
        f"the peer's {rms(means - exact):.4f} with 10,000",
    )


def fitting():
    X = np.random.default_rng(0).normal(size=(1000, 2)).T
    X = (X[0].cumsum() + X[1])[:, None]
    ours, theirs = (
        ParticleSmoother(Trend(system_noise="gaussian")),
        UnobservedComponents(X, "local level"),
    )
    found = ours.fit(X).models_[0]
    assert abs(found.system_scale**2 / theirs.fit(disp=0).params[1] - 1) < 0.02
    yield compare(
        "Gaussian level, fit to 1,000 rows",
        "statsmodels",
        lambda: ours.fit(X),
        lambda: theirs.fit(disp=0),
        memory=False,
    )
    for work, model, X in [
        (
            "Volatility, fit to 5,000 rows",
            StochasticVolatility(),
            make_stochastic_volatility(5000, random_state=0).data,
        ),
        (
            "`SeasonalTrend(52)`, fit to weekly CO2",
            SeasonalTrend(52),
            co2.load_pandas().data.to_numpy(),
        ),
    ]:
        estimator = ParticleSmoother(model, random_state=0)
        times = [best_time(partial(method, X)) for method in (estimator.fit, estimator.score)]
        yield Comparison(work, "one pass of our filter", *times)


def comparisons():
    X = make_shifting_mean(400, random_state=0).data
    yield filtering("Particle filter, 100,000 particles", WALK, "filter_walk", X, 0.01)
    yield fixed_lag(X)
    yield smoothing_at_equal_error(X)
    X = make_nonlinear_growth(random_state=0).data
    yield filtering("A user's NumPy model", Growth(), "filter_growth", X, 0.2)
    yield from fitting()


if __name__ == "__main__":
    report(comparisons())
