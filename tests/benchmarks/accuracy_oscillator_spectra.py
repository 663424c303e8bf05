"""OscillatorDecomposer on real spectra. Usage: accuracy_oscillator_spectra.py [n] [seed] [parts]

n is the number of records in each cell of a table. The parts are named in PARTS.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import DATA
from scipy import signal
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.datasets import co2, elnino
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skssm import ModelMismatchWarning, OscillatorDecomposer
from skssm.datasets import make_oscillators

sys.path.append(str(Path(__file__).parents[1]))
from oscillator.records import (
    FILTERS,
    RATE,
    band_passed,
    best_matches,
    coloured_noise,
    phase_coverage,
    rhythm,
    scalp,
    spatio_spectral,
)

N_ROWS = 60 * RATE


def fit(x, rate=RATE, **params):
    """Return the fitted model, its rhythms, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelMismatchWarning)
        model = OscillatorDecomposer(sampling_rate=rate, **params).fit(x.reshape(len(x), -1))
    return model, model.summary().query("is_rhythm"), bool(caught)


def specparam_peaks(x, rate=RATE):
    """Return the frequencies that specparam finds from 1 to 40 Hz, as its tutorial sets it."""
    from specparam import SpectralModel

    model = SpectralModel(
        peak_width_limits=(1, 8), max_n_peaks=6, min_peak_height=0.15, verbose=False
    )
    model.fit(*signal.welch(x, rate, nperseg=2 * rate), [1, 40])
    found = np.reshape(model.get_params("peak"), (-1, 3))[:, 0]
    return found[np.isfinite(found)]


def load(name):
    stored = np.load(DATA / "oscillator" / f"{name}.npz")
    return stored["x"].astype(float), int(stored["fs"])


def recordings(n_records, seed):
    eeg, names = load("eeglab32")[0], list(np.load(DATA / "oscillator/eeglab32.npz")["names"])
    records = {name: load(name) for name in ("n2_spindles", "n3_slow", "m1_beta")}
    for name, (x, rate) in (records | {"POz": (eeg[:, names.index("POz")], 128)}).items():
        model, found, _ = fit(x, rate)
        print(
            f"{name}: {found.frequency.round(2).tolist()} Hz in {model.frequency_range_.round(1)}"
        )
        print(f"  specparam: {specparam_peaks(x, rate).round(1).tolist()}")
    for most in (6, 12):
        _, found, warned = fit(*load("tide_can1998"), max_oscillators=most)
        print(f"Tide, at most {most}: {(24 * found.period).round(3).tolist()} h; warned: {warned}")


def added_to(channels, rate, rng, lowest, highest, decibels):
    """Add a rhythm to each real channel. It is 1 Hz wide at 128 Hz, and in step with the rate."""
    rows, width = [], rate / 128
    for x in channels:
        frequency, (grid, power) = rng.uniform(lowest, highest), signal.welch(x, rate)
        level = np.median(power[np.abs(grid - frequency) < 2 * width]) * rate / 2
        truth = rhythm(rng, len(x), decibels + 10 * np.log10(level), frequency, width, rate)
        model, found, warned = fit(y := x + truth.real, rate)
        near = found[(found.frequency - frequency).abs() < width / 2]
        peer = specparam_peaks(y, 128) * width
        row = {"found": len(near) == 1, "specparam": (np.abs(peer - frequency) < width / 2).any()}
        row |= {"others": (found.frequency < 40 * width).sum() - len(near), "warned": warned}
        row["specparam's others"] = len(peer) - row["specparam"]
        if len(near) == 1:
            k, edges = near.index[0], frequency + np.array([-2, 2]) * width
            parts, band = model.decompose(y[:, None]), signal.butter(2, edges, "band", fs=rate)
            row["width within 1.3"] = abs(np.log(near.width[k] / width)) < np.log(1.3)
            row["coverage"] = phase_coverage(parts, truth, k)
            row["phase error"] = np.abs(np.angle(truth * np.exp(-1j * parts.phase[:, k]))).mean()
            analytic = signal.hilbert(signal.filtfilt(*band, y))
            row["Hilbert's"] = np.abs(np.angle(truth / analytic)).mean()
            lagging = signal.hilbert(signal.lfilter(*band, y))  # which even sees the future
            causal = model.set_params(causal=True, output="phase").transform(y[:, None])[:, k]
            row["causal error"] = np.abs(np.angle(truth * np.exp(-1j * causal))).mean()
            row["causal filter's"] = np.abs(np.angle(truth / lagging)).mean()
        rows.append(row)
    return {"records": len(rows)} | pd.DataFrame(rows, dtype=float).mean().to_dict()


