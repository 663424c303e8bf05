"""An onset, before any wave is fitted to it."""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Floats
from ._model import Partition

INTERVAL_RISE = 7.35  # deviance: the 95% point of the likelihood ratio for a change point


@dataclass(frozen=True)
class Pick:
    """The start of an event, in rows. `profile[i]` is the AIC lost by an onset at `first + i`.

    `stop` and `period` are rough: they tell the wave's fit where to begin. If placing the
    onset took that fit already, it is `model`, on the rows of `window`.
    """

    onset: int
    first: int
    profile: Floats
    aic_gain: float
    stop: int
    period: float | None = None
    model: Partition | None = None
    window: slice | None = None
    is_hidden: bool = False  # whether only the prediction errors show it

    @property
    def interval(self) -> tuple[int, int]:
        """The first and last plausible onset."""
        plausible = self.first + np.flatnonzero(self.profile <= INTERVAL_RISE)
        # One row more each way: a wave that starts at zero leaves no trace in its first row.
        return int(plausible.min(initial=self.onset)) - 1, int(
            plausible.max(initial=self.onset)
        ) + 1

    def shifted(self, rows: int) -> "Pick":
        """Return the same pick some rows later, without a fit."""
        onset, first, stop = (row + rows for row in (self.onset, self.first, self.stop))
        return Pick(onset, first, self.profile, self.aic_gain, stop, self.period)
