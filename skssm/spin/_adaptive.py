"""The adaptive model's background: for counts, signed fields, and noise that changes its size.

Each round weighs the rows by the chain of `_bursts`, then takes a step of iteratively reweighted
least squares in the log background and another in the log spread of the noise.
"""

from dataclasses import replace

import numpy as np

from .._utils.summaries import MAD_TO_STD
from .._utils.typing import Floats
from . import _bursts, _filter_kernel
from ._background import MOST_FOLLOWING_ROUNDS, has_settled, resolution
from ._drift import Drift, choose_drift, without_slow_noise
from ._model import GATE, AdaptiveModel, Background, ChannelFit, Family, Layout, to_counts
from ._response import median_levels
from ._robust import running_median, telemetry_step, without_extremes
from ._surface import Surface

#: In spreads. A row further from the background counts for less, so dropouts do no harm.
FULL_WEIGHT = 2.5
_MEDIAN_COST = np.pi / 2  # a median's variance over a mean's
_SPREAD_BINS = 48  # at most: a variance needs more rows than a mean does
_HUMP = 3.0  # in spreads: leaving out such rows lowers a Gaussian spread by under 1%
_FEW_COUNTS = 3  # under this rate a deviation is far from Gaussian, and says little of the spread
_LARGEST_COUNT_STEP = 2.0  # of the log rate in a round, beyond which its linearisation fails
_FREE_ROUNDS = 10  # then the spread and the parameters stay, and the rows' weights are averaged
_SHAPE_ROUND = 3  # when the response's shape is chosen: the weights are nearly right by then
_STEP_ROUNDS = (2, 4)  # when bursts that are only the edges of steps go back to the trend
_FEWEST_ROUNDS = 5  # so that the rest can follow that choice


def fit_adaptive(
    values: Floats,
    layout: Layout,
    n_bins: int,
    with_drift: bool,
    max_iter: int,
    family: Family,
    varies: bool = True,
    response: Floats | None = None,
) -> ChannelFit:
    """Fit a channel, from a first `response` if there is one. `varies` frees the spread."""
    model = AdaptiveModel(
        _first_response(values, layout, n_bins) if response is None else response,
        noise_std=1.0,
        step_ratio=0.0,
        drift_start=float(np.diff(layout.bounds).max()),
        gain=family.gain,
        two_sided=family.two_sided,
        varies=varies,
        least_spread=1.0 if family.gain else resolution(values),
        spread_response=np.zeros(min(n_bins, _SPREAD_BINS)),
    )
    estimate = _Estimate(values, layout, model, learns=True, with_drift=with_drift)
    if estimate.is_restless():
        model.restless = True
        estimate = _Estimate(values, layout, model, learns=True, with_drift=with_drift)
    converged = estimate.settle(max_iter)
    found = estimate.background()
    degrees = estimate.level.degrees_of_freedom + varies * estimate.spread.degrees_of_freedom
    estimate.store_parameters()
    if not family.gain:
        model.telemetry_step = telemetry_step(values, float(np.ptp(model.response)))
    return ChannelFit(model, found.residual, found.weights, estimate.n_rounds, converged, degrees)


def follow_adaptive(values: Floats, layout: Layout, model: AdaptiveModel) -> Background:
    """Find a record's own trend, spread and bursts, and its drift if the model has one."""
    estimate = _Estimate(values, layout, model, learns=False, with_drift=False)
    estimate.settle(MOST_FOLLOWING_ROUNDS)
    return estimate.background()


