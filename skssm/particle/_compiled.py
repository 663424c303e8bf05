"""What the compiled models share: noise laws, and inputs that do not depend on the data's unit.

Resampling is chaotic: a change in the last digit of the input soon changes every particle. So
the kernels get data and scales in units of the observation noise, rounded far below that noise
and far above floating-point error. Rescaled or shifted data then give the very same particles.
"""

import math
from typing import Any, ClassVar, Self

import numpy as np

from .._utils.parameters import check_number, check_option
from .._utils.typing import Floats
from ._engines import Law
from ._model import StateSpaceModel

NOISES = ("gaussian", "cauchy", "student_t", "mixture")
LARGEST_VALUE = 1e100  # whose square is still finite
_GRID = 2.0**12

_NUMPY_METHODS = ("sample_initial", "sample_transition", "log_observation", "log_transition")


def round_to_grid(values: Floats) -> Floats:
    """Round values in units of the noise."""
    return np.round(np.clip(values, -LARGEST_VALUE, LARGEST_VALUE) * _GRID) / _GRID


def round_digits(values: Any) -> Any:
    """Round to 16 significant bits."""
    mantissas, exponents = np.frexp(np.clip(values, -LARGEST_VALUE, LARGEST_VALUE))
    return np.ldexp(np.round(mantissas * 2.0**16), exponents - 16)


class CompiledModel(StateSpaceModel):
    """A model that runs in the kernels. It has `<source>_noise` and `<source>_scale` parameters."""

    _sources: ClassVar[tuple[str, ...]] = ("observation", "system")

    observation_scale: Any
    system_scale: Any
    initial_scale: Any
    degrees_of_freedom: float
    mixture_weight: float
    mixture_ratio: float

    def _check_parameters(self) -> None:
        if any(map(self._defines, (*_NUMPY_METHODS, "signal"))):
            raise TypeError(
                f"{type(self).__name__} extends a compiled model, which would ignore its methods. "
                "Subclass skssm.models.StateSpaceModel instead."
            )
        for source in self._sources:
            check_option(f"{source}_noise", self._family(source), NOISES)
        for name in [f"{source}_scale" for source in (*self._sources, "initial")]:
            check_number(name, getattr(self, name), above=0, also=[None])
        check_number("degrees_of_freedom", self.degrees_of_freedom, at_least=0.5, at_most=1000)
        check_number("mixture_weight", self.mixture_weight, above=0, below=1)
        check_number("mixture_ratio", self.mixture_ratio, above=1, at_most=1e6)

    def _family(self, source: str) -> str:
        return getattr(self, f"{source}_noise")

    def _law(self, source: str, unit: float = 1.0) -> Law:
        scale = max(float(round_digits(getattr(self, f"{source}_scale") / unit)), 1e-100)
        shape = self.degrees_of_freedom, self.mixture_weight, self.mixture_ratio
        return self._family(source), scale, *shape

    def _free_parameters(self) -> list[str]:
        names = [f"{source}_scale" for source in self._sources]
        return [name for name in names if getattr(self, name) is None]

    def _smoother_obstacle(self, smoother: str) -> str | None:
        return None

    # The fit works on standardised data, and asks these of the model.

    def _standardize(self, series: list[Floats]) -> tuple[Self, list[Floats], float]:
        """Return the model and the data in a unit of their own, and that unit."""
        return self, series, 1.0

    def _scaled_parameters(self) -> tuple[str, ...]:
        """Name the parameters that carry the data's unit."""
        return ()

    def _search_box(self, y: Floats) -> dict[str, tuple[float, float, float]]:
        """Give each parameter's start and limits, for standardised observations."""
        raise NotImplementedError

    def _gaussian_twin(self) -> Self | None:
        """Return a model with an exact likelihood whose fit is a good start, if there is one."""
        return None

    def _completed(self, spread: float) -> Self:
        """Return the model with its initial law filled in, given all else and the data's spread."""
        raise NotImplementedError


def robust_spread(values: Floats) -> float:
    """Return a standard deviation that ignores outliers. It is 0 if most values are equal."""
    if not len(values):
        return math.inf
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def plain_spread(values: Floats) -> float:
    """Return the standard deviation, with no overflow or underflow."""
    deviations = values - np.median(values)
    size = np.abs(deviations).max()
    return float(size * np.std(deviations / size)) if size else 0.0
