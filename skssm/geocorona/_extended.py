"""The extended model of one channel, on the unit scale.

    value = response * intensity + source's noise + trend + noise + outlier

The noise and the trend's steps share an unrest that changes with time. The source's own noise
grows with the background. An outlier is a row whose variance is raised until it is plausible, and
a saturated row says only that the value was at least the ceiling. Given all these variances the
model is Gaussian, so each round smooths the rows and then moves every variance by the ratio of
the squares that it found to those that it expected.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erfcx, exprel

from .._statespace.smoothness import smooth_with_variance
from .._utils.typing import Components, Floats
from ._learning import LearnedResponse
from ._series import Series
from ._smoother import Smoother

GATE = 4.5  # standard deviations, which Gaussian noise exceeds once in 150,000 rows
_LOWEST_RATE = 0.1  # counts: a fitted rate may be zero or negative
LEAST_NOISE = 1e-9  # below this, rounding against the wide start would show
_WARM_UP = 3  # rounds before variances may change with time, so that outliers are found first
_TOLERANCE = 0.03  # of the background's standard error: a smaller change in a round is none
_PATIENCE = 8  # rounds without gain that end the learning: a faint lobe may come and go for ever
_LEAST_GAIN = 0.1  # in ABIC
_NUDGE = 0.01  # radians, for the slope of a response
_EDGE_REACH = 0.04  # radians: how well an edge's place is known, from the rows that fall near it
_STEEPEST = 0.6  # of the peak: a larger rise within that reach on either side is a jump
_STEEPEST_BESIDE_JUMP = 0.1  # the same, for a given response that is known to jump
_LONGEST_STRIDE = 0.1  # radians in one round: less than a narrow pulse's width
_LARGEST_RATIO = 20.0  # by which a variance may change in one step

_BLOCK = 8  # rows that share a level
_USUAL_SMOOTHNESS = 10.0  # one over the variance of a step of the log level
_PRIOR_FREEDOM = 2.0  # the weight on that
_ANCHOR = 0.1  # a series' weight on the level it started from
_MOST_DOUBT = 1.0  # variance of a log level: more says only that the level does not matter
_WIDEST = 25.0  # bound on the log level


@dataclass
class Variances:
    """The model's variances. The first three are multiplied by the unrest or the envelope."""

    noise: float
    trend_step: float
    intensity_step: float
    shot: float = 0.0  # the source's noise has variance shot * background ...
    flicker: float = 0.0  # ... + flicker * background ** 2


class Level:
    """A factor on a variance, whose logarithm is a random walk from block to block."""

    def __init__(self, n_rows: int) -> None:
        self.factor = np.ones(n_rows)
        self._starts = np.arange(0, n_rows, _BLOCK)
        self._logs, self._variances = np.zeros((2, len(self._starts)))
        self._smoothness = _USUAL_SMOOTHNESS

    @property
    def log_variance(self) -> Floats:
        """The variance of the factor's logarithm, at each row."""
        return self._variances.repeat(_BLOCK)[: len(self.factor)]

    def update(self, squares: Floats, freedom: Floats) -> None:
        """Smooth the log variance that each block suggests, as `Envelope` does."""
        found = np.add.reduceat(squares, self._starts)
        expected = np.add.reduceat(np.maximum(freedom, 0), self._starts)
        change = np.log(_ratio(found, expected, largest=np.inf))
        weights = expected / 2 * exprel(change)
        anchored = weights + _ANCHOR / len(weights)
        targets = (self._logs + change) * weights / anchored
        logs, self._variances = smooth_with_variance(targets, 1, self._smoothness, weights=anchored)
        self._logs = np.minimum(np.maximum(logs, -_WIDEST), _WIDEST)
        steps = self._logs[1:] - self._logs[:-1]
        roughness = steps @ steps + _PRIOR_FREEDOM / _USUAL_SMOOTHNESS
        self._smoothness = (anchored @ self._variances - 1 + _PRIOR_FREEDOM) / roughness
        self.factor = np.exp(self._logs).repeat(_BLOCK)[: len(self.factor)]


