"""One channel of one record, made ready for a search."""

from dataclasses import replace

import numpy as np

from .._utils.typing import Floats
from ._drops import Drop, find_drops, total
from ._model import QUANTUM_SQUARED, Settings
from ._pick import Pick
from ._screening import COARSEST_QUANTUM, find_fills, find_spikes, resolution

_N_PARTS = 20  # that a record is cut into, to tell whether it starts loud
_DECAYED = 10.0**2  # fall in power by which it is an event from its first row on


class Channel:
    """A series at unit range, with its filled gaps and spikes missing, and its drops found.

    A constant run that opens the record is the background if the rest starts loud and decays.
    Otherwise it is taken for padding, unless `trust_calm`, and `padding` is its number of rows.
    """

    def __init__(self, values: Floats, settings: Settings, trust_calm: bool = False) -> None:
        self.values = values
        if np.isnan(values).all():  # one series of a pooled fit may lack a channel
            values = np.append(0.0, values[1:])
        fills, calm = find_fills(values)
        seen = np.flatnonzero(~np.isnan(values))
        self.padding = int(seen[np.argmin(calm[seen])]) if calm[seen[0]] else 0
        if self.padding and (trust_calm or _starts_loud(values[seen[~fills[seen]]])):
            fills, self.padding = fills & ~calm, 0
        kept = np.where(fills, np.nan, values)
        self.spikes = find_spikes(kept)
        kept[self.spikes] = np.nan
        low, high = float(np.fmin.reduce(kept)), float(np.fmax.reduce(kept))
        self.centre, self.scale = low / 2 + high / 2, high - low or abs(high) or 1.0
        self.y = (kept - self.centre) / self.scale
        threshold, quantum = settings.drop_threshold, min(resolution(self.y), COARSEST_QUANTUM)
        self.settings = replace(
            settings,
            noise_floor=max(quantum**2 / QUANTUM_SQUARED, settings.noise_floor),
            drop_threshold=threshold / self.scale if isinstance(threshold, float) else threshold,
        )
        self.drops = find_drops(self.y, self.settings)
        self.n_iter, self.converged = 1, True  # of the fits so far

    def detrended(self, drops: list[Drop] | None = None) -> Floats:
        """Return the series less some drops, by default all."""
        drops = self.drops if drops is None else drops
        return self.y - total(drops, len(self.y)) if drops else self.y

    def witnessed(self, picks: list[Pick]) -> list[Pick]:
        """Return the picks that this channel has data before and in. A joint one may lack them."""
        seen = ~np.isnan(self.y)
        return [
            pick
            for pick in picks
            if np.count_nonzero(seen[: pick.onset]) > 1
            and np.count_nonzero(seen[pick.onset : pick.stop]) > 1
        ]

    def seen_within(self, first: int, stop: int, least: int) -> slice | None:
        """Cut the gaps off both ends of some rows. Return None if fewer than `least` have data."""
        seen = first + np.flatnonzero(~np.isnan(self.y[first : max(stop, first)]))
        return slice(int(seen[0]), int(seen[-1]) + 1) if len(seen) >= least else None


def _starts_loud(values: Floats) -> bool:
    parts = np.array_split(np.diff(values), min(_N_PARTS, max(len(values) - 1, 1)))
    power = [part @ part / max(len(part), 1) for part in parts]
    return bool(power[0] > _DECAYED * min(power))
