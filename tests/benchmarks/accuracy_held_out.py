"""Add known signals to real records that played no part in design. Never tune on these.

Usage: python tests/benchmarks/accuracy_held_out.py [rhythms|jumps|pulses|bursts ...]
The EEG is in BioSPPy's source distribution, which pip downloads.
"""

import subprocess
import sys
import tarfile
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from accuracy_geocorona_real import SHAPES, pulse_errors
from accuracy_oscillator_spectra import added_to
from accuracy_particle import header, jump_errors, row
from accuracy_spin_real import f1, folded_median, separate, with_bursts
from harness import DATA
from statsmodels.datasets import elec_equip

from skssm.io import read_cdf

EEG_RATE, EPOCH = 125, 30  # Hz and seconds
WEEK = 168  # hours


def biosppy_eeg():
    with TemporaryDirectory() as folder:
        download = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder]
        subprocess.run([*download, "--no-binary", "biosppy", "biosppy==0.8.0"], check=True)
        with tarfile.open(next(Path(folder).iterdir())) as source:
            names = [f"biosppy-0.8.0/examples/eeg_{eyes}.txt" for eyes in ("ec", "eo")]
            return [np.loadtxt(source.extractfile(name)) for name in names]


def plasma():
    """Return the three components of two spacecraft's ion velocity, without their gaps."""
    de2 = [read_cdf(DATA / "cdf/de2_ion2s_rpa_19830213_v01.cdf", axis) for axis in "xyz"]
    wind = read_cdf(DATA / "cdf/wi_plsp_3dp_19990329_v02.cdf", "MOM.P.VELOCITY")
    return {
        f"{craft} {axis}": column.dropna().to_numpy()
        for craft, table in [("DE-2", pd.concat(de2, axis=1)), ("Wind", wind)]
        for axis, (_, column) in zip("xyz", table.items(), strict=True)
    }


def demand():
    return pd.read_csv(DATA / "series/vic_electricity_hourly.csv").Demand.to_numpy()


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
    size, rows = 26 * WEEK, []
    phase, hours = np.arange(size) % WEEK * 360 / WEEK, demand()
    for i, half_year in enumerate(hours[: len(hours) // size * size].reshape(-1, size)):
        for seed in range(4):
            values, truth = with_bursts(half_year, np.random.default_rng([i, seed]))
            flags = [separate(values, phase).is_signal[:, 0]]
            flags += [folded_median(values, phase, WEEK, 97, log) for log in (True, False)]
            rows.append([f1(truth, each) for each in flags])
    scores = pd.DataFrame(rows, columns=["ours", "folded median, log", "linear"])
    print(scores.agg(["count", "mean", "min"]).round(2))


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(f"{DATA} is absent.")
    warnings.simplefilter("ignore", UserWarning)
    for part in (rhythms, jumps, pulses, bursts):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
