"""What the steps of the spin separator pass to each other. Values are logarithms throughout."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._utils.typing import Floats, Integers, Mask
from . import _bins_kernel
from ._phase import in_ranges

#: Rows within this many standard deviations of the background are used to estimate it.
GATE = 3.5
#: A fall that lasts fewer rows than this is a dropout, and a longer one is trend.
LONGEST_DIP = 16
_LONGEST_BURST = 96  # rows, by default, unless a spin is longer


@dataclass(frozen=True)
class Settings:
    """What all channels and records share."""

    step: float  # turns per row; negative if the phase falls
    excluded_ranges: Floats
    signal_rows: float | None  # the longest burst, if the user has said
    linear: bool

    @property
    def rows_per_spin(self) -> float:
        """The rows in which the phase comes round, which for an aliased spin is many turns."""
        return 1 / max(abs(self.step - round(self.step)), 1e-9)

    @property
    def longest_burst(self) -> int:
        """A rise that lasts more rows than this is trend."""
        return int(np.ceil(min(self.signal_rows or max(self.rows_per_spin, _LONGEST_BURST), 1e9)))

    def lay_out(self, phases: Sequence[Floats]) -> "Layout":
        """Join the phases of some records."""
        phase = np.concatenate(phases) if len(phases) > 1 else phases[0]
        bounds = np.cumsum([0, *map(len, phases)], dtype=np.intp)
        return Layout(phase, bounds, in_ranges(phase, self.excluded_ranges), self)


@dataclass(frozen=True)
class Layout:
    """The rows of one or more records, end to end."""

    phase: Floats  # in turns, from 0 to 1
    bounds: Integers  # record i is rows bounds[i]:bounds[i + 1]
    excluded: Mask
    settings: Settings

    def response_at_rows(self, response: Floats) -> Floats:
        """Evaluate a response, given at its bin centres, at every row."""
        out = np.empty(len(self.phase))
        _bins_kernel.response_at(self.phase, response, self.settings.linear, out)
        return out

    def without_excluded(self, values: Floats) -> Floats:
        """Return `values` with NaN at the excluded phases."""
        return np.where(self.excluded, np.nan, values) if self.excluded.any() else values


@dataclass
class ChannelModel:
    """The parameters of one channel."""

    response: Floats
    noise_std: float
    step_ratio: float  # the trend's usual step variance, over the noise variance
    signal_fraction: float = 0.01
    signal_size: float = 1.0
    # The drift's step variance per row at evenly spread phases; empty for a fixed response.
    drift_rates: Floats = field(default_factory=lambda: np.zeros(0))
    drift_start: float = 0.0  # a record starts as far from `response` as this many rows drift
