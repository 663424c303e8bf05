"""Check a period by its spectral lines, each against the frequencies right beside it.

The search's floor is too coarse where the spectrum is steep, and a fit's likelihood takes coloured
noise for a pattern. This test holds for any noise whose spectrum is smooth.
"""

import numpy as np

from .._utils.typing import Floats
from ._period import fold, line_evidence
from ._rotation import Rotation, Series, bridged_steps

#: Log odds that prove a pattern at a period that was not searched for, and that hint at one.
CLEAR_EVIDENCE, SOME_EVIDENCE = 4.0, 2.0
LARGEST_MULTIPLE = 8  # of the spin's period, that a search may return or may have missed
_ABSENCE = -1.4  # odds of four to one against
_ENOUGH_SPINS = 6  # to leave five frequencies between two lines
_MULTIPLES = (2, 3, 4)  # an instrument's symmetry may nearly repeat its pattern this often
_ORDERS = np.arange(1, 49)  # of the harmonics
_KNOWN_HARMONICS = 64  # as many as the search counts
_CELLS_PER_SPIN = 256  # which lower the last harmonic by about a tenth
_BINNING_ERROR = 1e-5  # of the tallest line: what sharing rows between cells puts elsewhere
_ALIASES = 5e-4  # of the tallest line: twice the power of a sharp edge's first unknown harmonic
_MOST_SPINS = 1024  # which bounds the time on long records
_N_NEIGHBOURS = 12  # on each side of a line: their mean power is then good to 20%


class Lines:
    """The harmonics of a record, at the period of a rotation or at a multiple of it."""

    def __init__(self, series: Series, rotation: Rotation) -> None:
        turns = rotation.turns(series.elapsed)
        self._turns = np.abs(turns - turns[0])
        self._steps, self._step = bridged_steps(series), rotation.step

    def evidence(self) -> float:
        """Return the log odds of a pattern with this period."""
        return _best_sum(self._odds(1))

    def n_repeats(self) -> int:
        """Return how often the pattern recurs within the period, which is then too long."""
        odds = self._odds(1)
        # In a few spins weak lines are lost, so it takes evidence against them.
        enough = self._turns[-1] >= _ENOUGH_SPINS
        for parts in range(LARGEST_MULTIPLE, 1, -1):
            shared = _ORDERS % parts == 0
            absent = _best_sum(odds[~shared]) < (SOME_EVIDENCE if enough else _ABSENCE)
            if absent and _best_sum(odds[shared]) > CLEAR_EVIDENCE:
                return parts
        return 1

    def best_multiple(self) -> tuple[int, float]:
        """Return the multiple of the period whose further lines are likeliest, and their odds."""
        gains = {m: _best_sum(self._odds(m)[_ORDERS % m > 0]) - np.log(m) for m in _MULTIPLES}
        return max(gains.items(), key=lambda item: item[1])

    def _odds(self, multiple: int) -> Floats:
        """Return the log odds of each harmonic, summed over the channels."""
        turns, step = self._turns / multiple, self._step / multiple
        n_spins = min(int(turns[-1] + abs(step)), _MOST_SPINS)
        if n_spins < 2:
            return np.zeros(len(_ORDERS))
        size = n_spins * _CELLS_PER_SPIN
        past, cells = np.modf(np.minimum(turns * _CELLS_PER_SPIN, size))
        cells = np.append(cells, cells + 1).astype(np.intp)
        binned = [
            np.bincount(cells, np.append(steps * (1 - past), steps * past), size + 2)[:size]
            for steps in self._steps
        ]
        power = np.abs(np.fft.rfft(binned)) ** 2

        lines, offsets = n_spins * _ORDERS[:, None], np.arange(-_N_NEIGHBOURS, _N_NEIGHBOURS + 1)
        # As many on each side, so that a sloping floor cancels; and none that is itself a line
        beside = (np.abs(offsets) < lines) & (offsets % n_spins != 0)
        floors = np.sum(power[:, np.abs(lines + offsets)] * beside, axis=-1)
        gains = np.sin(np.pi * step * _ORDERS) ** 2 + np.finfo(float).eps  # of taking steps
        tallest = np.max(power[:, lines[:, 0]] / np.maximum(gains, gains[0]), axis=1, keepdims=True)
        ghosts = _ALIASES * tallest * gains + _BINNING_ERROR * power.max(axis=1, keepdims=True)
        floors += ghosts * beside.sum(axis=1)
        # The F ratio, as the power over a known floor that is just as rare
        ratios = power[:, lines[:, 0]] / (floors + np.finfo(float).tiny)
        odds = line_evidence(beside.sum(axis=1) * np.log1p(ratios)).sum(axis=0)

        # A harmonic says nothing new if it is aliased onto an earlier one, or onto 0, or onto a
        # line of the period of which this is a multiple.
        aliases, resolution = fold(step * _ORDERS)[:, None], abs(step) / n_spins
        known = fold(self._step * np.arange(_KNOWN_HARMONICS if multiple > 1 else 1))
        repeated = np.tril(np.abs(aliases - aliases.T) < resolution, -1).any(axis=1)
        return np.where(repeated | (np.abs(aliases - known) < resolution).any(axis=1), 0, odds)


def _best_sum(odds: Floats) -> float:
    """Return the log odds that the first few of these lines are there, however many that is."""
    priors = -np.log(np.arange(1, len(odds) + 1) * np.arange(2, len(odds) + 2))
    return float(np.logaddexp.reduce(np.cumsum(odds) + priors))
