"""The paper's background, under steady noise: fit its model, or follow a record with one."""

import numpy as np

from .._utils.typing import Floats
from ._drift import Drift, choose_drift
from ._model import GATE, Background, ChannelFit, ChannelModel, Layout
from ._response import choose_smoothness, cluster_levels, first_levels, mean_levels, smooth_levels
from ._trend import Trend, trend_of_minima

_ROBUST_ROUNDS = 3  # which bring the trend and the response within the gate of each other
_TOLERANCE = 0.02  # the background's RMS change in a round, in noise standard deviations
MOST_FOLLOWING_ROUNDS = 30  # a record mostly takes two to six
_REACHES_PER_BURST = 8  # the first trend averages at least this part of the longest burst
_ERRORS_TOLERATED = 5  # with _TOLERANCE, a tenth of the response's standard error
_SLIGHT_SHARE = 0.005  # of the response's range: a scale for data without noise
_PRIOR_ROWS = 100  # with one row of signal among them, seen before any data
_PRIOR_SIGNAL_SIZE = 10  # noise standard deviations
_MOST_SIGNAL = 0.9  # share of rows, so that the background keeps a likelihood
_SAMPLED_ROWS = 2000  # that show the telemetry's step
_NOISE_PER_STEP = 0.4  # so that the gate spans 1.4 steps
_FINEST_NOISE = 1e-5  # of the data's range
_LEAST_STD = 1e-100  # whose square is still a number


def fit_steady(
    values: Floats, layout: Layout, n_bins: int, with_drift: bool, max_iter: int
) -> ChannelFit:
    """Alternate between the response and the trend until the background settles."""
    fitter = _Fitter(values, layout, n_bins)
    n_iter, converged = 0, False
    while n_iter < min(_ROBUST_ROUNDS, max_iter):
        fitter.robust_round(first=n_iter == 0)
        n_iter += 1
    while n_iter < max_iter and not converged:
        converged = fitter.round(with_drift)
        n_iter += 1
    return ChannelFit(*fitter.finish(), n_iter, converged, fitter.degrees_of_freedom)


def follow_steady(values: Floats, layout: Layout, model: ChannelModel) -> Background:
    """Find a record's own trend, and its drift if the model has one."""
    fixed = layout.response_at_rows(model.response)
    usable = layout.without_excluded(values)
    flat = (values if np.isnan(usable).all() else usable) - fixed
    trend = Trend(layout)
    drift = Drift(layout, len(model.drift_rates)) if len(model.drift_rates) else None
    trend.restart(flat, model.noise_std)
    trend.sharpen(flat, model.step_ratio, model.noise_std)
    steady, residual = flat, flat - trend.level
    for _ in range(MOST_FOLLOWING_ROUNDS):
        trend.select(residual, model.noise_std)
        if drift:
            drift.update(residual, trend.weights, model)
            steady = flat - drift.level
        trend.smooth(steady, model.step_ratio, model.noise_std)
        previous, residual = residual, steady - trend.level
        if has_settled(previous, residual, model.noise_std):
            break
    response = fixed + drift.level if drift else fixed
    residual = values - trend.level - response
    return Background(
        trend.level,
        response,
        trend.variance * model.noise_std**2,
        drift.variance() if drift else 0.0,
        residual,
        trend.weights,
        model.noise_std,
        residual / model.noise_std,
    )


