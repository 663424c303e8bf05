"""Separate bursts of signal from a background that is locked to a spin."""

from ._estimator import SpinNoiseSeparator

__all__ = ["SpinNoiseSeparator"]
