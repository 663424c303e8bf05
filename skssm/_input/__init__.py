"""The one way in: user input becomes a `Record` of float64 values on an even time grid."""

from .record import Record

__all__ = ["Record"]