class _Fitter:
    def __init__(self, values: Floats, layout: Layout, n_bins: int) -> None:
        self.values, self.layout, self.n_bins = values, layout, n_bins
        self.least_std = resolution(values)
        self.model = ChannelModel(np.zeros(n_bins), self.least_std, 1.0)
        self.model.drift_start = float(np.diff(layout.bounds).max())
        self.trend = Trend(layout)
        self.drift: Drift | None = None
        self.residual = values - trend_of_minima(values, layout)
        self.stiffness: float | None = None
        self.degrees_of_freedom = 1.0

    def robust_round(self, first: bool) -> None:
        """Select the background afresh in each bin and each stretch, so no mistake is kept."""
        model, trend = self.model, self.trend
        residual, phase = self.residual, self.layout.phase
        if first:
            levels, counts, model.noise_std = first_levels(
                residual, phase, self.n_bins, self.least_std
            )
        else:
            levels, counts = cluster_levels(residual, phase, model.response, model.noise_std)
        flat = self._update_response(levels, counts)
        usable = self.layout.without_excluded(flat)
        trend.restart(usable, model.noise_std)
        if first:
            model.step_ratio = trend.choose_step_ratio(usable, None)[0]
        # A trend that can turn within a spin would take over what the response still lacks.
        stiff = min(
            model.step_ratio, (_REACHES_PER_BURST / self.layout.settings.longest_burst) ** 2
        )
        (trend.sharpen if first else trend.smooth)(usable, stiff, model.noise_std)
        self.residual = flat - trend.level
        selection = trend.select(usable - trend.level, model.noise_std)
        self._update_variances(usable, *selection)

    def round(self, with_drift: bool) -> bool:
        """Refine both parts from the rows selected. Return whether they have settled."""
        model, trend, layout = self.model, self.trend, self.layout
        weights = trend.weights
        if layout.excluded.any():  # these rows still show the response at their phases
            weights = weights + (layout.excluded & (np.abs(self.residual) < GATE * model.noise_std))
        flat = self._update_response(
            *mean_levels(self.residual, weights, layout.phase, self.n_bins)
        )
        if with_drift:
            flat -= self._update_drift(flat - trend.level)
        usable = layout.without_excluded(flat)
        trend.smooth(usable, model.step_ratio, model.noise_std)
        previous, self.residual = self.residual, flat - trend.level
        selection = trend.select(layout.without_excluded(self.residual), model.noise_std)
        self._update_variances(usable, *selection)
        # Changes far below the estimate's own error, or the response's size, do not matter.
        error = np.sqrt(self.degrees_of_freedom / max(selection[0], 1))
        scale = max(
            model.noise_std * max(1, _ERRORS_TOLERATED * error),
            _SLIGHT_SHARE * np.ptp(model.response),
        )
        return has_settled(previous, self.residual, scale)

    def finish(self) -> tuple[ChannelModel, Floats, Floats]:
        """Describe the signal, and put the response's minimum at 0, as in the paper."""
        model, residual = self.model, self.layout.without_excluded(self.residual)
        signal = residual[residual > GATE * model.noise_std]
        n_observed = np.count_nonzero(~np.isnan(residual))
        model.signal_fraction = min((len(signal) + 1) / (n_observed + _PRIOR_ROWS), _MOST_SIGNAL)
        model.signal_size = float(
            np.median(np.append(signal, _PRIOR_SIGNAL_SIZE * model.noise_std))
        )
        model.response = model.response - model.response.min()
        return model, residual, self.trend.weights

    def _update_response(self, levels: Floats, counts: Floats) -> Floats:
        """Add the bins' residual levels to the response, and return the data less the result."""
        model = self.model
        if counts.any():
            levels = model.response + levels
            self.stiffness = choose_smoothness(levels, counts, model.noise_std, self.stiffness)
            model.response, self.degrees_of_freedom = smooth_levels(levels, counts, self.stiffness)
        return self.values - self.layout.response_at_rows(model.response)

    def _update_drift(self, residual: Floats) -> Floats | float:
        model, weights = self.model, self.trend.weights
        n_nodes = len(model.drift_rates)
        model.drift_rates = choose_drift(
            residual, weights, self.layout, model.noise_std, self.n_bins
        )
        if not len(model.drift_rates):
            return 0.0
        if self.drift is None or n_nodes != len(model.drift_rates):
            self.drift = Drift(self.layout, len(model.drift_rates))
        self.drift.update(residual - self.drift.level, weights, model)
        return self.drift.level

    def _update_variances(self, usable: Floats, count: float, lower_share: float) -> None:
        """Choose the trend's variance. The noise is sized by its lower half, where no signal is."""
        model = self.model
        model.step_ratio, variance = self.trend.choose_step_ratio(usable, model.step_ratio)
        unfitted = max(1 - self.degrees_of_freedom / max(count, 1), 0.5)
        model.noise_std = max(float(np.sqrt(variance * lower_share / unfitted)), self.least_std)


def has_settled(previous: Floats, residual: Floats, scale: float) -> bool:
    """Say if a round has changed the residuals by little, against `scale`."""
    change = residual - previous
    change = change[~np.isnan(change)] if np.isnan(change.sum()) else change
    return bool(change @ change <= len(change) * (_TOLERANCE * scale) ** 2)


def resolution(values: Floats) -> float:
    """Return a floor for the noise, so that one step of quantised telemetry is never signal."""
    sample = values[:: len(values) // _SAMPLED_ROWS + 1]
    levels = np.unique(sample[~np.isnan(sample)])
    spread = float(np.fmax.reduce(values) - np.fmin.reduce(values))
    if len(levels) <= 3:  # too few to show a step
        return max(_FINEST_NOISE * spread, _LEAST_STD)
    step = float(np.median(np.diff(levels)))
    # A wild value says nothing of the noise, so the range is at most that of even steps tenfold.
    spread = min(spread, 10 * step * len(levels))
    return max(_NOISE_PER_STEP * step, _FINEST_NOISE * spread, _LEAST_STD)
