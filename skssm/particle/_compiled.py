"""What the compiled models share: noise laws, and inputs that do not depend on the data's unit.

Resampling is chaotic: a change in the last digit of the input soon changes every particle. So
the kernels get data and scales in units of the observation noise, rounded far below that noise
and far above floating-point error. Rescaled or shifted data then give the very same particles.
"""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._utils.parameters import check_number, check_option
from .._utils.typing import Floats
from ._engines import Engine, Law
from ._model import METHODS, StateSpaceModel
from ._series import Series

NOISES = ("gaussian", "cauchy", "student_t", "mixture")
LARGEST_VALUE = 1e100  # whose square is still finite
# Arrays, as NumPy takes longer to convert a Python float than to work on a streamed row.
_LOWEST, _HIGHEST = np.array(-LARGEST_VALUE), np.array(LARGEST_VALUE)
_GRID = np.array(2.0**12)  # steps per noise scale: rounding adds 5e-9 of the noise's variance
_DIGITS = 16  # significant bits of a scale: far finer than any estimate of it
_DEGREES = 0.5, 1000  # of freedom: fewer overflow a float's draws, and more are Gaussian
_DEGREES_WITHOUT_VARIANCE = 2  # the most at which Student's law has none
_LARGEST_RATIO = 1e6  # of a mixture's two scales; its square is the Kalman filters' limit


class Limits(NamedTuple):
    """Where the search for a parameter starts, and how far it may go."""

    start: float
    low: float
    high: float


def limit(values: Any) -> Any:
    """Keep values within LARGEST_VALUE, more quickly than `np.clip` does for a few."""
    return np.minimum(np.maximum(values, _LOWEST), _HIGHEST)


def round_to_grid(values: Floats) -> Floats:
    """Round values in units of the noise."""
    return np.rint(limit(values) * _GRID) / _GRID


def round_digits(values: Any) -> Any:
    """Round to a few significant bits."""
    mantissas, exponents = np.frexp(limit(values))
    return np.ldexp(np.rint(mantissas * 2.0**_DIGITS), exponents - _DIGITS)


class CompiledModel(StateSpaceModel):
    """A model that runs in the kernels. It has `<source>_noise` and `<source>_scale` parameters."""

    _sources: ClassVar[tuple[str, ...]] = ("observation", "system")
    #: The sources whose scale may be 0.
    _fixable: ClassVar[tuple[str, ...]] = ()

    observation_scale: Any
    system_scale: Any
    initial_scale: Any
    degrees_of_freedom: float
    mixture_weight: float
    mixture_ratio: float

    def _check_parameters(self) -> None:
        if any(map(self._defines, METHODS)) or self.n_channels != 1:
            raise TypeError(
                f"{type(self).__name__} extends a compiled model, which would ignore its methods. "
                "Subclass skssm.models.StateSpaceModel instead."
            )
        for source in (*self._sources, "initial"):
            lowest: Any = {"at_least" if source in self._fixable else "above": 0}
            check_number(f"{source}_scale", getattr(self, f"{source}_scale"), also=[None], **lowest)
        for source in self._sources:
            check_option(f"{source}_noise", self._named_family(source), NOISES)
        fewest, most = _DEGREES
        check_number("degrees_of_freedom", self.degrees_of_freedom, at_least=fewest, at_most=most)
        check_number("mixture_weight", self.mixture_weight, above=0, below=1)
        check_number("mixture_ratio", self.mixture_ratio, above=1, at_most=_LARGEST_RATIO)

    def _named_family(self, source: str) -> str:
        return getattr(self, f"{source}_noise")

    def _family(self, source: str) -> str:
        """Return a noise's law. One of no size has no tails."""
        return "gaussian" if getattr(self, f"{source}_scale") == 0 else self._named_family(source)

    def _law(self, source: str, unit: float = 1.0) -> Law:
        scale = float(round_digits(getattr(self, f"{source}_scale") / unit))
        shape = self.degrees_of_freedom, self.mixture_weight, self.mixture_ratio
        return self._family(source), max(scale, 1 / LARGEST_VALUE), *shape

    def _engine(self) -> Engine:
        """Make the model ready to run."""
        raise NotImplementedError

    def _has_variance(self) -> bool:
        families = {self._family(source) for source in self._sources}
        is_wild = "student_t" in families and self.degrees_of_freedom <= _DEGREES_WITHOUT_VARIANCE
        return "cauchy" not in families and not is_wild

    def _remedy(self, cycle: int | None) -> str:
        """Say what to change if the errors are biased or drift, or repeat after `cycle` rows."""
        return "Try other noise laws, or write a model of your own."

    def _free_parameters(self) -> list[str]:
        names = [f"{source}_scale" for source in self._sources]
        return [name for name in names if getattr(self, name) is None]

    def _smoother_obstacle(self, smoother: str) -> str | None:
        return None

    # The fit works on standardised data, and asks these of the model.

    def _standardize(self, series: list[Series]) -> tuple[Self, list[Series], float]:
        """Return the model and the data in a unit of their own, and that unit."""
        return self, series, 1.0

    def _scaled_parameters(self) -> tuple[str, ...]:
        """Name the parameters that carry the data's unit."""
        return ()

    def _choose_form(self, series: list[Series]) -> dict[str, Any]:
        """Return the parameters that are chosen before the search."""
        return {}

    def _search_limits(self, y: Floats) -> dict[str, Limits]:
        """Give each parameter's start and limits, for standardised observations."""
        raise NotImplementedError

    def _other_starts(self) -> list[dict[str, float]]:
        """Return further starts, each as its changes from the first."""
        return []

    def _completed(self, spread: float) -> Self:
        """Return the model with its initial law filled in, given all else and the data's spread."""
        raise NotImplementedError
