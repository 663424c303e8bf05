from .._utils.typing import Floats, Mask

AR_ORDER: int
AR_PARAMETERS: int
AR_LEAST_STEPS: int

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

def split_gains(channels: Floats, stride: int, step: int, floors: Floats) -> Floats: ...
def prediction_errors(y: Floats, first: int, stop: int, step: int, floor: float) -> Floats: ...
def running_mean(values: Floats, width: int) -> Floats: ...
def mark_spikes(values: Floats, reach: int, side: int, least: float, factor: float) -> Mask: ...
