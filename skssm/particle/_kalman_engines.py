"""The engines of the linear models: one Kalman filter, or one in each particle."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._statespace.model import LinearGaussianModel, State
from .._utils.memory import check_memory
from .._utils.typing import Floats
from ._engines import (
    DOUBLE,
    WORD,
    Engine,
    Estimates,
    Law,
    ParticleEngine,
    Pass,
    SampledEngine,
    Settings,
    windows,
)
from ._kernels import kernels

N_SOURCES = 3  # of noise: the observation, the trend and the seasonal part, in that order
_N_OFFSETS = 2**32  # at which the kernels' systematic resampling can start


class Matrices(NamedTuple):
    """A linear model, less its noises' sizes."""

    transition: Floats
    readout: Floats  # (n_outputs, size): the signal, then any trend and seasonal part
    loading: Floats  # (N_SOURCES, size): 1 where a source's variance enters a state
    initial: Floats  # the covariance one step before the first row, at unit scale


class Structure(NamedTuple):
    """A trend with a seasonal part: the paper's if `period` exceeds 1, or harmonics, or none."""

    order: int
    period: int = 1
    frequencies: tuple[float, ...] = ()  # radians per row

    @property
    def size(self) -> int:
        """The number of states."""
        return self.order + (2 * len(self.frequencies) or self.period - 1)

    def gaussian(self, variances: Floats, initial_scale: float) -> LinearGaussianModel:
        """Return the model with variances of shape (1 or n_rows, N_SOURCES)."""
        transition, readout, loading, initial = _matrices(self)
        steps = variances @ loading
        start = initial_scale**2 * transition @ initial @ transition.T + np.diag(steps[0])
        return LinearGaussianModel(
            transition,
            readout[:1],
            np.roll(steps, -1, axis=0),  # each row's entry leads to the next row
            variances[:, :1].copy(),
            State(np.zeros(self.size), start),
        )

    def fixed_pattern(self, moments: Floats, weights: Floats, n_rows: int) -> Floats:
        """Return the mean and the standard deviation, at each row, of a season that never changes.

        `moments` and `weights` are those of a mixture filter after `n_rows` rows.
        """
        seasonal, shares = slice(self.order, None), weights / weights.sum(dtype=float)
        moments = moments.reshape(len(shares), self.size + 1, self.size)[:, :, seasonal]
        mean = shares @ moments[:, 0]
        spread = moments[:, 0] - mean
        covariance = np.tensordot(shares, moments[:, 1:][:, seasonal], 1)
        covariance += (shares * spread.T) @ spread
        if self.frequencies:  # the states are the amplitudes of a cosine and a sine for each
            design = np.exp(1j * np.outer(np.arange(n_rows), self.frequencies)).view(float)
        else:  # they are the last values, latest first, and a period sums to zero
            design = np.vstack([-np.ones(len(mean)), np.eye(len(mean))[::-1]])
        variances = np.maximum(np.sum(design @ covariance * design, axis=1), 0)
        return np.array([design @ mean, np.sqrt(variances)])[:, np.arange(-n_rows, 0) % len(design)]

    def draw_signals(
        self, y: Floats, variances: Floats, initial_scale: float, rng: np.random.Generator
    ) -> Floats:
        """Draw a signal given `y` for each history in `variances` (n_paths, n_rows, N_SOURCES).

        This is Durbin and Koopman's simulation smoother: simulate a record, and add the smoothed
        difference of the real one from it.
        """
        transition, readout, loading, initial = _matrices(self)
        shape = len(variances), self.size
        states = initial_scale * rng.standard_normal(shape) @ np.linalg.cholesky(initial).T
        signals = np.empty(variances.shape[:2])
        for row in range(len(y)):
            steps = np.sqrt(variances[:, row] @ loading) * rng.standard_normal(shape)
            states = states @ transition.T + steps
            signals[:, row] = states @ readout[0]
        for signal, history in zip(signals, variances, strict=True):
            difference = y - signal - np.sqrt(history[:, 0]) * rng.standard_normal(len(y))
            model = self.gaussian(history, initial_scale)
            signal += model.smooth(difference[:, None], readout=readout[:1])["means"][:, 0]
        return signals[:, :, None]


