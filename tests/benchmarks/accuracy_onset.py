"""Print the accuracy of find_onsets on simulated hours, with and without a rapid drop.

python tests/benchmarks/accuracy_onset.py [--hours 40]
"""

import argparse

import numpy as np
from scipy.special import erf

from skssm import find_onsets
from skssm.datasets import make_pulsation

# The last three are not among the detector's own shapes.
STEPS = [
    lambda u: 1 - np.cos(np.pi / 2 * u.clip(0, 1)),
    lambda u: (1 - np.cos(np.pi * u.clip(0, 1))) / 2,
    lambda u: (1 + np.tanh(5 * (u - 0.5))) / 2,
    lambda u: (1 + erf(4 * (u - 0.5))) / 2,
    lambda u: np.polyval([-2, 3, 0, 0], u.clip(0, 1)),
    lambda u: np.polyval([6, -15, 10, 0, 0, 0], u.clip(0, 1)),
    lambda u: u.clip(0, 1) - np.sin(2 * np.pi * u.clip(0, 1)) / (2 * np.pi),
]


def simulated_hour(seed, wave, drop):
    rng = np.random.default_rng([seed, wave, drop])
    onset = int(rng.integers(700, 2400))
    data = make_pulsation(
        onset=onset,
        duration=int(rng.uniform(500, 1200)),
        amplitude=rng.uniform(5, 20) * wave,
        period=rng.uniform(40, 150),
        phase=rng.choice([0, rng.uniform(0, 2 * np.pi)]),
        swell=rng.choice([0, rng.uniform(3, 20)]),
        ar_noise=rng.uniform(0.005, 0.03),
        noise_std=rng.uniform(0.1, 0.3),
        random_state=rng,
    ).data
    progress = (np.arange(3600) - onset - rng.uniform(-30, 60)) / rng.uniform(60, 200)
    return data - drop * rng.uniform(50, 300) * STEPS[seed % len(STEPS)](progress)[:, None], onset


def detect(X):
    """Return the event as a row of the table, or None."""
    return next(find_onsets(X).itertuples(), None)


def simulated(n_hours):
    for drop, name in enumerate(["no drop", "with a drop"]):
        hours = [simulated_hour(seed, 1, drop) for seed in range(n_hours)]
        picks = [(detect(X), onset) for X, onset in hours]
        close = np.mean([bool(e and abs(e.onset - k) <= 5) for e, k in picks])
        covered = np.mean([bool(e and e.onset_lower <= k <= e.onset_upper) for e, k in picks])
        false = np.mean([bool(detect(simulated_hour(s, 0, drop)[0])) for s in range(n_hours)])
        print(
            f"{n_hours} hours, {name}: {close:.0%} within 5 s, interval covers {covered:.0%}; "
            f"{false:.0%} false events without a wave"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=40)
    simulated(parser.parse_args().hours)
