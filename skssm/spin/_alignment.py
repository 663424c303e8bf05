"""The phase of records that have no phase column."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._utils.typing import Floats
from ._adaptive import fit_adaptive
from ._causal import log_likelihood
from ._channel import fit_channel, follow
from ._diagnostics import has_steady_noise
from ._lines import CLEAR_EVIDENCE, LARGEST_MULTIPLE, SOME_EVIDENCE, Lines
from ._model import NO_RANGES, AdaptiveModel, ChannelFit, ChannelModel, Family, Layout, Settings
from ._period import FEW_SPINS, N_GUIDES, find_spin, fold
from ._response import default_n_bins
from ._rotation import Guide, Rotation, Series
from ._shift import best_shift
from ._tracking import pattern_power, refine_slip, rough_slip

_SEARCHED_ROWS = 2**17  # which fix a period far better than any spin holds it
_FEWEST_ROWS = 100  # in which to look for a longer period, or for a slip
_FEWEST_SPINS = 2.5  # that can show a period
_FIRST_ROWS, _FIRST_SPINS, _GROWTH = 2048, 16, 5  # the stretches on which a step is refined
_TEMPLATE_ROUNDS = 10  # a template need not have settled
_PRICE = 1.2  # in log-likelihood, of each degree of freedom
_MOST_STEPS = 6  # of Gauss and Newton, which mostly take two
_FINE_ENOUGH = 2e-4  # turns, unless there is almost no noise
_SLIGHT_GAIN, _SLIGHT_GAIN_IF_FINE = 0.25, 25.0  # squared standard errors of the last step
_START_UNCERTAINTY = 0.4  # turns: a Gaussian whose peak is the density of an unknown phase
_STEP_UNCERTAINTY = 1e-3  # how far a record's period may be from the fitted one, as a share
_TRIED_PER_SPIN = 20  # distinct periods at least as long, for each spin in the record
_N_PIECES = (4, 8, 16)  # in an eighth of 400 spins, a change of 0.5% slips by a quarter turn
_SAME_STEP = 0.01  # as a share: tracking makes up for such a difference
_CLEARLY_MORE = 1.1  # ratio of the patterns' powers, beyond what tracking gathers from noise

Estimate = Callable[[Layout], list[Guide]]


class _Template(NamedTuple):
    """A record's rotation, and its guiding channels as fitted at it."""

    rotation: Rotation
    guides: list[Guide]

    @property
    def models(self) -> list[ChannelModel]:
        return [guide.model for guide in self.guides]


