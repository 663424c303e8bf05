"""scikit-learn estimators that separate signals in time series with state-space models."""

from . import _statespace, models  # noqa: F401  (the first says how to build a bare checkout)
from ._base.persistence import new_for_pickle  # noqa: F401  (pickles name it here)
from ._base.stream import Stream
from ._utils.warnings import ModelMismatchWarning
from .geocorona import GeocoronaRemover
from .onset import OnsetDetector, find_onsets
from .oscillator import OscillatorDecomposer
from .particle import ParticleSmoother
from .series import SeriesTransformer
from .spin import SpinNoiseSeparator
from .trend import TrendSmoother

__version__ = "0.1.0"

__all__ = [
    "GeocoronaRemover",
    "ModelMismatchWarning",
    "OnsetDetector",
    "OscillatorDecomposer",
    "ParticleSmoother",
    "SeriesTransformer",
    "SpinNoiseSeparator",
    "Stream",
    "TrendSmoother",
    "find_onsets",
]
