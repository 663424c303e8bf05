"""Displays in the style of scikit-learn's. They need matplotlib, from the `[plot]` extra."""

from ._geocorona import EnergyTimeDisplay, GeocoronaDisplay
from ._oscillator import OscillatorDisplay, OscillatorOrderDisplay, OscillatorSpectrumDisplay
from ._spin import SpinNoiseDisplay
from ._particle import ParticleDisplay

__all__ = [
    "EnergyTimeDisplay",
    "GeocoronaDisplay",
    "OscillatorDisplay",
    "OscillatorOrderDisplay",
    "OscillatorSpectrumDisplay",
    "SpinNoiseDisplay",
    "ParticleDisplay",
]
