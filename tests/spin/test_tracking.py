"""A spin that slips, and periods that are not a spin's."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import f1_score

from skssm import ModelMismatchWarning, SpinNoiseSeparator
from skssm.datasets import make_spin_noise

pytestmark = pytest.mark.filterwarnings("error")

ROWS_PER_SPIN = 20.3


def simulate(n_spins=400, **settings):
    settings = {"phase_step": 360 / ROWS_PER_SPIN, "random_state": 0, **settings}
    return make_spin_noise(round(n_spins * ROWS_PER_SPIN), **settings)


def phase_error(found, true):
    """Return the RMS difference in degrees, apart from a constant."""
    turned = np.exp(1j * np.deg2rad(found[:, 0] - true))
    return np.angle(turned / turned.mean(), deg=True).std()


@pytest.mark.parametrize(
    ("slip", "period"),
    [
        ({"rate_drift": 0.001}, None),
        ({"rate_drift": -0.005}, ROWS_PER_SPIN),
        ({"rate_step": 0.005}, None),
    ],
)
def test_the_phase_is_tracked(slip, period):
    record = simulate(**slip)
    parts = SpinNoiseSeparator(spin_period=period).fit(record.data).decompose(record.data)
    assert parts.is_signal[~record.is_signal].mean() <= 0.005
    assert f1_score(record.is_signal, parts.is_signal) > 0.97
    assert phase_error(parts.phase, record.phase) < 0.5


@pytest.mark.parametrize(("period", "seed"), [(11.1, 421), (6.47, 471)])
def test_smeared_harmonics_do_not_give_an_alias_of_the_period(period, seed):
    settings = {"phase_step": 360 / period, "signal_fraction": 0, "random_state": seed}
    data = make_spin_noise(round(400 * period), rate_drift=-0.003, **settings).data
    separator = SpinNoiseSeparator().fit(data)
    assert separator.spin_period_ == pytest.approx(period / (1 - 0.0015), rel=1e-4)
    assert separator.decompose(data).is_signal.mean() <= 0.005


def test_a_steady_training_record_serves_one_that_slips():
    record = simulate(300, rate_step=0.003)
    parts = SpinNoiseSeparator().fit(record.data[:2500]).decompose(record.data)
    assert parts.is_signal[~record.is_signal].mean() <= 0.005


def test_a_sharp_edge_is_not_signal_within_the_phases_error():
    phase = simulate(rate_step=0.005).phase
    noise = np.random.default_rng(1).normal(0, 0.1, len(phase))
    X = np.exp(2.3 * (np.cos(np.deg2rad(phase)) > 0.8) + noise)[:, None]
    assert SpinNoiseSeparator().fit(X).decompose(X).is_signal.mean() <= 0.005


def test_a_steady_spin_stays_steady():
    data = simulate(150).data
    phase = SpinNoiseSeparator().fit(data).decompose(data).phase[:, 0]
    assert np.ptp(np.diff(phase) % 360) < 1e-6


def test_the_phase_is_returned_in_its_unit():
    record = simulate(50, n_channels=2)
    radians = np.deg2rad(record.phase)
    X = np.column_stack([record.data, radians - 2 * np.pi])
    phase = SpinNoiseSeparator(2, phase_unit="radians").fit(X).decompose(X).phase
    np.testing.assert_allclose(phase, np.column_stack([radians, radians]))


def test_the_phase_follows_a_clock_that_restarts_off_its_grid():
    steps = np.r_[np.arange(1500), 1700.4 + np.arange(1500)]
    phase = 360 * steps / 4.317
    noise = np.random.default_rng(0).normal(0, 0.05, len(steps))
    index = pd.Timestamp("2020-01-01") + pd.to_timedelta(4.5 * steps, "s")
    X = pd.DataFrame({"flux": np.exp(np.cos(np.deg2rad(phase)) + noise)}, index)
    parts = SpinNoiseSeparator(spin_period=4.5 * 4.317).fit(X).decompose(X)
    assert np.ptp(np.diff((parts.phase[:, 0] - phase + 180) % 360)) < 1e-3


def test_the_phase_of_mms_holds_across_its_clocks_restart(shared):
    path = shared / "data" / "spin" / "mms1_des_fast_2015-12-01_12.csv"
    table = pd.read_csv(path, parse_dates=["time"], index_col="time")
    found = SpinNoiseSeparator().fit(table[["omni_0"]]).decompose(table[["omni_0"]]).phase
    # The last 15 rows lie 0.44 of a step off the grid, which is 37 degrees.
    assert phase_error(found[-30:], table.phase[-30:].to_numpy()) < 1
    assert phase_error(found, table.phase.to_numpy()) < 4


@pytest.mark.parametrize("seed", range(3))
def test_slow_natural_changes_are_not_taken_for_a_spin(seed):
    wander = np.cumsum(np.random.default_rng(seed).standard_t(3, 1600))
    X = np.exp(0.03 * np.convolve(wander, np.ones(4) / 4, "valid"))[:, None]
    with pytest.warns(ModelMismatchWarning) as caught:
        SpinNoiseSeparator().fit(X)
    assert "no clear spin" in str(caught[0].message)


def test_a_weak_first_harmonic_still_gives_the_whole_period():
    angle = 2 * np.pi * np.arange(3000) / 31.7
    noise = np.random.default_rng(0).normal(0, 0.1, 3000)
    X = np.exp(0.3 * np.cos(2 * angle) + 0.025 * np.cos(angle) + noise)[:, None]
    assert SpinNoiseSeparator().fit(X).spin_period_ == pytest.approx(31.7, rel=1e-3)


def test_the_period_of_elfin_is_not_a_multiple_of_its_spin(shared):
    warnings.filterwarnings("ignore", "The spin pattern changes")
    table = pd.read_csv(shared / "data" / "spin" / "elfin_a_epd_counts_2020-04-04.csv")
    assert SpinNoiseSeparator().fit(table[["c1"]][1392:2800]).spin_period_ == pytest.approx(
        16, 1e-3
    )


@pytest.mark.parametrize(("hour", "column"), [("02", "omni_16"), ("04", "omni_12")])
def test_mms_channels_without_a_spin_line_get_a_warning(shared, hour, column):
    table = pd.read_csv(shared / "data" / "spin" / f"mms1_des_fast_2015-12-01_{hour}.csv")
    with pytest.warns(ModelMismatchWarning) as caught:
        SpinNoiseSeparator().fit(table[[column]])
    assert "no clear spin" in str(caught[0].message)
