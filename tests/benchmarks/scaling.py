"""Print time and memory per row at 1e5, 1e6 and 1e7 rows, and how soon Ctrl-C is obeyed.

Usage: scaling.py [name ...]. Each measurement runs in a process of its own. Linux only.
"""

import os
import re
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import skssm
from skssm import datasets


def geocorona(n_rows):
    return np.resize(datasets.make_geocorona(period=7.75 * 32, random_state=0).data, (n_rows, 1))


def spin(n_rows):
    record = datasets.make_spin_noise(n_rows, random_state=0)
    return np.column_stack([record.data, record.phase])


def shifting_mean(n_rows):
    rng = np.random.default_rng(0)
    return (np.repeat(rng.normal(size=n_rows // 100), 100) + rng.normal(size=n_rows))[:, None]


PROBLEMS = {
    "oscillator": (
        skssm.OscillatorDecomposer(2),
        lambda n: datasets.make_oscillators(n, random_state=0).data,
    ),
    "particle": (skssm.ParticleSmoother(n_particles=100, random_state=0), shifting_mean),
    "trend": (skssm.TrendSmoother(), shifting_mean),
    "geocorona": (skssm.GeocoronaRemover(), geocorona),
    "spin": (skssm.SpinNoiseSeparator(phase_column=1), spin),
    "onset": (skssm.OnsetDetector(), lambda n: datasets.make_pulsation(n, random_state=0).data),
}


def resident_bytes(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(name, n_rows):
    """Fit and transform. A timer's handler runs only when Ctrl-C's could, so it finds the wait."""
    estimator, make = PROBLEMS[name]
    estimator.fit(make(2000))  # imports what is loaded on first use
    X, heard = make(n_rows), []
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = resident_bytes("VmRSS")
    signal.signal(signal.SIGALRM, lambda *_: heard.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    start = time.perf_counter()
    estimator.fit_transform(X)
    stop = time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, 0)
    size, wait = resident_bytes("VmHWM") - before, np.diff([start, *heard, stop]).max()
    print(f"{1e6 * (stop - start) / n_rows:.2g} µs, {size / n_rows:.0f} B;{wait:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "SKSSM_ROWS" in os.environ:
        measure(sys.argv[1], int(os.environ["SKSSM_ROWS"]))
        sys.exit()
    print("| Estimator | 1e5 rows | 1e6 rows | 1e7 rows | Longest wait for Ctrl-C at 1e7 |")
    print("|---|--:|--:|--:|--:|")
    for name in sys.argv[1:] or PROBLEMS:
        command, cells = [sys.executable, __file__, name], []
        for n_rows in (10**5, 10**6, 10**7):
            environment = os.environ | {"SKSSM_ROWS": str(n_rows)}
            cost, wait = subprocess.check_output(command, env=environment, text=True).split(";")
            cells.append(cost)
        print(f"| `{PROBLEMS[name][0]}` | {' | '.join(cells)} | {wait.strip()} |", flush=True)
