"""Collections of series, two cores, and the import."""

import hashlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from accuracy_series import catch22, full_features
from harness import Comparison, best_times, compare, on_two_cores, report
from numpy.testing import assert_array_equal

from skssm import OscillatorDecomposer, SeriesTransformer
from skssm.datasets import make_oscillators


def comparisons():
    X = make_oscillators(1_000_000, random_state=0).data
    epochs = X.reshape(1000, 1000)
    yield compare(
        "Pooled fit and transform, 1,000 epochs of 1,000 rows",
        "our fit and transform of a million rows",
        lambda: SeriesTransformer(OscillatorDecomposer(2)).fit_transform(epochs),
        lambda: OscillatorDecomposer(2).fit_transform(X),
    )

    for n_series, n_times in [(200, 1000), (1000, 100)]:
        halves = X[: n_series * n_times].reshape(2, -1, 1, n_times)
        yield compare(
            f"Full features of {n_series:,} series of {n_times:,} rows",
            "pycatch22",
            partial(full_features, *halves),
            partial(catch22, *halves),
        )

    epochs = make_oscillators(8_000_000, random_state=0).data.reshape(400, -1)
    features = SeriesTransformer(OscillatorDecomposer(4)).fit(epochs[:2])

    def transform(n_jobs):
        return features.set_params(n_jobs=n_jobs).transform(epochs)

    assert_array_equal(transform(1), transform(2))
    yield on_two_cores("Oscillator features of 400 series, two cores", transform)

    def hash_blocks(n_jobs):
        with ThreadPoolExecutor(n_jobs) as pool:
            list(pool.map(hashlib.sha512, [epochs] * 8))

    yield on_two_cores("For scale: hashing, which shares nothing, two cores", hash_blocks)

    commands = [[sys.executable, "-c", f"import {name}"] for name in ("skssm", "sklearn.base")]
    times = best_times(*(partial(subprocess.run, line, check=True) for line in commands))
    yield Comparison("`import skssm`", "`import sklearn.base`", *times)


if __name__ == "__main__":
    report(comparisons())
