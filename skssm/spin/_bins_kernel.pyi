import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats, Integers

def response_at(phase: Floats, response: Floats, linear: bool, out: Floats) -> None: ...
def bin_means(
    phase: Floats, values: Floats, weights: Floats, means: Floats, totals: Floats
) -> None: ...
def reject_outliers(
    ordered: Floats, bounds: Integers, means: Floats, counts: Floats, spreads: Floats
) -> None: ...
def lowest_cluster(
    ordered: Floats, bounds: Integers, width: float, means: Floats, counts: Floats
) -> None: ...
def sector_starts(
    values: Floats, weights: Floats, price: float, is_first: NDArray[np.uint8]
) -> None: ...
