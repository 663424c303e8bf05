from .._utils.typing import Floats, Integers

AR_ORDER: int

class ThreeSegments:
    def __init__(
        self,
        transition: Floats,
        design: Floats,
        variances: Floats,
        noise: Floats,
        initial: Floats,
        n_quiet: int,
    ) -> None: ...
    def whiten(self, columns: Floats, onset: int, offset: int) -> tuple[Floats, float]: ...
    def scan(
        self, columns: Floats, first: int, last: int, fixed: int, move_onset: bool
    ) -> Floats: ...

def fit_both_sides(
    y: Floats, splits: Integers, step: int, floor: float
) -> tuple[Floats, Floats]: ...
def prediction_errors(
    y: Floats, first: int, stop: int, step: int, floor: float
) -> tuple[Floats, float]: ...
def running_mean(values: Floats, width: int) -> Floats: ...
