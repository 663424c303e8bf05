"""scikit-learn estimators that separate signals in time series with state-space models."""

from . import _kernels  # noqa: F401  (first, so that an unbuilt checkout says how to build)
from ._stream import Stream
from .geocorona import GeocoronaRemover
from .onset import OnsetDetector
from .oscillator import OscillatorDecomposer
from .particle import ParticleSmoother
from .series import SeriesTransformer
from .spin import SpinNoiseSeparator
from .trend import TrendSmoother

__version__ = "0.1.0"

__all__ = [
    "GeocoronaRemover",
    "OnsetDetector",
    "OscillatorDecomposer",
    "ParticleSmoother",
    "SeriesTransformer",
    "SpinNoiseSeparator",
    "Stream",
    "TrendSmoother",
]
