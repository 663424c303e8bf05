"""Print the accuracy of SpinNoiseSeparator on simulations, beside that of iterated medians."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.signal import lfilter
from sklearn.metrics import f1_score

from skssm import ModelMismatchWarning, SpinNoiseSeparator
from skssm.datasets import make_spin_noise

SEEDS = range(2000, 2020)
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
        separator = SpinNoiseSeparator(*column, **parameters).fit(X)
        separator.transform(X)
    return separator, sum(each.category is ModelMismatchWarning for each in caught)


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


def any_slips():
    """Draw the period, from 5 to 35 rows, and a drift or a step of up to 0.5% in 400 spins."""
    rng, flagged, wrong, warned = np.random.default_rng(SEEDS[0]), [], [], []
    for _ in range(60):
        period = rng.uniform(5, 35)
        slip = {rng.choice(["rate_drift", "rate_step"]): rng.uniform(-0.005, 0.005)}
        data = make_spin_noise(
            round(400 * period),
            phase_step=360 / period,
            signal_fraction=0,
            random_state=rng,
            **slip,
        ).data
        separator, n_warnings = fit_and_warnings(data)
        flagged.append(separator.decompose(data).is_signal.mean())
        wrong.append(abs(separator.spin_period_ / period - 1) > 0.01)
        warned.append(n_warnings > 0)
    print(
        f"Of 60 slipping records, {sum(wrong)} get a wrong period, {sum(warned)} warn and "
        f"{np.sum(np.array(flagged) > 0.005)} have over 0.5% of rows flagged: median "
        f"{np.median(flagged):.2%}, worst {max(flagged):.2%}"
    )


def own_models(seed):
    """Yield a short record of each of the estimator's models, its phase and its parameters."""
    record = make_spin_noise(2000, random_state=seed)
    yield "Log-normal", record.data, record.phase, {}
    yield "Signed", np.log(record.data), record.phase, {"input_scale": "signed"}
    noise = np.log((record.data - record.signal) / record.background)
    swell = np.exp(np.sin(np.arange(2000) / 200))[:, None]
    varying = record.background * np.exp(swell * noise) + record.signal
    yield "Varying noise", varying, record.phase, {}
    record = make_spin_noise(2000, mean_count=5, noise_std=0, random_state=seed)
    yield "Counts", record.data, record.phase, {}
    phase = 83.7 * np.arange(2000) % 360
    coloured = np.exp(0.3 * np.cos(np.deg2rad(phase)) + lfilter([0.6], [1, -0.8], noise[:, 0]))
    yield "Coloured noise, 4.3 rows a spin", coloured[:, None], phase, {}


def false_alarms():
    rows = []
    for seed in SEEDS:
        for name, data, phase, parameters in own_models(seed):
            fit, with_phase = fit_and_warnings(np.column_stack([data, phase]), 1, **parameters)
            without = fit_and_warnings(data, **parameters)[1]
            rows.append((name, with_phase > 0, without > 0, fit.varying_noise_[0]))
    columns = ["Of 20 records", "warn with the phase", "warn without", "get the adaptive model"]
    print(pd.DataFrame(rows, columns=columns).groupby(columns[0], sort=False).sum().to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelMismatchWarning)
    for part in (simulated, counts, slips, any_slips, false_alarms):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
