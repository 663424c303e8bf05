from .._utils.typing import Floats, Integers

class Channel:
    def __init__(
        self,
        base_phase: Floats,
        bounds: Integers,
        cells: Floats,
        jumps: Floats,
        intensity_order: int,
        trend_order: int,
        is_poisson: bool,
        has_envelope: bool,
    ) -> None: ...
