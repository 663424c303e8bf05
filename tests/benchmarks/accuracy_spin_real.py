"""Print the accuracy of SpinNoiseSeparator on MMS, ELFIN and taxi records, beside simple rivals."""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import DATA
from scipy.ndimage import median_filter

from skssm import SpinNoiseSeparator

FOLDER = DATA / "spin"
ELFIN_PASSES = {"1": slice(0, 1392), "2": slice(1392, 2800), "3": slice(2800, 4112)}
TAXI_WINDOWS = [
    "2014-10-30 15:30",
    "2014-11-25 12:00",
    "2014-12-23 11:30",
    "2014-12-29 21:30",
    "2015-01-24 20:30",
]
SEEDS = range(20, 24)


def records():
    """Yield a name, a table of channels, their phase, and the rival's number of bins."""
    for hour in ("00", "02", "04", "12"):
        table = pd.read_csv(FOLDER / f"mms1_des_fast_2015-12-01_{hour}.csv")
        phase = table.filter(like="phase").iloc[:, 0].to_numpy()
        yield f"fast {hour}", table.filter(regex="^mx|^omni|density"), phase, 24
    for start in ("071653", "073113"):
        table = pd.read_csv(FOLDER / f"mms2_des_burst_2017-07-26_{start}.csv")
        phase = table.spin_phase_deg.to_numpy()
        yield f"burst {start[:4]}", table.filter(regex="^mx|^omni"), phase, 90
    elfin = pd.read_csv(FOLDER / "elfin_a_epd_counts_2020-04-04.csv")
    for name, rows in ELFIN_PASSES.items():
        table = elfin[rows]
        yield f"ELFIN {name}", table.filter(regex=r"^c\d"), 22.5 * table.sector.to_numpy(), 16


def with_bursts(values, rng):
    """Raise 4% of the rows, in runs of 2 to 7, to between 2 and 5 times the local level."""
    factors = np.ones(len(values))
    for start in rng.integers(len(values) - 7, size=round(0.04 * len(values) / 4.5)):
        factors[start : start + rng.integers(2, 8)] = rng.uniform(2, 5)
    level = median_filter(values, 33, mode="nearest")
    # Where most rows are zero there is no level to raise, and so no burst.
    return values + (factors - 1) * level, (factors > 1) & (level > 0)


def folded_median(values, phase, n_bins, width, logarithmic):
    """Flag the rows 3.5 robust deviations over a running median plus a median by phase."""
    if logarithmic:
        values = np.log(np.maximum(values, values[values > 0].min() / 2))
    bins = (phase / 360 * n_bins + 1e-6).astype(int) % n_bins
    trend = median_filter(values, width, mode="nearest")
    for _ in range(2):
        response = pd.Series(values - trend).groupby(bins).transform("median").to_numpy()
        trend = median_filter(values - response, width, mode="nearest")
    residual = values - response - trend
    return residual > 3.5 * 1.4826 * np.median(np.abs(residual - np.median(residual)))


def separate(values, phase, **parameters):
    X = np.column_stack([values, phase])
    return SpinNoiseSeparator(1, **parameters).fit(X).decompose(X)


def f1(truth, flagged):
    return 2 * np.sum(truth & flagged) / (truth.sum() + flagged.sum())


def bursts():
    rows = []
    for number, (record, table, phase, n_bins) in enumerate(records()):
        for column, name in enumerate(table):
            for seed in SEEDS:
                rng = np.random.default_rng([number, column, seed])
                values, truth = with_bursts(table[name].to_numpy(float), rng)
                if truth.any():
                    flags = [separate(values, phase).is_signal[:, 0]]
                    flags += [folded_median(values, phase, n_bins, 97, log) for log in (1, 0)]
                    rows.append((record, name, *(f1(truth, each) for each in flags)))
    scores = pd.DataFrame(rows, columns=["record", "channel", "ours", "log", "linear"])
    scores = scores.groupby(["record", "channel"], sort=False).mean()
    scores["lead"] = scores.ours - scores[["log", "linear"]].max(axis=1)
    print("| Record | Channels | F1 | Folded median: log, linear | Least lead over the better |")
    print("|---|--:|--:|--:|--:|")
    for record, part in scores.groupby("record", sort=False):
        print(
            f"| {record} | {len(part)} "
            f"| {part.ours.mean():.2f} | {part.log.mean():.2f}, {part.linear.mean():.2f} "
            f"| {part.lead.min():+.2f} (`{part.lead.idxmin()[1]}`) |"
        )
    print(f"\nMeans over all channels: {scores.mean().round(3).to_dict()}")
    shown = [("fast 04", "omni_0"), ("ELFIN 2", "c1"), ("burst 0716", "mx_7")]
    print(pd.concat([scores.loc[shown], scores[scores.lead < -0.05]]).round(2))


