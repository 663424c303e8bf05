from typing import Any

from numpy.typing import ArrayLike

from .._typing import Floats

class Kalman:
    scale: float
    sums: dict[str, Any]
    def __init__(
        self,
        y: Floats,
        bounds: ArrayLike,
        transition: ArrayLike,
        design: ArrayLike,
        process_variance: ArrayLike,
        noise_variance: ArrayLike,
        mean: ArrayLike,
        covariance: ArrayLike,
        diffuse: ArrayLike,
        n_diffuse: int,
        pattern: ArrayLike,
        gradient: str | None = None,
    ) -> None: ...
    def run_likelihood(self, concentrate: bool = False) -> float: ...
    def run_gradient(self, concentrate: bool = False) -> tuple[float, dict[str, Floats]]: ...
    def run_filter(
        self, weights: Floats, **outputs: Floats
    ) -> tuple[Floats, Floats, Floats, int]: ...
    def run_smoother(self, weights: Floats, **outputs: Floats) -> None: ...
