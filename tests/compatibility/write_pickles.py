"""Store a fitted example of every estimator in today's format. No file is replaced."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import butter, lfilter, sosfiltfilt
from sklearn.base import clone

sys.path.insert(0, str(Path(__file__).parents[1]))
from cases import CASES, CAUSAL

from skssm import (
    GeocoronaRemover,
    OnsetDetector,
    OscillatorDecomposer,
    ParticleSmoother,
    SeriesTransformer,
    SpinNoiseSeparator,
    TrendSmoother,
    datasets,
    models,
)
from skssm._base.persistence import FORMAT_VERSION


def examples():
    """Yield a name, an object, and the input for its transform or update."""
    for name, case in CASES.items():
        yield name, case.fitted, np.array(case.X[:400])
    for name in CAUSAL:
        stream = CASES[name].make(causal=True).fit(CASES[name].X).stream()
        stream.update(CASES[name].X[:100])
        yield f"{name}_stream", stream, np.array(CASES[name].X[100:150])
    for name, estimator, X in [
        ("geocorona_without_phase", GeocoronaRemover(), CASES["geocorona"].X[:, :1]),
        ("spin_without_phase", SpinNoiseSeparator(response_drift=True), CASES["spin"].X[:, :1]),
    ]:
        yield name, estimator.fit(X), np.array(X[:500])
    for model, make, n_particles in [  # few, as the pickle holds the last row's particles
        (models.SeasonalTrend(12), datasets.make_broken_seasonal, 100),
        (models.StochasticVolatility(), datasets.make_stochastic_volatility, 1000),
        (models.NonlinearGrowth(), datasets.make_nonlinear_growth, 1000),
    ]:
        X = make(72, random_state=0).data
        smoother = ParticleSmoother(model, n_particles=n_particles, random_state=0)
        yield make.__name__[5:], smoother.fit(X), X
    epochs = CASES["oscillator"].X.reshape(4, 100, 2).transpose(0, 2, 1).copy()
    yield "series", SeriesTransformer(CASES["oscillator"].make()).fit(epochs), epochs
    full = SeriesTransformer(OscillatorDecomposer(), features="full")
    yield "series_full", full.fit(epochs), epochs
    for name, estimator, X in beyond_the_papers():
        yield name, clone(estimator).fit(X), np.array(X[:400])
        if hasattr(estimator, "causal"):
            stream = estimator.set_params(causal=True).fit(X[:-50]).stream(resume=True)
            yield f"{name}_stream", stream, np.array(X[-50:])
    X = CASES["trend"].X
    timed = pd.DataFrame(X, pd.date_range("2020", periods=len(X), freq="h", tz="UTC"))
    stream = TrendSmoother(causal=True).fit(timed[:100]).stream(resume=True)
    stream.update(timed[110:150])
    yield "timed_stream", stream, np.array(X[150:200])


def beyond_the_papers():
    """Yield a name, an estimator, and a record that needs one of the further models."""
    rng, rows = np.random.default_rng(0), np.arange(3000)
    rhythm = lfilter([1], [1, -0.98 * np.exp(0.5j)], rng.normal(size=3000)).real
    steep = rng.normal(size=(3000, 2)).cumsum(axis=0) + rhythm[:, None] * [1, 0.5]
    filtered = sosfiltfilt(butter(4, 0.5, output="sos"), steep, axis=0)
    yield "aperiodic", OscillatorDecomposer(background="aperiodic"), filtered

    phase = rows * 22.5 % 360
    pattern = 1 + 9 * (abs(phase - 180) < 45)
    counts = np.column_stack([rng.poisson(0.5 * pattern), phase])
    yield "spin_counts", SpinNoiseSeparator(1, noise="poisson"), counts
    field = np.column_stack([pattern + rng.normal(size=3000) * (1 + rows / 1000), phase])
    yield "spin_signed", SpinNoiseSeparator(1, input_scale="signed"), field

    phase = rows[:1000] * 12.7 % 360
    pulses = 20 * np.exp(-(((phase - 100) / 15) ** 2)) + rng.normal(size=1000)
    learned = GeocoronaRemover(phase_column=1, response="learned")
    yield "geocorona_learned", learned, np.column_stack([pulses, phase])

    law = rows[:200] >= 100
    season = 5 * np.sin(2 * np.pi * rows[:200] / 12.5) + 3 * law + rng.normal(size=200)
    model = models.SeasonalTrend(12.5, system_noise="gaussian")
    exact = ParticleSmoother(model, covariate_columns=[1], random_state=0)
    yield "harmonics", exact, np.column_stack([season, law])

    yield "onset_joint", OnsetDetector(joint=True), CASES["onset"].X


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format_{FORMAT_VERSION}")
    folder.mkdir(exist_ok=True)
    for name, subject, X in examples():
        if not (path := folder / f"{name}.pickle").exists():
            path.write_bytes(pickle.dumps(subject, protocol=4))
            output = subject.update(X) if hasattr(subject, "update") else subject.transform(X)
            np.savez_compressed(path.with_suffix(".npz"), X=X, output=output)
