"""Kitagawa's Monte Carlo filter and smoothers."""

from .. import models  # noqa: F401  (it gives the models their public module)
from ._estimator import ParticleSmoother

__all__ = ["ParticleSmoother"]
