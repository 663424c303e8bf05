"""Print the accuracy figures of OscillatorDecomposer. Usage: accuracy_oscillator.py [n_records]"""

import json
import sys
import warnings

import numpy as np
import pandas as pd
from harness import DATA

from skssm import OscillatorDecomposer
from skssm.datasets import make_oscillators
from skssm.oscillator._criteria import search_penalty


def load(name):
    table = pd.read_csv(DATA / "oscillator" / f"{name}.csv")
    if name == "lynx":
        return np.log(table[["lynx"]].to_numpy())
    return np.log1p(table.to_numpy()) if name.startswith("sunspots") else table.to_numpy()


def reference_records():
    references = json.loads((DATA.parent / "reference" / "osc_decomp_matlab.json").read_text())
    for name, values in references.items():
        X, second = load(name), values.get("second_channel_loadings")
        keys = "frequencies", "damping", "process_variances", "noise_variance"
        model = OscillatorDecomposer.from_parameters(
            *(values[key] for key in keys),
            loadings=second and [[[1, 0]] * len(second), second],
            mean=X.mean(axis=0),
            sampling_rate=values["sampling_rate"],
        )
        error = model.score(X) * len(X) - values["log_likelihood"]
        print(f"{name}: log-likelihood off by {error:.1e}")
        print("  AIC path", OscillatorDecomposer().fit(X).aic_path_.round(2))
        if "hessian" in values:
            states = pd.read_csv(DATA.parent / "reference" / "lynx_smoothed_states.csv").to_numpy()
            print(f"  states off by {np.abs(model.transform(X) - states[:, ::2]).max():.1e}")
            sizes = np.sqrt(np.outer(np.diag(values["hessian"]), np.diag(values["hessian"])))
            error = np.abs((model.observed_information(X) - values["hessian"]) / sizes).max()
            print(f"  Hessian off by {error:.2%} of its diagonals")


def recordings():
    for name, columns, rate in [
        ("three_oscillators_200hz", [0, 1], 200),
        ("eeg_resting_200hz", [2], 200),
        ("eeg_resting_200hz", [1, 2], 200),
        ("fnirs_10hz", [0, 1], 10),
    ]:
        fitted = OscillatorDecomposer(sampling_rate=rate).fit(load(name)[:, columns])
        print(f"{name} {columns}: {fitted.frequencies_.round(3)} Hz, AIC {fitted.aic_:.1f}")


def simulations(n_records):
    right, covered = [], []
    for seed in range(n_records):
        rng = np.random.default_rng(seed)
        order = 1 + seed % 3
        frequencies = np.sort(rng.choice(np.arange(0.04, 0.45, 0.08), order, replace=False))
        frequencies += rng.uniform(-0.015, 0.015, order)
        X = make_oscillators(
            int(500 * 20 ** rng.random()),
            frequencies=frequencies,
            damping=rng.uniform(0.88, 0.99, order),
            process_variances=10 ** rng.uniform(-0.7, 0, order),
            noise_variance=10 ** rng.uniform(-1, 0.3),
            random_state=rng,
        ).data
        fitted = OscillatorDecomposer().fit(X)
        right.append(fitted.n_oscillators_ == order)
        if right[-1]:
            lower, upper = fitted.confidence_intervals().frequencies.T
            covered.extend((lower < frequencies) & (frequencies < upper))
    print(f"True order in {np.mean(right):.1%}; frequency intervals cover {np.mean(covered):.1%}")


def false_lines(n_records):
    """Calibrate the adjusted AIC: what one oscillator gains on white noise."""
    for n_rows, n_channels in [(100, 1), (1000, 1), (10_000, 1), (1000, 2), (1000, 4)]:
        gains = []
        for seed in range(n_records):
            X = np.random.default_rng(seed).normal(size=(n_rows, n_channels))
            white = -X.size / 2 * (np.log(2 * np.pi * X.var(axis=0).mean()) + 1)
            gains.append(2 * (OscillatorDecomposer(1).fit(X).log_likelihood_ - white))
        penalty = search_penalty(n_rows, n_channels)
        print(
            f"Noise, {n_rows} x {n_channels}: median gain {np.median(gains):.1f}, 95th percentile "
            f"{np.quantile(gains, 0.95):.1f}, penalty {penalty:.1f}, "
            f"exceeded in {np.mean(np.array(gains) > penalty):.1%}"
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*lie on their boundary")
    n_records = int(sys.argv[1]) if len(sys.argv) > 1 else 48
    if DATA.is_dir():
        reference_records()
        recordings()
    simulations(n_records)
    false_lines(n_records)
