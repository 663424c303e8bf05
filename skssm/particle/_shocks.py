"""A generator that shows, or sets, the Gaussian shocks which a model draws for its particles."""

import math
from typing import Any

import numpy as np

from .._utils.typing import Floats


class Shocks(np.random.Generator):
    """Draws on the stream of `rng`, and notes each Gaussian draw that has an axis of `n` particles.

    With `given`, of shape (n, n_shocks), those draws take its columns in turn.
    """

    def __init__(self, rng: np.random.Generator, n: int, given: Floats | None = None) -> None:
        super().__init__(rng.bit_generator)
        self._n, self._given, self._n_drawn = n, given, 0
        self._drawn: list[Floats] = []

    def drawn(self) -> Floats:
        """Return the standard shocks so far, of shape (n, n_shocks)."""
        return np.concatenate([np.empty((self._n, 0)), *self._drawn], axis=1)

    def is_spent(self) -> bool:
        """Say whether the model took just the shocks that were given."""
        return self._given is not None and self._n_drawn == self._given.shape[1]

    def standard_normal(self, size: Any = None, dtype: Any = float, out: Any = None) -> Any:
        shape = tuple(size) if np.iterable(size) else (size,)
        if shape.count(self._n) != 1 or out is not None or np.dtype(dtype) != float:
            return super().standard_normal(size, dtype, out)
        first, self._n_drawn = self._n_drawn, self._n_drawn + math.prod(shape) // self._n
        is_given = self._given is not None and self._n_drawn <= self._given.shape[1]
        values = np.empty(shape) if is_given else super().standard_normal(shape)
        by_particle = values.swapaxes(0, shape.index(self._n))
        if self._given is None:
            self._drawn.append(by_particle.reshape(self._n, -1).copy())
        elif is_given:
            by_particle[...] = self._given[:, first : self._n_drawn].reshape(by_particle.shape)
        return values

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        shape = np.broadcast(loc, scale).shape if size is None else size
        if not np.size(shape) or np.less(scale, 0).any():  # NumPy has the number, or the error
            return super().normal(loc, scale, size)
        values = self.standard_normal(shape)
        values *= np.asarray(scale)
        values += np.asarray(loc)
        return values
