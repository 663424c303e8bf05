"""Kitagawa's Monte Carlo filter and smoothers."""

from ._estimator import ParticleSmoother

__all__ = ["ParticleSmoother"]
