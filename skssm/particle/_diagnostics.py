"""Judge a fit: its Monte Carlo error, and whether the data contradict the model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._utils.typing import Floats
from ._compiled import CompiledModel
from ._engines import Settings
from ._linear import LinearModel
from ._model import StateSpaceModel
from ._passes import Job, Runner, filter_rows, log_likelihoods, score
from ._series import Series, robust_spread

_WANTED_ERROR = 0.35  # nats; ten seeds then agree within 2, with room for the estimate's own error
_LEAST_BOOST = 2.0  # times the default particles; less would not repay measuring the error again
_MOST_BOOST = 4.0  # which halves the error
_BOOST_BUDGET = 6.0  # quick passes: what one pass with more particles may cost
_ERROR_DEGREES = 12  # of freedom, which know the error to 20%
_BLOCK_ROWS = 15  # a record of this many times b squared rows has b blocks of independent error

_FALSE_ALARM = 0.003  # the chance that each test of the errors' signs accuses a sound model
_LEAST_PATTERN = 0.2  # a correlation of signs; weaker ones change the estimates little
_LONGEST_CYCLE = 400  # rows: a year of days
_CYCLES_SEEN = 3  # that a record must hold for a cycle to be sought
_QUARTILES = 0.5  # the level of the band between them
_TIE = 0.05  # half-widths of the predicted quartiles: a smaller error has no sign
_SPIKE_SPREADS = 6.0  # of the steps, which Gaussian noise never reaches
_SPIKE_BALANCE = 0.25  # of a spike's height, within which the data come back
_SPIKE_RARITY = 10.0  # n Cauchy steps mimic a spike of sqrt(this * n) scales once in 200 records
_SURE_GAIN = 1.5  # nats; unfitted t noise beats a fitted true model by this in 1% of records
_GAIN_SHARE = 0.25  # of the particles, which keeps that test to half a pass
_STUDENT_SCALE = 0.75  # over the scale of a Gaussian that is fitted to such noise


def settle_particles(
    model: StateSpaceModel, sample: list[Series], settings: Settings, n_rows: int
) -> tuple[float, float]:
    """Return a boost for "auto" particles, and the log-likelihood's error over `n_rows` with it."""
    if model._is_exact():
        return 1.0, 0.0
    error = _likelihood_error(model, sample, settings, n_rows)
    affordable = min(
        _MOST_BOOST, _BOOST_BUDGET * Runner(model, settings).engine(sample[0]).quick_rows / n_rows
    )
    boost = min((error / _WANTED_ERROR) ** 2, affordable)
    if settings.n_particles is not None or not boost >= _LEAST_BOOST:
        return 1.0, error
    boost = float(int(boost))
    return boost, _likelihood_error(model, sample, replace(settings, boost=boost), n_rows)


