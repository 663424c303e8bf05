"""Separate bursts from a spin-locked background, and plot the first four minutes."""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.metrics import f1_score

from skssm import SpinNoiseSeparator
from skssm.datasets import make_spin_noise
from skssm.plotting import SpinNoiseDisplay

record = make_spin_noise(random_state=0)
times = pd.date_range("1986-09-07 20:00", periods=len(record.data), freq="250ms")
X = pd.DataFrame({"intensity": record.data[:, 0], "phase": record.phase}, index=times)

separator = SpinNoiseSeparator(phase_column="phase").fit(X)
parts = separator.decompose(X)
print(f"Spin period: {separator.spin_period_:.2f} s")
print(f"F1 of is_signal: {f1_score(record.is_signal, parts.is_signal):.3f}")

figure, axes = plt.subplot_mosaic("AA;BB;CD", figsize=(9, 7), layout="constrained")
axes["A"].sharex(axes["B"])
SpinNoiseDisplay.from_estimator(separator, X[:960], ax=[axes["A"], axes["B"]])
SpinNoiseDisplay.from_estimator(separator, X, kind="response", ax=axes["C"])
SpinNoiseDisplay.from_estimator(separator, X, kind="residuals", ax=axes["D"])
figure.savefig("spin.png")
