"""Find the jumps in a noisy level, with heavy-tailed steps."""

from skssm import ParticleSmoother
from skssm.datasets import make_shifting_mean
from skssm.models import Trend
from skssm.plotting import ParticleDisplay

X = make_shifting_mean(jump=1.5, random_state=0).data

smooth = ParticleSmoother(Trend(system_noise="gaussian"), random_state=0).fit(X)
sharp = ParticleSmoother(Trend(system_noise="cauchy"), random_state=0).fit(X)
print(f"AIC with Gaussian steps {smooth.aic_[0]:.1f}, with Cauchy steps {sharp.aic_[0]:.1f}")

display = ParticleDisplay.from_estimator(sharp, X)
display.figure_.savefig("particle.png")
