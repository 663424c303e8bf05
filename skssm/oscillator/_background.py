"""The aperiodic background: independent sources, mixed into the channels.

Each source is white noise plus a few sections. With u = (sin(angle / 2) / corner)^2, a section's
spectrum is its height times

    POLE   1 / (1 + u)      one real pole
    SHELF  1 / (1 + u^2)    two poles, as flat as they can be
    RISE   u / (1 + u)      the steps of one real pole

None has a maximum inside the band, and their positive sums follow slopes from +2 to -4.
"""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Floats, Integers
from ._bank import Bank, Complexes
from ._spectral.ordinates import Bands

WHITE, POLE, SHELF, RISE = range(4)
CORNER_RATIO = 2.0  # between the sections on offer
N_OCTAVES_BELOW = 2  # corners go this far under the slowest cycle, to carry a trend
N_REWEIGHTINGS = 5  # of least squares, which then all but maximises Whittle's likelihood
LEAST_WHITE = 1e-4  # of a source's lowest level: it keeps the filter's variances positive


class Section(NamedTuple):
    """The state-space form of one section."""

    transition: Floats
    readout: Floats
    process: Floats
    covariance: Floats  # of the stationary law
    poles: Complexes  # for each state; a pair that turns has conjugate ones

    def draw(self, n_rows: int, rng: np.random.Generator) -> Floats:
        """Draw from the stationary law, through the modes of the transition."""
        from scipy.signal import lfilter

        size = len(self.process)
        pushes = rng.standard_normal((n_rows, size)) * np.sqrt(self.process)
        pushes[0] = rng.multivariate_normal(np.zeros(size), self.covariance, check_valid="ignore")
        poles, modes = np.linalg.eig(self.transition)
        drives = zip(poles, np.linalg.solve(modes, pushes.T), strict=True)
        return (self.readout @ modes @ [lfilter([1], [1, -pole], x) for pole, x in drives]).real


class Background(NamedTuple):
    """R sources and their S sections. Only the first `n_coupled` share space with oscillators."""

    mixing: Floats  # (R, R), from sources to channels
    white: Floats  # (R,)
    sources: Integers  # (S,), ascending
    kinds: Integers
    corners: Floats
    heights: Floats
    n_coupled: int
    # The dampings, angles and process variances of one channel's rhythms that are not reported.
    # They are followed, so as not to disturb the others, but they stay in the residual.
    spare: Floats  # (3, L)

    @classmethod
    def fit(
        cls, mixing: Floats, spectra: list[Bands], n_coupled: int, spare: Floats, tolerance: float
    ) -> "Background":
        """Follow each source's spectrum, to a relative error of about `tolerance`."""
        kinds, corners = _on_offer(spectra[0].angles[0])
        shapes = section_spectra(spectra[0].angles, kinds, corners)
        heights = np.array([_few_heights(shapes, bands, tolerance) for bands in spectra])
        lowest = (heights @ shapes).min(axis=1)
        white = np.maximum(heights[:, 0], LEAST_WHITE * lowest)
        heights[:, 0] = 0
        sources, used = np.nonzero(heights)
        found = kinds[used], corners[used], heights[sources, used]
        return cls(mixing, white, sources, *found, n_coupled, spare)

    @property
    def n_parameters(self) -> int:
        return len(self.white) ** 2 + len(self.heights) + self.spare.size

    @property
    def n_states(self) -> int:
        return 2 * len(self.kinds) - int((self.kinds == POLE).sum())

    @property
    def spare_bank(self) -> Bank:
        """The spare oscillators, as the channels see them."""
        loadings = np.tile(self.mixing[:, :1], self.spare.shape[1]).astype(complex)
        return Bank._make([*self.spare, loadings, np.zeros(len(loadings))])

    def source_spectra(self, angles: Floats) -> Floats:
        """Return the spectra without their white part, of shape (n_angles, R)."""
        spectra = section_spectra(angles, self.kinds, self.corners).T * self.heights
        return spectra @ (self.sources[:, None] == np.arange(len(self.white)))

    def sections(self, source: int) -> list[Section]:
        own = self.sources == source
        return list(map(_section, self.kinds[own], self.corners[own], self.heights[own]))


