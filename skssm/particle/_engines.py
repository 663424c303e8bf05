"""Drive the compiled filters and smoothers over one series, in the kernels' units."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._utils.memory import check_memory
from .._utils.typing import Floats
from ._kernels import kernels

SMOOTHERS = ("fixed_lag", "path", "two_filter", "backward")
QUANTILES = ("lower", "median", "upper")
DOUBLE, WORD = 8, 4  # bytes of a state's entry, and of an index or a weight
_CLOUD_BYTES = 8 * DOUBLE  # of a particle's weights and scratch space
_PLAIN_DEPTH = 2  # rows that even a filter remembers: the parents and their children
_MOST_PARTICLES = 2**30  # indices are 32-bit integers, with some room to spare
N_SEEDS = 2**62  # a seed is below this, so that it fits any 64-bit integer
_MOST_ANCESTRIES = 8  # filter runs behind a set of paths that can only follow their ancestors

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
    boost: float = 1.0  # multiplies the engine's own number of particles

    def reseeded(self, *keys: int) -> "Settings":
        """Return the settings with random numbers that are independent for different `keys`."""
        return replace(self, seed=hash((self.seed, *keys)) % N_SEEDS)


class Estimates(NamedTuple):
    """The law of each output at each row, the signals first. It may hold their means alone."""

    means: Floats  # (n_rows, n_outputs)
    stds: Floats | None = None
    quantiles: Floats | None = None  # (n_rows, n_signals, 3): lower, median, upper


@dataclass
class Pass:
    """What a pass over a series gives."""

    effective_sizes: Floats | None  # None if there are no particles
    n_particles: int
    log_likelihoods: Floats | None = None  # of consecutive blocks of rows
    estimates: Estimates | None = None
    predicted: Estimates | None = None  # of each observation, given the rows before it


class Engine(ABC):
    """A model made ready to run. A `level` is that of the bands; None asks for the means alone."""

    #: The fewest particles with which a likelihood is worth having.
    fewest_particles: ClassVar = 1
    #: The rows that its default particles pass in a few hundredths of a second.
    quick_rows: ClassVar = 1

    @abstractmethod
    def count_particles(self, settings: Settings) -> int:
        """Return the number of particles to use."""

    @abstractmethod
    def uses_lag(self, settings: Settings) -> bool:
        """Say whether the smoother heeds a lag."""

    @abstractmethod
    def check_room(self, settings: Settings, n_rows: int) -> None:
        """Refuse to smooth `n_rows` rows if memory cannot hold them."""

    @abstractmethod
    def score(self, y: Floats, settings: Settings, n_blocks: int = 1) -> Pass:
        """Return the log-likelihoods of `n_blocks` blocks of rows, each given those before."""

    @abstractmethod
    def filter(
        self,
        y: Floats,
        settings: Settings,
        state: dict[str, Any],
        level: float | None,
        prediction_level: float | None = None,
    ) -> Pass:
        """Filter `y`, going on from `state` and updating it. Predict if that has a level."""

    @abstractmethod
    def smooth(self, y: Floats, settings: Settings, level: float | None) -> Pass:
        """Smooth `y`."""

    @abstractmethod
    def sample_paths(self, y: Floats, settings: Settings, n_paths: int) -> Floats:
        """Draw signals from the smoothing law, in the shape (n_paths, n_rows, n_signals)."""


class ParticleEngine(Engine):
    """What the two kinds of compiled filter share."""

    #: The share of the particles below which it is best to resample.
    default_threshold = 0.5
    n_outputs: int
    n_signals = 1
    _idle: Any = None  # the last chunk's filter, whose memory the next one loads its state into

    @abstractmethod
    def _default_particles(self) -> int:
        """Return the number of particles for "auto"."""

    @abstractmethod
    def _bytes_per_particle(self, settings: Settings, depth: int) -> float:
        """Return the memory that a particle takes when `depth` rows are remembered."""

    @abstractmethod
    def _depth(self, settings: Settings, n_rows: int) -> int:
        """Return how many rows the smoother has to remember."""

    @abstractmethod
    def _make_filter(self, cloud: Any, seed: int, depth: int) -> Any:
        """Return the compiled filter."""

    @abstractmethod
    def _smooth(
        self, source: Any, y: Floats, settings: Settings, sizes: Floats, smoothed: Any
    ) -> None:
        """Run the filter `source` over `y`, and fill in the sizes and the summary."""

    @abstractmethod
    def _draw_paths(self, y: Floats, settings: Settings, n_paths: int) -> Floats:
        """Return paths from one run of the filter."""

    def _count_runs(self, n_paths: int) -> int:
        """Paths that share a run's ancestry merge as they go back, so use several runs."""
        return min(n_paths, _MOST_ANCESTRIES)

    def _n_predicted(self) -> int:
        """Count the outputs of a prediction. The last `n_signals` give the best means."""
        return self.n_signals

    def count_particles(self, settings: Settings) -> int:
        return settings.n_particles or round(settings.boost * self._default_particles())

    def check_room(self, settings: Settings, n_rows: int) -> None:
        n_particles, depth = self.count_particles(settings), self._depth(settings, n_rows)
        check_memory(
            n_particles * (self._bytes_per_particle(settings, depth) + _CLOUD_BYTES),
            f"Keeping {n_particles:,} particles for {depth:,} rows",
            "Lower n_particles"
            + ", or use smoother='fixed_lag' with a short lag" * (depth > _PLAIN_DEPTH)
            + ".",
        )
        if n_particles > _MOST_PARTICLES:
            raise ValueError(
                f"n_particles must be at most {_MOST_PARTICLES:,}; got {n_particles:,}."
            )

    def score(self, y: Floats, settings: Settings, n_blocks: int = 1) -> Pass:
        source, sizes, totals = self._start(settings), np.empty(len(y)), [0.0]
        for rows in blocks(len(y), n_blocks):
            source.run(y[rows], sizes[rows])
            totals.append(source.cloud.log_likelihood)
        parts = np.diff(totals) if totals[-1] > -np.inf else np.full(n_blocks, -np.inf)
        return Pass(sizes, source.cloud.n, parts)

    def filter(
        self,
        y: Floats,
        settings: Settings,
        state: dict[str, Any],
        level: float | None,
        prediction_level: float | None = None,
    ) -> Pass:
        sizes, n = np.empty(len(y)), self.n_signals
        filtered = kernels.Summary(len(y), self.n_outputs, level, n)
        source, self._idle = self._idle, None
        if source is None or not state:
            source = self._start(settings)
        if state:
            self._resume(source, state)
        if prediction_level is not None:
            ahead = kernels.Summary(len(y), self._n_predicted(), prediction_level, n)
            source.predict_into(ahead)
        source.run(y, sizes, filtered)
        state.update(self._suspend(source))
        result = Pass(sizes, source.cloud.n, estimates=self._read(filtered.table))
        if prediction_level is None:
            self._idle = source
        else:
            means, stds, quantiles = self._read(ahead.table)
            assert stds is not None
            result.predicted = Estimates(means[:, -n:], stds[:, :n], quantiles)
        return result

    def smooth(self, y: Floats, settings: Settings, level: float | None) -> Pass:
        if settings.lag == 0 and self.uses_lag(settings):
            return self.filter(y, settings, {}, level)
        source, sizes = self._start(settings, len(y)), np.empty(len(y))
        smoothed = kernels.Summary(len(y), self.n_outputs, level, self.n_signals)
        self._smooth(source, y, settings, sizes, smoothed)
        return Pass(sizes, source.cloud.n, estimates=self._read(smoothed.table))

    def sample_paths(self, y: Floats, settings: Settings, n_paths: int) -> Floats:
        n_runs = max(self._count_runs(n_paths), -(-n_paths // self.count_particles(settings)))
        whole = replace(settings, smoother="path")
        paths = [
            self._draw_paths(y, whole.reseeded(run), share.stop - share.start)
            for run, share in enumerate(blocks(n_paths, n_runs))
        ]
        # Neighbours in a cloud are relatives.
        return np.random.default_rng(settings.seed).permutation(np.concatenate(paths))

    def _start(self, settings: Settings, n_rows: int = 1) -> Any:
        """Return a filter that remembers enough to smooth `n_rows` rows."""
        self.check_room(settings, n_rows)
        n_particles = self.count_particles(settings)
        threshold = self.default_threshold if settings.threshold is None else settings.threshold
        cloud = kernels.Cloud(n_particles, settings.resampling, threshold, settings.seed)
        return self._make_filter(cloud, settings.seed, self._depth(settings, n_rows))

    def _read(self, table: Floats) -> Estimates:
        if table.shape[1] == self.n_signals:
            return Estimates(table)
        n_moments = table.shape[1] - len(QUANTILES) * self.n_signals
        quantiles = table[:, n_moments:].reshape(len(table), self.n_signals, -1)
        return Estimates(table[:, :n_moments:2], table[:, 1:n_moments:2], quantiles)

    def _suspend(self, source: Any) -> dict[str, Any]:
        return source.save()

    def _resume(self, source: Any, state: dict[str, Any]) -> None:
        n_particles = source.cloud.n  # which `set_params` may have changed since the state's time
        source.load(state if len(state["weights"]) == n_particles else _resize(state, n_particles))


def _resize(state: dict[str, Any], n: int) -> dict[str, Any]:
    """Resample a saved cloud to `n` equal particles."""
    name = "states" if "states" in state else "moments"
    edges = np.cumsum(state["weights"], dtype=float)
    parents = np.searchsorted(edges, (np.arange(n) + 0.5) / n * edges[-1])
    cloud = {"weights": np.ones(n), "log_weights": np.zeros(n), "log_total": np.log(n)}
    totals = {"equal": True, "total": n, "effective_size": n}
    return state | cloud | totals | {name: state[name].reshape(len(edges), -1)[parents]}


def blocks(n: int, n_blocks: int) -> list[slice]:
    """Cut `range(n)` into nearly equal parts."""
    return [slice(i * n // n_blocks, (i + 1) * n // n_blocks) for i in range(n_blocks)]


def windows(n_rows: int, length: int, overlap: int) -> Iterator[tuple[int, int, int]]:
    """Cover a record with windows: yield the first row, the end of its share, and its end."""
    first = 0
    while first + length < n_rows:
        yield first, first + length - overlap, first + length
        first += length - overlap
    yield first, n_rows, n_rows


class SampledEngine(ParticleEngine):
    """The paper's filter, in which a particle is a value of the state."""

    fewest_particles: ClassVar = 400  # whose likelihood of a few hundred rows is good to a nat
    quick_rows: ClassVar = 1000  # at 7 ns a particle and row
    _DEFAULT_PARTICLES: ClassVar = 5000  # the mean is then good to about 5% of its own spread
    _DEFAULT_LAG: ClassVar = 50  # rows; the paper's for Cauchy steps
    _WINDOW_BYTES: ClassVar = 2.5e8  # of remembered rows, which any laptop can spare
    _WINDOW_ROWS: ClassVar = 500, 2000  # least and most: the overlap must exceed any useful lag
    _OVERLAP_SHARE: ClassVar = 0.25  # of a window, which only serves to look ahead
    _PATH_SHARE: ClassVar = 0.25  # of the particles; more adds little to the filter's own error
    _FEWEST_PATHS: ClassVar = 500  # which put a dozen beyond each end of a 95% band

    def __init__(self, dynamics: Any, has_transition_density: bool = True) -> None:
        self.dynamics, self.has_transition_density = dynamics, has_transition_density
        self.n_outputs, self.n_signals = dynamics.n_outputs, dynamics.n_signals

    def uses_lag(self, settings: Settings) -> bool:
        return self._smoother(settings) == "fixed_lag"

    def _default_particles(self) -> int:
        return self._DEFAULT_PARTICLES

    def _n_predicted(self) -> int:
        return 2 * self.n_signals

    def _bytes_per_particle(self, settings: Settings, depth: int) -> float:
        keeps_weights = settings.threshold != 1
        return depth * (DOUBLE * self.dynamics.dimension + WORD * (1 + keeps_weights))

    def _make_filter(self, cloud: Any, seed: int, depth: int) -> Any:
        return kernels.ParticleFilter(self.dynamics, cloud, depth)

    def _smoother(self, settings: Settings) -> str:
        if settings.smoother != "auto":
            return settings.smoother
        return "backward" if self.has_transition_density else "fixed_lag"

    def _depth(self, settings: Settings, n_rows: int) -> int:
        if self.uses_lag(settings):
            n_rows = min(n_rows, 1 + (self._DEFAULT_LAG if settings.lag is None else settings.lag))
        elif settings.smoother == "auto":
            row_bytes = self.count_particles(settings) * self._bytes_per_particle(settings, 1)
            least, most = self._WINDOW_ROWS
            n_rows = min(n_rows, max(least, min(int(self._WINDOW_BYTES / row_bytes), most)))
        return max(n_rows, _PLAIN_DEPTH)

    def _smooth(
        self, source: Any, y: Floats, settings: Settings, sizes: Floats, smoothed: Any
    ) -> None:
        smoother, length = self._smoother(settings), self._depth(settings, len(y))
        if smoother == "fixed_lag":
            kernels.smooth_fixed_lag(source, y, sizes, smoothed)
            return
        go_back, n = getattr(kernels.Sweep(source, settings.seed), smoother), source.cloud.n
        if smoother == "backward":
            n_paths = max(int(self._PATH_SHARE * n), min(n, self._FEWEST_PATHS))
            go_back = partial(go_back, n_paths=n_paths)
        for first, stop, end in windows(len(y), length, int(self._OVERLAP_SHARE * length)):
            source.run(y[source.row : end], sizes[source.row : end])
            go_back(smoothed, first, stop)

    def _count_runs(self, n_paths: int) -> int:
        return 1 if self.has_transition_density else super()._count_runs(n_paths)

    def _draw_paths(self, y: Floats, settings: Settings, n_paths: int) -> Floats:
        source = self._start(settings, len(y))
        paths = kernels.Paths(len(y), self.n_signals, n_paths)
        sweep = kernels.Sweep(source, settings.seed)
        source.run(y, np.empty(len(y)))
        sweep.backward(paths, 0, len(y), n_paths, self.has_transition_density)
        return paths.table.reshape(len(y), self.n_signals, n_paths).transpose(2, 0, 1)
