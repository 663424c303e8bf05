"""Time GeocoronaRemover against statsmodels, and TrendSmoother against simdkalman."""

import numpy as np
import simdkalman
from harness import Comparison, best_time, compare, on_two_cores, report
from statsmodels.tsa.statespace.mlemodel import MLEModel

from skssm import GeocoronaRemover, TrendSmoother
from skssm.datasets import make_geocorona

N_PEER_SERIES = 20


class PeerModel(MLEModel):
    """One series, told its period, response and envelope, and its phase to a few degrees."""

    def __init__(self, counts, phase, envelope):
        super().__init__(counts, k_states=2, initialization="approximate_diffuse")
        self.phase, self.envelope = phase, (envelope / envelope.max()) ** 2
        self["transition"] = self["selection"] = np.eye(2)
        self.ssm.filter_concentrated = True
        self["obs_cov"] = [[1.0]]

    start_params = np.array([0.0, -4.0, 0.0])  # two log variance ratios, and a shift of phase

    def update(self, params, **kwargs):
        params = super().update(params, **kwargs)
        design = np.ones((1, 2, self.nobs), params.dtype)
        wave = np.cos(self.phase + params[2])
        design[0, 0] = wave * (wave.real > 0)
        variances = np.zeros((2, 2, self.nobs), params.dtype)
        variances[0, 0], variances[1, 1] = np.exp(params[0]) * self.envelope, np.exp(params[1])
        self["design"], self["state_cov"] = design, variances


def fit_peers(record, channels):
    turned = 2 * np.pi / (record.period * record.sampling_rate) * np.arange(len(record.data))
    nominal = np.deg2rad(record.phase_offsets)
    models = [
        PeerModel(record.data[:, c], turned + nominal[c], record.envelope[:, c]) for c in channels
    ]
    quiet = {"disp": False, "warn_convergence": False}  # its answers are checked below
    return [(model, model.fit(return_params=True, **quiet)) for model in models]


def instrument_rows():
    record = make_geocorona(instrument=True, initial_phase=0, random_state=0)
    X, n_series = record.data, record.data.shape[1]
    remover = GeocoronaRemover(sampling_rate=record.sampling_rate, output="background")
    channels = np.linspace(0, n_series - 1, N_PEER_SERIES).astype(int)
    ours = remover.fit_transform(X)[:, channels].T
    theirs = [
        model.smooth(best).smoothed_state[0] * model["design"][0, 0]
        for model, best in fit_peers(record, channels)
    ]
    assert np.median(np.std(ours - theirs, axis=1)) < 0.5  # the noise is 2

    one_core = best_time(lambda: remover.fit(X), budget=6)
    yield Comparison(
        "GeocoronaRemover.fit, 1,240 series x 512 rows, per series",
        "statsmodels MLEModel.fit",
        one_core / n_series,
        best_time(lambda: fit_peers(record, channels)) / N_PEER_SERIES,
        note="The peer is told the period, response and envelope",
    )
    yield on_two_cores("The same fit, two cores", lambda n: remover.set_params(n_jobs=n).fit(X))


def trend_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(512, 1240)) + rng.normal(0, 0.3, (512, 1240)).cumsum(axis=0)
    smoother, series = TrendSmoother(smoothness=10).fit(X), np.ascontiguousarray(X.T)
    peer = simdkalman.KalmanFilter([[1.0]], [[0.1]], [[1.0]], 1.0)

    def theirs():
        start = {"initial_value": [0.0], "initial_covariance": [[1e8]]}
        return peer.smooth(series, covariances=False, observations=False, **start).states.mean

    np.testing.assert_allclose(smoother.transform(X), theirs()[..., 0].T, atol=1e-5)
    work = "TrendSmoother.transform, 1,240 channels x 512 rows"
    yield compare(work, "simdkalman", lambda: smoother.transform(X), theirs)
    longer = np.tile(X, (8, 1))
    work = "TrendSmoother.fit, 1,240 channels x 4,096 rows, two cores"
    yield on_two_cores(work, lambda n_jobs: TrendSmoother(n_jobs=n_jobs).fit(longer))


def comparisons():
    yield from instrument_rows()
    yield from trend_rows()


if __name__ == "__main__":
    report(comparisons())
