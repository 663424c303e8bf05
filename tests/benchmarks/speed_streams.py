"""One streamed row, and the transform of a short record, beside a plain NumPy Kalman step."""

import numpy as np
from harness import Comparison, best_times, report

import skssm
from skssm import datasets

N_ROWS = 200


def numpy_filter(y):
    """Filter two oscillators as a textbook would."""
    transition = np.kron(np.eye(2), [[0.9, -0.3], [0.3, 0.9]])
    design, process, noise = np.array([[1.0, 0, 1, 0]]), np.eye(4), np.eye(1)
    mean, covariance = np.zeros(4), np.eye(4)
    for row in y:
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + process
        gain = covariance @ design.T @ np.linalg.inv(design @ covariance @ design.T + noise)
        mean = mean + gain @ (row - design @ mean)
        covariance = (np.eye(4) - gain @ design) @ covariance


def problems():
    spin = datasets.make_spin_noise(1500, random_state=0)
    geocorona = datasets.make_geocorona(initial_phase=0.0, random_state=0).data
    turning = 360 * 7.75 / 220.4 * np.arange(len(geocorona)) % 360
    yield skssm.OscillatorDecomposer(2), datasets.make_oscillators(2000, random_state=0).data
    yield skssm.TrendSmoother(2), datasets.make_bent_trend(random_state=0).data
    yield skssm.GeocoronaRemover(phase_column=1), np.column_stack([geocorona, turning])
    yield skssm.SpinNoiseSeparator(phase_column=1), np.column_stack([spin.data, spin.phase])
    particles = skssm.ParticleSmoother(n_particles=1000, random_state=0)
    yield particles, datasets.make_shifting_mean(random_state=0).data


def one_row(estimator, X):
    name, rows = type(estimator).__name__, [X[i : i + 1] for i in range(N_ROWS)]
    estimator.set_params(causal=True).fit(X)
    stream = estimator.stream()
    np.testing.assert_allclose(
        np.vstack([stream.update(row) for row in rows]), estimator.transform(X[:N_ROWS]), atol=1e-9
    )
    update, transform, step = best_times(
        lambda: [stream.update(row) for row in rows],
        lambda: [estimator.transform(row) for row in rows],
        lambda: numpy_filter(X[:N_ROWS, :1]),
        budget=4,
    )
    note = f"transform of one row: {1e6 * transform / N_ROWS:.0f} µs"
    work = f"{name}, one streamed row"
    return Comparison(work, "a NumPy Kalman step", update / N_ROWS, step / N_ROWS, note=note)


def comparisons():
    for estimator, X in problems():
        yield one_row(estimator, X)


if __name__ == "__main__":
    report(comparisons())
