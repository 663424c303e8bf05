"""Print how find_onsets picks real earthquakes, beside a plain AIC picker and STA/LTA.

python tests/benchmarks/accuracy_onset_seismic.py [--part local|...] [--windows 3] [--seed 1]
"""

import argparse
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import butter, lfilter, resample_poly, sosfilt

from skssm import find_onsets

DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "onset"
WINDOW, LEADS, TOLERANCE = 15, (4, 12), 0.1  # seconds: a window, where P lies in it, and a hit
N_FORESHOCK = 14  # the first local traces, which seem to hold an unmarked foreshock


def pick(trace, **settings):
    """Return our onset, or NaN."""
    found = find_onsets(trace, preset="seismic", **settings)
    return found.onset[0] if len(found) else np.nan


def aic_to_peak(trace):
    """Maeda's picker, as in ObsPy's aic_simple, on the rows up to the peak."""
    trace = trace - trace.mean()
    return variance_aic(trace[: max(int(np.argmax(np.abs(trace))) + 10, 50)])


def variance_aic(y, margin=10):
    """Return the row that best splits `y` into two white noises."""
    k = np.arange(1, len(y) + 1)
    early, late = (np.cumsum(x**2) / k - (np.cumsum(x) / k) ** 2 for x in (y, y[::-1]))
    aic = (k * np.log(np.maximum(early, 1e-300)))[:-1]
    aic += (k * np.log(np.maximum(late, 1e-300)))[-2::-1]
    return 1 + margin + int(np.argmin(aic[margin : -margin // 2]))


def sta_lta(trace, rate, short=0.5, long=5.0):
    """Return the largest ratio of the mean powers in two windows that end together."""
    sums, n, m = np.cumsum((trace - trace.mean()) ** 2), int(short * rate), int(long * rate)
    return np.max((sums[m:] - sums[m - n : -n]) / n / ((sums[m:] - sums[:-m]) / m))


@cache
def local_quakes():
    """Return each trace's name, its columns Z, N and E, its rate, and the network's P pick."""
    traces, table = np.load(DATA / "local_quakes.npz"), pd.read_csv(DATA / "local_quakes.csv")
    return [(row.key, traces[row.key].astype(float), row.fs, row.p) for row in table.itertuples()]


@cache
def californian():
    """Return the same of the Northern Californian traces, which have Z alone."""
    data = dict(np.load(DATA / "earthquakes_100hz.npz"))
    columns = (data[name] for name in ("name", "z", "p_index", "valid_start", "valid_stop"))
    return [
        (name, z[first:stop, None].astype(float), 100.0, p - first)
        for name, z, p, first, stop in zip(*columns, strict=True)
    ]


def windows(quakes, n_each, rng):
    """Cut windows at random offsets, and return them laid out as the quakes are."""
    cuts = []
    for name, X, rate, p in quakes:
        for lead in rng.uniform(LEADS[0] * rate, min(LEADS[1] * rate, p), n_each):
            first = int(p - lead)
            cuts.append((name, X[first : first + int(WINDOW * rate)], rate, p - first))
    return cuts


def score(label, quakes, tolerance=TOLERANCE, n_each=1, joint=False):
    """Print the picks within the tolerance, as a mean over each trace's windows."""
    ours = [
        pick(X[:, np.ptp(X, axis=0) > 0] if joint else X[:, 0], joint=joint)
        for _, X, _, _ in quakes
    ]
    plain = [aic_to_peak(X[:, 0]) for _, X, _, _ in quakes]
    rates, truth = np.array([quake[2:] for quake in quakes]).T
    hits = np.sum(np.abs(np.array([ours, plain]) - truth) <= tolerance * rates, axis=1) / n_each
    print(f"{label}: {hits[0]:.1f} of {len(quakes) // n_each}; plain AIC {hits[1]:.1f}", flush=True)


def with_noise(quakes, snr, rng):
    """Add each trace's own background, phases scrambled, till P's first second has that `snr`."""
    noisy = []
    for (name, X, rate, p), (_, whole, _, whole_p) in quakes:
        quiet = whole[: int(whole_p - rate), 0]
        quiet = np.diff(quiet, prepend=quiet[0]) * np.hanning(len(quiet))
        size = np.abs(np.fft.rfft(quiet, 4 * len(X) + len(quiet)))
        noise = np.fft.irfft(size * np.exp(2j * np.pi * rng.random(len(size))))
        noise = lfilter([1], [1, -0.99], noise)[-len(X) :]
        level = X[int(p) : int(p + rate), 0].std() / snr
        noisy.append((name, X[:, :1] + level / noise.std() * noise[:, None], rate, p))
    return noisy


def local(n_each, rng):
    quakes = local_quakes()[N_FORESHOCK:]
    cuts = windows(quakes, n_each, rng)
    score("Local, 15 s windows", cuts, n_each=n_each)
    score("Local, 15 s windows, three components", cuts, n_each=n_each, joint=True)
    score("Local, whole records", quakes)
    score("Local, whole records, three components", quakes, joint=True)
    pairs = list(zip(cuts, (quake for quake in quakes for _ in range(n_each)), strict=True))
    for snr in (5, 3, 2):
        score(f"Local, P {snr} times the noise", with_noise(pairs, snr, rng), n_each=n_each)


def california(n_each, rng):
    for rate in (100, 40, 200, 500):
        ratio = Fraction(rate, 100)
        quakes = [
            (
                name,
                resample_poly(X, *ratio.as_integer_ratio(), padtype="line"),
                rate,
                p * rate / 100,
            )
            for name, X, _, p in californian()
        ]
        score(f"California, {rate} Hz", windows(quakes, n_each, rng), n_each=n_each)
    gapped = []
    for name, X, rate, p in windows(californian(), n_each, rng):
        X, first = X + 10 * X.std(), int(rng.uniform(0.5 * rate, p - 3 * rate))
        X[first : first + int(2 * rate)] = 0
        gapped.append((name, X, rate, p))
    score("California, 2 s filled with zeros", gapped, n_each=n_each)
    score("California, whole records", californian())


def teleseism(*_):
    data, rate = np.load(DATA / "teleseism_40hz.npz"), 40
    traces = data["z"] - data["z"][:, :1].astype(float)
    traces = sosfilt(butter(4, [0.5, 4], "band", fs=rate, output="sos"), traces)
    hits = []
    for picker in (pick, aic_to_peak):
        errors = np.array([picker(trace) for trace in traces]) - data["index"]
        hits.append(np.sum(np.abs(errors - np.nanmedian(errors)) <= 0.5 * rate))
    print(f"Teleseism, within 0.5 s: {hits[0]} of {len(traces)}; plain AIC {hits[1]}")


def no_event(n_each, rng):
    for name, quakes in [("local", local_quakes()[N_FORESHOCK:]), ("Californian", californian())]:
        cuts = [(X[max(int(p - (WINDOW + 1) * r), 0) : int(p - r), 0], r) for _, X, r, p in quakes]
        cuts = [(y, rate) for y, rate in cuts if len(y) > 10 * rate]
        ours = np.mean([not np.isnan(pick(y)) for y, _ in cuts])
        theirs = np.mean([sta_lta(*cut) > 4 for cut in cuts])
        print(f"{len(cuts)} {name} windows before P: events in {ours:.0%}; STA/LTA {theirs:.0%}")
    for band in ([1, 20], [0.5, 4], [2, 8], [4, 6], [0.1, 1], [10, 45]):
        sections = butter(4, band, "band", fs=100, output="sos")
        noises = sosfilt(sections, rng.normal(size=(30 * n_each, 4500)))[:, 3000:]
        share = np.mean([not np.isnan(pick(y)) for y in noises])
        print(f"{len(noises)} noises of {band[0]} to {band[1]} Hz: events in {share:.0%}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (local, california, teleseism, no_event)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=parts)
    parser.add_argument("--windows", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if not DATA.is_dir():
        raise SystemExit(f"{DATA} is absent.")
    for name in [arguments.part] if arguments.part else parts:
        parts[name](arguments.windows, np.random.default_rng(arguments.seed))
