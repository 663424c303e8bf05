"""A bank of oscillators: its parameters, state-space form, spectrum and sample paths."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._statespace.model import LinearGaussianModel, State
from .._utils.typing import Floats, Integers, Mask

Complexes = NDArray[np.complex128]

LEAST_REFERENCE = 1e-12  # of the largest loading: what stands in for a reference that is zero


class Bank(NamedTuple):
    """K oscillators seen through J channels, with one row as the unit of time.

    As a complex number, oscillator k follows w <- damping exp(i angle) w + noise, and channel j
    sees the real part of conj(loadings[j, k]) w.
    """

    damping: Floats
    angle: Floats
    process: Floats
    loadings: Complexes  # (J, K)
    noise: Floats  # (J,)

    @property
    def order(self) -> int:
        return len(self.damping)

    @property
    def stationary(self) -> Floats:
        """The variance of each coordinate."""
        return self.process / (1 - self.damping**2)

    @property
    def design(self) -> Floats:
        """The loadings as a real matrix of shape (J, 2K)."""
        return np.ascontiguousarray(self.loadings).view(float)

    def take(self, chosen: Any) -> "Bank":
        """Return the bank of some oscillators."""
        poles = self.damping[chosen], self.angle[chosen], self.process[chosen]
        return Bank(*poles, self.loadings[:, chosen], self.noise)

    def join(self, other: "Bank") -> "Bank":
        """Return the oscillators of both banks, with this one's noise."""
        joined = (np.concatenate(pair, axis=-1) for pair in zip(self[:4], other[:4], strict=True))
        return Bank._make([*joined, self.noise])

    def rescaled(self, scales: Floats) -> "Bank":
        """Return the bank for channels multiplied by `scales`."""
        return self._replace(loadings=self.loadings * scales[:, None], noise=self.noise * scales**2)

    def folded(self) -> "Bank":
        """Return the same model with angles that ascend within [0, pi]."""
        angle = (self.angle + np.pi) % (2 * np.pi) - np.pi
        # Turning the other way mirrors the second coordinate.
        loadings = np.where(angle < 0, self.loadings.conj(), self.loadings)
        bank = Bank(self.damping, np.abs(angle), self.process, loadings, self.noise)
        return bank.take(bank.angle.argsort(kind="stable"))

    def divided(self, reference: Complexes | Floats) -> "Bank":
        """Return the same model with each oscillator's loadings divided by `reference`."""
        process = self.process * np.abs(reference) ** 2
        return Bank(self.damping, self.angle, process, self.loadings / reference, self.noise)

    def anchored(self, references: Integers) -> "Bank":
        """Return the same model with a loading of 1 in each oscillator's reference channel."""
        at = references, np.arange(self.order)
        least = LEAST_REFERENCE * np.abs(self.loadings).max(axis=0)
        bank = self.divided(np.where(self.loadings[at] == 0, least, self.loadings[at]))
        bank.loadings[at] = 1
        return bank

    @property
    def references(self) -> Integers:
        """The first channel in which each oscillator has a loading of 1."""
        return np.argmax(self.loadings == 1, axis=0)

    def model(self) -> LinearGaussianModel:
        """Return the state-space form, started from its stationary law."""
        return rotation_model(self.damping, self.angle, self.process, self.design, self.noise)

    def responses(self, angles: Floats) -> tuple[Floats, Floats]:
        """Return the spectrum, of shape (n_angles, K), from each pole and from its mirror image."""

        def lobe(offset: Floats) -> Floats:
            distance = (1 - self.damping) ** 2 + 4 * self.damping * np.sin(offset / 2) ** 2
            return self.process / (2 * distance)

        return lobe(self.angle - angles[:, None]), lobe(self.angle + angles[:, None])

    def spectrum(self, angles: Floats) -> Complexes:
        """Return the expected periodogram matrix Y Y* / n at each angle."""
        direct, mirrored = self.responses(angles)
        outer = self.loadings.T.conj()[:, :, None] * self.loadings.T[:, None, :]
        flat = outer.reshape(self.order, len(self.noise) ** 2)
        matrices = (direct @ flat + mirrored @ flat.conj()).reshape(-1, *outer.shape[1:])
        return matrices + np.diag(self.noise)

    def channels_of(self, components: Floats, causal: bool) -> Floats:
        """Return the channels, given only each oscillator's first coordinate.

        A channel that lags needs the second too, which the first one's motion reveals.
        """
        in_phase = components @ self.loadings.real.T
        if not self.loadings.imag.any():
            return in_phase
        first, second = np.eye(2 * self.order)[::2], np.eye(2 * self.order)[1::2]
        model = rotation_model(*self[:3], first, np.zeros(self.order))
        found = (
            model.filter(components, readout=second)[0]
            if causal
            else model.smooth(components, readout=second)
        )
        return in_phase + found["means"] @ self.loadings.imag.T

    def simulate(self, n_rows: int, rng: np.random.Generator) -> tuple[Floats, Complexes]:
        """Draw the channels, of shape (n_rows, J), and the oscillators behind them."""
        from scipy.signal import lfilter

        states = rng.standard_normal((n_rows, 2 * self.order)).view(complex) * np.sqrt(self.process)
        states[0] /= np.sqrt(1 - self.damping**2)
        for k, pole in enumerate(self.damping * np.exp(1j * self.angle)):
            states[:, k] = lfilter([1], [1, -pole], states[:, k])
        noise = rng.standard_normal((n_rows, len(self.noise))) * np.sqrt(self.noise)
        return states.view(float) @ self.design.T + noise, states


def rotation_model(
    damping: Floats, angle: Floats, process: Floats, design: Floats, noise: Floats
) -> LinearGaussianModel:
    """Return the state-space form."""
    n_states, variances = 2 * len(damping), process.repeat(2)
    transition, covariance = np.zeros((2, n_states, n_states))
    # Slices are several times as fast as lists of positions, and each short transform comes here.
    entries, stride = transition.ravel(), 2 * (n_states + 1)  # from one 2x2 block to the next
    entries[::stride] = entries[n_states + 1 :: stride] = damping * np.cos(angle)
    entries[n_states::stride] = sines = damping * np.sin(angle)
    entries[1::stride] = -sines
    covariance.ravel()[:: n_states + 1] = (process / (1 - damping**2)).repeat(2)
    start = State(np.zeros(n_states), covariance)
    return LinearGaussianModel(transition, design, variances, noise, start, _in_pairs(n_states))


@cache
def _in_pairs(n_states: int) -> Mask:
    pairs = np.arange(n_states) // 2
    return pairs == pairs[:, None]
