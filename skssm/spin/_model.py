"""What the steps of the spin separator pass to each other.

Values are logarithms throughout. Those of counts have `HALF_COUNT` added first, so that the steps
that only look for a pattern can treat every channel alike. Signed fields stand as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._input import Record
from .._input.phase import wrap
from .._utils.typing import Floats, Integers, Mask
from . import _bins_kernel

#: Rows within this many standard deviations of the background are used to estimate it.
GATE = 3.5
#: A fall that lasts fewer rows than this is a dropout, and a longer one is trend.
LONGEST_DIP = 16
#: Added to counts, so that a zero has a logarithm.
HALF_COUNT = 0.5
#: `Settings.excluded_ranges` when there are none.
NO_RANGES = np.zeros((0, 2))
_RANGE_MARGIN = 1e-12  # turns, so that rounding leaves a range's ends in it
_LONGEST_BURST = 96  # rows, by default, unless a spin is longer


@dataclass(frozen=True)
class Settings:
    """What all channels and records share."""

    step: float  # turns per row; negative if the phase falls
    excluded_ranges: Floats  # the start and the width of each, in turns
    signal_rows: float | None  # the longest burst, if the user has said
    linear: bool
    restless: bool = False  # whether the trend changes within the length of a burst

    @property
    def rows_per_spin(self) -> float:
        """The rows in which the phase comes round, which for an aliased spin is many turns."""
        return 1 / max(abs(self.step - round(self.step)), 1e-9)

    @property
    def longest_burst(self) -> int:
        """A rise that lasts more rows than this is trend."""
        usual = _LONGEST_BURST / 2 if self.restless else _LONGEST_BURST
        return int(np.ceil(min(self.signal_rows or max(self.rows_per_spin, usual), 1e9)))

    def for_trend(self, restless: bool) -> "Settings":
        """Return the settings for a channel whose trend is restless, or is not."""
        return replace(self, restless=True) if restless else self

    def lay_out(self, phases: Sequence[Floats], phase_error: float = 0.0) -> "Layout":
        """Join the phases of some records."""
        phase = np.concatenate(phases) if len(phases) > 1 else phases[0]
        bounds = np.cumsum([0, *map(len, phases)], dtype=np.intp)
        excluded = np.zeros(len(phase), dtype=bool)
        for start, width in self.excluded_ranges:
            excluded |= wrap(phase - start + _RANGE_MARGIN) <= width + 2 * _RANGE_MARGIN
        return Layout(phase, bounds, excluded, self, phase_error)


@dataclass(frozen=True)
class Layout:
    """The rows of one or more records, end to end."""

    phase: Floats  # in turns, from 0 to 1
    bounds: Integers  # record i is rows bounds[i]:bounds[i + 1]
    excluded: Mask
    settings: Settings
    phase_error: float = 0.0  # a standard error in turns, if the phase was tracked

    def response_at_rows(self, response: Floats) -> Floats:
        """Evaluate a response, given at its bin centres, at every row."""
        out = np.empty(len(self.phase))
        _bins_kernel.response_at(self.phase, response, self.settings.linear, out)
        return out

    def without_excluded(self, values: Floats) -> Floats:
        """Return `values` with NaN at the excluded phases."""
        return np.where(self.excluded, np.nan, values) if self.excluded.any() else values


class Family(NamedTuple):
    """What a channel's values are. The default is the paper's: log-normal intensities."""

    gain: float = 0.0  # the value of one count, if they are counts
    two_sided: bool = False  # whether they are a signed field


@dataclass
class ChannelModel:
    """The parameters of one channel, in the paper's model."""

    n_scalars: ClassVar[int] = 4  # two variances, and two figures of the signal

    response: Floats
    noise_std: float
    step_ratio: float  # the trend's usual step variance, over the noise variance
    signal_fraction: float = 0.01
    signal_size: float = 1.0
    # The drift's step variance per row at evenly spread phases; empty for a fixed response.
    drift_rates: Floats = field(default_factory=lambda: np.zeros(0))
    drift_start: float = 0.0  # a record starts as far from `response` as this many rows drift

    @property
    def family(self) -> Family:
        """What the values are."""
        return Family()


@dataclass(kw_only=True)
class AdaptiveModel(ChannelModel):
    """The parameters of a channel whose noise may change its size, be coloured, or be Poisson.

    The spread is the scale of a row's deviation, which `_chain.pxd` defines. It is 1 for pure
    counts. `noise_std` is that of the log data in a usual row.
    """

    n_scalars: ClassVar[int] = 9  # three variances, two figures of the noise and four of the signal

    gain: float
    two_sided: bool
    varies: bool  # whether the spread may change with time and phase
    least_spread: float
    spread_response: Floats  # the log spread against phase, with mean 0
    restless: bool = False  # as in `Settings`
    telemetry_step: float = 0.0  # between the levels that the values stick to, if they do
    usual_spread: float = 1.0
    spread_step: float = 0.0  # the log spread's variance per row
    correlation: float = 0.0
    tail: float = 100.0  # degrees of freedom
    start_chance: float = 0.01
    end_chance: float = 0.25
    sizes: Floats = field(default_factory=lambda: np.zeros((0, 3)))

    @property
    def family(self) -> Family:
        """What the values are."""
        return Family(self.gain, self.two_sided)


def model_from(fields: dict[str, Any]) -> ChannelModel:
    """Rebuild a model from the plain fields that the estimator stores."""
    return (AdaptiveModel if "sizes" in fields else ChannelModel)(**fields)


def turns_of(record: Record) -> Floats:
    """Return a record's phase column, in turns."""
    assert record.phase is not None
    return record.phase / (2 * np.pi)


def to_counts(values: Floats) -> Floats:
    """Undo the logarithm of counts."""
    return np.round(np.exp(values) - HALF_COUNT, 9).clip(0)  # so that zeros are exactly 0


class Background(NamedTuple):
    """A record's background at every row."""

    trend: Floats
    response: Floats
    trend_variance: Floats
    response_variance: Floats | float
    residual: Floats  # the log data less the background; for counts, its linearisation
    weights: Floats  # each residual's precision times noise_std**2, or 0 if it is not background
    noise_std: Floats | float
    deviation: Floats  # the residual, in standard deviations of the noise
    in_burst: Floats | float = 0.0  # a probability, in the adaptive model


class ChannelFit(NamedTuple):
    """A fitted model, with the residuals and weights of its training rows."""

    model: ChannelModel
    residual: Floats
    weights: Floats
    n_iter: int
    converged: bool
    degrees_of_freedom: float
