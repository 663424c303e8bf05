"""Run every estimator of an installed skssm, and check what the wheel ships."""

import sys
from importlib.resources import files

import numpy as np

import skssm
from skssm import datasets

assert not {"matplotlib", "statsmodels"} & sys.modules.keys(), "these must load when first needed"
assert (files("skssm") / "py.typed").is_file()
assert (files("skssm") / "_statespace" / "kalman.pyi").is_file()

for estimator, make in [
    (skssm.OscillatorDecomposer(), datasets.make_oscillators),
    (skssm.ParticleSmoother(random_state=0), datasets.make_shifting_mean),
    (skssm.GeocoronaRemover(), datasets.make_geocorona),
    (skssm.SpinNoiseSeparator(), datasets.make_spin_noise),
    (skssm.OnsetDetector(), datasets.make_pulsation),
    (skssm.TrendSmoother(), datasets.make_bent_trend),
]:
    X = make(random_state=0).data
    output = estimator.set_params(verbose=1).fit_transform(X)
    assert len(output) == len(X)
    assert np.isfinite(output).all()
    print(f"{type(estimator).__name__}: score {estimator.score(X):.3f}")
