"""Find the onset of a pulsation that begins 20 s into a rapid drop, and plot the result."""

import matplotlib.pyplot as plt
import pandas as pd

from skssm import OnsetDetector
from skssm.datasets import make_pulsation
from skssm.plotting import OnsetDisplay

hour = make_pulsation(onset=1500, drop=80, drop_delay=-20, random_state=0)
times = pd.date_range("1996-05-26 16:10", periods=3600, freq="s")
X = pd.DataFrame({"H (nT)": hour.data[:, 0]}, index=times)

detector = OnsetDetector().fit(X)
print(f"True onset: {times[hour.onset]}")
print(detector.detect(X).iloc[0])

figure, axes = plt.subplot_mosaic("A;B;C;D;E", figsize=(8, 9), layout="constrained")
for name in "ABC":
    axes[name].sharex(axes["D"])
    axes[name].tick_params(labelbottom=False)
OnsetDisplay.from_estimator(detector, X, ax=[axes[name] for name in "ABCD"])
OnsetDisplay.from_estimator(detector, X, kind="profile", ax=axes["E"])
figure.savefig("onset.png")
