"""Decompose three centuries of yearly sunspot numbers into oscillators."""

import numpy as np
from statsmodels.datasets import sunspots

from skssm import OscillatorDecomposer
from skssm.plotting import OscillatorDisplay

table = sunspots.load_pandas().data.set_index("YEAR").rename_axis("Year")
X = np.sqrt(table).set_axis(["sqrt(sunspots)"], axis=1)  # the root evens out the cycles' heights

model = OscillatorDecomposer().fit(X)
intervals = model.confidence_intervals().periods
for frequency, (shortest, longest) in zip(model.frequencies_, intervals, strict=True):
    print(f"period {1 / frequency:6.1f} years, 95% interval {shortest:.1f} to {longest:.1f}")

OscillatorDisplay.from_estimator(model, X).figure_.savefig("quickstart.png", dpi=100)
print("saved quickstart.png")
