"""Store a fitted example of every estimator in today's format. No file is replaced."""

import pickle
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from cases import CASES, CAUSAL

from skssm import (
    GeocoronaRemover,
    ParticleSmoother,
    SeriesTransformer,
    SpinNoiseSeparator,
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
    for model, make in [
        (models.SeasonalTrend(12), datasets.make_broken_seasonal),
        (models.StochasticVolatility(), datasets.make_stochastic_volatility),
        (models.NonlinearGrowth(), datasets.make_nonlinear_growth),
    ]:
        X = make(72, random_state=0).data
        yield make.__name__[5:], ParticleSmoother(model, random_state=0).fit(X), X
    epochs = CASES["oscillator"].X.reshape(4, 100, 2).transpose(0, 2, 1).copy()
    yield "series", SeriesTransformer(CASES["oscillator"].make()).fit(epochs), epochs


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format_{FORMAT_VERSION}")
    folder.mkdir(exist_ok=True)
    for name, subject, X in examples():
        if not (path := folder / f"{name}.pickle").exists():
            path.write_bytes(pickle.dumps(subject, protocol=4))
            output = subject.update(X) if hasattr(subject, "update") else subject.transform(X)
            np.savez_compressed(path.with_suffix(".npz"), X=X, output=output)
