from .._utils.typing import Floats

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
