"""Time OnsetDetector against one statsmodels fit, against ObsPy's pickers, and against itself."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from accuracy_onset import earthquake_windows
from harness import DATA, Comparison, best_time, compare, on_two_cores, report, run_peer
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skssm import OnsetDetector
from skssm.datasets import make_pulsation


def statsmodels_fit(y):
    """One fit of trend, cycle and AR(4) to the whole hour: eight states, and no boundaries."""
    model = UnobservedComponents(
        y - y.mean(), "smooth trend", cycle=True, stochastic_cycle=True, autoregressive=4
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(disp=False, return_params=True)


def hours():
    for drop, name in [(0, "an hour at 1 Hz"), (150, "an hour with a drop")]:
        hour = make_pulsation(drop=drop, random_state=0)
        assert abs(OnsetDetector().fit(hour.data).onset_[0] - hour.onset) <= 5
        yield compare(
            f"Onset search, {name}",
            "one statsmodels fit",
            lambda X=hour.data: OnsetDetector().fit(X),
            lambda X=hour.data: statsmodels_fit(X[:, 0]),
            memory=False,
        )


def earthquakes():
    _, windows, truth = (np.array(part) for part in zip(*earthquake_windows(1), strict=True))
    start = time.perf_counter()
    picks = OnsetDetector(preset="seismic").fit(windows.T).onset_
    seconds = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "windows.npy", windows)
        peers = run_peer("peer_obspy.py", path)
    for name, peer in peers.items():
        ours, theirs = (np.mean(np.abs(found - truth) <= 10) for found in (picks, peer["picks"]))
        assert ours >= theirs > 0.5
        yield Comparison(
            f"P picks, {len(windows)} traces of 15 s",
            f"ObsPy {name}",
            seconds,
            peer["seconds"],
            note=f"{ours:.0%} against {theirs:.0%} within 0.1 s; ours also fits the wave",
        )


def comparisons():
    yield from hours()
    short, long = (make_pulsation(n, random_state=0).data for n in (100_000, 1_000_000))
    yield Comparison(
        "Onset search, a million rows",
        "our search of 100,000 rows, times 10",
        best_time(lambda: OnsetDetector().fit(long)),
        10 * best_time(lambda: OnsetDetector().fit(short)),
    )
    wide = np.hstack([make_pulsation(random_state=seed).data for seed in range(16)])
    work = "Onset search, 16 channels of an hour, two cores"
    yield on_two_cores(work, lambda n_jobs: OnsetDetector(n_jobs=n_jobs).fit(wide))
    if DATA.is_dir():
        yield from earthquakes()


if __name__ == "__main__":
    report(comparisons())
