"""Counts, signed fields and noise that changes its size."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from sklearn.metrics import f1_score

from skssm import ModelMismatchWarning, SpinNoiseSeparator
from skssm.datasets import make_spin_noise
from skssm.spin._drift import without_slow_noise
from skssm.spin._model import NO_RANGES, Settings

pytestmark = pytest.mark.filterwarnings("error")

ROWS = np.arange(2400)
PHASE = 11.3 * ROWS % 360
PATTERN = np.cos(np.deg2rad(PHASE))
LOG_BACKGROUND = PATTERN + 0.3 * np.sin(ROWS / 400)
IN_BURST = np.repeat(np.random.default_rng(1).random(600) < 0.04, 4)
NOISE = np.random.default_rng(0).normal(size=len(ROWS))


def fit(values, phase=PHASE, **parameters):
    X = np.column_stack([values, phase])
    separator = SpinNoiseSeparator(-1, **parameters).fit(X)
    return separator, separator.decompose(X)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def sector_counts(seed=0):
    rows = np.arange(4000)
    rate = 0.5 * (1 + 9 * (np.abs(rows % 16 - 8) < 2))
    return np.random.default_rng(seed).poisson(rate), rows % 16 * 22.5, rate


def record_of(kind, jump=0.0):
    """Return values with the bursts of IN_BURST, and the parameters that they need."""
    rise = jump * (ROWS >= 1500)
    if kind == "counts":
        rate = 3 * np.exp(LOG_BACKGROUND + rise) * (1 + 7 * IN_BURST)
        return 2.5 * np.random.default_rng(0).poisson(rate), {}
    if kind == "signed":
        bursts = 10 * IN_BURST * (-1) ** (ROWS // 200)
        return 5 * PATTERN - 3 + NOISE + bursts + 20 * rise, {"input_scale": "signed"}
    noise = NOISE * np.where(ROWS < 1200, 0.03, 0.2)
    return np.exp(LOG_BACKGROUND + rise + noise + 1.5 * IN_BURST), {}


KINDS = pytest.mark.parametrize("kind", ["counts", "signed", "varying"])


@pytest.mark.parametrize(("gain", "blur"), [(1, 0), (1234.567, 0), (1e-12, 0), (7, 0.05)])
def test_half_a_count_a_row(gain, blur):
    counts, phase, rate = sector_counts()
    blurred = counts * np.exp(np.random.default_rng(1).normal(0, blur, len(counts)))
    separator, parts = fit([float(f"{value:.4g}") for value in gain * blurred], phase)
    assert separator.noise_ == ["poisson"]
    assert separator.gain_ == pytest.approx(gain, rel=0.01)
    assert separator.phase_response_.max() == pytest.approx(10, rel=0.1)
    assert rms(np.log(parts.background[:, 0] / gain / rate)) < 0.05
    assert parts.is_signal.mean() <= 0.002
    np.testing.assert_array_equal(parts.demodulated[counts == 0], 0)


def test_flat_sectors_are_pooled_even_when_their_counts_happen_to_scatter():
    counts, phase, rate = sector_counts(seed=2008)
    assert rms(np.log(fit(counts, phase)[1].background[:, 0] / rate)) < 0.06


def test_the_score_of_counts_is_their_probability_in_their_unit():
    counts, phase, rate = sector_counts()
    X = np.column_stack([3.0 * counts, phase])
    expected = stats.poisson.logpmf(counts, rate).mean() - np.log(3)
    assert SpinNoiseSeparator(1).fit(X).score(X) == pytest.approx(expected, abs=0.02)


def test_counts_that_follow_a_changing_rate():
    record = make_spin_noise(6000, mean_count=20, noise_std=0, random_state=0)
    _, parts = fit(record.data, record.phase)
    assert rms(np.log(parts.background / record.background)) < 0.08
    assert parts.is_signal[record.signal > 3 * record.background].mean() > 0.98
    assert parts.is_signal[~record.is_signal].mean() < 0.005


def test_each_channel_has_its_own_law_and_rounded_telemetry_is_not_counts():
    rounded = np.round(15 * np.exp(PATTERN + 0.08 * NOISE))
    separator, _ = fit(np.column_stack([record_of("counts")[0], rounded]))
    assert list(separator.noise_) == ["poisson", "lognormal"]
    np.testing.assert_array_equal(separator.gain_, [2.5, np.nan])


def test_the_law_can_be_fixed():
    with pytest.warns(UserWarning, match="zero.*noise='poisson'"):
        separator, parts = fit(record_of("counts")[0], noise="lognormal", response_drift=True)
    assert separator.noise_ == ["lognormal"]
    assert np.isnan(parts.cleaned).any()
    high = np.random.default_rng(0).poisson(2000 * np.exp(LOG_BACKGROUND))
    assert fit(high, noise="poisson")[0].gain_ == 1


def test_a_signed_pattern_has_mean_zero_and_signal_of_either_sign():
    values, parameters = record_of("signed")
    separator, parts = fit(values, **parameters)
    assert separator.phase_response_.mean() == pytest.approx(0, abs=1e-9)
    assert rms(values - parts.demodulated[:, 0] - 5 * PATTERN) < 0.06
    assert parts.demodulated.mean() == pytest.approx(values.mean(), abs=0.02)
    assert parts.signal.min() < -8 < 8 < parts.signal.max()
    np.testing.assert_allclose(parts.cleaned, parts.trend + parts.signal)


def test_a_signed_field_keeps_its_mean_when_only_a_few_phases_are_seen():
    values = np.tile([9.0, 0, 0, 1], 600) + NOISE
    _, parts = fit(values, 90.0 * ROWS % 360, input_scale="signed")
    assert parts.demodulated.mean() == pytest.approx(values.mean(), abs=1e-6)
    assert parts.demodulated.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "noisy", [ROWS > 1200, PHASE > 270, LOG_BACKGROUND < 0], ids=["time", "phase", "level"]
)
def test_the_threshold_follows_the_noise(noisy):
    noise_std = np.where(noisy, 0.25, 0.03)
    # The quiet rows' bursts are smaller than the other rows' noise can be.
    values = np.exp(LOG_BACKGROUND + noise_std * NOISE + IN_BURST * np.where(noisy, 1.8, 0.4))
    separator, parts = fit(values)
    assert separator.varying_noise_.all()
    assert f1_score(IN_BURST, parts.is_signal) > 0.9
    assert np.median(np.abs(np.log(parts.noise_std[:, 0] / noise_std))) < 0.25
    _, parts = fit(values, threshold=4)
    over = np.log(values[:, None] / parts.background) > 4 * parts.noise_std
    np.testing.assert_array_equal(parts.is_signal, over)
    with pytest.warns(ModelMismatchWarning) as caught:
        _, parts = fit(values, varying_noise=False, response_drift=True)
    assert "of one size" in str(caught[0].message)
    assert f1_score(IN_BURST, parts.is_signal) < 0.8


@pytest.mark.parametrize("settings", [{}, {"noise_std": 0.03}, {"signal_fraction": 0.33}])
def test_the_papers_model_is_kept_where_it_fits(settings):
    record = make_spin_noise(4000, n_dropouts=5, random_state=1, **settings)
    _, auto = fit(record.data, record.phase)
    _, paper = fit(record.data, record.phase, noise="lognormal", varying_noise=False)
    np.testing.assert_array_equal(auto.cleaned, paper.cleaned)


def test_a_record_that_is_noisier_than_training_is_reported():
    separator, _ = fit(np.exp(LOG_BACKGROUND + 0.05 * NOISE))
    with pytest.warns(ModelMismatchWarning, match="scatters more"):
        separator.transform(np.column_stack([np.exp(LOG_BACKGROUND + 0.3 * NOISE), PHASE]))


def test_coloured_noise_is_not_signal():
    separator, parts = fit(np.exp(PATTERN + lfilter([0.05], [1, -0.9], NOISE) + IN_BURST))
    assert separator.varying_noise_.all()
    assert f1_score(IN_BURST, parts.is_signal) > 0.98


def test_bursts_under_the_threshold_are_found_by_their_length():
    _, parts = fit(np.exp(LOG_BACKGROUND + 0.3 * NOISE + 0.9 * IN_BURST))
    assert f1_score(IN_BURST, parts.is_signal) > 0.85


def test_hops_between_two_levels_of_the_telemetry_are_not_signal():
    rng = np.random.default_rng(0)
    values = np.exp(0.7 * (rng.random(2400) < 0.1) - 0.5 * (rng.random(2400) < 0.05) + 1e-3 * NOISE)
    _, parts = fit(values * (1 + 3 * IN_BURST), varying_noise=True)
    assert f1_score(IN_BURST, parts.is_signal) > 0.95


@KINDS
def test_gaps_wild_values_excluded_phases_and_any_length(kind):
    values, parameters = record_of(kind)
    X = np.column_stack([values, PHASE])
    X[:30] = X[500:800] = np.nan
    X[1000, 0] = 1e25
    separator = SpinNoiseSeparator(1, excluded_phases=(0, 20), **parameters).fit(X)
    parts = separator.decompose(X)
    assert f1_score(IN_BURST & (X[:, 1] > 20), parts.is_signal) > 0.93
    assert not parts.is_signal[PHASE <= 20].any()
    assert np.isfinite(parts.background).all()
    np.testing.assert_array_equal(np.isnan(parts.cleaned), np.isnan(X[:, :1]))
    for n_rows in (1, 2, 5):
        assert np.isfinite(separator.transform(X[40 : 40 + n_rows])).all()


@KINDS
def test_a_stream_equals_the_causal_transform_and_outlasts_a_jump(kind):
    values, parameters = record_of(kind)
    X = np.column_stack([values, PHASE])
    separator = SpinNoiseSeparator(1, causal=True, **parameters).fit(X)
    assert f1_score(IN_BURST, separator.decompose(X).is_signal) > 0.9
    X[:, 0] = record_of(kind, jump=2.3)[0]
    X[[0, 600, 601]] = np.nan
    whole, stream, chunks = separator.decompose(X), separator.stream(), []
    for chunk in np.split(X, [1, 2, 601, 1550]):
        stream = pickle.loads(pickle.dumps(stream))
        chunks.append(stream.decompose(chunk))
    for name, component in whole.items():
        np.testing.assert_array_equal(np.concatenate([chunk[name] for chunk in chunks]), component)
    assert whole.is_signal[1800:].mean() < 0.1


@KINDS
def test_a_jump_of_the_trend_is_not_signal(kind):
    values, parameters = record_of(kind, jump=2.3)
    _, parts = fit(values, **parameters)
    assert parts.is_signal[1400:1600][~IN_BURST[1400:1600]].sum() <= 3


@pytest.mark.parametrize("direction", [1, -1], ids=["rise", "fall"])
def test_the_edge_of_a_step_that_a_running_median_misplaces_is_not_signal(direction):
    level = np.ones(len(ROWS))
    level[1000:1200] = level[1225:1245] = 0  # the dip delays the median's rise by 20 rows
    level, in_burst = level[::direction], IN_BURST & (np.abs(ROWS - 1200) > 60)
    _, parts = fit(np.exp(PATTERN + 2 * level + 0.1 * NOISE + in_burst), varying_noise=True)
    assert parts.is_signal[1140:1260].sum() <= 2
    assert f1_score(in_burst, parts.is_signal) > 0.95


def test_a_return_to_the_magnetosheath_is_not_signal(shared):
    table = read(shared, "mms1_des_fast_2015-12-01_04.csv")
    values = table[["density", "omni_8"]].mul(1 + 2.5 * IN_BURST[:1600], axis=0)
    assert not fit(values, table.phase)[1].is_signal[575:595][~IN_BURST[575:595]].any()


@KINDS
def test_a_new_record_is_aligned_without_a_phase_column(kind):
    values, parameters = record_of(kind)
    separator = SpinNoiseSeparator(**parameters).fit(values[:1500, None])
    assert separator.spin_period_ == pytest.approx(360 / 11.3, rel=1e-3)
    assert f1_score(IN_BURST[1507:], separator.decompose(values[1507:, None]).is_signal) > 0.93


def test_a_drifting_tone_is_reported_and_then_followed():
    tone = (3 + 4 * ROWS / 2400) * PATTERN
    with pytest.warns(ModelMismatchWarning, match="Set response_drift=True"):
        fit(tone + NOISE, input_scale="signed")
    _, parts = fit(tone + NOISE, input_scale="signed", response_drift=True)
    assert rms((parts.background - parts.trend)[:, 0] - tone) < 0.35


@pytest.mark.parametrize("response_drift", [False, True])
@pytest.mark.parametrize(("step", "n_spins"), [(83.7, 10), (11.0, 3)])
def test_a_tone_that_swells_for_a_few_spins_warns(step, n_spins, response_drift):
    phase, swell = step * ROWS % 360, np.abs(ROWS - 1200) < n_spins * 180 / step
    values = (3 + 9 * swell) * np.cos(np.deg2rad(phase)) + NOISE
    with pytest.warns(ModelMismatchWarning, match=r"another size around steps 11\d\d to 12\d\d"):
        fit(values, phase, input_scale="signed", response_drift=response_drift)
    with warnings.catch_warnings(action="error", category=ModelMismatchWarning):
        fit(np.where(swell, np.nan, values), phase, input_scale="signed")


def test_the_weights_under_slow_noise_give_the_true_error_of_a_spin_line():
    rows = np.arange(100_000)
    noise = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=len(rows)))
    layout = Settings(0.25, NO_RANGES, None, True).lay_out([rows / 4 % 1])
    quick, weights = without_slow_noise(noise, np.ones(len(rows)), layout, 0.8)
    lines = np.fft.rfft(quick.reshape(-1, 100))[:, 25]
    assert np.mean(np.abs(lines) ** 2) / 100 == pytest.approx(1 / weights.mean(), rel=0.15)


def test_a_drift_is_seen_under_noise_that_is_slower_than_the_spin():
    phase = 83.7 * ROWS % 360
    tone = (1 + 0.5 * np.sin(ROWS / 300)) * np.cos(np.deg2rad(phase))
    values = tone + lfilter([0.6], [1, -0.9], NOISE)
    with pytest.warns(ModelMismatchWarning, match="Set response_drift=True"):
        fit(values, phase, input_scale="signed")
    _, parts = fit(values, phase, input_scale="signed", response_drift=True)
    assert rms((parts.background - parts.trend)[:, 0] - tone) < 0.15


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"noise": "gaussian"}, "noise must be"),
        ({"varying_noise": "yes"}, "varying_noise must be"),
        ({"noise": "poisson", "input_scale": "log"}, "is for counts"),
        ({"threshold": "mirror", "input_scale": "signed"}, "Set threshold='auto'"),
        ({"threshold": "mirror", "varying_noise": True}, "Set threshold='auto'"),
    ],
)
def test_bad_parameters_are_explained(parameters, message):
    with pytest.raises(ValueError, match=message):
        fit(np.exp(NOISE), **parameters)


@pytest.mark.parametrize("name", ["spin", "spin_without_phase"])
def test_a_first_release_pickle_keeps_the_papers_model(name):
    path = Path(__file__).parents[1] / "compatibility" / "format_1" / f"{name}.pickle"
    separator = pickle.loads(path.read_bytes())
    assert (separator.noise, separator.varying_noise) == ("lognormal", False)
    assert set(separator.noise_) == {"lognormal"}
    assert not separator.varying_noise_.any()


def read(shared, name):
    return pd.read_csv(shared / "data" / "spin" / name)


@pytest.mark.parametrize("hour", ["02", "04"])
def test_the_spin_tone_of_mms_is_removed(shared, hour):
    table = read(shared, f"mms1_des_fast_2015-12-01_{hour}.csv")
    _, parts = fit(table.vx, table.phase, input_scale="signed")
    angle = np.deg2rad(table.phase)
    design = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])
    regression = design[:, :2] @ np.linalg.lstsq(design, table.vx, rcond=None)[0][:2]
    removed = table.vx - parts.demodulated[:, 0]
    assert rms(removed - table.tone_x) < 1.03 * rms(regression - table.tone_x)
    assert abs(removed.mean()) < 0.05


@pytest.mark.parametrize(
    ("name", "rows", "column", "least_f1"),
    [
        ("mms1_des_fast_2015-12-01_04.csv", slice(None), "omni_0", 0.82),
        ("elfin_a_epd_counts_2020-04-04.csv", slice(1392, 2800), "c1", 0.95),
        ("mms2_des_burst_2017-07-26_071653.csv", slice(None), "mx_7", 0.8),
    ],
)
def test_bursts_added_to_real_channels_are_found(shared, name, rows, column, least_f1):
    table = read(shared, name)[rows]
    phase = 22.5 * table.sector if "sector" in table else table.filter(like="phase")
    warnings.filterwarnings("ignore", "The spin pattern changes")
    in_burst, level = IN_BURST[: len(table)], table[column].rolling(33, 1, center=True).median()
    _, parts = fit(table[column] + 2.5 * level * in_burst, phase)
    assert f1_score(in_burst, parts.is_signal) >= least_f1


def test_ordinary_weeks_of_taxi_rides_are_not_signal(shared):
    warnings.filterwarnings("ignore", "The spin pattern changes")
    rides = read(shared, "nyc_taxi.csv").value
    assert 0 < fit(rides, np.arange(len(rides)) * (360 / 336) % 360)[1].is_signal.sum() <= 68
