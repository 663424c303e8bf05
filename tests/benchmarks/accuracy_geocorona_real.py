"""Print the accuracy of GeocoronaRemover with known backgrounds on real hosts, beside rivals.

Usage: python tests/benchmarks/accuracy_geocorona_real.py [records per row, 8 by default] [table]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from skssm import GeocoronaRemover, ModelMismatchWarning

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
FILES = ("02", "12", "04")
MMS_SPIN = 19.3622 / 4.5  # rows


def bump(degrees, width):
    return np.exp(-((((degrees + 180) % 360 - 180) / width) ** 2) / 2)


SHAPES = {
    "Half a cosine": lambda degrees: np.maximum(np.cos(np.deg2rad(degrees)), 0),
    "Narrow": lambda degrees: bump(degrees, 8),
    "Skewed": lambda degrees: np.maximum(bump(degrees, 5), np.exp(-(degrees % 360) / 30)),
    "Double": lambda degrees: bump(degrees, 10) + 0.6 * bump(degrees - 70, 10),
}


def mms(name):
    return pd.read_csv(DATA / f"spin/mms1_des_fast_2015-12-01_{name}.csv")


def rms(values):
    return np.sqrt(np.mean(values**2))


def separated(values, phase=None, **parameters):
    """Return the fitted model, the components of the one channel, and whether it warned."""
    X = np.column_stack([values] if phase is None else [values, phase])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = GeocoronaRemover(phase_column=None if phase is None else 1, **parameters).fit(X)
        parts = {name: part[:, 0] for name, part in model.decompose(X).items()}
    return model, parts, any(w.category is ModelMismatchWarning for w in caught)


def folded_median(values, phase, n_bins=72):
    """Return the usual rival's curve, as a function of radians."""
    bins = (phase * n_bins / 360).astype(int)
    medians = pd.Series(values).groupby(bins).median()
    curve = np.maximum(medians - medians.quantile(0.25), 0)
    centres = (medians.index + 0.5) * 2 * np.pi / n_bins
    return lambda radians: np.interp(radians, centres, curve, period=2 * np.pi)


def pulse_errors(host, label, seed, n_spikes):
    """Return whether the period is right, whether we warn, and our errors and the rivals'."""
    rng = np.random.default_rng([list(SHAPES).index(label), seed])
    rows, anywhere = np.arange(len(host)), rng.uniform(12, 70)
    nearly_whole = rng.integers(12, 40) + rng.uniform(-0.05, 0.05)  # whose aliases are hardest
    period = [MMS_SPIN, anywhere, nearly_whole, anywhere][seed % 4]
    walk, wave = rng.normal(size=len(rows)).cumsum(), np.sin(rows / rng.uniform(50, 150))
    strength = 1 + 0.5 * wave if seed // 6 % 2 else np.exp(0.3 * (walk - walk.mean()) / walk.std())
    phase = 360 * rows / period % 360
    background = 5 * host.std() * strength * SHAPES[label](phase - rng.uniform(0, 360))
    values = host + background
    values[rng.choice(rows, n_spikes, replace=False)] += 100 * host.std()
    fold = folded_median(values, phase)
    rival = {"response": fold, "initial_phase": 0, "robust": False}
    fits = separated(values), separated(values, phase), separated(values, phase, **rival)
    estimates = [*(parts["background"] for _, parts, _ in fits), fold(np.deg2rad(phase))]
    errors = [rms(estimate - background) / background.std() for estimate in estimates]
    return abs(fits[0][0].period_ / period - 1) < 0.002, fits[0][2] or fits[1][2], *errors


def pulse_table(n_records):
    print(
        "| Pulses | Spikes | Period within 0.2% | Warned | No column | Column "
        "| Folded median as the response | Folded median alone |\n|---|---|---|---|---|---|---|---|"
    )
    hosts = [mms(FILES[seed % 3])["vz"].to_numpy() for seed in range(n_records)]
    for label in SHAPES:
        for n_spikes in (0, 6):
            rows = np.array([pulse_errors(x, label, i, n_spikes) for i, x in enumerate(hosts)])
            cells = " | ".join(f"{np.median(part):.2f} ({part.max():.2f})" for part in rows.T[2:])
            period, warned = rows[:, :2].mean(axis=0)
            print(f"| {label} | {n_spikes} | {period:.0%} | {warned:.0%} | {cells} |", flush=True)


def sector_hosts(rng):
    rows = np.arange(3200)
    level = np.exp(0.4 * np.sin(rows / 400))
    yield "Simulated, 20 counts", rng.poisson(20 * level), "poisson"
    yield "Simulated, half a count", rng.poisson(0.5 * level), "poisson"
    anisotropy = 1 + 0.5 * np.cos(rows * np.pi / 16)
    yield "Simulated, anisotropic", rng.poisson(200 * level * anisotropy), "poisson"
    elfin = pd.read_csv(DATA / "spin/elfin_a_epd_counts_2020-04-04.csv")
    yield "ELFIN `c1`", elfin["c1"].to_numpy()[:1392], "poisson"
    for name in FILES:
        flux = mms(name)["omni_8"].to_numpy()
        yield f"MMS `omni_8`, file {name}", 200 * flux / flux.mean(), "gaussian"


def sector_table():
    print("| Host | No column | Column | Masked and interpolated |\n|---|---|---|---|")
    rng = np.random.default_rng(0)
    for label, host, noise in sector_hosts(rng):
        rows = np.arange(len(host))
        sun = np.r_[np.zeros(20), 0.6, 1, 0.4, np.zeros(41)][rows % 64]
        values = host + rng.poisson(30 * host.mean() * sun * (1 + 0.4 * np.sin(rows / 270)))
        columns = None, rows % 64 * 360 / 64
        cleaned = [separated(values, phase, noise=noise)[1]["cleaned"] for phase in columns]
        cleaned.append(np.interp(rows, rows[sun == 0], values[sun == 0]))
        cells = " | ".join(f"{rms(part - host) / host.std():.3f}" for part in cleaned)
        print(f"| {label} | {cells} |", flush=True)


def daylight_table():
    print(
        "| Host | Peak, in sd of the host | All rows | Daytime rows | Daytime, paper's model |\n"
        "|---|---|---|---|---|"
    )
    daylight = pd.read_csv(DATA / "geocorona/tmy3_greensboro.csv")["ghi"].to_numpy()
    noise = np.random.default_rng(0).normal(size=1600)
    hosts = {"White noise": noise} | {f"MMS `vz`, file {n}": mms(n)["vz"].to_numpy() for n in FILES}
    for label, host in hosts.items():
        for height in (5, 20):
            shares = []
            for first in (500, 2500, 4500, 6500):
                light = daylight[first : first + len(host)]
                light = light * height * host.std() / light.max()
                ours, paper = (
                    np.abs(parts["background"] - light) <= 1.96 * parts["background_std"]
                    for options in ({}, {"response": "cos", "robust": False})
                    for parts in [separated(host + light, **options)[1]]
                )
                shares.append([ours.mean(), ours[light > 0].mean(), paper[light > 0].mean()])
            cells = " | ".join(f"{min(s):.0%} to {max(s):.0%}" for s in np.transpose(shares))
            print(f"| {label} | {height} | {cells} |", flush=True)


def main(n_records, only):
    tables = {
        "pulses": lambda: pulse_table(n_records),
        "sectors": sector_table,
        "daylight": daylight_table,
    }
    for name in only or tables:
        tables[name]()
        print()


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("The public data folder ../shared is not beside this checkout.")
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 8, sys.argv[2:])
