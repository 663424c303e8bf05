"""Collections of series, two cores, and the import."""

import subprocess
import sys
from functools import partial

from harness import Comparison, best_time, compare, report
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
        1 / 3,
    )

    epochs = make_oscillators(8_000_000, random_state=0).data.reshape(400, -1)
    one, two = (
        SeriesTransformer(OscillatorDecomposer(4), n_jobs=n).fit(epochs[:2]) for n in (1, 2)
    )
    assert_array_equal(one.transform(epochs), two.transform(epochs))
    times = [best_time(partial(each.transform, epochs), budget=10) for each in (two, one)]
    yield Comparison("Oscillator features, 400 series, two cores", "one core", *times, 1.8)

    commands = [[sys.executable, "-c", f"import {name}"] for name in ("skssm", "sklearn.base")]
    times = [best_time(partial(subprocess.run, line, check=True), budget=10) for line in commands]
    yield Comparison("`import skssm`", "`import sklearn.base`", *times)


if __name__ == "__main__":
    report(comparisons())
