"""OscillatorDecomposer beside statsmodels, specparam, MNE's SSD and somata.

somata requires PyTorch, so it is not in the extra, and has its row only where it is installed.
"""

import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from harness import DATA, Comparison, best_time, best_times, compare, report
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit, logit
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE
from statsmodels.tsa.statespace.mlemodel import MLEModel

from skssm import OscillatorDecomposer
from skssm.datasets import make_oscillators

sys.path.append(str(Path(__file__).parents[1]))
from oscillator.records import RATE, best_matches, scalp

N_ROWS = 100_000


class StatsmodelsOscillators(MLEModel):
    """The same model. Parameters: logit dampings, angles, log process variances, log noise."""

    def __init__(self, y, order):
        super().__init__(y, k_states=2 * order)
        self["design"], self["selection"] = np.tile([[1.0, 0.0]], order), np.eye(2 * order)
        self.order = order

    @property
    def start_params(self):
        angles = 2 * np.pi * np.array([0.1, 0.03, 0.2, 0.3, 0.15, 0.4])[: self.order]
        return pack(np.full(self.order, 0.9), angles, np.full(self.order, 0.05), 0.05)

    def update(self, params, **options):
        params = super().update(params, **options)
        odds, angles, log_process = params[:-1].reshape(3, -1)
        damping, process = 1 / (1 + np.exp(-odds)), np.exp(log_process)
        turns = [[[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]] for t in angles]
        self["transition"] = block_diag(*damping[:, None, None] * np.array(turns))
        self["state_cov"] = np.diag(np.repeat(process, 2))
        self["obs_cov", 0, 0] = np.exp(params[-1])
        stationary = np.diag(np.repeat(process / (1 - damping**2), 2))
        self.ssm.initialize_known(np.zeros(self.k_states), stationary)


def pack(damping, angles, process, noise):
    return np.concatenate([logit(damping), angles, np.log(process), [np.log(noise)]])


def known_model(order, gaps=0.0):
    model = OscillatorDecomposer.from_parameters(np.linspace(0.05, 0.4, order), expit(3), 1, 1)
    X = model.sample(N_ROWS, random_state=0)
    X[np.random.default_rng(0).random(N_ROWS) < gaps] = np.nan
    return model, X


def applying(gaps):
    ours, X = known_model(3, gaps)
    peer = StatsmodelsOscillators(X, 3)
    params = pack(ours.damping_, 2 * np.pi * ours.frequencies_, ours.process_variances_, 1)
    label = "100,000 rows, K = 3" + (f", {gaps:.0%} gaps" if gaps else "")

    def smooth():
        peer.update(params)
        return peer.ssm.smooth(smoother_output=SMOOTHER_STATE).smoothed_state[::2].T

    assert_allclose(ours.score(X) * N_ROWS, peer.loglike(params), rtol=1e-8)
    assert_allclose(ours.transform(X), smooth(), atol=1e-6)
    yield compare(
        f"Oscillator score, {label}",
        "statsmodels loglike",
        lambda: ours.score(X),
        lambda: peer.loglike(params),
    )
    yield compare(
        f"Oscillator transform, {label}",
        "statsmodels smooth, states only",
        lambda: ours.transform(X),
        smooth,
    )


def gradients(gaps):
    rows = []
    for order in range(1, 9):
        ours, X = known_model(order, gaps)
        recursion = ours._bank().model().recursion(X, gradient="variances")
        times = best_times(recursion.run_gradient, recursion.run_likelihood, budget=3)
        rows.append((times[0] / times[1], order, times))
    _, order, times = max(rows)
    yield Comparison(
        f"Likelihood with gradient{f', {gaps:.0%} gaps' if gaps else ''}, worst K ({order})",
        "our likelihood",
        *times,
        note="times the cost, K = 1 to 8: " + ", ".join(f"{row[0]:.1f}" for row in rows),
    )


def lynx_search():
    X = np.log(pd.read_csv(DATA / "oscillator" / "lynx.csv")[["lynx"]].to_numpy())
    path = OscillatorDecomposer().fit(X).aic_path_
    assert (path <= np.array([192.73, 175.81, 168.79, 166.39, 165.98, 170.57]) + 0.05).all()
    for label, max_iter in [("to convergence", 1000), ("stopped at its default 50 steps", 50)]:
        aics = []

        def six_fits(aics=aics, max_iter=max_iter):
            with warnings.catch_warnings(action="ignore"):
                for order in range(1, 7):
                    peer = StatsmodelsOscillators(X - X.mean(), order)
                    aics.append(peer.fit(disp=False, maxiter=max_iter, cov_type="none").aic)

        times = best_time(lambda: OscillatorDecomposer().fit(X), 15), best_time(six_fits, 1)
        assert (path <= np.array(aics) + 0.05).all()
        note = f"the peer's AIC is up to {np.max(aics - path):.0f} worse"
        yield Comparison(
            "Lynx search, K = 1 to 6", f"six statsmodels fits, {label}", *times, note=note
        )


