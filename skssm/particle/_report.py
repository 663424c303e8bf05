"""Fit a copy of the model, judge the fit, and tell the user what is wrong.

The work may run in another process, so it returns its findings, and the caller warns of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._utils.typing import Components, Floats
from .._utils.warnings import ModelMismatchWarning, warn
from ._compiled import CompiledModel
from ._diagnostics import find_mismatch, settle_particles
from ._engines import Settings
from ._fitting import Fit, fit_model, sample_rows, trial_model
from ._model import StateSpaceModel
from ._passes import Collapse, Job, Runner, score
from ._series import Series, describe_channels
from ._slips import expects_vector

_LARGEST_ERROR = 1.0  # nats; at this error, two equal models' AICs often differ by 3
_SURE_IN_ERRORS = 2 * 2**0.5  # two standard errors of the difference of two estimates


class Report(NamedTuple):
    """A fit, with all that is known of it."""

    fit: Fit
    typical: Floats
    boost: float
    log_likelihood: float
    error: float
    collapse: Collapse | None
    mismatch: str | None


def fit_and_judge(
    series: list[Series],
    model: StateSpaceModel,
    settings: Settings,
    max_iter: int,
    max_rows: int | None,
) -> Report:
    """Fit one copy of the model to its series, one from each record."""
    sample, typical = sample_rows(series, max_rows, model), describe_channels(series)
    fit = fit_model(sample, model, settings, max_iter)
    n_rows = sum(int(each.seen.sum()) for each in series)
    boost, error = settle_particles(fit.model, sample, settings, n_rows)
    runner = Runner(fit.model, replace(settings, boost=boost))
    scores = [score(Job(runner, each)) for each in series]
    total = sum(each.log_likelihood for each in scores)
    collapse = next((each.collapse for each in scores if each.collapse), None)
    mismatch = find_mismatch(fit.model, sample, runner.settings, typical, error)
    return Report(fit, typical, boost, total, error, collapse, mismatch)


def warn_if_split(model: StateSpaceModel, problems: list[list[Series]]) -> None:
    """Warn if a model that seems to be of all the channels is about to get them one by one."""
    if len(problems) == 1 or isinstance(model, CompiledModel):
        return
    if expects_vector(trial_model(model), problems[0][0], len(problems)):
        warn(
            f"{type(model).__name__}.log_observation seems to be written for a vector of "
            f"{len(problems)} columns, but each column of X is fitted as a problem of its own. "
            f"To join them, set n_channels = {len(problems)} in the class."
        )


def warn_of_fits(reports: Sequence[Report], channels: Sequence[object]) -> None:
    """Give each kind of warning once, for the first channel that needs it."""
    for note in dict.fromkeys(note for report in reports for note in report.fit.notes):
        warn(note)
    model = reports[0].fit.model
    warn_of_collapse([report.collapse for report in reports], model, channels)
    names = _name_copies(model, channels)
    if found := [(name, r.mismatch) for name, r in zip(names, reports, strict=True) if r.mismatch]:
        warn(
            f"The data contradict {type(model).__name__} in {len(found)} channel(s). "
            f"In {found[0][0]}, {found[0][1]}",
            ModelMismatchWarning,
        )
    worst = int(np.argmax([report.error for report in reports]))
    if (error := reports[worst].error) > _LARGEST_ERROR and reports[worst].log_likelihood > -np.inf:
        warn(
            f"The log-likelihood of {names[worst]} has a Monte Carlo error of {error:.2g}, so "
            f"differences in AIC below about {2 * _SURE_IN_ERRORS * error:.0f} mean nothing. "
            "To compare models, raise n_particles: the error falls as their root."
        )


def warn_of_lag(job: Job, causal: bool) -> None:
    """Warn of a lag that was given and has no effect."""
    settings = job.runner.settings
    if settings.lag is None:
        return
    if causal:
        warn(f"lag={settings.lag} is ignored, as causal=True looks at no later rows. Leave it out.")
    elif not job.runner.engine(job.series).uses_lag(settings):
        warn(
            f"lag={settings.lag} is ignored, as smoother={settings.smoother!r} looks further ahead "
            "with this model. Set smoother='fixed_lag' to use it."
        )


def warn_of_missing_bands(components: Components, model: StateSpaceModel) -> None:
    """Warn where a user's model gave no prediction."""
    if isinstance(model, CompiledModel):
        return
    if n_rows := np.count_nonzero(np.isnan(components["predicted_lower"]).any(axis=1)):
        warn(
            f"The predicted bands are NaN in {n_rows} row(s), where {type(model).__name__}."
            "log_observation could not be integrated to 1 over y; the mean is the signal's there. "
            "Include the density's constants, or define sample_observation."
        )


def warn_of_collapse(
    collapses: Sequence[Collapse | None], model: StateSpaceModel, channels: Sequence[object]
) -> None:
    """Warn once, for the first channel whose particles collapsed."""
    names = _name_copies(model, channels)
    if found := [(name, each) for name, each in zip(names, collapses, strict=True) if each]:
        name, collapse = found[0]
        warn(
            f"The particles collapsed in {len(found)} channel(s). "
            f"In {name}, {_describe_collapse(collapse, model)}"
        )


def _name_copies(model: StateSpaceModel, channels: Sequence[object]) -> list[str]:
    names = list(map(str, channels))
    return [", ".join(names)] if model.n_channels > 1 else names


def _describe_collapse(collapse: Collapse, model: StateSpaceModel) -> str:
    """Say what happened to the particles, and what to change."""
    where = f"{collapse.n_rows} row(s), the first being row {collapse.first_row}"
    if collapse.smallest_size == 0:
        return (
            f"no particle can explain the data in {where}: log_observation is -inf for all. The "
            "filter skips such rows, and the likelihood is -inf. Check those data, let the model "
            "allow for them, or raise n_particles."
        )
    remedy = (
        "For outliers, give the model observation_noise='cauchy'; for jumps, system_noise='cauchy'."
        if isinstance(model, CompiledModel)
        else "Give the model heavier tails, or define `propose` if the data are precise."
    )
    return (
        f"the effective sample size fell as low as {collapse.smallest_size:.1f} in {where}; "
        f"estimates near them are unreliable. {remedy} Otherwise raise n_particles, "
        "resample_threshold or the model's scales."
    )
