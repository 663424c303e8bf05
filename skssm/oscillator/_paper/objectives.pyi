from numpy.typing import NDArray

from ..._statespace.optimize_kernel import Objective
from ..._utils.typing import Floats, Integers

NOISE_FLOOR: float

class BankObjective(Objective):
    scale: float
    def value_at(self, x: Floats) -> float: ...

class KalmanObjective(BankObjective):
    def __init__(
        self, anchors: Floats, noise_shape: Floats, shared: bool, y: Floats, bounds: Integers
    ) -> None: ...

class SchurObjective(BankObjective):
    def __init__(
        self, anchors: Floats, noise_shape: Floats, shared: bool, y: Floats, bounds: Integers
    ) -> None: ...

class WhittleObjective(BankObjective):
    def __init__(
        self,
        anchors: Floats,
        noise_shape: Floats,
        shared: bool,
        angles: Floats,
        weights: Floats,
        power: NDArray,
    ) -> None: ...
