"""Print how find_onsets places Pi 2 packets in real magnetograms, beside a variance-AIC picker.

python tests/benchmarks/accuracy_onset_pi2.py [--part added|nights|marked] [--hours 40] [--design]
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from accuracy_onset_seismic import DATA, variance_aic
from scipy.signal import butter, hilbert, sosfiltfilt

from skssm import OnsetDetector, find_onsets

BAND, HOUR, TOLERANCE = (40, 150), 3600, 10  # seconds
PASS = butter(2, [1 / BAND[1], 1 / BAND[0]], "band", fs=1, output="sos")
MARKED = [
    ("kak_her_1996-12-07.csv", "KAK_X", 63036),
    ("kak_her_1996-12-07.csv", "HER_X", 63036),
    ("kak_her_1997-01-04.csv", "KAK_X", 56808),
    ("kak_her_1997-01-04.csv", "HER_X", 56808),
    ("seven_stations_1995-09-20_3s.csv", "SMA_X", 20280),
]
CLEAR = 5  # the least snr of a clear packet


def days(design):
    """Return the first components, on which the method was tuned, or else the second."""
    stations = np.load(DATA / "magnetometer_days_1s.npz")
    return {name: day[:, 0 if design else 1] for name, day in stations.items()}


def backgrounds(design):
    """Return the quieter and the more disturbed half of all hours, by their power in the band."""
    hours = np.concatenate([day.reshape(-1, HOUR) for day in days(design).values()])
    order = np.argsort(sosfiltfilt(PASS, hours).std(axis=1))
    return dict(zip(("quiet", "disturbed"), np.split(hours[order], 2), strict=True))


def packet(onset, amplitude, swelling, rng):
    """Return an hour with a damped wave whose period drifts. Half the swells are sine-squared."""
    age = np.maximum(np.arange(HOUR) - onset, 0) / rng.uniform(50, 130)
    envelope = np.exp(-age / rng.uniform(1.5, 4))
    phase = 2 * np.pi * age * (1 + rng.uniform(-0.01, 0.01) * np.minimum(age, 10))
    if swelling:
        growth = age / rng.uniform(0.3, 1)
        swells = -np.expm1(-growth), np.sin(np.pi / 2 * np.minimum(growth / 1.5, 1)) ** 2
        envelope *= swells[rng.integers(2)]
        phase += rng.uniform(0, 2 * np.pi)
    return rng.choice([-1, 1]) * amplitude * envelope / envelope.max() * np.sin(phase)


def aic_in_band(y):
    """Split the first differences on the ten minutes up to the band's peak, and one beyond."""
    peak = int(np.argmax(np.abs(hilbert(sosfiltfilt(PASS, y)))[100:-100])) + 100
    first = max(peak - 600, 0)
    return first + 1 + variance_aic(np.diff(y[first : peak + 60]))


def added_packets(n_hours, design, seed):
    """Yield each cell's labels, and its hours with their onsets."""
    cells = product(backgrounds(design).items(), (0.5, 2, 10), (False, True))
    for i, ((name, hours), amplitude, swelling) in enumerate(cells):
        rng = np.random.default_rng([seed, i])
        onsets = rng.integers(900, 2700, n_hours)
        chosen = hours[rng.permutation(len(hours))[np.arange(n_hours) % len(hours)]]
        waves = [packet(onset, amplitude, swelling, rng) for onset in onsets]
        yield (name, amplitude, "swelling" if swelling else "abrupt"), chosen + waves, onsets


def added(arguments):
    print("| Hours | nT | Start | Within 10 s | Variance AIC | Interval covers |")
    totals = np.zeros(5)
    for labels, hours, onsets in added_packets(arguments.hours, arguments.design, arguments.seed):
        found = find_onsets(hours.T, period_range=BAND).set_index("channel")
        found = found.reindex(range(len(hours)))
        errors = np.abs([found.onset - onsets, [aic_in_band(y) for y in hours] - onsets])
        same = errors[0] < 2 * BAND[1]  # otherwise a packet of the hour's own was stronger
        covered = same & (found.onset_lower <= onsets) & (onsets <= found.onset_upper)
        counts = np.array([*np.sum(errors <= TOLERANCE, axis=1), covered.sum(), same.sum()])
        totals += [*counts, len(hours)]
        print("| {} | {} | {} | {} | {} | {} of {} |".format(*labels, *counts), flush=True)
    print("| All | | | {:.0f} | {:.0f} | {:.0f} of {:.0f} | ({:.0f} hours)".format(*totals))


def nights(arguments):
    """Compare the clear packets of each day's last twelve hours with those of hourly windows."""
    detector = OnsetDetector(BAND, max_events=50).fit(np.arange(10.0)[:, None] ** 2)
    counts = np.zeros((2, 3), dtype=int)
    for day in days(arguments.design).values():
        night = day[12 * HOUR :, None]
        whole, hourly = detector.detect(night), []
        for first in range(0, len(night) - HOUR + 1, HOUR // 2):  # each keeps its middle half
            found = detector.detect(night[first : first + HOUR])
            found = found[found.onset.between(HOUR // 4 - 60, 3 * HOUR // 4 + 60)]
            hourly.append(found.assign(onset=found.onset + first))
        tables = whole[whole.onset.between(HOUR // 4, len(night) - HOUR // 4)], pd.concat(hourly)
        for count, one, other in zip(counts, tables, tables[::-1], strict=True):
            clear = one.onset[one.snr > CLEAR].to_numpy()
            distances = np.abs(clear[:, None] - other.onset.to_numpy()).min(axis=1, initial=HOUR)
            count += len(clear), np.sum(distances <= BAND[1]), np.sum(distances <= TOLERANCE)
    for names, count in zip([("nights", "hours"), ("hours", "nights")], counts, strict=True):
        print(
            "Clear packets of {}: {}; {} find {}, {} within 10 s".format(
                names[0], count[0], names[1], *count[1:]
            )
        )


def marked(_):
    for file, column, mark in MARKED:
        series = pd.read_csv(DATA / file, index_col="ut_s")[column]
        length, leads = HOUR, range(600, 3001, 120)
        if column == "SMA_X":  # half an hour, with the mark 8 minutes in
            length, leads = 1200, range(120, 481, 60)
        errors, rival = [], []
        for lead in leads:
            y = series.loc[mark - lead : mark - lead + length - 1]
            rate = 1 / (y.index[1] - y.index[0])
            found = find_onsets(y.to_numpy(), period_range=BAND, sampling_rate=rate, max_events=3)
            errors.append(min(y.index[found.onset] - mark, key=abs, default=np.nan))
            if rate == 1:
                rival.append(y.index[aic_in_band(y.to_numpy())] - mark)
        spans = [f"{np.min(e)} to {np.max(e)} s" for e in (errors, rival) if e]
        print(f"{file} {column}, {len(leads)} windows:", "; variance AIC ".join(spans))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (added, nights, marked)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=parts)
    parser.add_argument("--hours", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--design", action="store_true", help="use the records seen in design")
    arguments = parser.parse_args()
    if not DATA.is_dir():
        raise SystemExit(f"{DATA} is absent.")
    for name in [arguments.part] if arguments.part else parts:
        parts[name](arguments)