def section_spectra(angles: Floats, kinds: Integers, corners: Floats) -> Floats:
    """Return the spectra of sections of height 1, of shape (n_sections, n_angles)."""
    u = (np.sin(angles / 2) / corners[:, None]) ** 2
    return np.choose(kinds[:, None], [np.ones_like(u), 1 / (1 + u), 1 / (1 + u * u), u / (1 + u)])


def _section(kind: int, corner: float, height: float) -> Section:
    if kind == SHELF:
        # A damped rotation that is pushed along one coordinate and read along the other.
        rate = 2 * np.arcsinh(corner * np.sqrt(-1j))
        pole = np.exp(-rate)
        push = height * (abs(np.expm1(-rate)) ** 2 / pole.imag) ** 2
        mean, lean = -push / 2 / np.expm1(-2 * rate.real), push / 2 / np.expm1(-2 * rate)
        return Section(
            np.array([[pole.real, -pole.imag], [pole.imag, pole.real]]),
            np.array([1.0, 0.0]),
            np.array([0.0, push]),
            np.array([[mean + lean.real, lean.imag], [lean.imag, mean - lean.real]]),
            np.array([pole, pole.conjugate()]),
        )
    pole = np.exp(-2 * np.arcsinh(corner))
    push = height * ((1 - pole) ** 2 if kind == POLE else pole)
    variance = push / (1 - pole**2)
    if kind == POLE:
        one = np.ones((1, 1))
        return Section(pole * one, one[0], push * one[0], variance * one, np.full(1, pole, complex))
    return Section(
        np.array([[pole, 0.0], [1.0, 0.0]]),
        np.array([1.0, -1.0]),
        np.array([push, 0.0]),
        variance * np.array([[1.0, pole], [pole, 1.0]]),
        np.full(2, pole, complex),
    )


def _on_offer(lowest: float) -> tuple[Integers, Floats]:
    """Return the kinds and corners to choose from, with white noise first."""
    n_corners = N_OCTAVES_BELOW - np.log(np.sin(lowest / 2)) / np.log(CORNER_RATIO)
    corners = CORNER_RATIO ** -np.arange(n_corners)
    kinds = np.append(WHITE, np.repeat([POLE, SHELF, RISE], len(corners)))
    return kinds, np.concatenate([[1.0], corners, corners, corners])


def _few_heights(shapes: Floats, bands: Bands, tolerance: float) -> Floats:
    """Find the best sum of all shapes, and then the fewest shapes that come close to it."""
    # Between equal weights for each band and for each ordinate: a rhythm may lie anywhere.
    roots = bands.weights**0.25
    roots /= np.linalg.norm(roots)
    best = bands.power
    for _ in range(N_REWEIGHTINGS):
        columns = (shapes * (roots / best)).T
        heights = _positive_solution(columns, roots * bands.power / best)
        best = np.sqrt(best * (heights @ shapes))  # half a step, or the weights may oscillate
    columns = (shapes * (roots / (heights @ shapes))).T
    sizes = np.linalg.norm(columns, axis=0)
    columns /= sizes
    chosen, weights, residual, others = np.empty(0, np.intp), np.empty(0), roots, columns
    for _ in shapes:
        if np.linalg.norm(residual) < tolerance:
            break
        gains = residual @ others / (np.linalg.norm(others, axis=0) + np.sqrt(np.finfo(float).eps))
        chosen = np.append(chosen, np.argmax(gains))
        weights = _positive_solution(columns[:, chosen], roots)
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        residual = roots - columns[:, chosen] @ weights
        basis = np.linalg.qr(columns[:, chosen])[0]
        others = columns - basis @ (basis.T @ columns)
    return np.bincount(chosen, weights, len(shapes)) / sizes


def _positive_solution(columns: Floats, target: Floats) -> Floats:
    from scipy.optimize import nnls

    sizes = np.linalg.norm(columns, axis=0)
    return nnls(columns / sizes, target, maxiter=columns.size)[0] / sizes
