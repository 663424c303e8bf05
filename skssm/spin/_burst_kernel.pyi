from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats

def deviations(counts: Floats, log_rate: Floats, out: Floats) -> None: ...
def weigh_rows(
    values: Floats,
    background: Floats,
    deviation: Floats,
    spread: Floats,
    chain: Mapping[str, float],
    sizes: Floats,
    in_burst: Floats,
    size_counts: Floats,
) -> float: ...
def advance(
    values: Floats,
    response: Floats,
    spread: Floats,
    phase: Floats,
    excluded: NDArray[np.uint8],
    chain: Mapping[str, float],
    sizes: Floats,
    model: Mapping[str, float],
    drift_rates: Floats,
    state: Mapping[str, Any],
    drift_state: Floats,
    out: Floats,
) -> tuple[float, dict[str, Any]]: ...
