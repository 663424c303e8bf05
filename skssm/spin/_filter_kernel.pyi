from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats

def advance(
    values: Floats,
    phase: Floats,
    excluded: NDArray[np.uint8],
    model: Mapping[str, float],
    drift_rates: Floats,
    state: Mapping[str, Any],
    drift_state: Floats,
    out: Floats,
) -> tuple[float, dict[str, Any]]: ...