def taxi():
    table = pd.read_csv(FOLDER / "nyc_taxi.csv", parse_dates=["timestamp"])
    values, phase = table.value.to_numpy(float), np.arange(len(table)) % 336 * (360 / 336)
    starts = pd.to_datetime(TAXI_WINDOWS)
    inside = np.array([table.timestamp.between(t, t + pd.Timedelta("103h")) for t in starts])
    weekly = SpinNoiseSeparator(spin_period=336)
    for name, flagged in {
        "ours": separate(values, phase).is_signal[:, 0],
        "ours, from spin_period": weekly.fit(values[:, None]).decompose(values[:, None]).is_signal,
        "ours, threshold=3.5": separate(values, phase, threshold=3.5).is_signal[:, 0],
        "folded median": folded_median(values, phase, 336, 337, True),
    }.items():
        flagged = flagged.ravel()
        print(
            f"Taxi, {name}: {np.sum(flagged & ~inside.any(axis=0))} rows outside the windows, and "
            f"{np.sum(flagged & inside, axis=1)} in them"
        )


def tones():
    print("| File | RMS error: ours, regression | Median error | Shift of the mean |")
    print("|---|--:|--:|--:|")
    for hour in ("02", "04", "12"):
        table = pd.read_csv(FOLDER / f"mms1_des_fast_2015-12-01_{hour}.csv")
        ours = table.vx - separate(table.vx, table.phase, input_scale="signed").demodulated[:, 0]
        angle = np.deg2rad(table.phase)
        design = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])
        regression = design[:, :2] @ np.linalg.lstsq(design, table.vx, rcond=None)[0][:2]
        errors = np.abs([ours - table.tone_x, regression - table.tone_x])
        rms, median = np.sqrt(np.mean(errors**2, axis=1)), np.median(errors, axis=1)
        print(
            f"| {hour} | {rms[0]:.2f}, {rms[1]:.2f} | {median[0]:.2f}, {median[1]:.2f} "
            f"| {-ours.mean():+.3f} |"
        )


def periods():
    """Withhold the phase from each channel alone, and from each record's channels together."""
    outcomes = []
    for record, table, phase, _ in records():
        true = 360 * (len(phase) - 1) / np.ptp(np.unwrap(phase, period=360))
        for name, X in [*((name, table[[name]]) for name in table), ("all", table)]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                parts = true / SpinNoiseSeparator().fit(X).spin_period_
            if any("no clear spin" in str(each.message) for each in caught) or np.isnan(parts):
                outcome = "warned"
            elif abs(parts / max(round(parts), 1) - 1) < 0.01:
                outcome = "right" if round(parts) == 1 else "a whole part of the spin"
            else:
                outcome = "wrong"
            outcomes.append(("together" if name == "all" else "alone", outcome))
            if name == "all" or outcome == "wrong":
                print(f"{record}, {name}: {outcome}, {1 / parts:.5f} of the true period")
    print(pd.Series(outcomes).value_counts())


def transfer():
    first, second = (
        pd.read_csv(FOLDER / f"mms2_des_burst_2017-07-26_{start}.csv")[["mx_0", "spin_phase_deg"]]
        for start in ("071653", "073113")
    )
    background = SpinNoiseSeparator("spin_phase_deg").fit(first).decompose(second).background
    before, after = np.log(second.mx_0).std(), np.log(second.mx_0 / background[:, 0]).std()
    print(f"MMS 2, sd of the log data: {before:.3f}; of log(data / background): {after:.3f}")


if __name__ == "__main__":
    if not FOLDER.is_dir():
        sys.exit(f"The real records are skipped: {FOLDER} is absent.")
    warnings.simplefilter("ignore", UserWarning)
    for part in (bursts, taxi, tones, periods, transfer):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
