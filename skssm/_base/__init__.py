"""The estimator that every method subclasses, and the one way to drive a fitted one."""

from .channels import DATA
from .estimator import BaseSeparator, Columns, Score
from .fitted import Fitted
from .forecast import Forecaster
from .persistence import exported

__all__ = ["DATA", "BaseSeparator", "Columns", "Fitted", "Forecaster", "Score", "exported"]
