"""Onset of a quasi-periodic wave, after Higuchi's partition by minimum AIC."""

from ._detector import OnsetDetector
from ._quick import find_onsets

__all__ = ["OnsetDetector", "find_onsets"]
