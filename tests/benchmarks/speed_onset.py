"""Time OnsetDetector against one statsmodels fit, against ObsPy's pickers, and against itself."""

import warnings

import numpy as np
from accuracy_onset_seismic import N_FORESHOCK, TOLERANCE, local_quakes, pick, windows
from harness import DATA, Comparison, best_time, compare, on_two_cores, report
from obspy.signal.trigger import aic_simple, ar_pick, pk_baer
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skssm import OnsetDetector, find_onsets
from skssm.datasets import make_pulsation

AR_PICK = 1.0, 20.0, 1.0, 0.1, 4.0, 1.0, 2, 8, 0.1, 0.2  # the settings of ObsPy's tutorial
BAER = 20, 60, 7.0, 12.0, 100, 100  # likewise


def statsmodels_fit(y):
    """One fit of trend, cycle and AR(4) to the whole hour: eight states, and no boundaries."""
    model = UnobservedComponents(
        y - y.mean(), "smooth trend", cycle=True, stochastic_cycle=True, autoregressive=4
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(disp=False, return_params=True)


def hours():
    for drop, name in [(0, "an hour at 1 Hz"), (150, "an hour with a drop")]:
        hour = make_pulsation(drop=drop, random_state=0)
        assert abs(OnsetDetector().fit(hour.data).onset_[0] - hour.onset) <= 5
        yield Comparison(
            f"Onset search, {name}",
            "one statsmodels fit",
            best_time(lambda X=hour.data: OnsetDetector().fit(X)),
            best_time(lambda X=hour.data: statsmodels_fit(X[:, 0])),
        )


def magnetograms():
    day = np.load(DATA / "onset" / "magnetometer_days_1s.npz")["KAK_1996-12-07"]
    X = day[:, 0].reshape(24, -1)[12:].T
    detector = OnsetDetector((40, 150)).fit(X[:, :1].repeat(X.shape[1], axis=1)[:20])
    assert find_onsets(X, period_range=(40, 150)).onset.equals(detector.detect(X).onset)
    yield compare(
        "`find_onsets`, 12 hours of magnetogram",
        "our `detect`",
        lambda: find_onsets(X, period_range=(40, 150)),
        lambda: detector.detect(X),
        memory=False,
    )


def obspy_ar_pick(X, rate):
    return rate * ar_pick(*(X - X.mean(axis=0)).T, rate, *AR_PICK)[0]


def obspy_aic(X, rate):
    z = X[:, 0] - X[:, 0].mean()
    return 10 + np.argmin(aic_simple(z[: max(np.argmax(np.abs(z)) + 10, 50)])[10:-5])


def obspy_baer(X, rate):
    return pk_baer((X[:, 0] - X[:, 0].mean()).astype(np.float32), rate, *BAER)[0]


def earthquakes():
    cuts = windows(local_quakes()[N_FORESHOCK:], 1, np.random.default_rng(1))
    cuts = [cut for cut in cuts if np.ptp(cut[1], axis=0).all()]  # ar_pick needs all three
    rates, truth = np.array([cut[2:] for cut in cuts]).T

    def picks(picker):
        return np.array([picker(X, rate) for _, X, rate, _ in cuts])

    def ours(X, rate):
        return pick(X[:, 0])

    for name, peer in [
        ("ar_pick", obspy_ar_pick),
        ("aic_simple, cut at the peak", obspy_aic),
        ("pk_baer", obspy_baer),
    ]:
        hits = [np.sum(np.abs(picks(p) - truth) <= TOLERANCE * rates) for p in (ours, peer)]
        assert hits[0] >= hits[1] > len(cuts) / 3
        yield compare(
            f"`find_onsets`, {len(cuts)} traces of 15 s, one by one",
            f"ObsPy {name}",
            lambda: picks(ours),
            lambda peer=peer: picks(peer),
            memory=False,
            note="{} against {} within 0.1 s".format(*hits),
        )
    yield compare(
        f"Seismic `fit` of those {len(cuts)} traces, with each wave",
        "our `find_onsets`",
        lambda: [OnsetDetector(preset="seismic").fit(X[:, :1]) for _, X, _, _ in cuts],
        lambda: picks(ours),
        memory=False,
    )


def comparisons():
    yield from hours()
    short, long = (make_pulsation(n, random_state=0).data for n in (100_000, 1_000_000))
    yield Comparison(
        "Onset search, a million rows",
        "our search of 100,000 rows, times 10",
        best_time(lambda: OnsetDetector().fit(long)),
        10 * best_time(lambda: OnsetDetector().fit(short)),
    )
    wide = np.hstack([make_pulsation(random_state=seed).data for seed in range(16)])
    work = "Onset search, 16 channels of an hour, two cores"
    yield on_two_cores(work, lambda n_jobs: OnsetDetector(n_jobs=n_jobs).fit(wide))
    if DATA.is_dir():
        yield from magnetograms()
        yield from earthquakes()


if __name__ == "__main__":
    report(comparisons())
