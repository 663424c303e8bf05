"""Seeded simulators, one for each method. Each returns the truth beside the data."""

from ._geocorona import make_geocorona
from ._onset import make_pulsation
from ._oscillator import make_oscillators
from ._spin import make_spin_noise

__all__ = [
    "make_geocorona",
    "make_oscillators",
    "make_pulsation",
    "make_spin_noise",
]
