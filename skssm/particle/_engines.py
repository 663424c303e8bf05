"""Drive the compiled filters and smoothers over one channel, in the kernels' units."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._utils.memory import check_memory
from .._utils.typing import Floats
from ._kernels import kernels

SMOOTHERS = ("fixed_lag", "path", "two_filter", "backward")

#: A noise law as the kernels read it: family, scale, degrees of freedom, mixture weight and ratio.
Law = tuple[str, float, float, float, float]


@dataclass(frozen=True)
class Settings:
    """How to run a model. None leaves the choice to the engine."""

    n_particles: int | None
    resampling: str
    threshold: float | None
    seed: int
    smoother: str = "auto"
    lag: int | None = None


@dataclass
class Pass:
    """What a pass over a record gives besides its summaries."""

    log_likelihood: float
    effective_sizes: Floats
    n_particles: int


class Engine(ABC):
    """A model made ready to run."""

    #: Whether its likelihood is free of Monte Carlo error.
    exact = False
    #: The share of the particles below which it is best to resample.
    default_threshold = 0.5

    @abstractmethod
    def count_particles(self, requested: int | None) -> int:
        """Return the number of particles to use."""

    @abstractmethod
    def _bytes_per_particle(self, settings: Settings, depth: int) -> float:
        """Return the memory that a particle takes when `depth` rows are remembered."""

    @abstractmethod
    def _smoother(self, settings: Settings) -> str:
        """Return the smoother to use."""

    @abstractmethod
    def _depth(self, settings: Settings, n_rows: int) -> int:
        """Return how many rows the smoother has to remember."""

    @abstractmethod
    def _make_filter(self, cloud: Any, seed: int, depth: int) -> Any:
        """Return the compiled filter."""

    @abstractmethod
    def _smooth(
        self,
        source: Any,
        y: Floats,
        settings: Settings,
        sizes: Floats,
        filtered: Any,
        smoothed: Any,
    ) -> None:
        """Run the filter `source` over `y`, and fill in the sizes and the summaries."""

    def filter(
        self,
        y: Floats,
        settings: Settings,
        filtered: Any = None,
        state: dict[str, Any] | None = None,
    ) -> Pass:
        """Filter `y`, going on from `state` and updating it if that is given."""
        source, sizes = self._start(settings), np.empty(len(y))
        if state:
            self._resume(source, state)
        source.run(y, sizes, filtered)
        if state is not None:
            state.update(self._suspend(source))
        return Pass(source.cloud.log_likelihood, sizes, source.cloud.n)

    def smooth(self, y: Floats, settings: Settings, filtered: Any, smoothed: Any) -> Pass:
        """Smooth `y`. `filtered` may be None."""
        if settings.lag == 0 and self._smoother(settings) == "fixed_lag":
            result = self.filter(y, settings, smoothed)
            if filtered is not None:
                filtered.table[:, 0] = smoothed.table[:, 0]
            return result
        source, sizes = self._start(settings, len(y)), np.empty(len(y))
        self._smooth(source, y, settings, sizes, filtered, smoothed)
        return Pass(source.cloud.log_likelihood, sizes, source.cloud.n)

    def check_room(self, settings: Settings, n_rows: int) -> None:
        """Refuse to smooth `n_rows` rows if memory cannot hold the particles."""
        n_particles, depth = (
            self.count_particles(settings.n_particles),
            self._depth(settings, n_rows),
        )
        check_memory(
            n_particles * (self._bytes_per_particle(settings, depth) + 64),
            f"Keeping {n_particles:,} particles for {depth:,} rows",
            "Lower n_particles"
            + ", or use smoother='fixed_lag' with a short lag" * (depth > 2)
            + ".",
        )
        if n_particles > 2**30:
            raise ValueError(f"n_particles must be at most 2**30; got {n_particles:,}.")

    def _start(self, settings: Settings, n_rows: int = 1) -> Any:
        """Return a filter that remembers enough to smooth `n_rows` rows."""
        self.check_room(settings, n_rows)
        n_particles = self.count_particles(settings.n_particles)
        threshold = self.default_threshold if settings.threshold is None else settings.threshold
        cloud = kernels.Cloud(n_particles, settings.resampling, threshold, settings.seed)
        return self._make_filter(cloud, settings.seed, self._depth(settings, n_rows))

    def _suspend(self, source: Any) -> dict[str, Any]:
        return source.save()

    def _resume(self, source: Any, state: dict[str, Any]) -> None:
        source.load(state)


def _windows(n_rows: int, length: int, overlap: int) -> Iterator[tuple[int, int, int]]:
    """Cover a record with windows: yield the first row, the end of its share, and its end."""
    first = 0
    while first + length < n_rows:
        yield first, first + length - overlap, first + length
        first += length - overlap
    yield first, n_rows, n_rows


class SampledEngine(Engine):
    """The paper's filter, in which a particle is a value of the state."""

    _DEFAULT_PARTICLES: ClassVar = 5000
    _DEFAULT_LAG: ClassVar = 50
    _WINDOW_BYTES: ClassVar = 2.5e8

    def __init__(self, dynamics: Any, has_transition_density: bool = True) -> None:
        self.dynamics, self.has_transition_density = dynamics, has_transition_density

    def count_particles(self, requested: int | None) -> int:
        return requested or self._DEFAULT_PARTICLES

    def _bytes_per_particle(self, settings: Settings, depth: int) -> float:
        return depth * (8 * self.dynamics.dimension + (4 if settings.threshold == 1 else 8))

    def _make_filter(self, cloud: Any, seed: int, depth: int) -> Any:
        return kernels.ParticleFilter(self.dynamics, cloud, depth)

    def _smoother(self, settings: Settings) -> str:
        if settings.smoother != "auto":
            return settings.smoother
        return "backward" if self.has_transition_density else "fixed_lag"

    def _depth(self, settings: Settings, n_rows: int) -> int:
        if self._smoother(settings) == "fixed_lag":
            n_rows = min(n_rows, 1 + (self._DEFAULT_LAG if settings.lag is None else settings.lag))
        elif settings.smoother == "auto":
            n_particles = self.count_particles(settings.n_particles)
            affordable = self._WINDOW_BYTES / (n_particles * self._bytes_per_particle(settings, 1))
            n_rows = min(n_rows, max(500, min(int(affordable), 2000)))
        return max(n_rows, 2)

    def _smooth(
        self,
        source: Any,
        y: Floats,
        settings: Settings,
        sizes: Floats,
        filtered: Any,
        smoothed: Any,
    ) -> None:
        smoother, length = self._smoother(settings), self._depth(settings, len(y))
        if smoother == "fixed_lag":
            kernels.smooth_fixed_lag(source, y, sizes, filtered, smoothed)
            return
        sweep = kernels.Sweep(source, settings.seed)
        go_back = getattr(sweep, smoother)
        if smoother == "backward":  # more paths add little, as most of the error is the filter's
            go_back = partial(go_back, n_paths=max(source.cloud.n // 4, min(source.cloud.n, 500)))
        for first, stop, end in _windows(len(y), length, length // 4):
            source.run(y[source.row : end], sizes[source.row : end], filtered, source.row)
            go_back(smoothed, first, stop)


class MarginalEngine(Engine):
    """The mixture Kalman filter, in which a particle is a history of the noises' variances."""

    def __init__(self, order: int, period: int, laws: Sequence[Law], initial_scale: float) -> None:
        self.order, self.period, self.laws, self.initial_scale = order, period, laws, initial_scale
        self.size = order + period - 1
        self.exact = all(law[0] == "gaussian" for law in laws)

    def count_particles(self, requested: int | None) -> int:
        if self.exact:  # all particles would be the same Kalman filter
            return 1
        return requested or min(max(200_000 // self.size**2, 100), 2000)

    def _bytes_per_particle(self, settings: Settings, depth: int) -> float:
        # A lone particle bears the whole cost of the Kalman smoother's rows.
        per_row = 256 + 128 * self.size if self.exact else 24
        return 5 * 8 * self.size * (self.size + 1) + depth * per_row

    def _make_filter(self, cloud: Any, seed: int, depth: int) -> Any:
        return kernels.MixtureFilter(
            self.order, self.period, self.laws, self.initial_scale, cloud, depth
        )

    def _smoother(self, settings: Settings) -> str:
        return "fixed_lag" if settings.smoother == "auto" else settings.smoother

    def _depth(self, settings: Settings, n_rows: int) -> int:
        return max(min(2 * self._choose_lag(settings, n_rows), n_rows), 1)

    def _smooth(
        self,
        source: Any,
        y: Floats,
        settings: Settings,
        sizes: Floats,
        filtered: Any,
        smoothed: Any,
    ) -> None:
        lag = self._choose_lag(settings, len(y))
        n_paths = max(source.cloud.n // 8, min(source.cloud.n, 64))
        offsets = np.random.default_rng(settings.seed)
        origins = source.moments()
        source.run(y[:lag], sizes[:lag], filtered)
        for first, stop, end in _windows(len(y), 2 * lag, lag):
            next_origins = source.moments()
            source.run(y[source.row : end], sizes[source.row : end], filtered, source.row)
            source.smooth(y[first:end], origins, smoothed, stop, n_paths, offsets.integers(2**32))
            origins = next_origins

    def _choose_lag(self, settings: Settings, n_rows: int) -> int:
        if settings.smoother == "path":
            return n_rows
        if settings.lag is not None:
            return settings.lag
        return max(10_000 if self.exact else 100, 10 * self.period)