def learn_rotations(
    records: Sequence[Series], families: Sequence[Family], settings: Settings, find_step: bool
) -> tuple[list[Rotation], bool]:
    """Put records on one phase, 0 at the first row of the first. Say if the step is in doubt."""
    settings = replace(settings, excluded_ranges=NO_RANGES)  # phase 0 is not fixed yet
    ranked = sorted(records, key=lambda each: -np.count_nonzero(~np.isnan(each.values)))
    heads = [each.head(_SEARCHED_ROWS) for each in ranked]
    heads = heads[: _SEARCHED_ROWS // len(heads[0].values)]
    step, evidence, guides = settings.step, 0.0, np.arange(heads[0].values.shape[1])
    if find_step or len(guides) > N_GUIDES:
        step, evidence, guides = find_spin([each.values for each in heads])
    guides = guides[~np.isnan(heads[0].values[:, guides]).all(axis=0)]
    if not len(guides):
        guides = np.flatnonzero(~np.isnan(heads[0].values[0]))[:1]
    head, families = heads[0].select(guides), [families[i] for i in guides.tolist()]

    in_doubt = False
    if find_step:
        template, support = _find_period(head, families, replace(settings, step=step))
        # Many short records may show together what none does alone.
        in_doubt = max(support, evidence if len(heads) > 1 else 0) < CLEAR_EVIDENCE
        settings = replace(settings, step=template.rotation.mean_step(head.elapsed))
    else:
        template = _fit_template(head, families, settings, find_step=False)
    if len(records) == 1 and len(records[0].values) <= _SEARCHED_ROWS:
        found = [template.rotation]
    else:
        found = [
            align(each.select(guides), settings, template.models, find_step) for each in records
        ]
    first = float(found[0].turns(records[0].elapsed[:1])[0])
    return [each._replace(start=each.start - first) for each in found], in_doubt


def align(
    series: Series,
    settings: Settings,
    models: Sequence[ChannelModel],
    find_step: bool,
    may_slip: bool = True,
) -> Rotation:
    """Find where a record starts in the fitted response, its step if that is free, and its slip."""
    contrasts = np.array([np.std(model.response) / model.noise_std for model in models])
    contrasts[np.isnan(series.values).all(axis=0)] = -1
    chosen = np.argsort(-contrasts, kind="stable")[:N_GUIDES]
    models = [replace(models[i], drift_rates=np.zeros(0)) for i in chosen]
    series = series.select(chosen).head(len(series.values))
    settings = replace(settings, excluded_ranges=NO_RANGES)

    def estimate(layout: Layout) -> list[Guide]:
        columns = np.ascontiguousarray(series.values[: len(layout.phase)].T)
        found = [follow(x, layout, model) for x, model in zip(columns, models, strict=True)]
        return [
            Guide(m, each.residual, each.weights) for m, each in zip(models, found, strict=True)
        ]

    def shifted(rotation: Rotation, n_rows: int = _SEARCHED_ROWS) -> Rotation:
        head = series.head(n_rows)
        layout = settings.lay_out([rotation.phases(head.elapsed)])
        return rotation._replace(start=rotation.start + best_shift(head.values, layout, models))

    # A slightly wrong step blurs a long record, so it is refined on ever longer stretches.
    n_rows = round(max(_FIRST_ROWS, _FIRST_SPINS * settings.rows_per_spin))
    n_rows = n_rows if find_step else _SEARCHED_ROWS
    rotation = shifted(Rotation(-settings.step * series.elapsed[0], settings.step), n_rows)
    while True:
        rotation, guides = _refine(rotation, series.elapsed[:n_rows], settings, estimate, find_step)
        if n_rows >= len(series.values) or not find_step:
            break
        n_rows *= _GROWTH
    if not may_slip:
        return rotation
    whole = guides if n_rows >= len(series.values) else None
    return _follow_slip(rotation, series, settings, estimate, shifted, whole).rotation


# Finding the period


def _find_period(
    head: Series, families: Sequence[Family], settings: Settings
) -> tuple[_Template, float]:
    """Settle the period, from the search's. Return its log odds too, less the search's price.

    A slip smears the high harmonics into a band, in which the search may find a wrong comb. Unless
    the paper's model suits a steady spin, short pieces of the record propose their periods too.
    """
    template, support = _find_template(head, families, settings)
    is_clear = support > CLEAR_EVIDENCE
    is_adaptive = any(isinstance(model, AdaptiveModel) for model in template.models)
    if is_clear and template.rotation.slip is None and not is_adaptive:
        return template, support
    step = template.rotation.mean_step(head.elapsed)
    rivals = [
        rough_slip(head, Rotation(0.0, other), replace(settings, step=other))[0]
        for other in _steps_in_pieces(head)
        if not is_clear or abs(other / step - 1) > _SAME_STEP
    ]
    if not rivals:
        return template, support
    rival = max(rivals, key=lambda rotation: pattern_power(head, rotation))
    to_beat = _CLEARLY_MORE * pattern_power(head, template.rotation) if is_clear else 0.0
    if pattern_power(head, rival) < to_beat:
        return template, support
    other = _find_template(head, families, replace(settings, step=rival.step))
    return other if other[1] > CLEAR_EVIDENCE else (template, support)


def _find_template(
    head: Series, families: Sequence[Family], settings: Settings
) -> tuple[_Template, float]:
    """Fit a period, or the multiple or part of it that its lines call for. Return its odds too."""
    step = _best_multiple(head.select(np.arange(1)), families[0], settings)
    template = _fit_template(head, families, replace(settings, step=step), find_step=True)
    if len(head.values) < _FEWEST_ROWS:
        return template, 0.0
    lines = Lines(head, template.rotation)
    multiple, odds = lines.best_multiple()
    factor = 1 / multiple if odds > CLEAR_EVIDENCE else lines.n_repeats()
    if factor != 1:
        step = float(fold(template.rotation.mean_step(head.elapsed) * factor))
        template = _fit_template(head, families, replace(settings, step=step), find_step=True)
        lines = Lines(head, template.rotation)
        odds = lines.best_multiple()[1]
    if odds > SOME_EVIDENCE:  # the period may be a part of the spin's
        return template, 0.0
    # Tracking gathers some power even from noise, so it must clear the bar by more.
    n_searches = 1 if template.rotation.slip is None else 2
    n_tried = len(head.values) * min(_TRIED_PER_SPIN * template.rotation.step, 1)
    return template, lines.evidence() - n_searches * np.log(max(n_tried, 1))


def _steps_in_pieces(head: Series) -> list[float]:
    """Search the mean spectra of short pieces, whose lines a slip smears less."""
    counts = [n for n in _N_PIECES if len(head.values) >= n * _FEWEST_ROWS]
    found = [find_spin(np.array_split(head.values, n)) for n in counts]
    return [spin.frequency for spin in found if spin.evidence > 0]


def _best_multiple(head: Series, family: Family, settings: Settings) -> float:
    """Return the step of the best multiple of the period, if the record has only a few spins.

    Their first harmonics are then lost in the trend's spectrum, but a fit can tell them from it.
    """
    values = head.values[:, 0].copy()
    n_spins = settings.step * len(values)
    multiples = [
        m for m in range(2, LARGEST_MULTIPLE + 1) if _FEWEST_SPINS <= n_spins / m <= FEW_SPINS
    ]
    if not multiples or len(values) < _FEWEST_ROWS:
        return settings.step
    n_bins = default_n_bins(int(np.count_nonzero(~np.isnan(values))))

    def merit(step: float) -> float:
        layout = replace(settings, step=step).lay_out([Rotation(0.0, step).phases(head.elapsed)])
        fit = fit_channel(values, layout, n_bins, False, _TEMPLATE_ROUNDS, family)
        return log_likelihood(values, layout, fit.model) - _PRICE * fit.degrees_of_freedom

    return max((settings.step / m for m in [1, *multiples]), key=merit)


def _fit_template(
    head: Series, families: Sequence[Family], settings: Settings, find_step: bool
) -> _Template:
    """Fit the channels of one record, along with its step if that is free, and its slip."""
    n_bins = default_n_bins(int(np.count_nonzero(~np.isnan(head.values), axis=0).max()))
    columns = list(zip(np.ascontiguousarray(head.values.T), families, strict=True))

    def run(fit: Callable[..., ChannelFit], step: float) -> _Template:
        def estimate(layout: Layout) -> list[Guide]:
            fits = [fit(x, layout, n_bins, False, _TEMPLATE_ROUNDS, f) for x, f in columns]
            return [Guide(each.model, each.residual, each.weights) for each in fits]

        rotation, guides = Rotation(0.0, step), None
        if find_step:
            rotation, guides = _refine(rotation, head.elapsed, settings, estimate, find_step)
        return _follow_slip(rotation, head, settings, estimate, lambda rough: rough, guides)

    template = run(fit_channel, settings.step)
    layout = settings.lay_out([template.rotation.phases(head.elapsed)])
    if all(
        isinstance(each.model, AdaptiveModel) or has_steady_noise(each, layout)
        for each in template.guides
    ):
        return template
    # The paper's model would take the misfit of its noise for an error of the phase.
    return run(
        fit_adaptive, template.rotation.mean_step(head.elapsed) if find_step else settings.step
    )


# Refining a rotation


def _follow_slip(
    steady: Rotation,
    series: Series,
    settings: Settings,
    estimate: Estimate,
    shifted: Callable[[Rotation], Rotation],
    guides: list[Guide] | None = None,
) -> _Template:
    """Track the phase if the record shows a slip, and if that raises the likelihood.

    `estimate` fits the channels at a phase, and `shifted` gives a rotation the response's zero.
    """
    elapsed, columns = series.elapsed, np.ascontiguousarray(series.values.T)

    def merit(template: _Template) -> float:
        layout = settings.lay_out([template.rotation.phases(elapsed)])
        pairs = zip(columns, template.models, strict=True)
        return sum(log_likelihood(x, layout, m) for x, m in pairs) - template.rotation.log_cost

    layout = settings.lay_out([steady.phases(elapsed)])
    guides = guides or estimate(layout)
    plain = _Template(steady, guides)
    if len(elapsed) < _FEWEST_ROWS:
        return plain
    rough, is_clear = rough_slip(series, steady, settings)
    if not (is_clear or refine_slip(steady, elapsed, layout, guides)[1]):
        return plain
    rotation = shifted(rough)
    for _ in range(2 * _MOST_STEPS):
        layout = settings.lay_out([rotation.phases(elapsed)])
        guides = estimate(layout)
        rotation, moved = refine_slip(rotation, elapsed, layout, guides)
        if not moved:
            break
    rotation = rotation._replace(log_cost=rotation.log_cost + steady.log_cost)
    return max(plain, _Template(rotation, guides), key=merit)


def _refine(
    rotation: Rotation, elapsed: Floats, settings: Settings, estimate: Estimate, find_step: bool
) -> tuple[Rotation, list[Guide]]:
    """Take Gauss-Newton steps in the phase at the first row, and the turns gained by the last."""
    n_rows = len(elapsed)
    design = np.array([np.ones(n_rows), (elapsed - elapsed[0]) / n_rows][: 1 + find_step])
    for _ in range(_MOST_STEPS):
        layout = settings.lay_out([rotation.phases(elapsed)])
        guides = estimate(layout)
        spreads = np.array([_START_UNCERTAINTY, _STEP_UNCERTAINTY * rotation.step * n_rows])
        spreads = spreads[: len(design)]
        information, gradient = np.diag(spreads**-2.0), np.zeros(len(design))
        for slopes, residual in (guide.standardised(layout) for guide in guides):
            effects = design * slopes
            information += effects @ effects.T
            gradient += effects @ residual
        information[0, 0] *= 1 + 1e-9  # one row cannot tell the two unknowns apart
        change = np.linalg.solve(information, gradient)
        log_cost = np.linalg.slogdet(information)[1] / 2 + np.log(spreads).sum()
        gained = max(change[1] / n_rows, -rotation.step / 2) if find_step else 0.0
        start = rotation.start + change[0] - gained * elapsed[0]
        rotation = Rotation(start, rotation.step + gained, float(log_cost))
        is_fine = np.abs(change).sum() < _FINE_ENOUGH
        if change @ gradient < (_SLIGHT_GAIN_IF_FINE if is_fine else _SLIGHT_GAIN):
            break
    return rotation, guides