def _likelihood_error(
    model: StateSpaceModel, sample: list[Series], settings: Settings, n_rows: int
) -> float:
    n_blocks = [max(math.isqrt(len(each.y) // _BLOCK_ROWS), 1) for each in sample]
    n_runs, variance = 1 + math.ceil(_ERROR_DEGREES / max(sum(n_blocks), 2)), 0.0
    for i, (each, n) in enumerate(zip(sample, n_blocks, strict=True)):
        seeds = [settings.reseeded(run, i, n) for run in range(n_runs)]
        runs = [log_likelihoods(Job(Runner(model, seeded), each), n)[0] for seeded in seeds]
        variance += np.var(runs, axis=0, ddof=1).sum()
    n_sampled = sum(np.count_nonzero(each.seen) for each in sample)
    return math.sqrt(variance * n_rows / n_sampled) if np.isfinite(variance) else math.inf


def find_mismatch(
    model: StateSpaceModel, sample: list[Series], settings: Settings, typical: Floats, error: float
) -> str | None:
    """Say how the data contradict a built-in model, if they do, and what to change.

    `error` is that of the log-likelihood under `settings`.
    """
    if not isinstance(model, CompiledModel):
        return None
    if isinstance(model, LinearModel) and (
        n_spikes := sum(_count_spikes(model, s) for s in sample)
    ):
        return (
            f"{n_spikes} lone spike(s) pull the signal with them. To ignore them, give the model "
            "observation_noise='cauchy'."
        )
    engine = model._engine()
    n_particles = engine.count_particles(settings)
    few = min(n_particles, engine.fewest_particles)
    runner = Runner(model, replace(settings, n_particles=few), typical)
    if pattern := _find_pattern(model, [_error_signs(Job(runner, each)) for each in sample]):
        return pattern
    some = max(few, int(_GAIN_SHARE * n_particles))
    gain = _gain_of_heavy_tails(model, sample, replace(settings, n_particles=some))
    if gain > _SURE_GAIN + error * math.sqrt(n_particles / some):
        return (
            "the noise has heavy tails, which Gaussian noise leaves to be taken for jumps. Give "
            f"the model observation_noise='student_t': its log-likelihood is {gain:.0f} higher."
        )
    return None


def _gain_of_heavy_tails(model: CompiledModel, sample: list[Series], settings: Settings) -> float:
    """Return what Student's t noise adds to the log-likelihood, if jumps could stand in for it."""
    is_at_risk = isinstance(model, LinearModel) and model._family("observation") == "gaussian"
    if not is_at_risk or model._is_exact():
        return 0.0

    def total(changes: dict[str, Any]) -> float:
        runner = Runner(model._with(changes), settings)
        return sum(score(Job(runner, each)).log_likelihood for each in sample)

    narrower = {"observation_scale": _STUDENT_SCALE * model.observation_scale}
    heavy = total(narrower | {"observation_noise": "student_t"})
    gain = heavy - total({})
    # A scale that was given may simply be too wide.
    return min(gain, heavy - total(narrower)) if gain > _SURE_GAIN else gain


def _error_signs(job: Job) -> Floats:
    """Return the signs of the one-step errors: fair coins under the model, whatever its tails."""
    parts = filter_rows(job, None, prediction_level=_QUARTILES).components
    errors = job.series.y - parts["predicted_median"][:, 0]
    widths = (parts["predicted_upper"] - parts["predicted_lower"])[:, 0] / 2
    signs = np.where(np.abs(errors) > _TIE * widths, np.sign(errors), 0.0)
    return signs[job.model._minimum_rows() - 2 :]  # the first rows only find the states


def _find_pattern(model: CompiledModel, signs: list[Floats]) -> str | None:
    n_lags = min(max(map(len, signs)) // _CYCLES_SEEN, _LONGEST_CYCLE)
    joined = np.concatenate([np.append(each, np.zeros(n_lags)) for each in signs])
    n = np.count_nonzero(joined)
    if not n or not n_lags:
        return None
    if abs(bias := joined.sum() / n) > max(_LEAST_PATTERN, _significant(1) / math.sqrt(n)):
        side = "above" if bias > 0 else "below"
        share = (1 + abs(bias)) / 2
        return f"{share:.0%} of the data lie {side} their prediction. {model._remedy(cycle=None)}"
    echoes = np.array([joined[lag:] @ joined[:-lag] for lag in range(1, n_lags + 1)]) / n
    if np.abs(echoes).max() <= max(_LEAST_PATTERN, _significant(n_lags) / math.sqrt(n)):
        return None
    # A cycle's echo falls below zero and comes back. That of a slope only fades.
    after_fall = np.where(np.minimum.accumulate(echoes) < 0, echoes, -np.inf)
    cycle = int(after_fall.argmax()) + 1 if after_fall.max() > np.abs(echoes).max() / 2 else None
    lag = cycle or int(np.abs(echoes).argmax()) + 1
    return (
        f"the one-step errors are not random: at a lag of {lag} row(s), their signs have a "
        f"correlation of {echoes[lag - 1]:.2f}. {model._remedy(cycle)}"
    )


def _significant(n_tests: int) -> float:
    """Return the standard score that the largest of some tests seldom reaches by chance."""
    return -float(special.ndtri(_FALSE_ALARM / (2 * n_tests)))


def _count_spikes(model: LinearModel, series: Series) -> int:
    if model._family("observation") != "gaussian":
        return 0
    y, lag = series.y - model._regression(series), round(model._longest_period())
    y = y if lag == 1 else y[lag:] - y[:-lag]
    steps = np.diff(y[~np.isnan(y)])
    least = _SPIKE_SPREADS * (robust_spread(steps) or math.inf)
    for source in model._sources[1:]:
        if model._family(source) != "gaussian":
            scale = getattr(model, f"{source}_scale")
            least = max(least, scale * math.sqrt(_SPIKE_RARITY * len(steps)))
    heights = np.minimum(np.abs(steps[:-1]), np.abs(steps[1:]))
    returns = np.abs(steps[:-1] + steps[1:]) < _SPIKE_BALANCE * heights
    n_found = int(np.sum(returns & (heights > least)))
    return n_found if lag == 1 else math.ceil(n_found / 2)  # each shows again a season later
