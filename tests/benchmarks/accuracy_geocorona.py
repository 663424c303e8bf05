"""Print the accuracy of GeocoronaRemover on simulated records.

Usage: python tests/benchmarks/accuracy_geocorona.py [records per row, 200 by default]
"""

import sys
import warnings

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from skssm import GeocoronaRemover, ModelMismatchWarning
from skssm.datasets import make_geocorona


def records(n_records, **options):
    """Yield records with periods from 150 to 320 s, cos and cos squared in turn."""
    for seed in range(n_records):
        rng = np.random.default_rng(seed)
        response = ("cos", "cos_squared")[seed % 2]
        period = rng.uniform(150, 320)
        yield (
            response,
            make_geocorona(period=period, response=response, random_state=rng, **options),
        )


def ideal_background(record, noise):
    """Solve the paper's least squares (3.6), told the true phase, response and variances."""
    y, response = record.data[:, 0], (record.background / record.intensity)[:, 0]
    variance = (record.background + record.trend)[:, 0] if noise == "poisson" else 4.0
    weights = np.where(np.isnan(y), 0, 1 / variance)
    n = len(y)
    design = sparse.hstack([sparse.diags(response), sparse.eye(n)])
    steps = sparse.block_diag([sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n))] * 2)
    step_weights = np.r_[record.envelope[:-1, 0], np.full(n - 1, record.trend_step)] ** -2
    normal = (
        design.T @ sparse.diags(weights) @ design + steps.T @ sparse.diags(step_weights) @ steps
    )
    return response * spsolve(normal.tocsc(), design.T @ (weights * np.nan_to_num(y)))[:n]


def error(background, record):
    return np.sqrt(np.mean((background.ravel() - record.background.ravel()) ** 2))


def fitted(record, **parameters):
    model = GeocoronaRemover(sampling_rate=record.sampling_rate, output="background", **parameters)
    return model, error(model.fit_transform(record.data), record)


def contaminated_row(label, n_records, noise, **options):
    rows, n_warned = [], 0
    for response, record in records(n_records, noise=noise, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model, ours = fitted(record, noise=noise)
        n_warned += any(w.category is ModelMismatchWarning for w in caught)
        right_period = abs(model.period_ / record.period - 1) < 0.002
        ideal = error(ideal_background(record, noise), record)
        steady = fitted(record, noise=noise, envelope=False, response=response, robust=False)[1]
        rows.append(
            [right_period, model.response_[0] == response, ours < steady, ours, ideal, steady]
        )
    period, shape, wins = np.mean(rows, axis=0)[:3]
    ours, ideal, steady = np.median(rows, axis=0)[3:]
    print(
        f"| {label} | {period:.1%} | {shape:.1%} | {ours:.2f} | {ideal:.2f} | {ours / ideal:.2f} "
        f"| {steady:.2f} | {wins:.0%} | {n_warned / n_records:.1%} |"
    )


def flag_row(label, records, noise, **parameters):
    flags, truth = [], []
    for record in records:
        model = GeocoronaRemover(sampling_rate=record.sampling_rate, noise=noise, **parameters)
        flags.extend(model.fit(record.data).contaminated_)
        truth.extend(record.contaminated)
    flags, truth = np.array(flags), np.array(truth)
    found = f"{flags[truth].mean():.1%} of {truth.sum()}" if truth.any() else "-"
    print(f"| {label}, {noise} | {flags[~truth].mean():.1%} of {(~truth).sum()} | {found} |")


def main(n_records):
    print(
        "| Records | Period within 0.2% | Right response | Background error | Ideal | Ratio "
        "| Without an envelope | Envelope wins | Warned |\n|---|---|---|---|---|---|---|---|---|"
    )
    contaminated_row("Gaussian noise", n_records, "gaussian")
    contaminated_row("Counts", n_records, "poisson")
    contaminated_row("Gaussian noise, 20% gaps", n_records, "gaussian", missing_fraction=0.2)
    contaminated_row("Counts, 20% gaps", n_records, "poisson", missing_fraction=0.2)
    contaminated_row("Counts, trend near 0.2 (many zeros)", n_records, "poisson", trend_level=0.2)

    print("\n| Channels | Clean ones flagged | Contaminated ones flagged |\n|---|---|---|")
    for noise in ("gaussian", "poisson"):
        alone = (record for _, record in records(n_records, noise=noise, clean_fraction=1))
        flag_row("One clean channel at a time", alone, noise)
        mixed = make_geocorona(instrument=True, noise=noise, clean_fraction=0.5, random_state=0)
        flag_row("The instrument, half clean", [mixed], noise)
        flag_row("The same with offsets", [mixed], noise, phase_offsets=mixed.phase_offsets)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
