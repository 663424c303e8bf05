"""Run a user's NumPy model in the compiled filter, checking what its methods return."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.typing import Floats
from ._engines import SampledEngine
from ._kernels import kernels

if TYPE_CHECKING:
    from ._model import StateSpaceModel


class NotFiniteError(ValueError):
    """A model's method gave NaN or an infinity. A search steps back from such parameters."""


class _Steps:
    """The model's methods on flat arrays, as the kernels call them."""

    def __init__(self, model: "StateSpaceModel") -> None:
        self.model = model
        self.rng = np.random.Generator(np.random.SFC64(0))
        shape = np.shape(model.sample_initial(3, self.rng))
        if len(shape) not in {1, 2} or shape[0] != 3 or 0 in shape:
            raise ValueError(
                f"{type(model).__name__}.sample_initial must return an array of shape "
                f"(n_particles,) or (n_particles, n_states); for 3 particles it gave {shape}."
            )
        self.state_shape = shape[1:]
        self.dimension = int(np.prod(shape[1:]))
        if len(model.state_names) > self.dimension:
            raise ValueError(
                f"{type(model).__name__}.state_names has {len(model.state_names)} names for "
                f"{self.dimension} state(s). Give each state at most one."
            )

    def start(self, n: int) -> Floats:
        states = self.model.sample_initial(n, self.rng)
        return self._checked(states, (n, *self.state_shape), "sample_initial", 0)

    def move(self, flat: Floats, row: int) -> Floats:
        previous = self._shaped(flat)
        states = self.model.sample_transition(previous, row, self.rng)
        return self._checked(states, previous.shape, "sample_transition", row)

    def weigh(self, y: float, flat: Floats, row: int) -> Floats:
        states = self._shaped(flat)
        densities = self.model.log_observation(y, states, row)
        return self._checked(densities, states.shape[:1], "log_observation", row)

    def log_transition(self, flat: Floats, flat_previous: Floats, row: int) -> Floats:
        states = self._shaped(flat)
        densities = self.model.log_transition(states, self._shaped(flat_previous), row)
        return self._checked(densities, states.shape[:1], "log_transition", row)

    def describe(self, flat: Floats, row: int) -> Floats:
        states = self._shaped(flat)
        named = flat.reshape(len(states), -1)[:, : len(self.model.state_names)].T.flatten()
        signal = self._checked(self.model.signal(states, row), states.shape[:1], "signal", row)
        return np.concatenate([signal, named]) if len(named) else signal

    def _shaped(self, flat: Floats) -> Floats:
        return flat.reshape(-1, *self.state_shape)

    def _checked(self, result: Any, shape: tuple[int, ...], method: str, row: int) -> Floats:
        values = np.ascontiguousarray(result, dtype=float)
        if values.shape != shape:
            raise ValueError(
                f"{type(self.model).__name__}.{method} must return an array of shape {shape}, "
                f"with one entry for each particle; got {np.shape(result)}."
            )
        # A log-density of minus infinity only rules a particle out.
        if not (values.max() if method.startswith("log_") else abs(values.sum())) < np.inf:
            raise NotFiniteError(
                f"{type(self.model).__name__}.{method} gave NaN or an infinity at row {row}, with "
                f"{self.model.get_params()}. Check the formula, and the model's `bounds`."
            )
        return values.ravel()


class NumpyEngine(SampledEngine):
    """The paper's filter, for a model written in NumPy."""

    def __init__(self, model: "StateSpaceModel") -> None:
        self.steps = _Steps(model)
        n_outputs = 1 + len(model.state_names)
        dynamics = kernels.PythonDynamics(
            self.steps, self.steps.dimension, n_outputs, model._defines("signal")
        )
        super().__init__(dynamics, model._defines("log_transition"))

    def _make_filter(self, cloud: Any, seed: int, depth: int) -> Any:
        self.steps.rng = np.random.Generator(np.random.SFC64([seed, 2]))
        return super()._make_filter(cloud, seed, depth)

    def _suspend(self, source: Any) -> dict[str, Any]:
        return {**source.save(), "generator": self.steps.rng.bit_generator.state}

    def _resume(self, source: Any, state: dict[str, Any]) -> None:
        source.load(state)
        self.steps.rng.bit_generator.state = state["generator"]
