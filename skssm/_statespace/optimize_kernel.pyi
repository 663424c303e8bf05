from collections.abc import Callable

from .._utils.typing import Floats

class Objective:
    size: int
    n_iterations: int
    converged: bool
    def __init__(self, size: int) -> None: ...
    def __call__(self, x: Floats) -> tuple[float, Floats]: ...
    def run(
        self,
        x: Floats,
        lower: Floats,
        upper: Floats,
        max_iter: int,
        tolerance: float,
        curvature: Floats | None = None,
        give_up_above: float = ...,
    ) -> tuple[float, int, bool]: ...

class CallableObjective(Objective):
    def __init__(self, function: Callable[[Floats], tuple[float, Floats]], size: int) -> None: ...
