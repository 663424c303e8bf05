from .._utils.typing import Floats, Integers

def walk_likelihood(
    values: Floats,
    weights: Floats,
    bounds: Integers,
    extra: Floats,
    rates: Floats,
    squares: Floats,
    log_determinants: Floats,
) -> None: ...
def smooth_walk(
    values: Floats,
    weights: Floats,
    bounds: Integers,
    rate: float,
    extra: Floats,
    significant: float,
    mean: Floats,
    variance: Floats,
) -> None: ...
def select_background(
    residual: Floats, variance: Floats, limit: float, weights: Floats
) -> tuple[float, float, float, float]: ...
def lower_envelope(
    values: Floats, bounds: Integers, longest_burst: int, longest_dip: int, envelope: Floats
) -> None: ...