@lru_cache(maxsize=8)
def _matrices(structure: Structure) -> Matrices:
    order, size = structure.order, structure.size
    transition, initial = np.zeros((size, size)), np.eye(size)
    transition[:order, :order] = [[1]] if order == 1 else [[2, -1], [1, 0]]
    initial[:order, :order] = [[1]] if order == 1 else [[1, 1], [1, 2]]  # a level and a slope
    trend, seasonal, drifting = np.eye(size)[0], np.zeros(size), np.zeros(size)
    for at, frequency in zip(range(order, size, 2), structure.frequencies, strict=False):
        cosine, sine = np.cos(frequency), np.sin(frequency)
        transition[at : at + 2, at : at + 2] = [[cosine, sine], [-sine, cosine]]
        seasonal[at] = drifting[at] = drifting[at + 1] = 1
    if structure.period > 1:
        transition[order:, order:] = np.eye(size - order, k=-1)
        transition[order, order:] = -1
        seasonal[order] = drifting[order] = 1
    readout = [trend + seasonal, trend, seasonal] if size > order else [trend]
    return Matrices(transition, np.array(readout), np.array([0 * trend, trend, drifting]), initial)


class ExactEngine(Engine):
    """The Kalman filter, for a model whose noises are all Gaussian."""

    _VECTORS_PER_ROW: ClassVar = 4  # about what the smoother keeps of the state's size

    def __init__(self, structure: Structure, scales: Sequence[float], initial_scale: float) -> None:
        self.structure, self.initial_scale = structure, initial_scale
        self.variances = np.square([scales])
        model = structure.gaussian(self.variances, initial_scale)
        steps, noise = model.process_variance[0], model.noise_variance[0]
        self.model = replace(model, process_variance=steps, noise_variance=noise)
        self.readout = _matrices(structure).readout
        self.with_next_signal = np.vstack([self.readout, self.readout[0] @ self.model.transition])

    def count_particles(self, settings: Settings) -> int:
        return 1

    def uses_lag(self, settings: Settings) -> bool:
        # As with heavy tails, where only a lone level can be smoothed in other ways.
        by_default = settings.smoother == "auto" and self.structure.size > 1
        return by_default or settings.smoother == "fixed_lag"

    def check_room(self, settings: Settings, n_rows: int) -> None:
        size = self.structure.size
        check_memory(
            self._VECTORS_PER_ROW * DOUBLE * size * (n_rows + size),
            f"Smoothing {size:,} states over {n_rows:,} rows",
            "Split the record, or use fewer n_harmonics.",
        )

    def score(self, y: Floats, settings: Settings, n_blocks: int = 1) -> Pass:
        total = self.model.log_likelihood(y[:, None]).value
        return Pass(None, 1, np.full(n_blocks, total / n_blocks))

    def filter(
        self,
        y: Floats,
        settings: Settings,
        state: dict[str, Any],
        level: float | None,
        prediction_level: float | None = None,
    ) -> Pass:
        model, size, signal = self.model, len(self.model.transition), self.readout[0]
        start = State(**state) if state else model.start
        estimate = np.concatenate([start.mean, start.covariance.ravel()])
        is_full = level is not None or prediction_level is not None
        readout = self.with_next_signal if is_full else self.readout[:1]
        found = model.filter_on(y[:, None], None, estimate, readout, variances=is_full)
        state.update(mean=estimate[:size], covariance=estimate[size:].reshape(size, size))
        if not is_full:
            return Pass(None, 1, estimates=Estimates(found["means"]))
        means, variances = found["means"], found["variances"]
        result = Pass(None, 1, estimates=_describe(means[:, :-1], variances[:, :-1], level))
        if prediction_level is not None:
            means = np.append(signal @ start.mean, means[:-1, -1])
            stepped = variances[:-1, -1] + model.process_variance @ signal**2
            variances = np.append(signal @ start.covariance @ signal, stepped)
            variances += model.noise_variance
            result.predicted = _describe(means[:, None], variances[:, None], prediction_level)
        return result

    def smooth(self, y: Floats, settings: Settings, level: float | None) -> Pass:
        lag = settings.lag if settings.lag is not None and self.uses_lag(settings) else len(y)
        if lag == 0:
            return self.filter(y, settings, {}, level)
        self.check_room(settings, min(len(y), 2 * lag))
        readout = self.readout[:1] if level is None else self.readout
        table, model = np.zeros((2, len(y), len(readout))), self.model
        stride = 1 if self.structure.size == 1 else lag  # as far ahead as with heavy tails
        for first, stop, end in windows(len(y), stride + lag, lag):
            found = model.smooth(y[first:end, None], readout=readout, variances=level is not None)
            for part, name in zip(table, found, strict=False):
                part[first:stop] = found[name][: stop - first]
            if stop < len(y):
                model = replace(model, start=model.filter(y[first:stop, None], readout=readout)[1])
        return Pass(None, 1, estimates=_describe(table[0], table[1], level))

    def sample_paths(self, y: Floats, settings: Settings, n_paths: int) -> Floats:
        variances = np.broadcast_to(self.variances, (n_paths, len(y), N_SOURCES))
        rng = np.random.default_rng(settings.seed)
        return self.structure.draw_signals(y, variances, self.initial_scale, rng)

    def smoothed_signal(self, y: Floats) -> Floats:
        """Return the signal's mean given all of `y`."""
        return self.model.smooth(y[:, None], readout=self.readout[:1])["means"][:, 0]

    def adopt(self, cloud: dict[str, Any]) -> dict[str, Any]:
        """Return the state that stands for that of a particle filter of the same model."""
        size = self.structure.size
        if "moments" in cloud:
            mean, covariance = np.split(cloud["moments"][0], [size])
        else:
            mean = np.average(cloud["states"], weights=cloud["weights"], keepdims=True)
            covariance = np.average((cloud["states"] - mean) ** 2, weights=cloud["weights"])
        model = replace(self.model, start=State(mean, np.reshape(covariance, (size, size))))
        return model.filter(np.full((1, 1), np.nan))[1]._asdict()


