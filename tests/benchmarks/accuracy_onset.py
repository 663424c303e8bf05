"""Print the accuracy of OnsetDetector on simulated hours, real Pi 2 and real earthquakes.

python tests/benchmarks/accuracy_onset.py [--hours 100] [--part simulated|pi2|earthquakes]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import erf

from skssm import OnsetDetector
from skssm.datasets import make_pulsation

DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "onset"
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
PI2 = [
    ("kak_her_1996-12-07.csv", "KAK_X", 63036),
    ("kak_her_1997-01-04.csv", "KAK_X", 56808),
    ("seven_stations_1995-09-20_3s.csv", "SMA_X", 20280),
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


def detect(X, **settings):
    """Return the event as a row of `detect`, or None. Fitting on a few rows saves a search."""
    events = OnsetDetector(**settings).fit(np.arange(10.0)[:, None] ** 2).detect(X)
    return next(events.itertuples(), None)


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


def pi2():
    for file, column, mark in PI2:
        table = pd.read_csv(DATA / file, index_col="ut_s")
        if column == "SMA_X":  # half an hour, with the mark 8 minutes in
            windows = [(-lead, 1200 - lead) for lead in range(120, 481, 60)] + [(-480, 1320)]
        else:
            windows = [(-lead, 3600 - lead) for lead in range(600, 3001, 120)]
        errors = []
        for first, stop in windows:
            X = table.loc[mark + first : mark + stop - 1, [column]]
            event = detect(X.to_numpy())
            errors.append(X.index[event.onset] - mark if event else np.nan)
        print(
            f"{file} {column}, {len(windows)} windows: "
            f"{np.min(errors):+.0f} to {np.max(errors):+.0f} s from the mark"
        )


def earthquake_windows(n_each):
    """Yield the trace's number, a 15 s window of it, and the analysts' pick 4 to 12 s in."""
    rng, data = np.random.default_rng(1), dict(np.load(DATA / "earthquakes_100hz.npz"))
    for i, (trace, pick) in enumerate(zip(data["z"], data["p_index"], strict=True)):
        for lead in rng.integers(400, min(1200, pick - data["valid_start"][i]), n_each):
            yield i, trace[pick - lead : pick - lead + 1500].astype(float), lead


def earthquakes():
    hits, held_out = [], []
    for i, window, pick in earthquake_windows(3):
        event = detect(window[:, None], preset="seismic")
        hits.append(bool(event and abs(event.onset - pick) <= 10))
        held_out.append(i % 3 == 0)
    print(
        f"{len(hits)} earthquake windows: {np.mean(hits):.1%} within 0.1 s; "
        f"{np.mean(np.compress(held_out, hits)):.1%} on the third of the traces not used in design"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=100)
    parser.add_argument("--part", choices=["simulated", "pi2", "earthquakes"])
    arguments = parser.parse_args()
    if arguments.part in (None, "simulated"):
        simulated(arguments.hours)
    for part in (pi2, earthquakes):
        if arguments.part in (None, part.__name__):
            part() if DATA.is_dir() else print(f"{part.__name__}: skipped, as {DATA} is absent")
