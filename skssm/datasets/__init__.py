"""Seeded simulators, one for each method. Each returns the truth beside the data."""

from ._onset import make_pulsation

__all__ = [
    "make_pulsation",
]
