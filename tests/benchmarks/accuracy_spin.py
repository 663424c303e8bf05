"""Print the accuracy of SpinNoiseSeparator on simulations, beside that of iterated medians."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from sklearn.metrics import f1_score

from skssm import ModelMismatchWarning, SpinNoiseSeparator
from skssm.datasets import make_spin_noise

SEEDS = range(20)
CASES = {
    "8% of rows in bursts": {},
    "The same, within a quarter of the spin": {"signal_fraction": 0.32, "signal_phases": (0, 90)},
    "The same, with 12 dropouts": {"n_dropouts": 12},
    "33% of rows in bursts": {"signal_fraction": 0.33},
    "80% of one quarter's rows in bursts": {"signal_fraction": 0.8, "signal_phases": (0, 90)},
}
SLIPS = [("rate_drift", 0.001), ("rate_drift", 0.005), ("rate_step", 0.003), ("rate_step", -0.005)]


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


def fit_and_warnings(X, *column, **parameters):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelMismatchWarning)
        return SpinNoiseSeparator(*column, **parameters).fit(X), len(caught)


def counts():
    rows = np.arange(4000)
    rate, found = 0.5 * (1 + 9 * (np.abs(rows % 16 - 8) < 2)), []
    for seed in SEEDS:
        X = np.column_stack([np.random.default_rng(seed).poisson(rate), rows % 16 * 22.5])
        separator = SpinNoiseSeparator(1).fit(X)
        parts = separator.decompose(X)
        error = np.sqrt(np.mean(np.log(parts.background[:, 0] / rate) ** 2))
        found.append((separator.phase_response_.max(), error, 100 * parts.is_signal.mean()))
    print("Half a count a row: peak, log error, % flagged")
    print(pd.DataFrame(found).agg(["mean", "min", "max"]).round(3))


def slips():
    print("| Change of the rate | Rows flagged, mean (worst) | Phase error |\n|---|--:|--:|")
    for name, size in SLIPS:
        flagged, errors = [], []
        for seed in SEEDS[:5]:
            record = make_spin_noise(20_870, signal_fraction=0, random_state=seed, **{name: size})
            parts = SpinNoiseSeparator().fit(record.data).decompose(record.data)
            turned = np.exp(1j * np.deg2rad(parts.phase[:, 0] - record.phase))
            flagged.append(parts.is_signal.mean())
            errors.append(np.angle(turned / turned.mean(), deg=True).std())
        print(
            f"| {name} {size:.1%} | {np.mean(flagged):.2%} ({max(flagged):.2%}) "
            f"| {np.mean(errors):.2f} degrees |"
        )


def false_alarms():
    """Fit short records of the estimator's own models, and count the fits that warn."""
    for name, settings in {"log-normal": {}, "counts": {"mean_count": 5, "noise_std": 0}}.items():
        records = [make_spin_noise(2000, random_state=seed, **settings) for seed in range(50)]
        fits = [fit_and_warnings(np.column_stack([r.data, r.phase]), 1) for r in records]
        blind = [fit_and_warnings(r.data) for r in records]
        print(
            f"Of 50 {name} records, {sum(n > 0 for _, n in fits)} warn with the phase and "
            f"{sum(n > 0 for _, n in blind)} without; "
            f"{sum(fit.varying_noise_[0] for fit, _ in fits)} get the adaptive model"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelMismatchWarning)
    for part in (simulated, counts, slips, false_alarms):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
