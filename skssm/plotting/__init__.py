"""Displays in the style of scikit-learn's. They need matplotlib, from the `[plot]` extra."""

from ._geocorona import EnergyTimeDisplay, GeocoronaDisplay
from ._onset import OnsetDisplay
from ._oscillator import OscillatorDisplay, OscillatorOrderDisplay, OscillatorSpectrumDisplay
from ._particle import ParticleDisplay
from ._spin import SpinNoiseDisplay

__all__ = [
    "EnergyTimeDisplay",
    "GeocoronaDisplay",
    "OnsetDisplay",
    "OscillatorDisplay",
    "OscillatorOrderDisplay",
    "OscillatorSpectrumDisplay",
    "ParticleDisplay",
    "SpinNoiseDisplay",
]
