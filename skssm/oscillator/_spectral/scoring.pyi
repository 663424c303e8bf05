from ..._utils.typing import Floats

class Scoring:
    def __init__(
        self,
        angles: Floats,
        weights: Floats,
        power: Floats,
        shelf: Floats,
        bend: Floats,
        n_peaks: int,
        blur: Floats,
        length: int,
        price: float,
    ) -> None: ...
    def derivatives(self, x: Floats) -> tuple[float, Floats, Floats]: ...
    def climb(
        self, x: Floats, limits: Floats, max_iter: int, tolerance: float, give_up_above: float
    ) -> tuple[float, int, bool]: ...
