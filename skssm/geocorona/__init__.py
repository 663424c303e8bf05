"""Remove a periodic background of changing intensity from particle counts (Higuchi, 1991)."""

from ._instrument import aliased_period, merge_sweeps, phase_offsets, split_sweeps
from ._remover import GeocoronaRemover

__all__ = ["GeocoronaRemover", "aliased_period", "merge_sweeps", "phase_offsets", "split_sweeps"]
