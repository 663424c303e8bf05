"""OscillatorDecomposer on spectra that are steep, filtered or real."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oscillator.records import FILTERS, RATE, band_passed, coloured_noise, phase_coverage, rhythm
from scipy import signal
from sklearn.linear_model import LinearRegression
from statsmodels.datasets import co2, elnino, sunspots

from skssm import ModelMismatchWarning, OscillatorDecomposer
from skssm.datasets import make_oscillators

N_ROWS = 60 * RATE


def fit(x, rate=RATE, warned="error", **params):
    with warnings.catch_warnings(action=warned, category=ModelMismatchWarning):
        return OscillatorDecomposer(sampling_rate=rate, **params).fit(x.reshape(len(x), -1))


def rhythms(model):
    return model.summary().query("is_rhythm")


def alpha_record(seed=0, name="Butterworth", slope=1.5):
    rng = np.random.default_rng(seed)
    truth = rhythm(rng, N_ROWS, 18)
    return FILTERS[name](coloured_noise(rng, N_ROWS, slope) + truth.real)[:, None], truth


def load(shared, name):
    stored = np.load(shared / "data" / "oscillator" / f"{name}.npz")
    x = stored["x"][:, list(stored["names"]).index("POz")] if "names" in stored else stored["x"]
    return x, float(stored["fs"])


@pytest.fixture(scope="module")
def alpha():
    X, truth = alpha_record()
    return fit(X), X, truth


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("slope", [0, 3])
def test_noise_has_no_rhythm(name, slope):
    x = FILTERS[name](coloured_noise(np.random.default_rng(slope), N_ROWS // 3, slope))
    model = fit(x)
    assert model.summary().is_rhythm.tolist() == [False]
    assert model.transform(x[:, None]).shape == (len(x), 1)
    assert (model.background_ == "white") == ((name, slope) == ("unfiltered", 0))


@pytest.mark.parametrize("slope", [-2, -1, 4.5])
def test_any_slope_is_followed(slope):
    rng = np.random.default_rng(0)
    model = fit(coloured_noise(rng, N_ROWS, slope) + rhythm(rng, N_ROWS, 15).real)
    assert_allclose(rhythms(model).frequency, [10], atol=0.3)


@pytest.mark.parametrize(
    ("name", "slope"), [("Butterworth", 1.5), ("band-pass", 3), ("FIR", 0), ("unfiltered", 1)]
)
def test_one_rhythm_keeps_its_width_and_an_honest_band(name, slope):
    X, truth = alpha_record(1, name, slope)
    model = fit(X)
    (found,) = model.summary().itertuples()
    assert found.is_rhythm
    assert found.frequency == pytest.approx(10, abs=0.15)
    assert 1 / 1.3 < found.width < 1.3
    assert found.prominence == pytest.approx(18, abs=2)
    assert found.variance == pytest.approx(truth.real.var(), rel=0.15)
    assert 0.92 < phase_coverage(model.decompose(X), truth) < 0.99


def test_the_range_ends_at_the_filters():
    lowest, highest = fit(alpha_record(name="band-pass", slope=0)[0]).frequency_range_
    assert 0.5 < lowest < 1.5
    assert 30 < highest < 41
    assert_allclose(
        fit(alpha_record(name="interpolated", slope=3)[0]).frequency_range_[1], 62.5, 0.2
    )
    assert_allclose(fit(alpha_record(name="unfiltered")[0]).frequency_range_, [0, RATE / 2])


@pytest.mark.parametrize("params", [{}, {"n_oscillators": 1}])
def test_a_given_range_hides_what_lies_outside(params):
    rng = np.random.default_rng(0)
    x = rng.normal(size=N_ROWS) + (rhythm(rng, N_ROWS, 15) + rhythm(rng, N_ROWS, 20, 90, 0.1)).real
    model = fit(x, frequency_range=(3, 30), **params)
    assert_array_equal(model.frequency_range_, [3, 30])
    assert_allclose(model.frequencies_, [10], atol=0.2)
    lower, upper = model.confidence_intervals(0.999).frequencies[0]
    assert lower < 10 < upper < lower + 0.6


def test_white_noise_that_the_data_contradict_warns(alpha):
    with pytest.warns(ModelMismatchWarning, match='background="aperiodic"'):
        assert fit(alpha[1][:3000], warned="always", n_oscillators=1).background_ == "white"
    model = fit(alpha[1], n_oscillators=2, background="aperiodic")
    assert model.summary().is_rhythm.sum() == 1
    assert model.n_oscillators_ == 2


@pytest.mark.parametrize("background", ["white", "aperiodic"])
def test_the_limit_warns_only_if_it_cuts_the_search_short(background):
    X = make_oscillators(
        2000, frequencies=[0.1, 0.2, 0.3], process_variances=[1, 0.2, 1], random_state=0
    ).data
    with pytest.warns(ModelMismatchWarning, match="max_oscillators=2"):
        model = fit(X, 1, "always", max_oscillators=2, background=background)
    assert_allclose(model.frequencies_, [0.1, 0.3], atol=0.02)
    assert len(rhythms(fit(X, 1, max_oscillators=3, background=background))) == 3


def test_the_papers_model_is_kept_where_it_fits(shared):
    folder = shared / "data" / "oscillator"
    for X, order, aic in [
        (np.log(pd.read_csv(folder / "lynx.csv").lynx), 3, 168.79),
        (np.sqrt(sunspots.load_pandas().endog), 3, 927.96),
        (np.log1p(pd.read_csv(folder / "sunspots_north_south.csv")), 3, 963.96),
    ]:
        model = fit(X.to_numpy(), max_oscillators=4)
        assert (model.background_, model.n_oscillators_) == ("white", order)
        assert model.aic_ == pytest.approx(aic, abs=0.01)


@pytest.mark.parametrize(
    ("name", "frequency"), [("n2_spindles", 12.4), ("m1_beta", 18), ("eeglab32", 10.3)]
)
def test_recordings_give_their_rhythm_and_only_real_peaks(shared, name, frequency):
    x, rate = load(shared, name)
    found = rhythms(fit(x, rate)).frequency
    assert_allclose(found[found < 50], [frequency], rtol=0.04)
    grid, power = signal.welch(x, rate, nperseg=2 * rate)
    for peak in found:
        near = np.abs(grid - peak)
        assert power[near < 1].max() > 3 * np.median(power[near < 10])


def test_the_tide_gives_its_main_constituents(shared):
    with pytest.warns(ModelMismatchWarning, match="max_oscillators=8"):
        hours = 24 * rhythms(fit(*load(shared, "tide_can1998"), "always", max_oscillators=8)).period
    for period in (12.421, 12, 12.658, 25.819, 23.934):
        assert np.abs(hours - period).min() < 0.015


def test_parts_add_up_and_the_background_has_no_peak(alpha):
    model, X, _ = alpha
    parts = model.decompose(X)
    assert_allclose(parts.components + parts.background + model.mean_, parts.denoised, atol=1e-9)
    assert_allclose(parts.denoised + parts.residual, X, atol=1e-9)
    spectra = model.spectral_density(np.linspace(0.1, 35, 200))
    assert_allclose(spectra.oscillators[..., 0] + spectra.background + spectra.noise, spectra.total)
    assert (np.diff(spectra.background[:, 0]) < 0).all()
    truth = (np.linspace(0.1, 35, 200) / 10) ** -1.5 * 2 / RATE
    assert_allclose((spectra.background + spectra.noise)[5:120, 0], truth[5:120], rtol=0.35)
    assert model.score(X) * len(X) == pytest.approx(model.log_likelihood_)
    assert len(model.criterion_path_) == model.n_oscillators_
    assert model.aic_path_[-1] == pytest.approx(model.aic_)


@pytest.mark.parametrize("scale", [1e-14, 1e12])
def test_units_do_not_matter(alpha, scale):
    model, X, _ = alpha
    other = fit(scale * (X + 100))
    assert_allclose(other.transform(scale * (X + 100)) / scale, model.transform(X), atol=1e-3)


@pytest.mark.parametrize("gaps", ["scattered", "long"])
def test_gaps_change_little(alpha, gaps):
    _, X, truth = alpha
    lost = np.random.default_rng(0).random(N_ROWS) < 0.15
    X = np.where(
        (lost if gaps == "scattered" else np.arange(N_ROWS) % 2500 > 2000)[:, None], np.nan, X
    )
    model = fit(X)
    assert_allclose(rhythms(model)[["frequency", "width"]], [[10, 1]], atol=0.3)
    assert phase_coverage(model.decompose(X), truth) > 0.92


def test_a_pickled_stream_equals_the_filter(alpha):
    model = pickle.loads(pickle.dumps(alpha[0])).set_params(causal=True, output="state")
    X, stream = alpha[1][:500], model.stream()
    first = stream.update(X[:200])
    rest = pickle.loads(pickle.dumps(stream)).update(X[200:])
    assert_allclose(np.vstack([first, rest]), model.transform(X), atol=1e-9)
    assert phase_coverage(model.decompose(alpha[1]), alpha[2]) > 0.92


def test_intervals_cover_the_truth():
    damping, hits = np.exp(-np.pi / RATE), []
    for seed in range(16):
        intervals = fit(alpha_record(seed)[0]).confidence_intervals(0.8)
        process = 2 * (1 - damping) ** 2 * 10**1.8
        for name, truth in {
            "frequencies": 10,
            "damping": damping,
            "process_variances": process,
        }.items():
            hits.append(intervals[name][0, 0] < truth < intervals[name][0, 1])
    assert 0.65 < np.mean(hits) < 0.93


@pytest.mark.parametrize("n_channels", [1, 2])
@pytest.mark.parametrize("background", ["white", "aperiodic"])
def test_frequencies_are_fixed_or_bounded(background, n_channels):
    loadings = [[[1, 0]] * 3, [[0.5, 1], [-1, 0], [0.3, -1]]][:n_channels]
    X = make_oscillators(
        2000, frequencies=[10, 30, 70], loadings=loadings, sampling_rate=200, random_state=0
    ).data
    model = fit(X, 200, frequencies=[70.1, (30.3, 40)], background=background)
    assert model.frequencies_[0] == pytest.approx(10, abs=0.3)
    assert model.frequencies_[1:].tolist() == [30.3, 70.1]
    assert model.summary().is_rhythm.all()


def test_a_given_frequency_that_the_data_lack_is_no_rhythm(alpha):
    table = fit(alpha[1], frequencies=[25]).summary()
    assert_allclose(table.frequency, [10, 25], atol=0.2)
    assert table.is_rhythm.tolist() == [True, False]


def test_a_warm_start_stays_with_its_oscillator():
    X = make_oscillators(2000, process_variances=[1, 0.5], random_state=0).data
    model = OscillatorDecomposer.from_parameters([0.21], 0.95, 1, 10, warm_start=True)
    with pytest.warns(ModelMismatchWarning):
        assert model.fit(X).frequencies_ == pytest.approx([0.2], abs=0.01)
    with pytest.warns(ModelMismatchWarning):
        assert fit(X, 1, "always", n_oscillators=1).frequencies_ == pytest.approx([0.05], abs=0.02)
    grown = model.set_params(n_oscillators=2).fit(X).log_likelihood_
    assert grown == pytest.approx(fit(X, 1, n_oscillators=2).log_likelihood_, abs=0.01)
    assert model.fit(X).n_iter_ <= 4
    assert not hasattr(model, "_last_fit")


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"background": "pink"}, "background must be"),
        ({"frequency_range": (30, 3)}, "must ascend"),
        ({"frequency_range": 30}, "pair"),
        ({"frequency_range": (200, 300)}, "Nyquist"),
        ({"frequency_range": (10, 10.001)}, "too few"),
        ({"frequencies": 10}, "must be a list"),
        ({"frequencies": [200]}, "Nyquist"),
        ({"frequencies": [np.nan]}, "finite"),
        ({"frequencies": [5, 10], "n_oscillators": 1}, "n_oscillators must be at least"),
        ({"frequencies": [50], "frequency_range": (1, 40)}, "within frequency_range"),
    ],
)
def test_bad_settings_are_refused(alpha, params, message):
    with pytest.raises(ValueError, match=message):
        fit(alpha[1], **params)


@pytest.mark.parametrize(("name", "n_lags"), [("co2", 53), ("El Nino", 24), ("electricity", 25)])
def test_the_state_forecasts_as_well_as_lags(shared, name, n_lags):
    y = {
        "co2": lambda: co2.load_pandas().data.co2.interpolate(),
        "El Nino": lambda: elnino.load_pandas().data.iloc[:, 1:].stack(),
        "electricity": lambda: (
            pd.read_csv(shared / "data/series/vic_electricity_hourly.csv").Demand
        ),
    }[name]().to_numpy()[:6000]
    split = len(y) * 3 // 4
    states = fit(y[:split], 1, "ignore", causal=True, output="state").transform(y[:, None])

    def error(features):
        regression = LinearRegression().fit(features[n_lags : split - 1], y[n_lags + 1 : split])
        return np.mean((regression.predict(features[split - 1 : -1]) - y[split:]) ** 2)

    assert error(states) < error(np.transpose([np.roll(y, lag) for lag in range(n_lags)]))


@pytest.mark.parametrize(
    ("edges", "kind"), [((0.5, 45), "IIR"), ((5, 45), "FIR"), ((8, 30), "FIR")]
)
def test_the_corner_of_a_high_pass_on_steep_noise_is_no_rhythm(edges, kind):
    rng = np.random.default_rng(0)
    noise = coloured_noise(rng, N_ROWS, 3)
    model = fit(band_passed(noise, edges, kind))
    assert rhythms(model).empty
    assert model.frequency_range_[0] == pytest.approx(edges[0], rel=0.3)
    model = fit(band_passed(noise + rhythm(rng, N_ROWS, 10, 15).real, edges, kind))
    assert_allclose(rhythms(model).frequency, [15], atol=0.3)


@pytest.mark.parametrize("seed", [0, 1])  # the second also rings at the upper cutoff
def test_a_high_pass_is_found_though_a_drift_leaks_through_it(seed):
    noise = coloured_noise(np.random.default_rng([seed, 6, 2, 3, 0]), N_ROWS, 3)
    model = fit(band_passed(noise, (1, 40), "FIR"))
    assert rhythms(model).empty
    assert 0.3 < model.frequency_range_[0] < 1.2


@pytest.mark.parametrize(("quality", "slope"), [(30, 0), (10, 1)])
def test_the_rims_of_a_notch_are_no_rhythms(quality, slope):
    noise = coloured_noise(np.random.default_rng(0), N_ROWS, slope)
    assert rhythms(fit(signal.filtfilt(*signal.iirnotch(50, quality, RATE), noise))).empty


def test_a_narrow_band_of_noise_is_no_rhythm_and_warns():
    x = band_passed(np.random.default_rng(0).normal(size=N_ROWS), (8, 12), "IIR")
    with pytest.warns(ModelMismatchWarning, match="too narrow"):
        assert rhythms(fit(x, warned="always")).empty


def test_a_rhythm_at_a_filters_edge_warns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N_ROWS) + rhythm(rng, N_ROWS, 20, 5.5, 0.3).real
    with pytest.warns(ModelMismatchWarning, match="at the edge"):
        fit(band_passed(x, (5, 45), "FIR"), warned="always")


def test_spikes_warn_until_they_are_set_to_nan():
    X = alpha_record(name="unfiltered")[0][:4000]
    X[[1000, 2500]] += 200
    with pytest.warns(ModelMismatchWarning, match="4 sudden change"):
        fit(X, warned="always", max_oscillators=2)
    X[[1000, 2500]] = np.nan
    assert_allclose(rhythms(fit(X)).frequency, [10], atol=0.3)


@pytest.mark.parametrize("background", ["white", "aperiodic"])
def test_forecast_bands_cover(alpha, background):
    model = alpha[0]
    if background == "white":
        model = fit(make_oscillators(1000, random_state=0).data, n_oscillators=2)
    X, hits = model.sample(20_000, random_state=1), []
    for stop in range(200, len(X) - 20, 200):
        ahead, future = model.forecast(20, X[stop - 200 : stop]), X[stop : stop + 20]
        hits.append((ahead.lower < future) & (future < ahead.upper))
    assert 0.92 < np.mean(hits) < 0.98
    assert np.mean(hits, axis=0)[0] > 0.88


def test_forecast_bands_cover_two_years_of_temperatures(shared):
    y = pd.read_csv(shared / "data/particle/nottem.csv").iloc[:, -1:].to_numpy()
    ahead = fit(y[:-24], 12).forecast(24)
    assert np.mean((ahead.lower < y[-24:]) & (y[-24:] < ahead.upper)) > 0.87
    assert np.sqrt(np.mean((ahead.mean - y[-24:]) ** 2)) < 2.5
    assert ahead.std.max() < 3