def eeg():
    from scipy.signal import welch
    from specparam import SpectralModel

    X = np.load(DATA / "oscillator" / "eeglab32.npz")["x"].astype(float)
    resting = pd.read_csv(DATA / "oscillator" / "eeg_resting_200hz.csv").to_numpy()[:12_000, 1:]
    for name, channels, rate in [
        ("32 channels at 128 Hz", X.T, 128),
        ("two at 200 Hz", resting.T, 200),
    ]:
        yield compare(
            f"Oscillator fits of 60 s of EEG, one by one, {name}",
            "specparam with its Welch spectrum",
            lambda channels=channels: [OscillatorDecomposer().fit(x[:, None]) for x in channels],
            lambda channels=channels, rate=rate: [
                SpectralModel(verbose=False).fit(*welch(x, rate, nperseg=2 * rate), [1, 40])
                for x in channels
            ],
            memory=False,
        )
    yield together("32 channels of EEG", X)


def spatial_filters():
    from mne import create_info, use_log_level
    from mne.decoding import SSD

    X, sources = scalp(np.random.default_rng(0), 60 * RATE, 32, decibels=20)
    info = create_info(32, RATE, "eeg")

    def band(frequency, reach):
        edges = {"l_freq": frequency - reach, "h_freq": frequency + reach}
        return edges | {"l_trans_bandwidth": 1, "h_trans_bandwidth": 1}

    def ssd():
        with use_log_level("error"):
            options = {"n_components": 1, "return_filtered": True}
            filters = (SSD(info, band(f, 2), band(f, 4), **options) for f in (6, 10, 21))
            return np.vstack([each.fit_transform(X.T) for each in filters]).T

    def ours():
        return OscillatorDecomposer().fit_transform(X)

    matches = [best_matches(method(), sources).mean() for method in (ours, ssd)]
    yield compare(
        "Oscillator fit and transform, 60 s of 32 simulated channels",
        "MNE's SSD, told the three bands",
        ours,
        ssd,
        memory=False,
        note="correlation with the sources {:.2f}, the peer's {:.2f}".format(*matches),
    )


def iterative_search():
    from somata.oscillator_search import IterativeOscillatorModel

    stored = np.load(DATA / "oscillator" / "eeglab32.npz")
    x = stored["x"][:640, list(stored["names"]).index("POz")].astype(float)
    ours, peer = OscillatorDecomposer(sampling_rate=128), []

    def search():
        peer.append(IterativeOscillatorModel(x - x.mean(), 128, osc_range=6, iterate=True))

    times = best_time(lambda: ours.fit(x[:, None])), best_time(search, 1)
    found = ours.frequencies_, np.sort(np.abs(peer[0].get_knee_osc().freq))
    assert all(np.abs(frequencies - 10.3).min() < 1 for frequencies in found)
    note = "finds {} Hz, the peer {}".format(*(np.round(each, 1).tolist() for each in found))
    yield Comparison("Oscillator fit, 5 s of EEG", "somata's iterative search", *times, note=note)


def together(name, X, **params):
    def alone():
        return [OscillatorDecomposer(**params).fit(x[:, None]) for x in X.T]

    times = best_time(lambda: OscillatorDecomposer(**params).fit(X)), best_time(alone)
    return Comparison(f"Oscillator fit, {name}", "our fits of each channel alone", *times)


def many_channels():
    rng = np.random.default_rng(0)
    yield together("64 simulated scalp channels", scalp(rng, 7500, 64, decibels=20)[0])
    loadings = rng.normal(size=(64, 2, 2))
    loadings[0] = 1, 0
    X = make_oscillators(2000, loadings=loadings, random_state=0).data
    yield together("64 channels in white noise, K = 2", X, n_oscillators=2)


def comparisons():
    yield from applying(0.0)
    yield from applying(0.1)
    yield from gradients(0.0)
    yield from gradients(0.1)
    if DATA.is_dir():
        yield from lynx_search()
    yield from many_channels()
    yield from spatial_filters()
    if DATA.is_dir():
        yield from eeg()
        if find_spec("somata"):
            yield from iterative_search()


if __name__ == "__main__":
    report(comparisons())
