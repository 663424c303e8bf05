import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import nile

from skssm import TrendSmoother

flow = nile.load_pandas().data.set_index("year")
flow.loc[1925:1935] = np.nan

smoother = TrendSmoother().fit(flow)
parts = smoother.decompose(flow)
trend, margin = parts.trend[:, 0], 2 * parts.trend_std[:, 0]
print(f"Smoothness {smoother.smoothness_[0]:.1f}")

_, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
ax.plot(flow, ".", color="0.5")
ax.plot(flow.index, trend)
ax.fill_between(flow.index, trend - margin, trend + margin, alpha=0.25)
ax.set(xlabel="Year", ylabel="Flow of the Nile")
plt.savefig("trend.png")