class _Estimate:
    """A channel's background, spread and bursts under revision. If it `learns`, so is `model`."""

    def __init__(
        self, values: Floats, layout: Layout, model: AdaptiveModel, learns: bool, with_drift: bool
    ) -> None:
        layout = replace(layout, settings=layout.settings.for_trend(model.restless))
        self.layout, self.model, self.learns, self.with_drift = layout, model, learns, with_drift
        self.values = values
        self.data = to_counts(values) if model.gain else values
        self.observed = ~np.isnan(values + layout.phase)
        self.usable = self.observed & ~layout.excluded
        if not self.usable.any():
            self.usable = self.observed
        self.n_rounds = 0
        self.drift = Drift(layout, len(model.drift_rates)) if len(model.drift_rates) else None

        flat = np.where(self.usable, values - layout.response_at_rows(model.response), np.nan)
        step = model.step_ratio * model.noise_std**2
        self.level = Surface(layout, model.response, running_median(flat, layout), step)
        self._measure()
        self.spread = self._first_spread()
        self._update_spread_at_rows()
        if learns:
            mean_count = float(self.rate[self.usable].mean()) if model.gain else None
            model.sizes = _bursts.first_sizes(model.usual_spread, mean_count)
            self.chance = np.zeros(len(values))
            _bursts.learn_correlation(model, self._standard(), self._pair_weights())
        self._weigh()

    def is_restless(self) -> bool:
        """Say if the trend changes so fast that a long rise is more likely its own than signal."""
        precision = np.where(self.observed, self._precision(), 0)
        return self.level.choose_step(self.residual, precision, self._share() * self.usable)

    def settle(self, max_iter: int) -> bool:
        """Take rounds until the deviations stop changing. Return whether they have."""
        while self.n_rounds < max_iter:
            before, learns = self._standard(), self.learns and self.n_rounds < _FREE_ROUNDS
            if learns:
                _bursts.learn_bursts(self.model, self.bursts, int(self.usable.sum()))
            self._update_background(learns)
            if self.n_rounds < _FREE_ROUNDS:
                self._update_spread()
            self.n_rounds += 1
            self._weigh()
            change = np.clip(self._standard(), -GATE, GATE), np.clip(before, -GATE, GATE)
            if self.n_rounds >= _FEWEST_ROUNDS and has_settled(*change, 1.0):
                return True
        return False

    def background(self) -> Background:
        """Return the estimate as it stands."""
        if self.learns:
            self._store_noise_std()
        return Background(
            trend=self.level.trend,
            response=self.mean - self.level.trend,
            trend_variance=self.level.variance,
            response_variance=self.drift.variance() if self.drift else 0.0,
            residual=self.residual,
            weights=self._precision() * self._share() * self.usable * self.model.noise_std**2,
            noise_std=self._precision() ** -0.5,
            deviation=self.deviation / self.spread_at_rows,
            in_burst=self.chance,
        )

    def store_parameters(self) -> None:
        """Complete the model. A signed response gets a mean of 0, and any other a minimum of 0."""
        model, response = self.model, self.level.response
        model.step_ratio = self.level.step / model.noise_std**2
        model.spread_step = self.spread.step
        model.spread_response = self.spread.response - self._phase_mean(self.spread.response)
        model.response = response - (
            self._phase_mean(response) if model.two_sided else response.min()
        )

    # The rows, as the present background and spread show them

    def _measure(self) -> None:
        self.mean = self.level.total + self.drift.level if self.drift else self.level.total
        if self.model.gain:
            self.rate = np.exp(self.mean)
            self.residual = self.data / self.rate - 1
            self.deviation = np.empty(len(self.data))
            _filter_kernel.deviations(self.data, self.mean, self.deviation)
        else:
            self.rate = np.ones(1)
            self.residual = self.deviation = self.data - self.mean

    def _weigh(self) -> None:
        judged = np.where(self.layout.excluded, np.nan, self.deviation)
        self.bursts = _bursts.find_bursts(
            self.data, self.mean, judged, self.spread_at_rows, self.model
        )
        if self.n_rounds > _FREE_ROUNDS:  # a row that keeps changing sides would cycle
            self.chance += (self.bursts.chance - self.chance) / (self.n_rounds - _FREE_ROUNDS + 1)
        else:
            self.chance = self.bursts.chance

    def _standard(self) -> Floats:
        return np.where(self.observed, self.deviation / self.spread_at_rows, 0)

    def _precision(self) -> Floats:
        return self.rate / self.spread_at_rows**2

    def _share(self) -> Floats:
        """Return how far each row counts as background."""
        trust = FULL_WEIGHT**2 / np.maximum(self._standard() ** 2, FULL_WEIGHT**2)
        if self.model.gain:  # lone counts are all that a low rate has to show
            trust[self.data < _FEW_COUNTS] = 1
        return (1 - self.chance) * trust * self.observed

    def _pair_weights(self) -> Floats:
        """Return how far each row, and the one before it, show the noise."""
        quiet = (1 - self.chance) * self.observed
        if self.model.gain:
            quiet *= self.rate > _FEW_COUNTS
        if not self.model.correlation and self.n_rounds:
            return quiet
        return quiet * np.append(0, quiet[:-1])

    # The steps of a round

    def _update_background(self, learns: bool) -> None:
        level, before = self.level, self.level.trend
        residual, precision, share = self.residual, self._precision(), self._share()
        precision = np.where(self.observed, precision, 0)
        if self.learns:
            residual = level.update_response(
                residual, precision * share, self.n_rounds == _SHAPE_ROUND
            )
        share *= self.usable
        residual = self._update_drift(residual, precision * share, learns)
        if learns:
            level.choose_step(residual, precision, share)
        if self.n_rounds in (0, *_STEP_ROUNDS):
            # Unlike a count's residual, that of its logarithm holds across a jump.
            logarithmic = without_extremes(self.values - self.mean)
            if self.n_rounds:
                flat = np.where(self.usable, level.trend + logarithmic, np.nan)
                near = level.reclaim_steps(flat, self.chance, self._precision() ** -0.5)
            else:
                near = level.allow_jumps(logarithmic, precision, self.usable)
            residual = np.where(near, logarithmic, residual)
            share[near] = self.usable[near]
        level.update_trend(residual, precision, share)
        if self.model.gain:
            level.trend = before + np.clip(
                level.trend - before, -_LARGEST_COUNT_STEP, _LARGEST_COUNT_STEP
            )
        self._measure()

    def _update_drift(self, residual: Floats, precision: Floats, learns: bool) -> Floats:
        model, layout = self.model, self.layout
        if not (self.with_drift or self.drift):
            return residual
        if self.learns:
            self._store_noise_std()
        undrifted = residual + self.drift.level if self.drift else residual
        quick, weights = without_slow_noise(
            undrifted, precision * model.noise_std**2, layout, model.correlation
        )
        if learns and self.n_rounds:  # the first round's residuals hold the median's errors
            n_nodes = len(model.drift_rates)
            model.drift_rates = choose_drift(
                quick, weights, layout, model.noise_std, len(model.response)
            )
            if n_nodes != len(model.drift_rates):
                n_nodes = len(model.drift_rates)
                self.drift = Drift(layout, n_nodes) if n_nodes else None
        if not self.drift:
            return undrifted
        self.drift.update(quick - self.drift.level, weights, model)
        return undrifted - self.drift.level

    def _update_spread(self) -> None:
        """Take a step of Fisher scoring under Student's t."""
        model, spread = self.model, self.spread
        standard = self._standard()
        if self.learns:
            _bursts.learn_correlation(model, standard, self._pair_weights())
        weights, rho = self._pair_weights(), model.correlation
        innovations = (standard - rho * np.append(0, standard[:-1])) / np.sqrt(1 - rho**2)
        if self.learns:
            _bursts.learn_tail(model, innovations, weights)
        # A hump that the chain has missed must not raise the spread, and so hide for good.
        plain = (np.abs(standard) if model.two_sided else standard) < _HUMP
        weights *= plain * np.append(True, plain[:-1])
        information = 2 * model.tail / (model.tail + 3)
        squares = innovations**2
        score = np.minimum((model.tail + 1) * squares / (model.tail + squares) - 1, GATE**2)
        residual = score / information + np.log(self.spread_at_rows) - spread.total
        precision = np.full(len(residual), information)
        if model.varies:
            if self.learns:
                residual = spread.update_response(residual, precision * weights)
                spread.choose_step(residual, precision, weights)
            spread.update_trend(residual, precision, weights)
        elif self.learns and weights.any():
            spread.trend = spread.trend + np.average(
                residual[weights > 0], weights=weights[weights > 0]
            )
        self._update_spread_at_rows()

    def _update_spread_at_rows(self) -> None:
        self.spread_at_rows = np.fmax(np.exp(self.spread.total), self.model.least_spread)

    def _first_spread(self) -> Surface:
        model, layout = self.model, self.layout
        sizes = MAD_TO_STD * np.abs(np.where(self.usable, self.deviation, np.nan))
        overall = max(float(np.nanmedian(sizes)), model.least_spread)
        if self.learns:
            model.usual_spread = overall
        if model.varies:
            sizes /= np.exp(layout.response_at_rows(model.spread_response))
            # A median of zeros, or of a few rows, must not make the noise vanish.
            least = max(overall, model.usual_spread) / 2
            local = np.fmax(running_median(sizes, layout), least)
        else:
            local = np.full(len(sizes), model.usual_spread)
        return Surface(layout, model.spread_response, np.log(local), model.spread_step)

    def _store_noise_std(self) -> None:
        model = self.model
        model.usual_spread = float(np.exp(np.log(self.spread_at_rows[self.usable]).mean()))
        mean_rate = self.rate[self.usable].mean() if model.gain else 1.0
        model.noise_std = float(model.usual_spread / np.sqrt(mean_rate))

    def _phase_mean(self, response: Floats) -> float:
        """Average over the phases that the rows visit, which may be only a few."""
        n_bins = len(response)
        seen = np.unique((self.layout.phase[self.observed] * n_bins).astype(np.intp) % n_bins)
        if len(seen) == n_bins:
            return float(response.mean())
        return float(self.layout.response_at_rows(response)[self.observed].mean())


def _first_response(values: Floats, layout: Layout, n_bins: int) -> Floats:
    """Return a phase-folded median, smoothed."""
    residual = without_extremes(values - running_median(values, layout))
    known = np.abs(residual[~np.isnan(residual)])
    std = max(MAD_TO_STD * float(np.median(known)), float(known.mean()), resolution(values))
    surface = Surface(layout, np.zeros(n_bins), np.zeros(len(values)))
    medians = median_levels(residual, layout.phase, n_bins)
    surface.update_response(medians, ~np.isnan(residual) / (_MEDIAN_COST * std**2))
    return surface.response
