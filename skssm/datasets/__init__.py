"""Seeded simulators, one for each method. Each returns the truth beside the data."""

from ._geocorona import make_geocorona
from ._onset import make_pulsation
from ._oscillator import make_oscillators
from ._particle import (
    make_bent_trend,
    make_broken_seasonal,
    make_nonlinear_growth,
    make_shifting_mean,
    make_stochastic_volatility,
)
from ._spin import make_spin_noise

__all__ = [
    "make_bent_trend",
    "make_broken_seasonal",
    "make_geocorona",
    "make_nonlinear_growth",
    "make_oscillators",
    "make_pulsation",
    "make_shifting_mean",
    "make_spin_noise",
    "make_stochastic_volatility",
]
