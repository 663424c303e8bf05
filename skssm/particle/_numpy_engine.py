"""Run a user's NumPy model in the compiled filter, checking what its methods return."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._utils.typing import Floats
from ._engines import SampledEngine
from ._guide import Scouts, aim_shocks, count_scouts
from ._kernels import kernels
from ._model import StateSpaceModel, covariate_parameters
from ._quadrature import draw_from_density
from ._series import Series
from ._shocks import Shocks

#: What a formula raises for a value that it cannot take.
FORMULA_ERRORS = (ValueError, TypeError, IndexError, ArithmeticError)
_TRIAL_PARTICLES = 61  # a prime, which no state is likely to have as its length
_QUADRATURE_PARTICLES = 2000  # enough to cover a prediction fifty times as wide as the noise
_FEWEST_GUIDED = 20  # particles; fewer could be mistaken for an axis of states in a draw's shape
_FILTER_STREAM, _PREDICTION_STREAM = 2, 3  # of random numbers; the kernels use 0 and 1


class NotFiniteError(ValueError):
    """A model's method gave NaN or an infinity. A search steps back from such parameters."""


def make_rng(*keys: int) -> np.random.Generator:
    """Return NumPy's fastest generator."""
    return np.random.Generator(np.random.SFC64(keys))


class Steps:
    """The model's methods on flat arrays of floats, as the kernels call them."""

    def __init__(
        self, model: StateSpaceModel, series: Series, typical: Floats | None = None
    ) -> None:
        self.model, self.typical = model, typical
        self.kind: type = type(model)
        self.take(series)
        self.name, self.proposes = type(model).__name__, model._defines("propose")
        self.seed, self.rng = 0, make_rng(0)
        self.log_weights: Floats | None = None  # of the latest row, if `move` found them
        trial = np.asarray(self.call("sample_initial", 0, _TRIAL_PARTICLES, self.rng))
        if trial.ndim not in {1, 2} or len(trial) != _TRIAL_PARTICLES or not trial.size:
            raise ValueError(
                f"{self.name}.sample_initial must return an array of shape (n_particles,) or "
                f"(n_particles, n_states); for {_TRIAL_PARTICLES} particles it gave {trial.shape}."
            )
        self.state_shape, self.dimension = trial.shape[1:], trial[0].size
        stays_whole, draws_gaussians = self._try_step(trial)
        self.whole_type = trial.dtype if stays_whole else None
        can_be_guided = draws_gaussians and not stays_whole
        self.n_scouts = count_scouts(self.dimension) if can_be_guided else 0
        if len(model.state_names) > self.dimension:
            raise ValueError(
                f"{self.name}.state_names has {len(model.state_names)} names for "
                f"{self.dimension} state(s). Give each state at most one."
            )

    def take(self, series: Series) -> None:
        """Turn to other data."""
        self.series, self.seen = series, series.seen
        self.first_row = 0  # the number of their first row, which a stream then sets

    def call(self, method: str, row: int, *arguments: Any) -> Any:
        """Call a method of the model, with the row's covariates if it asks for them."""
        function, covariates = getattr(self.model, method), self.series.covariates
        if covariates is None or method not in covariate_parameters(self.kind):
            return function(*arguments)
        return function(*arguments, covariates=covariates[row - self.first_row].copy())

    def start(self, n: int) -> Floats:
        states = self.call("sample_initial", 0, n, self.rng)
        return self._checked(states, (n, *self.state_shape), "sample_initial", 0)

    def transit(self, flat: Floats, row: int, rng: np.random.Generator) -> Floats:
        previous = self.shaped(flat)
        states = self.call("sample_transition", row, previous, row, rng)
        return self._checked(states, previous.shape, "sample_transition", row)

    def move(self, flat: Floats, row: int) -> Floats:
        """Return the next states. If they were not drawn blindly, leave log-weights for `weigh`."""
        self.log_weights = None
        if not self.seen[row - self.first_row]:
            return self.transit(flat, row, self.rng)
        if self.proposes:
            return self._propose(flat, row)
        if self.n_scouts and len(flat) >= _FEWEST_GUIDED * self.dimension:
            with suppress(*FORMULA_ERRORS):  # a guided state may lie where the model has no value
                parents = flat.reshape(-1, self.dimension)
                if (scouts := self._scout(parents, row)).need_guiding(len(parents)):
                    return self._guide(parents, row, scouts)
        return self.transit(flat, row, self.rng)

    def weigh(self, flat: Floats, row: int) -> Floats:
        return self._fit(flat, row) if self.log_weights is None else self.log_weights

    def log_transition(self, flat: Floats, flat_previous: Floats, row: int) -> Floats:
        states = self.shaped(flat)
        densities = self.call("log_transition", row, states, self.shaped(flat_previous), row)
        return self._checked(densities, states.shape[:1], "log_transition", row, is_log=True)

    def describe(self, flat: Floats, row: int) -> Floats:
        named = flat.reshape(-1, self.dimension)[:, : len(self.model.state_names)].T.flatten()
        signals = self._by_channel("signal", row, self.shaped(flat), row)
        return np.concatenate([signals, named]) if len(named) else signals

    def foresee(self, flat: Floats, row: int) -> Floats:
        rng = make_rng(self.seed, _PREDICTION_STREAM, row)  # so that chunking changes nothing
        moved = self.transit(flat, row, rng)
        if self.model._defines("sample_observation"):
            drawn = self._by_channel("sample_observation", row, self.shaped(moved), row, rng)
            return np.concatenate([drawn, drawn])
        assert self.typical is not None
        states = self.shaped(moved)
        few = states[:: -(-len(states) // _QUADRATURE_PARTICLES)]
        signals = self._by_channel("signal", row, states.copy(), row).reshape(-1, len(states))
        drawn = np.array(
            [
                draw_from_density(partial(self._log_density, few, row, at), signal, *typical)
                for at, (signal, typical) in enumerate(zip(signals, self.typical, strict=True))
            ]
        )
        return np.concatenate([drawn, np.where(np.isnan(drawn), signals, drawn)]).ravel()

    def shaped(self, flat: Floats) -> Any:
        """Return states in the shape and the type that the model gave them."""
        states = flat.reshape(-1, *self.state_shape)
        if self.whole_type is None:
            return states
        whole = states.astype(self.whole_type)
        return whole if (whole == states).all() else states

    def _fit(self, flat: Floats, row: int) -> Floats:
        states = self.shaped(flat)
        densities = self.call("log_observation", row, self._observation(row), states, row)
        return self._checked(densities, states.shape[:1], "log_observation", row, is_log=True)

    def _propose(self, flat: Floats, row: int) -> Floats:
        previous = self.shaped(flat)
        drawn = self.call("propose", row, self._observation(row), previous, row, self.rng)
        if not isinstance(drawn, tuple) or len(drawn) != 2:
            raise ValueError(f"{self.name}.propose must return a pair: (states, log_ratios).")
        states = self._checked(drawn[0], previous.shape, "propose", row)
        ratios = self._checked(drawn[1], previous.shape[:1], "propose", row, is_log=True)
        self.log_weights = ratios + self._fit(states.copy(), row)
        return states

    def _scout(self, parents: Floats, row: int) -> Scouts:
        n_twins, watched = self.n_scouts // 2, Shocks(self.rng, self.n_scouts)
        sent = parents[np.arange(self.n_scouts) % n_twins * len(parents) // n_twins]
        moved = self.transit(sent.ravel(), row, watched)
        return Scouts(watched.drawn(), moved.reshape(sent.shape), self._fit(moved.copy(), row))

    def _guide(self, parents: Floats, row: int, scouts: Scouts) -> Floats:
        still = self._shocked(parents, row, np.zeros((len(parents), scouts.shocks.shape[1])))
        shocks, log_ratios = aim_shocks(scouts, still.reshape(parents.shape), self.rng)
        states = self._shocked(parents, row, shocks)
        self.log_weights = log_ratios + self._fit(states.copy(), row)
        return states

    def _shocked(self, parents: Floats, row: int, shocks: Floats) -> Floats:
        rng = Shocks(self.rng, len(parents), shocks)
        states = self.transit(parents.flatten(), row, rng)
        if not rng.is_spent():
            raise ValueError("The number of Gaussian draws depends on the particles.")
        return states

    def _try_step(self, initial: Any) -> tuple[bool, bool]:
        """Say whether the state stays integers, and whether the step draws Gaussian shocks.

        A state of floats may merely start at whole numbers.
        """
        is_whole, watched = initial.dtype.kind in "biu", Shocks(self.rng, len(initial))
        with suppress(*FORMULA_ERRORS):
            moved = self.call("sample_transition", 0, initial.astype(float), 0, watched)
            is_whole = is_whole and bool((moved == np.round(moved)).all())
        return is_whole, bool(watched.drawn().size)

    def _observation(self, row: int) -> Any:
        y = self.series.y[row - self.first_row]
        return y.copy() if y.ndim else float(y)

    def _log_density(self, states: Any, row: int, channel: int, value: float) -> float:
        """Return the log of the states' mean density at one channel's value."""
        y: Any = value
        if self.model.n_channels > 1:
            y = np.where(np.arange(self.model.n_channels) == channel, value, np.nan)
        with suppress(*FORMULA_ERRORS):
            densities = self.call("log_observation", row, y, states.copy(), row)
            if np.isfinite(peak := np.fmax.reduce(densities)):
                return peak + np.log(np.fmax(np.exp(densities - peak), 0).sum() / len(states))
        return -np.inf

    def _by_channel(self, method: str, row: int, states: Any, *arguments: Any) -> Floats:
        """Return a method's values for each channel in turn. One value may serve them all."""
        n, n_channels = len(states), self.model.n_channels
        values = self.call(method, row, states, *arguments)
        if n_channels == 1:
            return self._checked(values, (n,), method, row)
        if method == "signal" and np.ndim(values) == 1:
            return np.tile(self._checked(values, (n,), method, row), n_channels)
        return self._checked(values, (n, n_channels), method, row).reshape(n, -1).T.ravel()

    def _checked(
        self, result: Any, shape: tuple[int, ...], method: str, row: int, is_log: bool = False
    ) -> Floats:
        values = np.ascontiguousarray(result, dtype=float)
        if values.shape != shape:
            raise ValueError(
                f"{self.name}.{method} must return an array of shape {shape}, "
                f"with one entry for each particle; got {np.shape(result)}."
            )
        # A log-density of minus infinity only rules a particle out.
        if not (values.max() if is_log else abs(values.sum())) < np.inf:
            raise NotFiniteError(
                f"{self.name}.{method} gave NaN or an infinity at row {row}, with "
                f"{self.model.get_params()}. {self._suspect(method, row)}"
            )
        return values.ravel()

    def _suspect(self, method: str, row: int) -> str:
        y, covariates = self.series.cut(row - self.first_row, row - self.first_row + 1)
        if covariates is not None and np.isnan(covariates).any():
            return "A covariate is missing there: fill it in, or let the model allow for NaN."
        if method in {"log_observation", "propose"} and np.isnan(y).any():
            return "A channel is missing there: leave out the NaN entries of y, as np.nansum does."
        return "Check the formula, and the model's `bounds`."


class NumpyEngine(SampledEngine):
    """The paper's filter, for a model written in NumPy."""

    def __init__(self, model: StateSpaceModel, series: Series, typical: Floats | None) -> None:
        self.steps, n_signals = Steps(model, series, typical), model.n_channels
        n_outputs = n_signals + len(model.state_names)
        dynamics = kernels.PythonDynamics(
            self.steps, self.steps.dimension, n_outputs, n_signals, model._defines("signal")
        )
        super().__init__(dynamics, model._defines("log_transition"))

    def _make_filter(self, cloud: Any, seed: int, depth: int) -> Any:
        self.steps.seed, self.steps.rng = seed, make_rng(seed, _FILTER_STREAM)
        return super()._make_filter(cloud, seed, depth)

    def _suspend(self, source: Any) -> dict[str, Any]:
        return {**source.save(), "generator": self.steps.rng.bit_generator.state}

    def _resume(self, source: Any, state: dict[str, Any]) -> None:
        super()._resume(source, state)
        self.steps.first_row, self.steps.rng.bit_generator.state = state["row"], state["generator"]
