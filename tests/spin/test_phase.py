"""The phase: its unit, and finding it without a phase column."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import f1_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skssm import ModelMismatchWarning, SeriesTransformer, SpinNoiseSeparator
from skssm._input.phase import check_phase_unit
from skssm.datasets import make_spin_noise

pytestmark = pytest.mark.filterwarnings("error")

IN_UNIT = {"degrees": lambda phase: phase, "radians": np.deg2rad}
OTHER = {"degrees": "radians", "radians": "degrees"}


@pytest.mark.parametrize("unit", IN_UNIT)
@pytest.mark.parametrize("lowest", [0, -180])
@pytest.mark.parametrize("step", [0.55, 6.9, -10, 83.7, 90, -120, 180, 350])
def test_a_wrapped_phase_shows_its_unit(step, lowest, unit):
    column = IN_UNIT[unit]((17.0 + step * np.arange(700)) % 360 + lowest)
    column[5:9] = np.nan
    check_phase_unit(column, unit)
    with pytest.raises(ValueError, match=f"Set phase_unit='{unit}'"):
        check_phase_unit(column, OTHER[unit])


@pytest.mark.parametrize(
    ("column", "unit"),
    [
        (np.deg2rad(370) * np.arange(50), "radians"),  # an aliased spin
        (np.tile(0.17 * np.arange(1200), 2), "radians"),  # joined records
        (0.01 * np.arange(500) + 0.02 * (-1) ** np.arange(500), "degrees"),  # slow, with jitter
    ],
)
def test_unusual_phases_raise_no_false_alarm(column, unit):
    assert check_phase_unit(column, unit) is None


@pytest.mark.parametrize("unit", IN_UNIT)
@pytest.mark.parametrize(("n_samples", "step"), [(4000, 6.9), (512, -10), (2000, 0.55), (900, 84)])
def test_the_data_show_the_unit_of_an_unwrapped_phase(n_samples, step, unit):
    record = make_spin_noise(n_samples, phase_step=step, random_state=0)
    X = np.column_stack([record.data, IN_UNIT[unit](record.phase[0] + step * np.arange(n_samples))])
    wrapped = np.column_stack([record.data, record.phase])
    np.testing.assert_allclose(
        SpinNoiseSeparator(1, phase_unit=unit).fit_transform(X),
        SpinNoiseSeparator(1).fit_transform(wrapped),
        rtol=1e-6,
    )
    with pytest.raises(ValueError, match=f"Set phase_unit='{unit}'"):
        SpinNoiseSeparator(1, phase_unit=OTHER[unit]).fit(X)


def test_a_constant_phase_is_refused():
    with pytest.raises(ValueError, match="constant or empty"):
        SpinNoiseSeparator(1).fit(np.column_stack([np.arange(1.0, 50), np.ones(49)]))


@pytest.mark.parametrize("given", [True, False])
def test_a_new_record_is_aligned_with_the_response(given):
    record = make_spin_noise(random_state=0)
    period = record.spin_period / 4 if given else None
    separator = SpinNoiseSeparator(spin_period=period, sampling_rate=4).fit(record.data[:6000])
    assert separator.spin_period_ == pytest.approx(record.spin_period / 4, rel=1e-5)
    parts = separator.decompose(record.data[6017:])
    assert f1_score(record.is_signal[6017:], parts.is_signal) > 0.99
    assert np.log(parts.background / record.background[6017:]).std() < 0.025


@pytest.mark.parametrize(
    ("n_samples", "period"), [(3000, 52), (1600, 4), (1600, 4.317), (2000, 656), (300, 52.17)]
)
def test_the_period_is_found_among_its_harmonics_and_aliases(n_samples, period):
    record = make_spin_noise(n_samples, phase_step=360 / period, random_state=0)
    assert SpinNoiseSeparator().fit(record.data).spin_period_ == pytest.approx(period, rel=0.005)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_one_spectral_line_is_not_taken_for_a_harmonic(noise):
    values = np.cos(np.arange(2000) * 2 * np.pi / 50) + np.random.default_rng(0).normal(
        0, noise, 2000
    )
    assert SpinNoiseSeparator().fit(np.exp(values)[:, None]).spin_period_ == pytest.approx(50, 1e-3)


def test_data_without_a_spin_get_a_warning():
    with pytest.warns(UserWarning, match="no clear spin"):
        SpinNoiseSeparator().fit(np.random.default_rng(0).lognormal(size=(2000, 1)))


def test_grid_search_picks_the_true_period():
    record = make_spin_noise(6000, random_state=0)
    grid = {"spin_period": [record.spin_period * factor for factor in (0.5, 0.99, 2, 1)]}
    search = GridSearchCV(SpinNoiseSeparator(), grid, cv=TimeSeriesSplit(2)).fit(record.data)
    assert search.best_params_["spin_period"] == record.spin_period


def test_pooled_series_each_find_their_own_phase():
    record = make_spin_noise(12_000, random_state=0)
    model = SeriesTransformer(SpinNoiseSeparator(output="background"), output="series")
    background = model.fit_transform(record.data.reshape(12, 1000))
    assert np.log(background.ravel() / record.background[:, 0]).std() < 0.03


@pytest.mark.parametrize("channels", ["^mx_0", "^mx|^omni"])
def test_the_period_of_mms_is_found(shared, channels):
    table = pd.read_csv(shared / "data" / "spin" / "mms1_des_fast_2015-12-01_00.csv")
    with pytest.warns(ModelMismatchWarning, match="Set response_drift=True"):
        separator = SpinNoiseSeparator(sampling_rate=1 / 4.5).fit(table.filter(regex=channels))
    assert separator.spin_period_ == pytest.approx(19.361, rel=0.005)


@pytest.mark.parametrize("period", [16, 20, 32])
@pytest.mark.parametrize("is_given", [False, True])
def test_a_clean_record_is_aligned_more_finely_than_a_bin(period, is_given):
    rows, noise = np.arange(1000), 1e-4 * np.random.default_rng(0).normal(size=1000)
    background, bursts = 2 + np.sin(2 * np.pi * rows / period), np.isin(rows, [100, 101, 777])
    X = (background * np.exp(noise) + 5 * bursts)[:, None]
    parts = SpinNoiseSeparator(spin_period=period if is_given else None).fit(X).decompose(X[7:])
    assert np.count_nonzero(parts.is_signal[:, 0] != bursts[7:]) <= 2
    np.testing.assert_allclose(parts.background[:, 0], background[7:], rtol=2e-4)
