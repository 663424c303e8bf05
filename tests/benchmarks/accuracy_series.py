"""Print how well the full features classify, beside Welch band powers, catch22 and MiniRocket.

The first run installs aeon in .venv-aeon and keeps its data sets there. SKSSM_AEON_CACHE names a
folder that peer_aeon.py has already filled.
"""

import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from harness import DATA, ROOT
from pycatch22 import catch22_all
from scipy.signal import welch
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from skssm import OscillatorDecomposer, SeriesTransformer

N_RESPLITS = 5
SEGMENT, N_BANDS = 256, 16


def cached_tasks():
    folder = Path(os.environ.get("SKSSM_AEON_CACHE", ROOT / ".venv-aeon" / "tasks"))
    if not folder.exists():
        subprocess.run([sys.executable, "-m", "venv", folder.parent], check=True)
        python = folder.parent / ("Scripts" if os.name == "nt" else "bin") / "python"
        subprocess.run([python, "-m", "pip", "install", "-q", "aeon"], check=True)
        subprocess.run([python, Path(__file__).with_name("peer_aeon.py"), folder, DATA], check=True)
    for path in sorted(folder.glob("*.pickle")):
        yield path.stem, *pickle.loads(path.read_bytes())


def full_features(train, test):
    transformer = SeriesTransformer(OscillatorDecomposer(), features="full")
    return np.vstack([transformer.fit_transform(train), transformer.transform(test)])


def catch22(train, test):
    rows = [[catch22_all(channel.tolist())["values"] for channel in s] for s in [*train, *test]]
    return np.reshape(rows, (len(rows), -1))


def welch_tables(train, test):
    """Return the log power in log-spaced bands, and in every bin."""
    series = [*train, *test]
    segment = min(SEGMENT, *(item.shape[1] for item in series))
    power = np.array([welch(item, nperseg=segment)[1] for item in series]) + 1e-30
    edges = np.unique(np.geomspace(1, power.shape[-1], N_BANDS + 1).astype(int))[:-1]
    tables = np.add.reduceat(power, edges, axis=-1), power
    return [np.log(table).reshape(len(series), -1) for table in tables]


def timed(function, *arguments):
    """Return the result, and the lesser CPU time of two calls."""
    times = []
    for _ in range(2):
        start = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - start)
    return result, min(times)


def accuracy(table, labels, train, test):
    model = make_pipeline(SimpleImputer(), StandardScaler(), LogisticRegression(max_iter=1000))
    return model.fit(table[train], labels[train]).score(table[test], labels[test])


def main():
    columns = "Full | Welch bands | catch22 | Margin | Margin, resplit | Welch bins | MiniRocket"
    print(f"| Set | {columns} | Time / catch22's |\n|---|{'--:|' * 8}")
    rows = []
    for name, train, test, y, y_test, (rocket, rocket_test, _) in cached_tasks():
        labels = np.concatenate([y, y_test])
        given = np.split(np.arange(len(labels)), [len(y)])
        (ours, seconds), (theirs, peer_seconds) = (
            timed(function, train, test) for function in (full_features, catch22)
        )
        bands, bins = welch_tables(train, test)
        tables = ours, bands, theirs, bins, np.vstack([rocket, rocket_test])
        scores = [accuracy(table, labels, *given) for table in tables]
        splitter = StratifiedShuffleSplit(N_RESPLITS, train_size=len(y), random_state=0)
        splits = list(splitter.split(labels, labels))
        means = [np.mean([accuracy(t, labels, *split) for split in splits]) for t in tables[:3]]
        margins = [100 * (found[0] - max(found[1:3])) for found in (scores, means)]
        rows.append([*scores[:3], *margins, *scores[3:], seconds / peer_seconds])
        show(name, rows[-1])
    show("Mean", np.mean(rows, axis=0))


def show(name, row):
    formats = [".2f"] * 3 + ["+.1f"] * 2 + [".2f"] * 3
    print(f"| {name} | {' | '.join(map(format, row, formats))} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
