"""Keep the last few systems, since building their filters outweighs a short record's rows.

They are found by the values of their parameters, so an estimator holds nothing and may be edited.
"""

from copy import deepcopy
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ._background import Background
from ._bank import Bank
from ._system import System

N_KEPT = 8  # enough for the estimators of one pipeline


@dataclass(frozen=True)
class _Parameters:
    values: tuple[bytes, ...]
    parts: tuple[Bank, Background | None] = field(compare=False)


def shared_system(bank: Bank, background: Background | None) -> System:
    """Return the system with these parameters. Others may hold it too, so it must not change."""
    values = tuple(np.asarray(part).tobytes() for part in (*bank, *(background or ())))
    return _built(_Parameters(values, (bank, background)))


@lru_cache(maxsize=N_KEPT)
def _built(parameters: _Parameters) -> System:
    return System(*deepcopy(parameters.parts))
