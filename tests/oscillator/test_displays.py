import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oscillator.records import FILTERS, coloured_noise

from skssm import OscillatorDecomposer
from skssm.datasets import make_oscillators
from skssm.plotting import OscillatorDisplay, OscillatorOrderDisplay, OscillatorSpectrumDisplay

TIMES = pd.date_range("2020", periods=500, freq="10ms", tz="UTC")
X = pd.DataFrame(make_oscillators(500, random_state=0).data, TIMES, ["cz"])


@pytest.fixture(scope="module")
def fitted():
    plt.switch_backend("agg")
    yield OscillatorDecomposer(max_oscillators=3).fit(X)
    plt.close("all")


@pytest.mark.parametrize("kind", ["components", "phase"])
def test_each_oscillator_gets_a_panel(fitted, kind):
    top, _, last = OscillatorDisplay.from_estimator(fitted, X, kind=kind, channel="cz").ax_
    assert_allclose(last.lines[0].get_ydata(), fitted.decompose(X)[kind][:, 1])
    assert (top.get_ylabel(), last.get_xlabel()) == ("cz", "Time (UTC)")
    assert last.get_ylabel().endswith("Hz")


def test_spectrum_and_order_draw_on_the_axes_given(fitted):
    left, right = plt.subplots(1, 2)[1]
    assert OscillatorSpectrumDisplay.from_estimator(fitted, X, ax=left).ax_ is left
    frequencies, total = left.lines[-1].get_data()
    assert_allclose(total, fitted.spectral_density(frequencies).total[:, 0])
    assert left.get_xlabel() == "Frequency (Hz)"
    OscillatorOrderDisplay.from_estimator(fitted, ax=right)
    assert np.argmin(right.lines[0].get_ydata()) + 1 == fitted.n_oscillators_


@pytest.mark.usefixtures("fitted")
def test_the_spectrum_shows_the_background_and_the_range():
    noise = FILTERS["Butterworth"](coloured_noise(np.random.default_rng(0), 3000, 1))[:, None]
    model = OscillatorDecomposer(frequency_range=(0.01, 0.12)).fit(noise)
    panel = OscillatorSpectrumDisplay.from_estimator(model, noise).ax_
    lines = {line.get_label(): line for line in panel.lines}
    frequencies, background = lines["Background"].get_data()
    spectra = model.spectral_density(frequencies)
    assert_allclose(background, (spectra.background + spectra.noise)[:, 0])
    assert any(label.endswith("no rhythm") for label in lines)
    shaded = [
        patch.get_window_extent().transformed(panel.transData.inverted()) for patch in panel.patches
    ]
    assert_allclose([sorted(box.intervalx) for box in shaded], [[0, 0.01], [0.12, 0.5]], atol=1e-9)


@pytest.mark.usefixtures("fitted")
def test_a_long_record_is_thinned_but_keeps_its_extremes():
    model = OscillatorDecomposer.from_parameters([0.1], 0.9, 1, 1)
    long = model.sample(100_000, random_state=0)
    drawn = OscillatorDisplay.from_estimator(model, long, ax=plt.subplots()[1]).ax_[0].lines[0]
    assert len(drawn.get_ydata()) < 10_000
    assert (drawn.get_ydata().min(), drawn.get_ydata().max()) == (long.min(), long.max())


def test_bad_arguments_are_named(fitted):
    for arguments in ({"kind": "power"}, {"channel": "fz"}, {"ax": plt.subplots(2)[1]}):
        with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
            OscillatorDisplay.from_estimator(fitted, X, **arguments)
