"""The phase of records that have no phase column. Values are logarithms, one column a channel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._input.phase import wrap
from .._utils.typing import Floats
from ._background import fit_channel, follow
from ._causal import log_likelihood
from ._model import ChannelModel, Layout, Settings
from ._period import FEW_SPINS, N_GUIDES, find_spin
from ._phase import NO_RANGES
from ._response import cluster_levels, default_n_bins
from ._search import refine_minimum
from ._trend import floor_of_spins

_SEARCHED_ROWS = 2**17
_TEMPLATE_ROUNDS = 10
_LARGEST_MULTIPLE = 8
_PRICE = 1.2  # in log-likelihood, of each degree of freedom
_LEAST_EVIDENCE = 5.0
_MOST_STEPS = 6
_FINE_ENOUGH = 2e-4  # turns
_STEP_UNCERTAINTY = 1e-3  # how far a record's period may be from the fitted one, as a share


class Rotation(NamedTuple):
    """A steady spin."""

    start: float  # turns at the first row
    step: float  # turns per row
    log_cost: float = 0.0  # the log-likelihood that integrating over the unknowns takes off

    def phases(self, n_rows: int) -> Floats:
        """Return the phase of each row."""
        return wrap(self.start + self.step * np.arange(n_rows))


def learn_rotations(
    records: Sequence[Floats], settings: Settings, find_step: bool
) -> tuple[list[Rotation], bool]:
    """Put records on one phase, 0 at the first row of the first. Say if the step is in doubt."""
    if len(records) == 1 and not find_step:
        return [Rotation(0.0, settings.step)], False
    settings = replace(settings, excluded_ranges=NO_RANGES)  # phase 0 is not fixed yet
    ranked = sorted(records, key=lambda values: np.count_nonzero(~np.isnan(values)), reverse=True)
    heads = [values[_first_observed(values) :][:_SEARCHED_ROWS] for values in ranked]
    step, evidence, guides = find_spin(heads[: _SEARCHED_ROWS // len(heads[0])])
    guides = guides[~np.isnan(heads[0][:, guides]).all(axis=0)]
    if not len(guides):
        guides = np.flatnonzero(~np.isnan(heads[0][0]))[:1]
    head = heads[0][:, guides]
    if find_step:
        step = _best_multiple(head[:, 0].copy(), replace(settings, step=step))
        settings = replace(settings, step=step)
    step, models = _template(head, settings, find_step)
    in_doubt = find_step and evidence < _LEAST_EVIDENCE and _contrasts(models).max() < 1
    if len(records) == 1 and len(records[0]) <= _SEARCHED_ROWS:
        return [Rotation(0.0, step)], in_doubt
    settings = replace(settings, step=step)
    found = [align(values[:, guides], settings, models, find_step) for values in records]
    return [Rotation(each.start - found[0].start, each.step) for each in found], in_doubt


def align(
    values: Floats, settings: Settings, models: Sequence[ChannelModel], find_step: bool
) -> Rotation:
    """Find where a record starts in the fitted response, and refine the step if that is free."""
    contrasts = np.where(np.isnan(values).all(axis=0), -1, _contrasts(models))
    guides = np.argsort(-contrasts, kind="stable")[:N_GUIDES]
    models = [replace(models[i], drift_rates=np.zeros(0)) for i in guides]
    skipped = _first_observed(values[:, guides])
    values = values[skipped:, guides]
    settings = replace(settings, excluded_ranges=NO_RANGES)
    # A slightly wrong step blurs a long record, so it is refined on ever longer stretches.
    n_rows = round(max(2048, 16 * settings.rows_per_spin)) if find_step else _SEARCHED_ROWS
    rotation = Rotation(_best_shift(values[:n_rows], settings, models), settings.step)
    while True:
        for _ in range(_MOST_STEPS):
            layout = settings.lay_out([rotation.phases(len(values[:n_rows]))])
            parts = [_follow(x, layout, m) for x, m in zip(values[:n_rows].T, models, strict=True)]
            rotation, settled = _improve(rotation, layout, models, parts, find_step)
            if settled:
                break
        if n_rows >= len(values) or not find_step:
            return rotation._replace(start=rotation.start - skipped * rotation.step)
        n_rows *= 5


def _best_multiple(values: Floats, settings: Settings) -> float:
    """Return the step of the best multiple of the period, if the record has only a few spins.

    Their first harmonics are then lost in the trend's spectrum, but a fit can tell them from it.
    """
    n_spins = settings.step * len(values)
    multiples = [m for m in range(2, _LARGEST_MULTIPLE + 1) if 2.5 <= n_spins / m <= FEW_SPINS]
    if not multiples or len(values) < 100:
        return settings.step
    n_bins = default_n_bins(int(np.count_nonzero(~np.isnan(values))))

    def merit(step: float) -> float:
        layout = replace(settings, step=step).lay_out([Rotation(0.0, step).phases(len(values))])
        fit = fit_channel(values, layout, n_bins, False, _TEMPLATE_ROUNDS)
        return log_likelihood(values, layout, fit.model) - _PRICE * fit.degrees_of_freedom

    return max((settings.step / m for m in [1, *multiples]), key=merit)


def _template(
    values: Floats, settings: Settings, find_step: bool
) -> tuple[float, list[ChannelModel]]:
    """Fit the channels of one record, and refine the step along with them if it is free."""
    rotation = Rotation(0.0, settings.step)
    n_bins = default_n_bins(int(np.count_nonzero(~np.isnan(values), axis=0).max()))
    for _ in range(_MOST_STEPS):
        layout = settings.lay_out([rotation.phases(len(values))])
        fits = [fit_channel(x.copy(), layout, n_bins, False, _TEMPLATE_ROUNDS) for x in values.T]
        models = [fit.model for fit in fits]
        if not find_step:
            break
        parts = [(fit.residual, fit.weights) for fit in fits]
        rotation, settled = _improve(rotation, layout, models, parts, find_step)
        if settled:
            break
    return rotation.step, models


def _follow(values: Floats, layout: Layout, model: ChannelModel) -> tuple[Floats, Floats]:
    background = follow(values, layout, model)
    return values - background.trend - background.response, background.weights


def _best_shift(values: Floats, settings: Settings, models: Sequence[ChannelModel]) -> float:
    """Slide the record's own level in each bin along the response, by least squares."""
    layout = settings.lay_out([Rotation(0.0, settings.step).phases(len(values))])
    n_bins = len(models[0].response)
    misfit = np.zeros(n_bins)
    for column, model in zip(values.T, models, strict=True):
        residual, response = column - floor_of_spins(column, layout), model.response
        levels, counts = cluster_levels(residual, layout.phase, 0 * response, model.noise_std)
        if not counts.any():
            continue
        reach = response.max() + 3 * model.noise_std  # beyond it lie only bursts and dropouts
        levels = np.clip(levels, -reach, reach)
        levels -= levels @ counts / counts.sum()
        left = np.fft.rfft([counts * levels, counts, counts]).conj()
        cross, total, squares = np.fft.irfft(
            left * np.fft.rfft([response, response, response**2]), n_bins
        )
        misfit += (squares - total**2 / counts.sum() - 2 * cross) / model.noise_std**2
    around = np.argmin(misfit) + np.arange(-1, 2)
    return refine_minimum(around / n_bins, misfit[around % n_bins])


