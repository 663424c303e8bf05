"""State-space models for `skssm.ParticleSmoother`."""

from .particle._model import StateSpaceModel
from .particle._nonlinear import NonlinearGrowth, StochasticVolatility
from .particle._trend import SeasonalTrend, Trend

__all__ = ["NonlinearGrowth", "SeasonalTrend", "StateSpaceModel", "StochasticVolatility", "Trend"]

# Pickles name this module, so that the private ones are free to move.
for _name in __all__:
    globals()[_name].__module__ = __name__
