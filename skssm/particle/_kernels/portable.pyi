from collections.abc import Sequence
from typing import Any

from ..._utils.typing import Floats

_Law = tuple[str, float, float, float, float]

SCHEMES: tuple[str, ...]

def has_avx2() -> bool: ...
def smooth_fixed_lag(
    source: ParticleFilter, y: Floats, sizes: Floats, smoothed: Summary, /
) -> None: ...

class Cloud:
    n: int
    log_likelihood: float
    def __init__(self, n: int, scheme: str, threshold: float, seed: int, /) -> None: ...
    def save(self) -> dict[str, Any]: ...

class Summary:
    table: Floats
    def __init__(
        self, n_rows: int, n_outputs: int = 1, level: float | None = None, n_signals: int = 1, /
    ) -> None: ...

class Paths(Summary):
    def __init__(self, n_rows: int, n_signals: int, n_paths: int, /) -> None: ...

class Dynamics:
    dimension: int
    n_outputs: int
    n_signals: int

class ScalarDynamics(Dynamics):
    def __init__(
        self,
        kind: str,
        system: _Law,
        observation: _Law,
        initial_scale: float,
        persistence: float = 1,
        /,
    ) -> None: ...

class PythonDynamics(Dynamics):
    def __init__(
        self, steps: Any, dimension: int, n_outputs: int, n_signals: int, has_own_signal: bool, /
    ) -> None: ...

class ParticleFilter:
    cloud: Cloud
    row: int
    def __init__(self, dynamics: Dynamics, cloud: Cloud, depth: int = 2, /) -> None: ...
    def save(self) -> dict[str, Any]: ...
    def load(self, saved: dict[str, Any], /) -> None: ...
    def predict_into(self, predicted: Summary, /) -> None: ...
    def run(self, y: Floats, sizes: Floats, filtered: Summary | None = None, /) -> None: ...

class Sweep:
    def __init__(self, source: ParticleFilter, seed: int, /) -> None: ...
    def path(self, smoothed: Summary, first: int, stop: int, /) -> None: ...
    def backward(
        self, smoothed: Summary, first: int, stop: int, n_paths: int, rewire: bool = True
    ) -> None: ...
    def two_filter(self, smoothed: Summary, first: int, stop: int, /) -> None: ...

class MixtureFilter:
    cloud: Cloud
    row: int
    def __init__(
        self,
        order: int,
        period: int,
        laws: Sequence[_Law],
        initial_scale: float,
        cloud: Cloud,
        depth: int = 1,
        frequencies: Sequence[float] = (),
        /,
    ) -> None: ...
    def moments(self) -> Floats: ...
    def history(self, particle: int, /) -> Floats: ...
    def save(self) -> dict[str, Any]: ...
    def load(self, saved: dict[str, Any], /) -> None: ...
    def predict_into(self, predicted: Summary, /) -> None: ...
    def run(self, y: Floats, sizes: Floats, filtered: Summary | None = None, /) -> None: ...
    def smooth(
        self, y: Floats, origins: Floats, smoothed: Summary, stop: int, n_paths: int, offset: int, /
    ) -> None: ...
