from numpy.typing import ArrayLike

from .._utils.typing import Floats

class Kalman:
    scale: float
    n_observed: int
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
        pattern: ArrayLike,
        gradient: str | None = None,
        links: ArrayLike | None = None,
    ) -> None: ...
    def run_likelihood(self, concentrate: bool = False) -> float: ...
    def run_gradient(self, concentrate: bool = False) -> tuple[float, dict[str, Floats]]: ...
    def run_filter(
        self, weights: Floats, means: Floats, variances: Floats | None = None
    ) -> tuple[Floats, Floats]: ...
    def run_on(
        self,
        y: Floats,
        estimate: Floats,
        weights: Floats,
        means: Floats,
        variances: Floats | None = None,
    ) -> None: ...
    def run_smoother(
        self, weights: Floats, means: Floats, variances: Floats | None = None
    ) -> None: ...
