"""State-space models for `skssm.ParticleSmoother`."""

from .particle._model import StateSpaceModel
from .particle._nonlinear import NonlinearGrowth, StochasticVolatility
from .particle._trend import SeasonalTrend, Trend

__all__ = ["NonlinearGrowth", "SeasonalTrend", "StateSpaceModel", "StochasticVolatility", "Trend"]