def _describe(means: Floats, variances: Floats, level: float | None) -> Estimates:
    if level is None:
        return Estimates(means[:, :1])
    stds = np.sqrt(np.maximum(variances, 0))
    reach = band_reach(level) * np.array([-1, 0, 1])
    return Estimates(means, stds, means[:, :1, None] + stds[:, :1, None] * reach)


def band_reach(level: float) -> float:
    """Return the half-width of a standard Gaussian's central interval."""
    return -NormalDist().inv_cdf((1 - level) / 2)


class MarginalEngine(ParticleEngine):
    """The mixture Kalman filter, in which a particle is a history of the noises' variances."""

    fewest_particles: ClassVar = 100  # which know the likelihood as well as 400 sampled ones
    quick_rows: ClassVar = 100  # as a Kalman step costs about ten sampled ones
    _MOST_PARTICLES: ClassVar = 2000  # more add little, as only the variances are sampled
    _DEFAULT_ENTRIES: ClassVar = 200_000  # of all covariances, which then stay in the cache
    _COPIES: ClassVar = 5  # of each particle's moments: two in the filter, and the smoother's
    _SHORTEST_LAG: ClassVar = 100  # rows; a bend shows more slowly than a jump
    _SEASONS_AHEAD: ClassVar = 10  # it takes several to tell a new pattern from a new trend
    _PATH_SHARE: ClassVar = 1 / 8  # of the particles, as each path is a whole Kalman smoother
    _FEWEST_PATHS: ClassVar = 64  # each is a whole Gaussian, so few give smooth bands

    def __init__(self, structure: Structure, laws: Sequence[Law], initial_scale: float) -> None:
        self.structure, self.laws, self.initial_scale = structure, laws, initial_scale
        self.n_outputs = len(_matrices(structure).readout)

    def uses_lag(self, settings: Settings) -> bool:
        return settings.smoother != "path"

    def _default_particles(self) -> int:
        affordable = self._DEFAULT_ENTRIES // self.structure.size**2
        return min(max(affordable, self.fewest_particles), self._MOST_PARTICLES)

    def _bytes_per_particle(self, settings: Settings, depth: int) -> float:
        size = self.structure.size
        per_row = WORD * (N_SOURCES + 1) + self._PATH_SHARE * 2 * N_SOURCES * DOUBLE
        return self._COPIES * DOUBLE * size * (size + 1) + depth * per_row

    def _make_filter(self, cloud: Any, seed: int, depth: int) -> Any:
        order, period, frequencies = self.structure
        return kernels.MixtureFilter(
            order, period, self.laws, self.initial_scale, cloud, depth, frequencies
        )

    def _depth(self, settings: Settings, n_rows: int) -> int:
        return max(min(2 * self._choose_lag(settings, n_rows), n_rows), 1)

    def _smooth(
        self, source: Any, y: Floats, settings: Settings, sizes: Floats, smoothed: Any
    ) -> None:
        lag, n = self._choose_lag(settings, len(y)), source.cloud.n
        n_paths = max(int(self._PATH_SHARE * n), min(n, self._FEWEST_PATHS))
        rng = np.random.default_rng(settings.seed)
        origins = source.moments()
        source.run(y[:lag], sizes[:lag])
        for first, stop, end in windows(len(y), 2 * lag, lag):
            next_origins = source.moments()
            source.run(y[source.row : end], sizes[source.row : end])
            source.smooth(y[first:end], origins, smoothed, stop, n_paths, rng.integers(_N_OFFSETS))
            origins = next_origins

    def _choose_lag(self, settings: Settings, n_rows: int) -> int:
        if settings.smoother == "path":
            return n_rows
        if settings.lag is not None:
            return settings.lag
        _, period, frequencies = self.structure
        longest = 2 * np.pi / min(frequencies) if frequencies else period
        return max(self._SHORTEST_LAG, round(self._SEASONS_AHEAD * longest))

    def _draw_paths(self, y: Floats, settings: Settings, n_paths: int) -> Floats:
        source, rng = self._start(settings, len(y)), np.random.default_rng(settings.seed)
        source.run(y, np.empty(len(y)))
        weights = source.cloud.save()["weights"].astype(float)
        index = rng.choice(len(weights), n_paths, p=weights / weights.sum())
        variances = np.array([source.history(particle) for particle in index])
        return self.structure.draw_signals(y, variances, self.initial_scale, rng)


