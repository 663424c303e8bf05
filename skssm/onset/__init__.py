"""Onset of a quasi-periodic wave, after Higuchi's partition by minimum AIC."""

from ._detector import OnsetDetector

__all__ = ["OnsetDetector"]
