"""Decomposition into stochastic oscillators (Matsuda and Komaki)."""

from ._estimator import OscillatorDecomposer

__all__ = ["OscillatorDecomposer"]
