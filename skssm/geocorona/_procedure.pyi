from collections.abc import Iterable
from typing import Any

from .._utils.typing import Components, Floats, Integers
from ._channel import Channel

FIXED: int
NEAR: int
LIKELY: int
FREE: int
MODES: int
FIELDS: tuple[str, ...]
COMPONENTS: tuple[str, ...]

def survey(ch: Channel, values: Floats, phases: Floats, fits: Floats, n_points: int) -> None: ...
def fit(
    ch: Channel,
    values: Floats,
    phases: Floats,
    fits: Floats,
    n_points: int,
    knowledge: int,
    most_drift: float,
    max_iter: int,
    errors: Floats,
) -> None: ...
def score(
    ch: Channel,
    values: Floats,
    phases: Floats,
    fits: Floats,
    n_points: int,
    knowledge: int,
    max_iter: int,
) -> None: ...
def smooth(
    ch: Channel,
    values: Floats,
    phases: Floats,
    fits: Floats,
    n_points: int,
    knowledge: int,
    max_iter: int,
    out: Floats,
) -> None: ...

class CausalFilter:
    def __init__(
        self,
        fits: Floats,
        phases: Floats,
        centres: Floats,
        cells: Floats,
        doubts: Floats,
        step: float,
        height: float,
        orders: tuple[int, int],
        is_poisson: bool,
        has_envelope: bool,
    ) -> None: ...
    def advance(
        self, values: Floats, phase: Floats, names: Iterable[str], state: dict[str, Any]
    ) -> Components: ...

def smooth_record(
    rows: Floats,
    details: Floats,
    variances: Floats,
    intensity_has_slope: bool,
    trend_has_slope: bool,
) -> float: ...
def inform(
    rows: Floats, details: Floats, has_slope: bool, columns: Integers, entries: Floats, half: Floats
) -> None: ...
