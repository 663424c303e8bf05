from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats

STATE_WIDTHS: dict[str, int]

class ChannelFilter:
    def __init__(self, model: dict[str, Any], reading: Mapping[str, float]) -> None: ...
    def advance(
        self,
        values: Floats,
        phase: Floats,
        turn: float,
        state: dict[str, Floats],
        out: dict[str, Floats],
        channel: int,
    ) -> float: ...

def compose(
    values: Floats,
    excluded: NDArray[np.uint8],
    reading: Mapping[str, float],
    out: dict[str, Floats],
    *estimates: Floats,
) -> None: ...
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
