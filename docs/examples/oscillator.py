"""Find two rhythms in a noisy record with a gap, and follow their phases."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skssm import OscillatorDecomposer
from skssm.datasets import make_oscillators
from skssm.plotting import OscillatorDisplay, OscillatorOrderDisplay, OscillatorSpectrumDisplay

record = make_oscillators(4000, frequencies=[6, 21], sampling_rate=200, random_state=0)
X = pd.DataFrame(record.data, pd.timedelta_range(0, periods=4000, freq="5ms"), ["voltage"])
X.iloc[100:130] = np.nan

model = OscillatorDecomposer().fit(X)
print("frequencies in Hz:", model.frequencies_)
print("95% intervals:", model.confidence_intervals().frequencies)

figure = plt.figure(figsize=(11, 6.5), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[3, 2])
OscillatorDisplay.from_estimator(model, X[:240], kind="phase", ax=left.subplots(3, sharex=True))
upper, lower = right.subplots(2)
OscillatorSpectrumDisplay.from_estimator(model, X, ax=upper)
OscillatorOrderDisplay.from_estimator(model, ax=lower)
figure.savefig("oscillator.png", dpi=100)
