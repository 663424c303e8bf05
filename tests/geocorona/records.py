"""Pulses of several shapes on a simulated host, for the tests of this folder."""

import numpy as np

from skssm import GeocoronaRemover

ROWS = np.arange(800)
PHASE = 12.7 * ROWS % 360
PERIOD = 360 / 12.7
STRENGTH = 30 * (1 + 0.5 * np.sin(ROWS / 70))


def bump(degrees, width):
    return np.exp(-((((degrees + 180) % 360 - 180) / width) ** 2) / 2)


SHAPES = {
    "cos": lambda degrees: np.maximum(np.cos(np.deg2rad(degrees)), 0),
    "narrow": lambda degrees: bump(degrees, 7),
    "skewed": lambda degrees: np.maximum(bump(degrees, 4), np.exp(-(degrees % 360) / 30)),
    "opposite": lambda degrees: bump(degrees, 10) + 0.7 * bump(degrees - 180, 10),
}


def host(n_rows=800, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=n_rows) + rng.normal(0, 0.1, n_rows).cumsum()


def pulses(shape, phase=PHASE):
    return STRENGTH * SHAPES[shape](phase)


def error(estimate, truth):
    """The RMS error as a share of the background's standard deviation."""
    return np.sqrt(np.mean((np.ravel(estimate) - np.ravel(truth)) ** 2)) / np.std(truth)


def spiked(values, height, rows=(50, 57, 198, 400, 401, 680)):
    values = values.copy()
    values[list(rows)] += height
    return values


def remover(**parameters):
    return GeocoronaRemover(output="background", **parameters)
