"""Print the accuracy of SpinNoiseSeparator beside that of iterated medians."""

import numpy as np
import pandas as pd
from harness import DATA
from scipy.ndimage import median_filter
from sklearn.metrics import f1_score

from skssm import SpinNoiseSeparator
from skssm.datasets import make_spin_noise

SEEDS = range(20)
CASES = {
    "8% of rows in bursts": {},
    "The same, within a quarter of the spin": {"signal_fraction": 0.32, "signal_phases": (0, 90)},
    "The same, with 12 dropouts": {"n_dropouts": 12},
    "33% of rows in bursts": {"signal_fraction": 0.33},
    "80% of one quarter's rows in bursts": {"signal_fraction": 0.8, "signal_phases": (0, 90)},
}


def iterated_medians(data, phase):
    """Return the log background from three rounds of a per-degree median and a running median."""
    values, bins = np.log(data), phase.astype(int) % 360
    order = np.argsort(bins, kind="stable")
    edges = np.searchsorted(bins[order], np.arange(1, 360))
    trend = np.zeros(len(values))
    for _ in range(3):
        response = np.array([np.median(part) for part in np.split((values - trend)[order], edges)])
        trend = median_filter(values - response[bins], 209, mode="nearest")
    return trend + response[bins]


def separate(record, **parameters):
    X = np.column_stack([record.data, record.phase])
    return SpinNoiseSeparator(1, **parameters).fit(X).decompose(X)


def log_error(background, record):
    return np.sqrt(np.mean(np.log(background.ravel() / record.background.ravel()) ** 2))


def figures(record):
    parts, truth = separate(record), record.is_signal[:, 0]
    medians = iterated_medians(record.data[:, 0], record.phase)
    residual = np.log(record.data[:, 0]) - medians
    spread = 1.4826 * np.median(np.abs(residual))
    return (
        f1_score(truth, parts.is_signal[:, 0]),
        log_error(parts.background, record),
        f1_score(truth, residual > 3.5 * spread),
        log_error(np.exp(medians), record),
    )


def simulated():
    print("| Record | F1, mean (worst) | Error, mean (worst) | Medians: F1, error |")
    print("|---|--:|--:|--:|")
    for name, settings in CASES.items():
        f1, error, *medians = np.transpose(
            [figures(make_spin_noise(random_state=seed, **settings)) for seed in SEEDS]
        )
        print(
            f"| {name} | {f1.mean():.3f} ({f1.min():.3f}) | {error.mean():.3f} ({error.max():.3f}) "
            f"| {medians[0].mean():.3f}, {medians[1].mean():.3f} |"
        )
    pure = [make_spin_noise(signal_fraction=0, random_state=seed) for seed in SEEDS]
    flagged = np.array([separate(record).is_signal.mean() for record in pure])
    print(f"\nRows flagged on pure background: {flagged.mean():.3%} (worst {flagged.max():.3%})")
    drifting = [make_spin_noise(response_drift=0.3, random_state=seed) for seed in SEEDS[:5]]
    for drift in (False, True):
        errors = [log_error(separate(r, response_drift=drift).background, r) for r in drifting]
        print(f"Error when the peaks change by 30%, response_drift={drift}: {np.mean(errors):.3f}")


def real():
    first, second = (
        pd.read_csv(DATA / "spin" / f"mms2_des_burst_2017-07-26_{start}.csv")[
            ["mx_0", "spin_phase_deg"]
        ]
        for start in ("071653", "073113")
    )
    background = SpinNoiseSeparator("spin_phase_deg").fit(first).decompose(second).background
    before, after = np.log(second.mx_0).std(), np.log(second.mx_0 / background[:, 0]).std()
    print(f"MMS 2, sd of the log data: {before:.3f}; of log(data / background): {after:.3f}")

    fast = pd.read_csv(DATA / "spin" / "mms1_des_fast_2015-12-01_00.csv")
    true = 360 * fast.t_s.iloc[-1] / np.ptp(np.unwrap(fast.spin_phase_deg, period=360))
    for name, X in {"mx_0": fast[["mx_0"]], "all 16 channels": fast.iloc[:, 2:]}.items():
        found = SpinNoiseSeparator(sampling_rate=1 / 4.5).fit(X).spin_period_
        print(f"MMS 1, period from {name}: {found:.4f} s, off by {abs(found / true - 1):.4%}")


if __name__ == "__main__":
    simulated()
    if DATA.is_dir():
        real()
    else:
        print(f"The real records are skipped: {DATA} is absent.")
