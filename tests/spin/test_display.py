import numpy as np
import pytest

from skssm import SpinNoiseSeparator
from skssm.datasets import make_spin_noise
from skssm.plotting import SpinNoiseDisplay

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(scope="module", params=["linear", "log"])
def fitted(request):
    record = make_spin_noise(3000, random_state=0)
    data = record.data if request.param == "linear" else np.log(record.data)
    X = np.column_stack([data, record.phase])
    yield SpinNoiseSeparator(1, input_scale=request.param).fit(X), X
    plt.close("all")


def lines(fitted, kind):
    display = SpinNoiseDisplay.from_estimator(*fitted, kind=kind)
    return {line.get_label(): line for line in np.ravel(display.ax_)[-1].lines}


def test_each_view_draws_what_the_estimator_found(fitted):
    separator, X = fitted
    parts = separator.decompose(X)
    np.testing.assert_array_equal(lines(fitted, "time")["Cleaned"].get_ydata(), parts.cleaned[:, 0])
    np.testing.assert_allclose(
        lines(fitted, "phase")["Signal"].get_xdata(), X[parts.is_signal[:, 0], 1]
    )
    np.testing.assert_array_equal(
        lines(fitted, "response")["Response"].get_ydata(), separator.phase_response_[0]
    )
    assert lines(fitted, "residuals")["Threshold"].get_xdata()[0] == separator.threshold_[0]


def test_an_unknown_kind_is_refused(fitted):
    with pytest.raises(ValueError, match="kind must be"):
        SpinNoiseDisplay.from_estimator(*fitted, kind="spectrum")


def test_counts_show_their_zeros_and_their_residuals_in_local_deviations():
    record = make_spin_noise(2000, mean_count=3, noise_std=0, signal_fraction=0, random_state=0)
    X = np.column_stack([record.data, record.phase])
    separator = SpinNoiseSeparator(1).fit(X)
    assert SpinNoiseDisplay.from_estimator(separator, X).ax_[0].get_ylim()[0] == 0
    display = SpinNoiseDisplay.from_estimator(separator, X, kind="residuals")
    assert display.channel.deviation.std() == pytest.approx(1, abs=0.15)
    assert [patch.get_label() for patch in display.ax_.patches] == ["Rows", "Signal"]
    plt.close("all")
