from numpy.typing import ArrayLike

from ..._utils.typing import Floats

class Schur:
    def __init__(self, y: Floats, bounds: ArrayLike, n_poles: int) -> None: ...
