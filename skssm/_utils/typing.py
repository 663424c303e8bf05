"""Type aliases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]
Mask = NDArray[np.bool_]
Components = dict[str, NDArray[Any]]
Seed = int | np.random.RandomState | np.random.Generator | None
