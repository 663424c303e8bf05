"""Save aeon's bundled classification sets, and MiniRocket's features, for accuracy_series.py.

aeon pins NumPy and pandas, so this runs in an environment of its own. Its arguments are the folder
to fill and the folder of public data.
"""

import pickle
import sys
import time
from pathlib import Path

import numpy as np
from aeon import datasets
from aeon.transformations.collection.convolution_based import MiniRocket
from sklearn.model_selection import train_test_split

BUNDLED = [
    "ACSF1",
    "ArrowHead",
    "BasicMotions",
    "Covid3Month_disc",
    "GunPoint",
    "ItalyPowerDemand",
    "JapaneseVowels",
    "OSULeaf",
    "PickupGestureWiimoteZ",
    "UnitTest",
]


def tasks(public):
    """Yield a name, then the training and test series, then their labels."""
    if public.is_dir():
        eeg = np.load(public / "delhi_eeg_200hz.npz")
        X, y = eeg["X"][:, None].astype(float), eeg["y"]
        yield "Delhi EEG", *train_test_split(X, y, test_size=0.5, stratify=y, random_state=0)
        bearings = np.load(public / "cwru_12khz.npz")
        X, y, idle = bearings["X"].astype(float), bearings["y"], bearings["load"] == 0
        yield "Bearings", X[idle], X[~idle], y[idle], y[~idle]
    folder = Path(datasets.__file__).parent / "data"
    for name in BUNDLED:
        (X, y), (X_test, y_test) = (
            datasets.load_from_ts_file(str(folder / name / f"{name}_{part}.ts"))
            for part in ("TRAIN", "TEST")
        )
        yield name, X, X_test, y, y_test


def minirocket(train, test):
    """Return both tables and the CPU time. Series are padded with their last value to match."""
    longest = max(series.shape[1] for series in [*train, *test])
    train, test = (
        np.array([np.pad(s, [(0, 0), (0, longest - s.shape[1])], "edge") for s in part])
        for part in (train, test)
    )
    MiniRocket(random_state=0).fit_transform(train[:2])  # compiles
    start = time.process_time()
    model = MiniRocket(random_state=0).fit(train)
    return model.transform(train), model.transform(test), time.process_time() - start


if __name__ == "__main__":
    cache, public = map(Path, sys.argv[1:])
    cache.mkdir(parents=True, exist_ok=True)
    for name, train, test, y, y_test in tasks(public / "series"):
        task = train, test, y, y_test, minirocket(train, test)
        (cache / f"{name}.pickle").write_bytes(pickle.dumps(task))
