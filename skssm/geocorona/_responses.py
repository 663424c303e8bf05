"""The response to the source as a function of phase, tabulated for the compiled loops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from .._utils.typing import Floats
from ._learning import interpolate

Response = Callable[[Floats], Floats]

# A power of 2: the edges at 90 degrees, where a response may jump, then fall between cells.
N_CELLS = 2048
_JUMP = 0.05  # of the height: a larger change within half a cell is a discontinuity
_MOST_HARMONICS = 32  # that could pass for the fundamental
_RIVAL = 0.7  # of the highest line in a whitened spectrum: noise may put such a line first
_FEWEST_HARMONICS = 3  # a steep trend can leave the paper's shapes' third harmonic the highest

_SHAPES: dict[str, Response] = {
    "cos": np.cos,
    "cos_squared": lambda phase: np.cos(phase) ** 2,
    "exp_sin_squared": lambda phase: np.exp(-(np.sin(phase) ** 2)),
    "quadratic": lambda phase: 1 - (2 * phase / np.pi) ** 2,
}
NAMES = tuple(_SHAPES)


@dataclass(frozen=True)
class Tables:
    """Candidate responses, each a straight line within every cell of phase, from zero on."""

    names: tuple[str, ...]
    cells: Floats  # (response, cell, 2): the value at the cell's start, and its rise over the cell
    jumps: Floats  # 1 for each response that is discontinuous
    height: float  # the cells are the responses divided by this
    n_harmonics: int  # how many harmonics of the first response could pass for its fundamental
    is_even: bool
    may_learn: bool = False  # whether a learned response is a candidate too
    must_learn: bool = False  # whether the others only serve to find the background

    def including(self, curves: Sequence[Floats]) -> "Tables":
        """Return the tables with learned responses after the others."""
        edges = np.arange(N_CELLS, dtype=float) * (2 * np.pi / N_CELLS)
        cells = [as_cells(interpolate(curve, edges)) for curve in curves]
        return replace(
            self,
            names=self.names + ("learned",) * len(curves),
            cells=np.array([*self.cells, *cells]),
            jumps=np.r_[self.jumps, np.zeros(len(curves))],
        )

    def response(self, shape: int) -> Response:
        """Return one of the responses as a function of radians."""
        return partial(_look_up, self.cells[shape])

    @property
    def first(self) -> "Tables":
        """The first response alone, which stands for all in a search."""
        return replace(self, names=self.names[:1], cells=self.cells[:1], jumps=self.jumps[:1])

    @property
    def n_scan_points(self) -> int:
        """Phases to try round the circle, so that none of the response's peaks is missed."""
        return 4 * self.n_harmonics


def as_cells(curve: Floats) -> Floats:
    """Return the straight lines between a closed curve's evenly spaced values."""
    return np.column_stack([curve, np.diff(curve, append=curve[0])])


def wrap(phase: Floats) -> Floats:
    """Return radians within (-pi, pi]."""
    return np.pi - (np.pi - phase) % (2 * np.pi)


def evaluate(response: str | Response, phase: Floats) -> Floats:
    """Return a named shape, or a user's function, at phases in radians."""
    wrapped = wrap(phase)
    if isinstance(response, str):
        return np.where(np.abs(wrapped) < np.pi / 2, _SHAPES[response](wrapped), 0.0)
    values = np.asarray(response(wrapped), dtype=float)
    if values.shape != phase.shape or not np.isfinite(values).all():
        raise ValueError(
            "response must map an array of phases, in radians from -pi to pi, to finite values "
            f"of the same shape. For shape {phase.shape} it gave shape {values.shape}, with "
            f"{np.count_nonzero(~np.isfinite(values))} value(s) not finite."
        )
    return values


def tabulate(response: str | Response) -> Tables:
    """Return the candidates that the parameter `response` allows."""
    return _named(response) if isinstance(response, str) else _tabulate(("callable",), [response])


@cache
def sinusoid() -> Tables:
    """Return a plain wave, to tell from a response."""
    return _tabulate(("sinusoid",), [np.cos])


@cache
def _named(response: str) -> Tables:
    if response in NAMES:
        return _tabulate((response,), [response])
    return replace(_tabulate(NAMES, list(NAMES)), may_learn=True, must_learn=response == "learned")


def _look_up(cells: Floats, phase: Floats) -> Floats:
    position = phase * (N_CELLS / (2 * np.pi))
    floor = np.floor(position)
    start, rise = cells.take(floor.astype(np.intp) & (N_CELLS - 1), axis=0).T
    return start + (position - floor) * rise


def _tabulate(names: tuple[str, ...], responses: list[str | Response]) -> Tables:
    inside = (np.arange(2 * N_CELLS) + 0.5) * (np.pi / N_CELLS)  # at 1/4 and 3/4 of each cell
    values = np.array([evaluate(response, inside) for response in responses])
    height = float(np.abs(values).max())
    if np.ptp(values[0]) <= 1e-9 * height:
        raise ValueError(
            "response is constant, so its background cannot be told from the trend. It must vary "
            "with its argument, which is the phase in radians from -pi to pi."
        )
    values /= height
    early, late = values[:, ::2], values[:, 1::2]
    jumps = np.abs(np.diff(values, axis=1, append=values[:, :1])).max(axis=1) > _JUMP
    rise = np.where(np.abs(late - early) > _JUMP, 0.0, 2 * (late - early))
    orders = np.arange(1, _MOST_HARMONICS + 1)
    harmonics = np.abs(np.fft.rfft(values[0])[orders]) * np.sqrt(orders)
    return Tables(
        names=names,
        cells=np.stack([(early + late - rise) / 2, rise], axis=-1),
        jumps=jumps.astype(float),
        height=height,
        n_harmonics=max(_FEWEST_HARMONICS, int(orders[harmonics > _RIVAL * harmonics.max()][-1])),
        is_even=bool(np.allclose(values, values[:, ::-1], atol=1e-6)),
    )
