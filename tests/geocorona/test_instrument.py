"""The instrument's helpers, its simulator and the displays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skssm import GeocoronaRemover
from skssm.datasets import make_geocorona
from skssm.geocorona import aliased_period, merge_sweeps, phase_offsets, split_sweeps
from skssm.plotting import EnergyTimeDisplay, GeocoronaDisplay

TIMES = {"sampling_interval": 7.75, "spin_period": 8.014}
SWEEP = np.r_[0:62:2, 62:0:-2]


def test_aliased_period_is_the_papers():
    assert_allclose(aliased_period(**TIMES), 7.75 * 8.014 / (7.75 - 8.014))
    assert_allclose(aliased_period(17, 8), 136)


@pytest.mark.parametrize("first", [0, 17, 32])
def test_helpers_give_the_true_phase_of_every_series_in_a_stream(first):
    ticks = first + np.arange(400)
    view = (360 * ticks * 0.125 / 8.014)[:, None] + [0, 180]  # channeltrons 5 and 6
    sweeps = split_sweeps(view, SWEEP[ticks % 62])
    offsets = phase_offsets(sweeps.energy_step, sweeps.leg, 5 + sweeps.detector, **TIMES)
    turned = 360 * 7.75 / aliased_period(**TIMES) * np.arange(len(sweeps.data))
    rest = np.exp(1j * np.deg2rad(sweeps.data - offsets - turned[:, None]))
    rest = rest[~np.isnan(rest)]
    assert rest.size == view.size
    assert_allclose(rest, rest[0])
    assert_array_equal(merge_sweeps(sweeps.data, sweeps), view)


def test_one_detector_with_a_rising_sweep_and_masked_counts():
    counts = np.ma.masked_equal(np.arange(12), 4)
    sweeps = split_sweeps(counts, np.arange(12) % 3)
    assert_array_equal(sweeps.data, counts.astype(float).filled(np.nan).reshape(4, 3))
    assert merge_sweeps(sweeps.data, sweeps).shape == (12,)


def test_simulated_instrument_is_laid_out_as_a_split_stream():
    record = make_geocorona(64, instrument=True, noise="poisson", random_state=0)
    sweeps = split_sweeps(np.zeros((124, 20)), np.tile(SWEEP, 2))
    assert record.data.shape == (64, 1240)
    assert_array_equal(record.energy_step, sweeps.energy_step)
    assert_array_equal(record.leg, sweeps.leg)
    assert_array_equal(record.data, np.round(record.data))
    assert 60 <= record.intensity.min() < record.intensity.max() <= 300
    again = make_geocorona(64, instrument=True, noise="poisson", random_state=0)
    assert_array_equal(again.data, record.data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aliased_period(8, 8), "whole number of spins"),
        (lambda: phase_offsets(0, 1, 0, **TIMES), "channeltron must hold"),
        (lambda: phase_offsets(0, 3, 1, **TIMES), "leg must hold"),
        (lambda: split_sweeps(np.ones(5), np.ones(6)), "for each measurement"),
        (lambda: split_sweeps(np.ones(185), np.delete(np.tile(SWEEP, 3), 70)), "does not repeat"),
        (lambda: merge_sweeps(np.ones((1, 2)), split_sweeps(np.ones(4), [0, 1, 0, 1])), "Keep"),
        (lambda: make_geocorona(instrument=True, n_channels=3), "Leave n_channels out"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_displays_draw_the_decomposition():
    plt = pytest.importorskip("matplotlib.pyplot")
    times = pd.date_range("1989-04-14", periods=512, freq="7750ms")
    X = pd.DataFrame(make_geocorona(n_channels=4, random_state=0).data, times, list("abcd"))
    model = GeocoronaRemover().fit(X)
    parts = model.decompose(X)

    display = GeocoronaDisplay.from_estimator(model, X, channel="c")
    drawn = [X["c"], parts.background[:, 2], parts.cleaned[:, 2], parts.envelope[:, 2]]
    for panel, expected in zip(display.ax_, drawn, strict=True):
        assert_allclose(panel.lines[0].get_ydata(), expected)

    images = EnergyTimeDisplay.from_estimator(
        model, X, channels=[0, 1, 3], energy_steps=[2, 0, 4, 2]
    )
    expected = [parts.cleaned[:, 1], parts.cleaned[:, [0, 3]].mean(axis=1)]
    assert_allclose(images.ax_[1].collections[0].get_array(), expected)
    images.figure_.canvas.draw()
    plt.close("all")
