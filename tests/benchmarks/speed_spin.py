"""Time SpinNoiseSeparator against iterated medians, and against itself on more data."""

import numpy as np
from accuracy_spin import iterated_medians, log_error
from harness import Comparison, best_time, compare, on_two_cores, report

from skssm import SpinNoiseSeparator
from skssm.datasets import make_spin_noise


def with_phase(record):
    return np.column_stack([record.data, record.phase])


def fit(X, n_jobs=None):
    return SpinNoiseSeparator(-1, n_jobs=n_jobs).fit(X)


def comparisons():
    record = make_spin_noise(random_state=0)
    X, data = with_phase(record), record.data[:, 0]
    assert log_error(fit(X).decompose(X).background, record) < 0.025
    assert log_error(np.exp(iterated_medians(data, record.phase)), record) < 0.06
    yield compare(
        "Spin fit, 20,394 rows",
        "iterated medians",
        lambda: fit(X),
        lambda: iterated_medians(data, record.phase),
    )

    short, day = (with_phase(make_spin_noise(n, random_state=0)) for n in (21_600, 345_600))
    yield Comparison(
        "Spin fit, a day at 4 Hz",
        "our fit of 90 minutes, times 16",
        best_time(lambda: fit(day)),
        16 * best_time(lambda: fit(short), repeats=20),
    )

    wide = with_phase(make_spin_noise(86_400, n_channels=16, random_state=0))
    assert np.array_equal(fit(wide, 2).phase_response_, fit(wide).phase_response_)
    yield on_two_cores("Spin fit, 16 channels x 86,400 rows, two cores", lambda n: fit(wide, n))


if __name__ == "__main__":
    report(comparisons())
