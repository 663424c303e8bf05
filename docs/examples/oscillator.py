"""Find two rhythms in a drifting, filtered record with a gap, and follow their phases."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal

from skssm import OscillatorDecomposer
from skssm.datasets import make_oscillators
from skssm.plotting import OscillatorDisplay, OscillatorSpectrumDisplay

record = make_oscillators(
    8000, frequencies=[9, 21], damping=0.985, noise_variance=30, sampling_rate=200, random_state=0
)
drift = np.random.default_rng(1).normal(size=(8000, 1)).cumsum(axis=0)
recorded = signal.sosfiltfilt(signal.butter(4, 45, fs=200, output="sos"), record.data + drift, 0)
X = pd.DataFrame(recorded, pd.timedelta_range(0, periods=8000, freq="5ms"), ["voltage"])
X.iloc[100:130] = np.nan

model = OscillatorDecomposer().fit(X)
print(model.summary())
print("fitted from", model.frequency_range_, "Hz")
print("95% intervals:", model.confidence_intervals().frequencies)

figure = plt.figure(figsize=(11, 5), layout="constrained")
left, right = figure.subfigures(1, 2)
OscillatorDisplay.from_estimator(model, X[:240], kind="phase", ax=left.subplots(3, sharex=True))
OscillatorSpectrumDisplay.from_estimator(model, X, ax=right.subplots())
figure.savefig("oscillator.png", dpi=100)
