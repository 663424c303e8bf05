from .._utils.typing import Floats, Integers

STATE_SIZE: int

def search(
    values: Floats,
    weights: Floats | None,
    bounds: Integers,
    order: int,
    periodic: bool,
    start: float,
    fixed: bool,
    choices: Floats,
) -> None: ...
def likelihood_terms(
    values: Floats,
    weights: Floats | None,
    bounds: Integers,
    order: int,
    periodic: bool,
    smoothness: Floats,
    terms: Floats,
) -> None: ...
def smooth(
    values: Floats,
    weights: Floats | None,
    order: int,
    periodic: bool,
    smoothness: Floats,
    trend: Floats,
    variance: Floats | None,
) -> None: ...
def advance(
    values: Floats,
    weights: Floats | None,
    order: int,
    smoothness: Floats,
    state: Floats,
    fresh: bool,
    trend: Floats,
    variance: Floats,
) -> None: ...
def one_step_errors(
    values: Floats, bounds: Integers, order: int, smoothness: Floats, errors: Floats
) -> None: ...
