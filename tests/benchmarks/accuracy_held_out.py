"""Measure each estimator on real records that played no part in design. Never tune on these.

Usage: python tests/benchmarks/accuracy_held_out.py [rhythms|jumps|pulses|bursts|picks ...]
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from accuracy_geocorona_real import SHAPES, pulse_errors
from accuracy_onset_seismic import aic_to_peak, pick
from accuracy_oscillator_spectra import added_to
from accuracy_particle import header, jump_errors, row
from accuracy_spin_real import f1, folded_median, separate, with_bursts
from harness import DATA
from held_out_records import (
    POLAR_SECTORS,
    biosppy_eeg,
    broadband_quakes,
    demand,
    mine_quakes,
    plasma,
    polar_protons,
)
from scipy.signal import butter, sosfilt
from speed_onset import obspy_baer
from statsmodels.datasets import elec_equip

from skssm import ModelMismatchWarning

EEG_RATE, EPOCH = 125, 30  # Hz and seconds
WEEK = 168  # hours


def rhythms():
    size = EPOCH * EEG_RATE
    epochs = np.vstack([x[: len(x) // size * size].reshape(-1, size) for x in biosppy_eeg()])
    found = added_to(np.tile(epochs, (2, 1)), EEG_RATE, np.random.default_rng(0), 17, 35, 10)
    print(pd.Series(found).round(2).to_string())


def jumps():
    """The noise is each record's changes; the turnover first loses its season."""
    turnover = np.log(elec_equip.load_pandas().data.to_numpy().ravel())
    noises = {name: np.diff(x[:501]) for name, x in plasma().items()}
    noises["Electrical equipment"] = np.diff(turnover[12:] - turnover[:-12])
    noises["Victoria's daily demand"] = np.diff(np.log(demand()[12::24]))[:500]
    header("Changes of", "Best moving median", "`Trend()`", "With Student t noise")
    for name, noise in noises.items():
        row(name, *jump_errors(noise))


def pulses():
    columns = ["period right", "warned", "no column", "column", "median as response", "median"]
    cases = [(x[:1600], shape) for x in plasma().values() for shape in SHAPES]
    rows = [pulse_errors(x, shape, 100 + i + i // 4, 0) for i, (x, shape) in enumerate(cases)]
    table = pd.DataFrame(rows, columns=columns, dtype=float)
    print(table.agg(["mean", "median", "max"]).round(2))
    print(pd.crosstab(table["period right"], table.warned))


def bursts():
    """The weekly pattern of the demand stands for a spin's."""
    size, hours = 26 * WEEK, demand()
    half_years = hours[: len(hours) // size * size].reshape(-1, size)
    for name, records, period, n_seeds in [
        ("Polar's protons", [polar_protons()], POLAR_SECTORS, 8),
        ("Victoria's demand", half_years, WEEK, 4),
    ]:
        rows = []
        for (i, record), seed in product(enumerate(records), range(n_seeds)):
            phase = np.arange(len(record)) % period * 360 / period
            values, truth = with_bursts(record, np.random.default_rng([i, seed]))
            with warnings.catch_warnings(record=True, action="always") as heard:
                flags = [separate(values, phase).is_signal[:, 0]]
            flags += [folded_median(values, phase, period, 97, log) for log in (True, False)]
            warned = any(each.category is ModelMismatchWarning for each in heard)
            rows.append([*(f1(truth, each) for each in flags), warned])
        columns = ["ours", "folded median, log", "linear", "warned"]
        scores = pd.DataFrame(rows, columns=columns, dtype=float)
        print(name, len(records[0]), scores.agg(["count", "mean", "min"]).round(2), sep="\n")


def high_passed(z, rate):
    """Take out the microseisms, below 1 Hz, with a causal filter."""
    return sosfilt(butter(4, 1, "high", fs=rate, output="sos"), z - z[0])


def picks():
    pickers = {
        '`preset="seismic"`': lambda z, _: pick(z),
        "Plain AIC": lambda z, _: aic_to_peak(z),
        "After a high-pass": lambda z, rate: aic_to_peak(high_passed(z, rate)),
        "`pk_baer`": lambda z, rate: obspy_baer(z[:, None], rate),
    }
    header("Picks within 0.1 s, and 0.02 s", *pickers)
    for name, quakes in [("mine", mine_quakes()), ("broadband", broadband_quakes())]:
        errors = [[abs(each(z, r) - p) / r for z, r, p in quakes] for each in pickers.values()]
        hits = [np.sum(np.less_equal(errors, limit), axis=1) for limit in (0.1, 0.02)]
        row(f"{len(quakes)} {name}", *(f"{a}, {b}" for a, b in zip(*hits, strict=True)))


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(f"{DATA} is absent.")
    warnings.simplefilter("ignore", UserWarning)
    for part in (rhythms, jumps, pulses, bursts, picks):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