class Extended:
    """The extended model of a series, as it stands between rounds."""

    def __init__(
        self,
        series: Series,
        response: Callable[[Floats], Floats],
        variances: Variances,
        *,
        jumps: bool = False,
    ) -> None:
        n_rows = len(series.values)
        self.series, self.response, self.variances = series, response, variances
        self.smoother = Smoother(series.values, series.bounds, series.orders)
        self.rows, self.details = self.smoother.rows, self.smoother.details
        self.phase = series.phase.copy()
        self._steepest = _STEEPEST_BESIDE_JUMP if jumps else _STEEPEST
        self._respond()
        self.shifts, self.drift = np.zeros(len(series.bounds) - 1), 0.0  # at each record's middle
        self.shift_variances, self.drift_information = np.zeros(len(self.shifts)), 0.0
        self.unrest, self.envelope = Level(n_rows), Level(n_rows)
        self.saturated = np.flatnonzero(series.values == series.ceiling)
        # The variance added to outliers and saturated rows.
        self.excess = np.where(series.is_robust & series.spikes, series.detrended**2, 0.0)
        self.light, self.at_edges = np.zeros((2, n_rows))
        self.rate = np.fmax(series.values, 0) + series.count
        self.n_iter, self.converged, self.deviance = 0, False, np.inf

    def settle(
        self,
        *,
        fitting: bool,
        learning: LearnedResponse | None = None,
        may_shift: bool = False,
        may_drift: bool = False,
    ) -> None:
        """Run rounds until the background stays put. Unless `fitting`, the parameters stay.

        `learning` is the response, if that is to be improved too.
        """
        rows, background = self.rows, np.zeros(len(self.rows))
        least, best_round = np.inf, 0
        self.smooth()
        for self.n_iter in range(1, self.series.max_iter + 1):  # noqa: B020
            for _ in range(2):  # far cheaper than a step of the response
                self._reweigh(fitting)
                self.smooth()
            if learning is not None and self.n_iter <= best_round + _PATIENCE:
                growth = learning.improve(self.smoother, self.phase)
                self.variances.intensity_step *= growth**2
                self.smooth(has_moved=True)
                if (abic := self.deviance + learning.cost) < least - _LEAST_GAIN:
                    least, best_round = abic, self.n_iter
            if may_shift or may_drift:
                self._improve_phase(may_shift, may_drift)
                self.smooth(has_moved=True)
            previous, background = background, self.background
            spread = np.mean(rows["response"] ** 2 * self.smoother.variances[:, 0])
            is_still = np.mean((background - previous) ** 2) < _TOLERANCE**2 * spread + LEAST_NOISE
            self.converged = bool(is_still and self.n_iter >= 2 * _WARM_UP)
            if self.converged:
                return

    def smooth(self, *, has_moved: bool = False) -> None:
        """Smooth the rows with the present variances, and a response that may have moved."""
        rows, variances = self.rows, self.variances
        if has_moved:
            self._respond()
        rows["noise"] = self.noise() + self._source_noise() + self.excess
        rows["trend_step"] = variances.trend_step * self.unrest.factor
        rows["intensity_step"] = variances.intensity_step * self.envelope.factor
        self.deviance = self.smoother.run()

    def components(
        self, response_std: Floats | float = 0.0, *, is_learned: bool = False
    ) -> Components:
        """Return the components, given the response's standard error at each row.

        The background is what the source put in each row. That includes its flicker and, if the
        response is learned, its counting noise, which beside a bright pulse would drown the rest.
        """
        rows, weight = self.rows, self.details["weight"]
        own = (
            self._source_noise()
            if is_learned
            else self.variances.flicker * self.light**2 + self.at_edges
        )
        if is_learned and self.series.count:
            own = own + self.noise() * np.minimum(self.light / self.rate, 1)
        share = np.where(weight > 0, own / rows["noise"], 0)
        of_intensity, of_trend = self.smoother.variances.T
        of_light = rows["response"] ** 2 * of_intensity
        of_sum = np.clip(rows["noise"] * (1 - rows["noise"] * weight), 0, 2 * (of_light + of_trend))
        of_response = self.shift_variances[0] * self.slope() ** 2 + response_std**2
        # The source's noise is hard to see beside the host's, so two standard errors are added.
        unseen = 2 * self.light * np.sqrt(2 / (np.sum((self.light * weight) ** 2) + LEAST_NOISE))
        doubts = of_response * rows["intensity"] ** 2 + unseen * self.series.is_robust
        variance = (1 - share) * (of_light - share * of_sum + own) + share * of_trend
        variance = np.maximum(variance, 0) + (1 - share) ** 2 * doubts
        # Each level is only the median of a lognormal law, whose mean is higher.
        unknown = np.minimum(self.unrest.log_variance + self.envelope.log_variance, _MOST_DOUBT)
        variance *= np.exp(unknown / 2)
        return {
            "background": self.background + own * self.details["residual"],
            "background_std": np.sqrt(variance),
            "intensity": rows["intensity"],
            "intensity_std": np.sqrt(of_intensity),
            "trend": rows["trend"],
            "trend_std": np.sqrt(of_trend),
            "envelope": np.sqrt(rows["intensity_step"]),
        }

    @property
    def background(self) -> Floats:
        """The response times the intensity."""
        return self.rows["response"] * self.rows["intensity"]

    def _respond(self) -> None:
        """Look the response up. Beside a jump, a row may be on either side of it."""
        before, self.rows["response"], after = self._around(-_EDGE_REACH, 0.0, _EDGE_REACH)
        self.edges = np.maximum(np.abs(after - before) - self._steepest, 0) * self.series.is_robust

    def noise(self) -> Floats:
        """Return the signal's noise variance. Counts vary at least as Poisson's law says."""
        count = self.series.count
        noise = np.maximum(self.variances.noise * self.unrest.factor, count or LEAST_NOISE)
        return noise * self.rate if count else noise

    def _source_noise(self) -> Floats:
        return (
            self.light * (self.variances.shot + self.variances.flicker * self.light) + self.at_edges
        )

    def slope(self) -> Floats:
        """Return the response's rise in a radian, at each row."""
        before, after = self._around(-_NUDGE, _NUDGE)
        return (after - before) / (2 * _NUDGE)

    def _around(self, *offsets: float) -> Floats:
        """Return the response at some offsets from each row's phase, in one call."""
        return self.response(np.add.outer(offsets, self.phase).ravel()).reshape(len(offsets), -1)

    def _reweigh(self, fitting: bool) -> None:
        rows, details, variances, series = self.rows, self.details, self.variances, self.series
        noise, squares, weight = self.noise(), details["residual"] ** 2, details["weight"]
        found = np.array([noise * squares, details["trend_squares"], rows["squares"]])
        expected = np.array([noise * weight, details["trend_freedom"], rows["freedom"]])
        is_free = [fitting, fitting, fitting or series.has_envelope]
        ratios = np.where(is_free, _ratio(found.sum(axis=1), expected.sum(axis=1)), 1.0)
        if series.is_robust:
            self._weigh_outliers(noise + self._source_noise())
        if self.n_iter > _WARM_UP:
            found /= ratios[:, None]  # or the levels would make the same change again
            if series.is_robust:
                self.unrest.update(found[0] + found[1], expected[0] + expected[1])
            if series.has_envelope:
                self.envelope.update(found[2], expected[2])
        variances.noise = max(variances.noise * ratios[0], series.count or LEAST_NOISE)
        variances.trend_step *= ratios[1]
        variances.intensity_step *= ratios[2]
        if fitting:
            shot, flicker = variances.shot * self.light, variances.flicker * self.light**2
            variances.shot *= _ratio(shot @ squares, shot @ weight)
            variances.flicker *= _ratio(flicker @ squares, flicker @ weight)
        background = self.background
        self.light, self.at_edges = np.abs(background), (self.edges * rows["intensity"]) ** 2
        if series.count:  # at low counts, full steps can cycle
            rate = np.maximum(background + rows["trend"], _LOWEST_RATE * series.count)
            self.rate += (rate - self.rate) * min(1, _WARM_UP / (2 * self.n_iter))

    def _weigh_outliers(self, usual: Floats) -> None:
        """Judge each row by how the others predict it, given the `usual` variance of its noise."""
        series, saturated = self.series, self.saturated
        weight = np.where(self.details["weight"] > 0, self.details["weight"], np.inf)
        error = self.details["residual"] / weight
        error[saturated] += series.ceiling - self.rows["value"][saturated]
        # Beside a vast excess, the difference is lost to rounding.
        variance = np.maximum(1 / weight - self.excess * (1 + LEAST_NOISE), usual)
        # Counts have a long tail, which Bernstein's inequality allows for.
        tail = self.variances.noise * np.abs(error) / 3 if series.count else 0.0
        ratio = error**2 / (GATE**2 * (variance + tail))
        # From the gate on, a row fades until its error is just one standard deviation.
        self.excess = np.maximum(ratio - 1, 0) * np.minimum(ratio, GATE**2) * variance
        if len(saturated):
            self._lift_saturated(error[saturated], np.sqrt(variance[saturated]))

    def _lift_saturated(self, error: Floats, std: Floats) -> None:
        """Set the Gaussian value that acts as "at least the ceiling" does, by moment matching."""
        series, saturated = self.series, self.saturated
        z = np.clip(error / std, -GATE, GATE)
        hazard = np.sqrt(2 / np.pi) / erfcx(z / np.sqrt(2))
        narrowing = hazard * (hazard - z)
        self.rows["value"][saturated] = series.ceiling + std * (hazard / narrowing - z)
        self.excess[saturated] += std**2 * (1 / narrowing - 1)

    def _improve_phase(self, may_shift: bool, may_drift: bool) -> None:
        """Take a Gauss-Newton step in each record's phase, and in the drift that they share."""
        lengths, slope = np.diff(self.series.bounds), self.slope()
        lever = np.concatenate([np.arange(n) - (n - 1) / 2 for n in lengths]) / lengths.max()
        slopes = np.column_stack([slope * may_shift, slope * lever * may_drift])
        entries, columns = (
            slopes * self.rows["intensity"][:, None],
            np.tile([0, 1], (len(slope), 1)),
        )
        own, cross, _, shared = np.reshape(
            list(self.smoother.information(columns, entries, 2)), (-1, 4)
        ).T
        own += 1  # a prior of one radian
        pulls = np.add.reduceat(slopes * self.details["pull"][:, None], self.series.bounds[:-1])
        information = np.sum(shared - cross**2 / own) + 1
        drift = np.sum(pulls[:, 1] - cross * pulls[:, 0] / own) / information
        drift = np.clip(drift, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        shifts = np.clip((pulls[:, 0] - cross * drift) / own, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        self.phase += np.repeat(shifts, lengths) + drift * lever
        self.shifts, self.drift = self.shifts + shifts, self.drift + drift / lengths.max()
        self.shift_variances = may_shift / own
        self.drift_information = information * float(lengths.max()) ** 2


def _ratio(found: Floats | float, expected: Floats | float, largest: float = _LARGEST_RATIO) -> Any:
    ratio = (found + LEAST_NOISE) / (np.maximum(expected, 0) + LEAST_NOISE)
    return np.minimum(np.maximum(ratio, 1 / _LARGEST_RATIO), largest)  # quicker than np.clip
