import matplotlib.pyplot as plt

from skssm import GeocoronaRemover
from skssm.datasets import make_geocorona
from skssm.plotting import GeocoronaDisplay

record = make_geocorona(n_channels=4, noise="poisson", clean_fraction=0.25, random_state=1)

remover = GeocoronaRemover(noise="poisson", sampling_rate=record.sampling_rate)
cleaned = remover.fit_transform(record.data)
print(f"Period {remover.period_:.1f} s, responses {remover.response_}")

GeocoronaDisplay.from_estimator(remover, record.data, channel=remover.contaminated_.argmax())
plt.savefig("geocorona.png")