class FixedSeasonEngine(MarginalEngine):
    """A mixture filter whose season never changes, so that every row tells of all of it.

    A lag would let the pattern drift as the evidence comes in. So a first pass finds the pattern,
    and the trend is smoothed under it.
    """

    def smooth(self, y: Floats, settings: Settings, level: float | None) -> Pass:
        if settings.lag is not None or self._depth(settings, len(y)) == len(y):
            return super().smooth(y, settings, level)
        source = self._start(settings)
        source.run(y, np.empty(len(y)))
        weights = source.cloud.save()["weights"]
        pattern, errors = self.structure.fixed_pattern(source.moments(), weights, len(y))
        alone = MarginalEngine(Structure(self.structure.order), self.laws, self.initial_scale)
        same = replace(settings, n_particles=len(weights), lag=self._choose_lag(settings, len(y)))
        result = alone.smooth(y - pattern, same, level)
        assert result.estimates is not None
        trend, stds, quantiles = result.estimates
        means = np.column_stack([trend[:, 0] + pattern, trend, pattern])
        if stds is not None and quantiles is not None:  # their errors are nearly independent
            stds = np.column_stack([np.hypot(stds[:, 0], errors), stds, errors])
            widening = np.nan_to_num(stds[:, 0] / stds[:, 1], nan=1, posinf=1)[:, None, None]
            quantiles = means[:, :1, None] + widening * (quantiles - trend[:, :, None])
        return replace(result, estimates=Estimates(means, stds, quantiles))


class RareJumpEngine(SampledEngine):
    """A sampled level that hardly moves but by jumps, scored by the mixture Kalman filter.

    An outlier makes a jump look certain. Sampled particles then all take it, and pay for a second
    jump to return; the mixture filter keeps some behind, so its likelihood is far steadier.
    """

    _COST_RATIO: ClassVar = 4  # of a Kalman filter's step to a sampled one
    _LONGEST_STEP: ClassVar = 1e5  # noise scales; a tenth of what a Kalman filter can take

    def __init__(self, dynamics: Any, marginal: MarginalEngine) -> None:
        super().__init__(dynamics)
        self.marginal = marginal

    def score(self, y: Floats, settings: Settings, n_blocks: int = 1) -> Pass:
        n_particles = self.count_particles(settings) // self._COST_RATIO
        if n_particles < self.marginal.fewest_particles or (np.abs(y) > self._LONGEST_STEP).any():
            return super().score(y, settings, n_blocks)
        return self.marginal.score(y, replace(settings, n_particles=n_particles), n_blocks)
