from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats

STATE_SIZE: int

def advance(
    values: Floats,
    phase: Floats,
    excluded: NDArray[np.uint8],
    model: Mapping[str, float],
    drift_rates: Floats,
    state: Floats,
    drift_state: Floats,
    out: Floats,
) -> float: ...
