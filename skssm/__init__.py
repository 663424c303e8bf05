"""scikit-learn estimators that separate signals in time series with state-space models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _statespace  # noqa: F401  (first, as it says how to build a bare checkout)
from ._base.persistence import new_for_pickle  # noqa: F401  (pickles name it here)
from ._base.stream import Stream
from ._utils.warnings import ModelMismatchWarning

if TYPE_CHECKING:
    from . import models as models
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

# Each method is imported on first use, as most programs and workers need only one.
_HOMES = {
    "GeocoronaRemover": "geocorona",
    "OnsetDetector": "onset",
    "OscillatorDecomposer": "oscillator",
    "ParticleSmoother": "particle",
    "SeriesTransformer": "series",
    "SpinNoiseSeparator": "spin",
    "TrendSmoother": "trend",
    "find_onsets": "onset",
}
_MODULES = {"models", *_HOMES.values()}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_MODULES})
