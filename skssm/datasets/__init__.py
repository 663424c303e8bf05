"""Seeded simulators, one for each method. Each returns the truth beside the data."""

from ._onset import make_pulsation
from ._oscillator import make_oscillators
from ._spin import make_spin_noise

__all__ = [
    "make_oscillators",
    "make_pulsation",
    "make_spin_noise",
]
