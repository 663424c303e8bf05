"""The state-space models of the quiet background and of the wave, and their fits.

Parameters are plain vectors on the scale that the optimiser searches. The data have unit range
and time is counted in rows.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._statespace.model import LinearGaussianModel, State
from .._statespace.optimize import Function, Minimum, minimize
from .._utils.typing import Floats, Integers
from ._boundaries import ThreeSegments

# A background: three log variances, then the coloured noise's two partial correlations (atanh).
NOISE, TREND, COLOUR = range(3)
COLOUR_SHAPE = slice(3, 5)
# A wave: its own NOISE and TREND, these logarithms, then the AR part's partial correlations.
FREQUENCY, DECAY, SWELL, KICK, OSCILLATION, AR = range(2, 8)
N_WAVE = AR + 1  # parameters besides those
AR_SHAPE = slice(N_WAVE, None)
N_BACKGROUND = COLOUR_SHAPE.stop

# The states: level, slope, coloured noise (2); oscillator (2), its driver (2), the AR lags.
N_QUIET, N_SEGMENTS = 4, 3
_SLOPE, _COLOURED, _OSCILLATOR, _DRIVER, _LAGS = 1, 2, 4, 6, 8

NYQUIST_PERIOD = 2.0  # rows
QUANTUM_SQUARED = 12  # in variances of the rounding error
SECOND_DIFFERENCE_GAIN = 6  # its variance, over that of the white noise that it is taken of

INSTANT_ROWS = 0.2  # the swell of a wave that starts at once: under 1% is left for the next row
INSTANT = math.log(INSTANT_ROWS)
LEAST = -60.0  # a log variance that has no effect, yet keeps the filters clear of subnormals
_MOST_VARIANCE = 2.0  # log; several times the squared range
_MOST_CORRELATION = 2.5  # atanh of 0.987, beyond which coloured noise would mimic the trend
_FAINTEST_TREND = -16  # log variance over the noise's, from which a gradient still leads back up
_COLOUR_START = 10  # the coloured noise's first variance, in those of its shocks
_SLOWEST_DECAY = 0.1  # e-folds over the whole event; less cannot be told from none
_LEAST_CYCLES = 1 / 2  # in an event; less than one swing has no period
_SLOWEST_SWELL = 1 / 3  # periods; a slower one would trade off against the onset
STIFF_TREND = 2  # log variance above the background's, at which an event's trend starts
_TOLERANCE = 0.1  # log-likelihood; far below what moves a boundary
_MAX_STEPS = 200  # of the optimiser, which usually takes under twenty

# First guesses. The noise is mostly white, with a little of it reddened (atanh of 0.6).
_WHITE_SHARE, _COLOUR_SHARE, _COLOUR_GUESS = 0.8, 0.1, (0.7, 0.0)
_TREND_LAG, _LAGS_IN_RECORD = 32, 8  # rows over which the trend's bend shows; how often they fit
_LEAST_BEND = 0.1  # of the noise variance
# Rough sampling variances of the parameters, which scale the optimiser's first step. Those of
# the noises' own variances and of the AR part's shape fall with the rows, and are per row.
_BACKGROUND_SPREAD = 2, 0.1, 0.03, 0.01, 0.01
_WAVE_SPREAD, _AR_SHAPE_SPREAD = (10, 0.3, 0.003, 0.1, 0.3, 1.0, 0.2, 20), 5


@dataclass(frozen=True)
class Settings:
    """What the search of one channel is told, in rows and in units of the data's range."""

    periods: tuple[float, float] = (NYQUIST_PERIOD, math.inf)
    ar_order: int = 4
    drop_threshold: float | str | None = "auto"
    max_events: int = 1
    max_iter: int = 20
    seismic: bool = False
    paper: bool = False  # an undamped wave on white noise
    partitions: bool = False  # place every onset by the state-space models' least total AIC
    noise_floor: float = 1e-10  # variance; what the filters can resolve beside a trend of size 1

    def n_parameters(self, partition: "Partition") -> int:
        """Count a model's free parameters, the two boundaries among them."""
        variances = COLOUR if self.paper else COLOUR + 1
        background = variances if self.paper else N_BACKGROUND
        if not len(partition.wave):
            return background
        fixed = (DECAY, SWELL) if self.paper else ()
        return background + len(partition.wave) - len(fixed) + variances + 2


