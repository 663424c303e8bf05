"""The compiled loops of the search for peaks, against direct sums."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose

from skssm.oscillator._spectral.ordinates import BLUR
from skssm.oscillator._spectral.scanning import Windows, resonances


def test_a_resonance_is_the_transform_of_its_tapered_autocovariance():
    angles, lags = np.linspace(0, np.pi, 9), np.abs(np.arange(-3000, 3001))
    centres, decays, variances = np.array([[0.3, 2.0], [0.01, 0.2], [1.5, 0.4]])
    taper = BLUR[1] @ np.exp(-np.outer(BLUR[0], lags) / 200)
    covariances = np.cos(np.outer(centres, lags)) * np.exp(-np.outer(decays, lags))
    expected = (variances[:, None] * covariances * taper) @ np.cos(np.outer(lags, angles))
    assert_allclose(resonances(angles, centres, decays, variances, BLUR, 200), expected, rtol=1e-9)


@pytest.mark.parametrize("least", [1.2, 100])
@pytest.mark.parametrize("peakiest", [np.inf, 3])
def test_the_tallest_windows_of_each_width(least, peakiest):
    power = np.random.default_rng(0).exponential(size=301)
    windows, expected = Windows(power, 5), []
    for size in 2 ** np.arange(8):
        assert windows.widen()
        windows.keep_tallest(1, 1000, least, peakiest)
        rows = sliding_window_view(power, 2 * size)[::size][1:]
        means = rows.mean(axis=1)
        around = np.pad(means, 1)
        tops = np.flatnonzero(means >= np.maximum(around[:-2], around[2:]))
        tops = tops[np.argsort(-means[tops])][:5]
        tops = tops[: max(np.sum(means[tops] >= least), 1)]
        expected += [(size, i + 1, means[i]) for i in tops if rows[i].max() < peakiest * means[i]]
    assert not windows.widen()
    assert_allclose(windows.found, expected)