def added_rhythms(n_records, seed):
    rng = np.random.default_rng(seed)
    days = np.load(DATA / "onset" / "magnetometer_days_1s.npz")
    days = [days[name].reshape(len(days[name]), -1)[:, 0].astype(float) for name in days]
    hours = [x for day in days for x in day[: len(day) // 7680 * 7680].reshape(-1, 7680)]
    hours = [x for x in hours if np.isfinite(x).all()]
    epochs = np.load(DATA / "series" / "delhi_eeg_200hz.npz")["X"].astype(float)
    table = {}
    for name, (channels, rate, *where) in {
        "scalp EEG": (load("eeglab32")[0].T, 128, 17, 35, 10),
        "magnetometers": (np.array(hours), 1, 0.05, 0.27, 10),
        "clinical EEG": (epochs.reshape(len(epochs), -1), 200, 15, 35, 15),
    }.items():
        table[name] = added_to(rng.permutation(channels)[: 4 * n_records], rate, rng, *where)
    print(pd.DataFrame(table).round(3).to_string())


def filtered(n_records, seed):
    table = {}
    for i, (name, apply) in enumerate(FILTERS.items()):
        rows = []
        for j in range(n_records):
            rng, row = np.random.default_rng([seed, i, j]), {}
            noise = coloured_noise(rng, N_ROWS, 3 * j / (n_records - 1))
            row["noise: a rhythm"] = len(fit(apply(noise))[1]) > 0
            row["specparam's"] = len(specparam_peaks(apply(noise))) > 0
            found = fit(apply(noise + rhythm(rng, N_ROWS, 6).real))[1]
            row["6 dB: found"] = ((found.frequency - 10).abs() < 0.5).any()
            truth = rhythm(rng, N_ROWS, 15)
            model, found, _ = fit(x := apply(noise + truth.real))
            row["15 dB: only it"] = len(found) == 1 and abs(found.frequency.iloc[0] - 10) < 0.5
            if row["15 dB: only it"]:
                row["width"] = found.width.iloc[0]
                row["within 1.3"] = abs(np.log(row["width"])) < np.log(1.3)
                if "causal" not in name:  # such a filter shifts the phase itself
                    parts = model.decompose(x[:, None])
                    row["coverage"] = phase_coverage(parts, truth, found.index[0])
            rows.append(row)
        table[name] = pd.DataFrame(rows, dtype=float).mean()
    print(pd.DataFrame(table).T.round(2).to_string())


def high_passed(n_records, seed):
    """Noise through band-pass filters, whose lower corner looks like a peak on a steep slope."""
    rng, rows = np.random.default_rng(seed), []
    for edges in [(0.5, 45), (1, 40), (2, 40), (4, 30), (13, 30), (8, 12)]:
        for kind in ("IIR", "FIR"):
            for slope in np.linspace(0, 3, n_records):
                _, found, warned = fit(band_passed(coloured_noise(rng, N_ROWS, slope), edges, kind))
                rows.append([str(edges), kind, len(found) > 0, len(found) > 0 and not warned])
    table = pd.DataFrame(rows, columns=["band", "filter", "a rhythm", "and no warning"])
    print(table.groupby(["band", "filter"]).mean().round(2).to_string())
    print(table.iloc[:, 2:].mean().round(3).to_string())


def own_model(n_records, seed):
    """On the paper's own model, white noise should be kept, and nothing be warned of."""
    rows = []
    for j in range(6 * n_records):
        rng, order = np.random.default_rng([seed, j]), 1 + j % 3
        loadings = rng.normal(size=([1, 1, 2, 6][j % 4], order, 2))
        loadings[0] = 1, 0
        X = make_oscillators(
            int(200 * 20 ** rng.random()),
            frequencies=rng.uniform(0.01, 0.48, order),
            damping=1 - 10 ** rng.uniform(-2.5, -0.7, order),
            noise_variance=10 ** rng.uniform(-1, 1),
            loadings=loadings,
            random_state=rng,
        ).data
        model, _, warned = fit(X, 1, max_oscillators=4)
        row = {"white": model.background_ == "white", "order": model.n_oscillators_ == order}
        rows.append(
            row | {"warned": warned, "warned, order given": fit(X, 1, n_oscillators=order)[2]}
        )
    print(pd.DataFrame(rows).mean().round(3).to_string())


def scalps(n_records, seed):
    for n_channels in (8, 32, 64):
        rows = []
        for j in range(max(n_records // 2, 1)):
            rng = np.random.default_rng([seed, n_channels, j])
            X, sources = scalp(rng, N_ROWS, n_channels, decibels=(15, 20)[j % 2])
            model, found, _ = fit(X)
            rival = np.transpose([spatio_spectral(X, frequency) for frequency in (6, 10, 21)])
            ours, theirs = (best_matches(C, sources).mean() for C in (model.transform(X), rival))
            null = fit(scalp(rng, N_ROWS // 3, n_channels, ())[0])[1]
            rows.append([ours, theirs, len(found) == 3, len(null) > 0])
        columns = ["correlation", "SSD's", "three rhythms", "noise: a rhythm"]
        print(
            n_channels, "channels:", pd.DataFrame(rows, columns=columns).mean().round(3).to_dict()
        )


def forecasts(n_records, seed):
    """One step ahead over the last quarter, by ridge regression on the state or on plain lags."""
    demand = pd.read_csv(DATA / "series" / "vic_electricity_hourly.csv").Demand[:6000]
    taxi = pd.read_csv(DATA / "spin" / "nyc_taxi.csv").iloc[:4000, -1]
    for name, y, n_lags in [
        ("co2", co2.load_pandas().data.co2.interpolate().to_numpy(), 53),
        ("El Nino", elnino.load_pandas().data.to_numpy()[:, 1:].ravel(), 24),
        ("electricity", demand.to_numpy(), 25),
        ("electricity", demand.to_numpy(), 168),
        ("taxis", taxi.to_numpy(dtype=float), 49),
    ]:
        split = len(y) * 3 // 4
        model = fit(y[:split], 1, causal=True, output="state")[0]
        lags, errors = np.transpose([np.roll(y, lag) for lag in range(n_lags)]), []
        for features in (model.transform(y[:, None]), lags):
            ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-4, 2, 7)))
            ridge.fit(features[n_lags : split - 1], y[n_lags + 1 : split])
            errors.append(
                np.sqrt(np.mean((ridge.predict(features[split - 1 : -1]) - y[split:]) ** 2))
            )
        print(f"{name}: state {errors[0]:.3f}, {n_lags} lags {errors[1]:.3f} ({model.background_})")


def forecast_bands(n_records, seed):
    """The share of future observations within the 95% band, with parameters that were fitted."""
    y = pd.read_csv(DATA / "particle" / "nottem.csv").y.to_numpy()
    ahead = fit(y[:-24], 12)[0].forecast(24)
    peer = UnobservedComponents(y[:-24], "llevel", seasonal=12).fit(disp=False).get_forecast(24)
    for name, mean, (lower, upper) in [
        ("ours", ahead.mean[:, 0], (ahead.lower[:, 0], ahead.upper[:, 0])),
        ("statsmodels", peer.predicted_mean, peer.conf_int().T),
    ]:
        covered, error = np.mean((lower < y[-24:]) & (y[-24:] < upper)), mean - y[-24:]
        print(f"nottem, {name}: covers {covered:.2f}, error {np.sqrt(np.mean(error**2)):.2f}")
    rng, hits = np.random.default_rng(seed), {}
    for j in range(4 * n_records):
        white = make_oscillators(1020, random_state=rng).data[:, 0]
        steep = coloured_noise(rng, 5020, j % 4) + rhythm(rng, 5020, 15).real
        for name, x, most in [("in white noise", white, 3), ("on slopes of 0 to 3", steep, 6)]:
            ahead = fit(x[:-20], max_oscillators=most)[0].forecast(20)
            hits.setdefault(name, []).append((x[-20:] > ahead.lower.T) & (x[-20:] < ahead.upper.T))
    print({name: round(float(np.mean(found)), 3) for name, found in hits.items()})


def rebuilding(n_records, seed):
    """Take a known hum out of real EEG, by way of the states and `inverse_transform`."""
    rng, rows, (eeg, rate) = np.random.default_rng(seed), [], load("eeglab32")
    for x in rng.permutation(eeg.T)[:n_records]:
        hum = rhythm(rng, len(x), 0, 50, 0.1, rate).real
        X = (x + hum * x.std() / hum.std())[:, None]
        model = fit(X, rate, output="state")[0]
        states, k = model.transform(X), np.argmin(np.abs(model.frequencies_ - 50))
        whole = model.inverse_transform(states)
        states[:, 2 * k : 2 * k + 2] = 0
        ours = (X - whole + model.inverse_transform(states))[:, 0]
        row = {"ours": np.std(ours - x), "round trip": np.std(whole - model.decompose(X).denoised)}
        for quality in (30, 3):
            notched = signal.filtfilt(*signal.iirnotch(50, quality, rate), X[:, 0])
            row[f"notch, Q = {quality}"] = np.std(notched - x)
        rows.append({name: error / x.std() for name, error in row.items()})
    print("Errors over the EEG's standard deviation:", pd.DataFrame(rows).mean().to_dict())


PARTS = [
    recordings,
    added_rhythms,
    forecasts,
    forecast_bands,
    rebuilding,
    filtered,
    high_passed,
    own_model,
    scalps,
]

if __name__ == "__main__":
    n_records, seed = (int(word) for word in [*sys.argv[1:3], *["8", "0"][len(sys.argv) - 1 :]])
    for part in PARTS:
        if part.__name__ in (sys.argv[3:] or [part.__name__]):
            print(f"\n{part.__name__}")
            part(n_records, seed)