@dataclass(frozen=True)
class Partition:
    """A wave on the rows from `onset` up to `offset`, between two backgrounds."""

    onset: int
    offset: int
    before: Floats
    after: Floats
    wave: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def quiet(cls, background: Floats) -> "Partition":
        """Return the model without an event."""
        return cls(0, 0, background, background)

    def shifted(self, rows: int) -> "Partition":
        """Return the same model some rows later."""
        return replace(self, onset=self.onset + rows, offset=self.offset + rows)

    def from_rest(self) -> "Partition":
        """Return the model in which only its noise builds the wave up."""
        wave = self.wave.copy()
        wave[KICK] = LEAST
        return replace(self, wave=wave)

    def alert(self) -> "Partition":
        """Return a model that expects a sudden start and a stiff trend, to undo a poor fit."""
        wave = self.wave.copy()
        wave[KICK] = max(wave[KICK], wave[OSCILLATION] + math.log(self.period))
        wave[TREND] = min(wave[TREND], self.before[TREND] + STIFF_TREND)
        return replace(self, wave=wave)

    def without_wave(self, onset: int, offset: int, trend: float) -> "Partition":
        """Return a model whose middle segment has nothing but its own log trend variance."""
        wave = np.full(_LAGS, LEAST)
        wave[: SWELL + 1] = self.before[NOISE], trend, 0, 0, 0
        return Partition(onset, offset, self.before, self.after, wave)

    @property
    def period(self) -> float:
        """The oscillation's period."""
        return 2 * math.pi / math.exp(self.wave[FREQUENCY])

    def parameters(self) -> dict[str, Floats]:
        """Return the parameters as the paper writes them, with NaN for those of an absent wave."""
        wave = self.wave if len(self.wave) else np.full(N_WAVE, np.nan)
        segments = np.exp([part[: TREND + 1] for part in (self.before, wave, self.after)])
        angle, damping = np.exp(wave[FREQUENCY]), np.exp(-np.exp(wave[DECAY]))
        return {
            "noise_variance": segments[:, NOISE],
            "trend_variance": segments[:, TREND],
            "oscillation_variance": np.exp(wave[OSCILLATION]) * (damping * np.sin(angle)) ** 2,
            "ar_variance": np.exp(wave[AR]) * (len(wave) > N_WAVE),
            "ar_coefficients": np.array(_durbin_levinson(wave[AR_SHAPE])[-1]),
            "damping": damping,
        }

    def arrays(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Return transition, design, each segment's variances and noise, and initial variances."""
        transition, design, during, noise, initial = _system(self.before, self.wave)
        variances = np.zeros((N_SEGMENTS, len(design)))
        variances[1] = during
        variances[0, _SLOPE : _COLOURED + 1] = np.exp(self.before[TREND : COLOUR + 1])
        variances[2, _SLOPE : _COLOURED + 1] = np.exp(self.after[TREND : COLOUR + 1])
        noises = np.array([math.exp(self.before[NOISE]), noise, math.exp(self.after[NOISE])])
        return transition, design, variances, noises, initial

    @cached_property
    def filters(self) -> ThreeSegments:
        """Return the compiled model that whitens columns and scans the boundaries."""
        return ThreeSegments(*self.arrays(), N_QUIET)

    def whiten(self, columns: Floats, first_row: int = 0) -> tuple[Floats, float]:
        """Return the innovations of columns that begin at `first_row`, and their log variance."""
        onset, offset = (
            min(max(k - first_row, 0), len(columns)) for k in (self.onset, self.offset)
        )
        return self.filters.whiten(np.ascontiguousarray(columns), onset, offset)

    def deviance(self, y: Floats, first_row: int = 0) -> float:
        """Return minus twice the log-likelihood, without the 2 pi terms."""
        skipped = _leading_gap(y)
        innovations, log_det = self.whiten(y[skipped:, None], first_row + skipped)
        return float(np.vdot(innovations, innovations)) + log_det

    def smooth_wave(self, y: Floats, first_row: int = 0) -> Floats:
        """Return the columns trend, oscillation and AR part, given all of `y`."""
        transition, design, variances, noise, initial = self.arrays()
        segment = self._segments(first_row, len(y))
        readout = np.zeros((3, len(design)))
        readout[0, 0] = 1
        readout[1, _OSCILLATOR:_LAGS] = design[_OSCILLATOR:_LAGS]
        readout[2, _LAGS:] = design[_LAGS:]
        variances[2, N_QUIET:] = variances[1, N_QUIET:]  # unseen, but clear of subnormals
        process = variances[segment]
        process[self.onset - first_row - 1, N_QUIET:] = initial[N_QUIET:]
        initial[N_QUIET:] = 0
        designs = np.tile(design, (len(y), 1, 1))
        designs[segment != 1, :, N_QUIET:] = 0
        model = LinearGaussianModel(
            transition, designs, process, noise[segment, None], _start(initial)
        )
        parts = model.smooth(y[:, None], readout=readout)["means"]
        parts[segment != 1, 1:] = 0
        return parts

    def smooth_trend(self, y: Floats, first_row: int = 0) -> Floats:
        """Return the trend of data that hold no wave. It is level before the first of them."""
        transition, design, variances, noise, initial = self.arrays()
        skipped, quiet = _leading_gap(y), slice(N_QUIET)
        segment = self._segments(first_row + skipped, len(y) - skipped)
        model = LinearGaussianModel(
            transition[quiet, quiet],
            design[None, quiet],
            variances[segment, quiet],
            noise[segment, None],
            _start(initial[quiet]),
        )
        trend = model.smooth(y[skipped:, None], readout=np.eye(1, N_QUIET))["means"][:, 0]
        return np.pad(trend, (skipped, 0), mode="edge")

    def _segments(self, first_row: int, n_rows: int) -> Integers:
        rows = np.arange(first_row, first_row + n_rows)
        return np.searchsorted([self.onset, self.offset], rows, side="right")


def fit_background(
    y: Floats, settings: Settings, start: Floats | None = None, keep_shape: bool = False
) -> Minimum:
    """Fit the quiet model by maximum likelihood. `keep_shape` fits only its variances."""
    y = y[_leading_gap(y) :]
    if start is None:
        start = guess_background(y, settings)
    start = start.copy()
    start[TREND] = max(start[TREND], start[NOISE] + _FAINTEST_TREND)
    lower = np.array([math.log(settings.noise_floor), LEAST, LEAST, 0, 0])
    upper = np.zeros(N_BACKGROUND)
    lower[COLOUR_SHAPE] = start[COLOUR_SHAPE] if keep_shape else -_MOST_CORRELATION
    upper[COLOUR_SHAPE] = start[COLOUR_SHAPE] if keep_shape else _MOST_CORRELATION
    if settings.paper:
        lower[COLOUR:] = upper[COLOUR:] = LEAST, 0, 0
    column, no_wave = y[:, None], np.empty(0)

    def objective(x: Floats) -> tuple[float, Floats]:
        transition, design, variances, noise, initial = _system(x, no_wave)
        pattern = np.zeros(transition.shape, dtype=bool)
        pattern[_COLOURED, _COLOURED:] = True
        likelihood, slopes = LinearGaussianModel(
            transition, design[None], variances, np.array([noise]), _start(initial), pattern
        ).gradient(column)
        by_variance = slopes["process_variance"] * variances
        gradient = np.empty(N_BACKGROUND)
        gradient[NOISE] = slopes["noise_variance"][0] * noise
        gradient[TREND] = by_variance[_SLOPE]
        gradient[COLOUR] = (
            by_variance[_COLOURED] + slopes["covariance"].diagonal()[2:] @ initial[2:]
        )
        gradient[COLOUR_SHAPE] = _pull_back(x[COLOUR_SHAPE], slopes["transition"][2, 2:])
        return -likelihood.value, -gradient

    curvature = np.diag(_BACKGROUND_SPREAD)
    curvature[NOISE, NOISE] /= len(y)
    return _minimize(objective, start, lower, upper, curvature)


def guess_background(y: Floats, settings: Settings) -> Floats:
    """Guess the variances from second differences, at lag 1 for noise and longer for the trend."""
    y = y[~np.isnan(y)]
    if len(y) <= 2:
        return np.append(np.full(COLOUR + 1, math.log(settings.noise_floor)), [0.0, 0.0])
    noise = max(float(np.mean(np.diff(y, 2) ** 2)) / SECOND_DIFFERENCE_GAIN, settings.noise_floor)
    lag = min(max(len(y) // _LAGS_IN_RECORD, 1), _TREND_LAG)
    bend = float(np.mean((y[2 * lag :] - 2 * y[lag:-lag] + y[: -2 * lag]) ** 2))
    trend = max(bend - SECOND_DIFFERENCE_GAIN * noise, _LEAST_BEND * noise) / lag**3
    return np.array([*np.log([_WHITE_SHARE * noise, trend, _COLOUR_SHARE * noise]), *_COLOUR_GUESS])


def fit_wave(
    y: Floats, partition: Partition, settings: Settings, steps: int = _MAX_STEPS
) -> Minimum:
    """Fit the middle segment, carrying the background's state across the onset."""
    before, start = partition.before, partition.wave
    column = y[partition.onset : partition.offset, None]
    entry = _state_after(y[: partition.onset], before)
    n_states = _LAGS + settings.ar_order
    mean, covariance = np.zeros(n_states), np.zeros((n_states, n_states))
    mean[:N_QUIET], covariance[:N_QUIET, :N_QUIET] = entry.mean, entry.covariance
    own = np.arange(N_QUIET, n_states)
    pattern = np.zeros(covariance.shape, dtype=bool)
    pattern[_LAGS : _LAGS + 1, _LAGS:] = True

    def objective(x: Floats) -> tuple[float, Floats]:
        transition, design, variances, noise, initial = _system(before, x)
        covariance[own, own] = initial[N_QUIET:]
        state = State(mean, covariance)
        likelihood, slopes = LinearGaussianModel(
            transition, design[None], variances, np.array([noise]), state, pattern
        ).gradient(column)
        return -likelihood.value, -_wave_gradient(x, transition, variances, initial, slopes)

    lower, upper = wave_bounds(before, len(column), partition.period, settings)
    spread = np.append(_WAVE_SPREAD, np.full(settings.ar_order, _AR_SHAPE_SPREAD))
    spread[NOISE] /= len(column)
    spread[AR:] /= len(column)
    return _minimize(objective, start, lower, upper, np.diag(spread), steps)


def wave_bounds(
    before: Floats, length: int, period: float, settings: Settings
) -> tuple[Floats, Floats]:
    """Return the limits of a wave's parameters. An event is never quieter than its background."""
    shortest, longest = settings.periods
    longest = max(min(longest, length / _LEAST_CYCLES), shortest)
    lower = np.full(N_WAVE + settings.ar_order, -_MOST_CORRELATION)
    upper = -lower
    lower[:N_WAVE], upper[:N_WAVE] = LEAST, _MOST_VARIANCE
    lower[[NOISE, TREND]] = before[[NOISE, TREND]]
    lower[FREQUENCY], upper[FREQUENCY] = np.log(2 * np.pi / np.array([longest, shortest]))
    lower[DECAY], upper[DECAY] = math.log(_SLOWEST_DECAY / length), 0.0
    lower[SWELL], upper[SWELL] = INSTANT, math.log(max(_SLOWEST_SWELL * period, 1))
    if settings.paper:
        lower[DECAY], upper[DECAY], upper[SWELL] = LEAST, LEAST, INSTANT
    return lower, upper


def _minimize(
    objective: Function,
    start: Floats,
    lower: Floats,
    upper: Floats,
    curvature: Floats,
    steps: int = _MAX_STEPS,
) -> Minimum:
    return minimize(
        objective,
        np.clip(start, lower, upper),
        lower,
        upper,
        max_iter=steps,
        tolerance=_TOLERANCE,
        curvature=curvature,
    )


def _leading_gap(y: Floats) -> int:
    return int(np.argmin(np.isnan(y)))


def _start(initial: Floats) -> State:
    return State(np.zeros(len(initial)), np.diag(initial))


def _state_after(y: Floats, background: Floats) -> State:
    transition, design, variances, noise, initial = _system(background, np.empty(0))
    model = LinearGaussianModel(
        transition, design[None], variances, np.array([noise]), _start(initial)
    )
    return model.filter(y[:, None], readout=design[None])[1]


def _system(background: Floats, wave: Floats) -> tuple[Floats, Floats, Floats, float, Floats]:
    """Return the transition, design, process variances, noise variance and initial variances.

    The wave starts as a random vector in the driver, a damped rotation that empties itself into
    the oscillator. It thus has any phase, and starts at once or swells as the driver dictates.
    """
    n_states = max(len(wave), N_QUIET)  # a wave has as many parameters as its model has states
    transition = np.zeros((n_states, n_states))
    design, variances, initial = np.zeros((3, n_states))
    own = wave if len(wave) else background
    transition[0, 0] = transition[0, _SLOPE] = transition[_SLOPE, _SLOPE] = 1
    _fill_companion(transition[_COLOURED:N_QUIET, _COLOURED:N_QUIET], background[COLOUR_SHAPE])
    design[0] = design[_COLOURED] = 1
    variances[_SLOPE], variances[_COLOURED] = math.exp(own[TREND]), math.exp(background[COLOUR])
    initial[:_COLOURED], initial[_COLOURED] = 1, _COLOUR_START * variances[_COLOURED]
    if len(wave):
        angle, decay, swell, kick, oscillation, shock = np.exp(wave[FREQUENCY : AR + 1])
        cos, sin, kept = math.cos(angle), math.sin(angle), math.exp(-1 / swell)
        turn = math.exp(-decay) * np.array([[cos, sin], [-sin, cos]])
        transition[_OSCILLATOR:_DRIVER, _OSCILLATOR:_DRIVER] = turn
        transition[_OSCILLATOR:_DRIVER, _DRIVER:_LAGS] = turn
        transition[_DRIVER:_LAGS, _DRIVER:_LAGS] = kept * turn
        design[_OSCILLATOR] = design[_DRIVER] = 1
        # Noise in the unseen coordinate alone makes the seen one the paper's AR(2) recursion.
        variances[_OSCILLATOR + 1], variances[_DRIVER] = oscillation, math.exp(LEAST)
        initial[_DRIVER:_LAGS] = kick * (1 - kept) ** 2
        if n_states > _LAGS:
            _fill_companion(transition[_LAGS:, _LAGS:], wave[AR_SHAPE])
            design[_LAGS], variances[_LAGS], initial[_LAGS] = 1, shock, shock
    return transition, design, variances, math.exp(own[NOISE]), initial


def _wave_gradient(
    x: Floats, transition: Floats, variances: Floats, initial: Floats, slopes: dict[str, Floats]
) -> Floats:
    """Carry the derivatives with respect to the system arrays back to a wave's parameters."""
    angle, decay, swell = np.exp(x[FREQUENCY : SWELL + 1])
    kept = math.exp(-1 / swell)
    block = transition[_OSCILLATOR:_LAGS, _OSCILLATOR:_LAGS]
    by_block = slopes["transition"][_OSCILLATOR:_LAGS, _OSCILLATOR:_LAGS]
    by_variance = slopes["process_variance"] * variances
    by_initial = slopes["covariance"].diagonal() * initial
    gradient = np.zeros(len(x))
    gradient[NOISE] = slopes["noise_variance"][0] * math.exp(x[NOISE])
    gradient[TREND] = by_variance[_SLOPE]
    turned = np.vdot(by_block[::2], block[1::2]) - np.vdot(by_block[1::2], block[::2])
    gradient[FREQUENCY] = angle * turned
    gradient[DECAY] = -decay * np.vdot(by_block, block)
    gradient[KICK] = by_initial[_DRIVER] + by_initial[_DRIVER + 1]
    by_kept = np.vdot(by_block[2:], block[2:]) - 2 * kept / (1 - kept) * gradient[KICK]
    gradient[SWELL] = by_kept / swell
    gradient[OSCILLATION] = by_variance[_OSCILLATOR + 1]
    if len(x) > _LAGS:
        gradient[AR] = by_variance[_LAGS] + by_initial[_LAGS]
        gradient[AR_SHAPE] = _pull_back(x[AR_SHAPE], slopes["transition"][_LAGS, _LAGS:])
    return gradient


def _fill_companion(block: Floats, shape: Floats) -> None:
    block[0] = _durbin_levinson(shape)[-1]
    for lag in range(1, len(shape)):
        block[lag, lag - 1] = 1


def _durbin_levinson(shape: Floats) -> list[list[float]]:
    """Return the AR coefficients of each order from 0, which are stationary for any `shape`."""
    orders: list[list[float]] = [[]]
    for partial in map(math.tanh, shape):
        last = orders[-1]
        orders.append([a - partial * b for a, b in zip(last, last[::-1], strict=True)] + [partial])
    return orders


def _pull_back(shape: Floats, by_coefficient: Floats) -> list[float]:
    """Turn derivatives with respect to AR coefficients into those with respect to `shape`."""
    orders, slopes, gradient = _durbin_levinson(shape), by_coefficient.tolist(), []
    for order in range(len(shape), 0, -1):
        partial, direct = orders[order][-1], slopes.pop()
        indirect = sum(s * b for s, b in zip(slopes, orders[order - 1][::-1], strict=True))
        gradient.append((direct - indirect) * (1 - partial**2))
        slopes = [a - partial * b for a, b in zip(slopes, slopes[::-1], strict=True)]
    return gradient[::-1]