def _improve(
    rotation: Rotation,
    layout: Layout,
    models: Sequence[ChannelModel],
    parts: Sequence[tuple[Floats, Floats]],
    find_step: bool,
) -> tuple[Rotation, bool]:
    """Take a Gauss-Newton step, given each channel's residual and background rows.

    The unknowns are the phase at the first row and the turns gained by the last.
    """
    n_rows = len(layout.phase)
    design = np.array([np.ones(n_rows), np.arange(n_rows) / n_rows][: 1 + find_step])
    spreads = np.array([0.4, _STEP_UNCERTAINTY * rotation.step * n_rows])[: len(design)]
    information, gradient = np.diag(spreads**-2.0), np.zeros(len(design))
    for model, (residual, weights) in zip(models, parts, strict=True):
        ring = np.concatenate([model.response[-1:], model.response, model.response[:1]])
        slopes = (ring[2:] - ring[:-2]) * (len(model.response) / 2)
        effects = design * (layout.response_at_rows(slopes) * weights / model.noise_std)
        information += effects @ effects.T
        gradient += effects @ np.where(weights > 0, residual, 0) / model.noise_std
    information[0, 0] *= 1 + 1e-9  # one row cannot tell the two unknowns apart
    change = np.linalg.solve(information, gradient)
    log_cost = np.linalg.slogdet(information)[1] / 2 + np.log(spreads).sum()
    step = (
        max(rotation.step + change[1] / n_rows, rotation.step / 2) if find_step else rotation.step
    )
    settled = np.abs(change).sum() < _FINE_ENOUGH or change @ gradient < 0.25
    return Rotation(rotation.start + change[0], step, float(log_cost)), bool(settled)


def _contrasts(models: Sequence[ChannelModel]) -> Floats:
    return np.array([np.std(model.response) / model.noise_std for model in models])


def _first_observed(values: Floats) -> int:
    return int(np.argmin(np.isnan(values).all(axis=1)))
