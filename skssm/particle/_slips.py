"""Try a user's model for the usual slips, each of which would give wrong results in silence."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import special, stats

from .._utils.typing import Floats, Mask
from ._model import StateSpaceModel
from ._numpy_engine import FORMULA_ERRORS, NotFiniteError, Steps, make_rng
from ._series import Series

N_TRIAL_PARTICLES = 499  # a prime, which no state is likely to have as its length
_N_SEEDS = 12  # a shared draw of even a rare event is likely to differ among so many
_N_ROWS = 4  # at the start of the record, over which a transition is tried
_N_PAIRS = 4000  # enough to show a variance that is wrong by a half
_FALSE_ALARM = 1e-9  # the chance that one test accuses a sound model
_RANK_TOLERANCE = 1e-9  # of a correlation matrix; below lies rounding error


def check_draws(model: StateSpaceModel, series: Series) -> None:
    """Refuse a model whose particles share a random draw."""
    clouds = {}
    with suppress(ValueError, ArithmeticError):  # left to the search, which may find better values
        steps = Steps(model, series)
        parent = np.tile(steps.start(N_TRIAL_PARTICLES)[: steps.dimension], N_TRIAL_PARTICLES)
        tries: dict[str, Callable[[np.random.Generator], Floats]] = {
            "sample_initial": partial(_start, steps),
            "sample_transition": lambda rng: steps.transit(parent.copy(), 0, rng),
        }
        for method, draw in tries.items():
            drawn = [
                draw(make_rng(seed)).reshape(N_TRIAL_PARTICLES, -1) for seed in range(_N_SEEDS)
            ]
            clouds[method] = np.transpose(drawn, (2, 0, 1))
    for method, columns in clouds.items():
        if any(np.ptp(each) and stats.kruskal(*each).pvalue < _FALSE_ALARM for each in columns):
            raise ValueError(
                f"{type(model).__name__}.{method} gives all particles the same random draw, so "
                "they cannot explore. Draw one for each, as in rng.normal(size=len(state))."
            )


def find_idle(likelihood: Callable[[Floats, int], float], start: Floats) -> Mask:
    """Mark the coordinates that leave the likelihood the very same."""
    idle = np.ones(len(start), dtype=bool)
    # At the start itself, one parameter may be switched off by another's being zero.
    for point in (start, start + make_rng(0).uniform(size=len(start))):
        if (value := likelihood(point, 0)) == -np.inf:
            return np.zeros_like(idle)
        for at, axis in enumerate(np.eye(len(start))):
            idle[at] = idle[at] and all(likelihood(point + s * axis, 0) == value for s in (1, -1))
        if not idle.any():
            break
    return idle


def describe_idle(model: StateSpaceModel, name: str, value: float) -> str:
    """Return the warning for a parameter that `find_idle` marked."""
    return (
        f"{type(model).__name__}'s parameter {name!r} is None, but it changes nothing in the "
        f"likelihood, so it was not estimated and is {value:.3g}. Use it in sample_initial, "
        "sample_transition or log_observation, or give it a value."
    )


def review(model: StateSpaceModel, series: Series) -> list[str]:
    """Return a warning for each slip that a fitted model seems to have."""
    notes = []
    with suppress(NotFiniteError):  # the filter will meet it, and say where
        steps = Steps(model, series)
        parents = steps.start(N_TRIAL_PARTICLES)
        first, second = [
            np.append(_start(steps, make_rng(0)), steps.transit(parents.copy(), 0, make_rng(0)))
            for _ in range(2)
        ]
        if not np.array_equal(first, second):
            notes.append(
                f"{steps.name} draws random numbers that do not come from `rng`, so random_state "
                "does not repeat its results. Draw only from the `rng` that its methods are given."
            )
        if model._defines("log_transition") and not _transitions_agree(steps):
            notes.append(
                f"{steps.name}.log_transition is not the density of what sample_transition draws, "
                "so smoothed results are wrong. Compare their means, scales and rows. If some "
                "state has no noise of its own there is no density: delete log_transition."
            )
    return notes


def expects_vector(model: StateSpaceModel, series: Series, n_columns: int) -> bool:
    """Say whether a model of one channel seems to be written for `n_columns` of them."""
    with suppress(*FORMULA_ERRORS):
        steps = Steps(model, series)
        states, y = steps.shaped(steps.start(N_TRIAL_PARTICLES)), series.y[series.seen][0]
        densities = steps.call("log_observation", 0, np.full(n_columns, y), states, 0)
        return np.shape(densities) == (len(states),)
    return False


def _start(steps: Steps, rng: np.random.Generator) -> Floats:
    steps.rng = rng
    return steps.start(N_TRIAL_PARTICLES)


def _transitions_agree(steps: Steps) -> bool:
    """Test the odds that the smoothers use: which of two siblings is a state's parent.

    If `log_transition` is right, the log-odds d for the true parent are calibrated, and then
    d expit(-d) has a mean of zero. Constants cancel in d.
    """
    rng, n_rows = make_rng(0), min(_N_ROWS, len(steps.series.y))
    older, terms = steps.start(_N_PAIRS), []
    for row in range(1, n_rows):
        parents, siblings = (steps.transit(older.copy(), row - 1, rng) for _ in range(2))
        children = steps.transit(parents.copy(), row, rng)
        true, false = (
            steps.log_transition(children.copy(), p.copy(), row) for p in (parents, siblings)
        )
        if np.isinf(true).any():
            return False
        odds = (true - false)[np.isfinite(false)]
        terms.append(odds * special.expit(-odds))
        if row == n_rows - 1 and _ignores_a_constraint(steps, parents, children, row):
            return False
        older = parents
    pooled = np.concatenate([[0.0], *terms])
    return abs(pooled.sum()) <= stats.norm.isf(_FALSE_ALARM) * np.linalg.norm(pooled)


def _ignores_a_constraint(steps: Steps, parents: Floats, children: Floats, row: int) -> bool:
    """Say whether some state follows from the parent alone, and yet any parent is allowed."""
    brood = steps.transit(np.tile(parents[: steps.dimension], _N_PAIRS), row, make_rng(1))
    if steps.whole_type or _rank(brood, steps.dimension) >= _rank(children, steps.dimension):
        return False
    strangers = np.roll(parents, steps.dimension)
    densities = steps.log_transition(children.copy(), strangers, row)
    return bool(np.isfinite(densities).all())


def _rank(flat: Floats, dimension: int) -> int:
    states = flat.reshape(-1, dimension)
    varying = states[:, np.ptp(states, axis=0) > 0]
    if varying.shape[1] < 2:
        return varying.shape[1]
    return int(np.linalg.matrix_rank(np.corrcoef(varying.T), _RANK_TOLERANCE))
