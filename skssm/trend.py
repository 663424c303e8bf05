"""TrendSmoother: the smoothness-prior smoother as an estimator."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import NDArray

from ._base import DATA, BaseSeparator, Forecaster, Score, exported
from ._base.features import Typical, describe
from ._base.forecast import gaussian_forecast
from ._input import Record
from ._input.reader import channel_names
from ._statespace import innovations
from ._statespace import smoothness as core
from ._utils.memory import check_memory
from ._utils.parallel import parallel_map
from ._utils.parameters import check_flag, check_number, is_given
from ._utils.typing import Components, Floats, Mask
from ._utils.warnings import ModelMismatchWarning, listed, warn

# Values in one task: ten or twenty milliseconds of work.
_FIT_BATCH = 2**16
_SMOOTH_BATCH = 2**21

_FALSE_ALARMS = 0.005  # chance of each warning, for a fit to the model's own data
_ROUNDING = 1e-8  # of the data's spread: noise below this is only the arithmetic's


@exported("skssm")
class TrendSmoother(Forecaster):
    """Separate a smooth trend from white noise, with the smoothness chosen by minimum ABIC.

    The trend of each channel minimises the sum of squared residuals plus `smoothness` times the
    sum of its squared differences. Gaps are interpolated.

    Parameters
    ----------
    order : {1, 2}, default=1
        Order of the differences. Order 1 holds the trend level beyond the data. Order 2 gives a
        smoother curve and continues its slope; it is the Hodrick-Prescott filter.
    smoothness : float, optional
        The noise variance over the variance of a difference; larger is smoother. It has no
        unit. By default it is estimated for each channel.
    periodic : bool, default=False
        Treat each record as one cycle, whose last row is followed by its first.
    causal : bool, default=False
        Let each output row depend only on the rows up to it, and enable `stream`.
    output : {"trend", "residual"}, default="trend"
        What `transform` returns.
    sampling_rate : float, optional
        Rows per unit of time. By default, Hz from a time index, or else 1.
    n_jobs : int, optional
        Number of jobs to spread the channels over.
    verbose : int, default=0
        If not 0, show a progress bar.
    time_column : str or int, optional
        The column of `X` that holds the times, as datetimes or numbers, or "index" for a numeric
        index. By default a time index, an xarray time coordinate or the one datetime column.
    resume : bool, default=False
        With `causal=True`, let a record whose times follow the training record go on from that
        record's last state, across any gap. Other records start afresh.

    Attributes
    ----------
    smoothness_ : ndarray of shape (n_channels,)
        The smoothness, given or estimated.
    noise_variance_ : ndarray of shape (n_channels,)
        Variance of the noise.
    abic_ : ndarray of shape (n_channels,)
        Minus twice the marginal log-likelihood. Lower is better, also across orders.
    log_likelihood_ : float
        Marginal log-likelihood of the training data, over all channels.
    n_iter_ : int
        Newton steps taken by the slowest channel.
    converged_ : bool
        Whether every channel reached its minimum.
    sampling_rate_ : float
        The sampling rate in use.
    n_features_in_ : int
        Number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Notes
    -----
    `decompose` returns `trend`, its standard error `trend_std`, and `residual`, which is NaN in
    gaps. Where a record has not yet determined the trend, as before the first observation of a
    causal filter, the mean and standard deviation of the training data stand in.

    References
    ----------
    T. Higuchi (1991). Method to subtract an effect of the geocorona EUV radiation from the Low
    Energy Particle (LEP) data by the Akebono (EXOS-D) satellite. J. Geomag. Geoelectr.

    Examples
    --------
    >>> import numpy as np
    >>> from skssm import TrendSmoother
    >>> X = np.array([[0.0], [1.0], [np.nan], [3.0], [4.0]])
    >>> TrendSmoother(order=2, smoothness=10).fit_transform(X)[2].round(3)
    array([2.])
    """

    _outputs = ("trend", "residual")
    _channel_attributes: ClassVar = {
        "smoothness_": np.nan,
        "noise_variance_": np.nan,
        "abic_": np.nan,
        "_mean": np.nan,
        "_scale": np.nan,
    }
    _immediate_parameters = (*BaseSeparator._immediate_parameters, "causal", "resume")
    _convergence_remedy = "Give smoothness a value."

    def __init__(
        self,
        order: int = 1,
        *,
        smoothness: float | None = None,
        periodic: bool = False,
        causal: bool = False,
        output: str = "trend",
        sampling_rate: float | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        time_column: str | int | None = None,
        resume: bool = False,
    ) -> None:
        self.order = order
        self.smoothness = smoothness
        self.periodic = periodic
        self.causal = causal
        self.output = output
        self.sampling_rate = sampling_rate
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.time_column = time_column
        self.resume = resume

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("order", self.order, at_least=1, at_most=2, integer=True)
        check_number(
            "smoothness", self.smoothness, at_least=1e-12, at_most=1e40, also=[None, "auto"]
        )
        check_flag("periodic", self.periodic)
        if self.periodic and self.causal:
            raise ValueError(
                "periodic=True ties the first row to the last, so it cannot be causal. "
                "Set one of periodic and causal to False."
            )

    def _minimum_rows(self) -> tuple[int, str]:
        return self.order + 2, "Pass a longer record."

    def _fit(self, records: Sequence[Record]) -> None:
        n_rows, n_channels = sum(len(r.values) for r in records), records[0].values.shape[1]
        batches = _batches(n_channels, _FIT_BATCH // n_rows)
        tasks = [[record.values[:, batch] for record in records] for batch in batches]
        fixed = self.smoothness if is_given(self.smoothness) else None
        fit = partial(
            _fit_batch,
            order=self.order,
            periodic=self.periodic,
            fixed=fixed,
            false_alarms=_FALSE_ALARMS / len(batches),
        )
        parts = parallel_map(fit, tasks, self.n_jobs, self.verbose, "Channels")
        joined = map(np.concatenate, zip(*parts, strict=True))
        *fields, self._mean, self._scale, count, leaps, coloured = joined
        best = core.SmoothnessFit(*fields)
        self.smoothness_ = best.smoothness
        self.noise_variance_ = np.where(best.n_free > 0, best.noise_variance, self._scale**2)
        self.abic_ = best.abic + self._start_deviance(count - best.n_free)
        self.log_likelihood_ = float(-self.abic_.sum() / 2)
        self.n_iter_, self.converged_ = int(best.n_iter.max()), bool(best.converged.all())
        self._warn_of_mismatch(channel_names(self)[records[0].channels], leaps, coloured)

    def _warn_of_mismatch(self, names: NDArray[np.object_], leaps: Mask, coloured: Mask) -> None:
        if leaps.any():
            warn(
                f"There are jumps or outliers in {listed(names[leaps])}. The trend smears them, "
                "and is rougher throughout. Use ParticleSmoother, whose noises can be "
                "heavy-tailed; set the outliers to NaN; or give smoothness a value.",
                ModelMismatchWarning,
            )
        if (coloured := coloured & ~leaps).any():
            warn(
                f"A trend of order {self.order} in white noise does not describe "
                f"{listed(names[coloured])}: its errors of prediction are correlated, so the "
                f"estimated smoothness may mislead. Try order={3 - self.order}; for correlated "
                "noise, give smoothness a value; for a cycle, use OscillatorDecomposer or "
                "ParticleSmoother(SeasonalTrend(period)).",
                ModelMismatchWarning,
            )

    def _start_deviance(self, n_spent: Floats) -> Floats:
        """Charge for the observations that fix the flat start, in the data's unit."""
        return n_spent * np.log(2 * np.pi * self._scale**2)

    def _channel_components(self) -> dict[str, Any]:
        return {"trend": DATA, "trend_std": 0.0, "residual": 0.0}

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        if state is not None:
            trend, variance, state["walk"] = core.causal_filter(
                record.values, self.order, self.smoothness_, state.get("walk")
            )
            np.copyto(trend, self._mean, where=np.isnan(trend))
        elif names is None:
            trend, variance = self._in_batches(core.smooth_with_variance, record)
        else:
            trend = self._in_batches(core.smooth, record)
        parts = {"trend": trend}
        if names is None:
            parts["trend_std"] = std = np.sqrt(variance * self.noise_variance_)
            np.copyto(std, self._scale, where=np.isinf(std))
        if names is None or "residual" in names:
            parts["residual"] = record.values - trend
        return parts

    def _predict(self, state: dict[str, Any], n_steps: int, level: float) -> Components:
        if self.periodic:
            raise ValueError("A periodic record has no end to forecast from. Set periodic=False.")
        n_channels = len(self.smoothness_)
        future = Record(np.full((n_steps, n_channels), np.nan), np.arange(n_channels))
        parts = self._separate(future, None, state)
        std = np.sqrt(parts["trend_std"] ** 2 + self.noise_variance_)
        return gaussian_forecast(parts["trend"], std, level)

    def _migrate_stream(self, state: dict[str, Any], version: int) -> None:
        state["walk"] = dict(zip(core.WALK_FIELDS, state["walk"].T, strict=True))

    def _in_batches(self, smoother: Callable[..., Any], record: Record) -> Any:
        values = record.values
        check_memory(
            32.0 * values.size + 72.0 * len(values),
            f"Smoothing {len(values):,} rows of {values.shape[1]:,} channel(s)",
            "Split X by channel or by time.",
        )
        work = partial(_smooth_batch, smoother=smoother, order=self.order, periodic=self.periodic)
        batches = _batches(values.shape[1], _SMOOTH_BATCH // len(values))
        if len(batches) == 1 or effective_n_jobs(self.n_jobs) == 1:
            return work((values, self.smoothness_))
        tasks = [(values[:, batch], self.smoothness_[batch]) for batch in batches]
        return np.concatenate(parallel_map(work, tasks, self.n_jobs), axis=-1)

    def _score(self, record: Record) -> Score:
        each, n_free = core.log_likelihood(
            record.values,
            self.order,
            self.smoothness_,
            self.noise_variance_,
            periodic=self.periodic,
        )
        n_spent = np.count_nonzero(~np.isnan(record.values), axis=0) - n_free
        return Score(np.sum(each - self._start_deviance(n_spent) / 2))

    def _n_parameters(self) -> int:
        return int(np.isfinite(self.smoothness_).sum()) * (1 if is_given(self.smoothness) else 2)

    def _features(
        self, records: Sequence[Record], alone: bool, full: Typical | None
    ) -> list[dict[str, Floats]]:
        """Smooth records of one length side by side: a call costs more than a short record."""
        if len({len(record.values) for record in records}) > 1 or len(records) == 1:
            return [_summarise(r.values, self._in_batches(core.smooth, r), full) for r in records]
        values = np.concatenate([record.values for record in records], axis=1)
        smoothness = np.tile(self.smoothness_, len(records))
        found = _summarise(
            values, core.smooth(values, self.order, smoothness, periodic=self.periodic), full
        )
        by_record = np.reshape(list(found.values()), (len(found), len(records), -1)).swapaxes(0, 1)
        return [dict(zip(found, rows, strict=True)) for rows in by_record]


def _batches(n_channels: int, size: int) -> list[slice]:
    # scikit-learn's gen_batches takes longer to check its arguments than we to smooth an epoch.
    size = max(size, 1)
    return [slice(first, first + size) for first in range(0, n_channels, size)]


def _summarise(values: Floats, trend: Floats, full: Typical | None) -> Components:
    residual = values - trend
    return {
        "trend_mean": trend.mean(axis=0),
        "trend_change": trend[-1] - trend[0],
        "trend_spread": trend.std(axis=0),
        "residual_spread": residual.std(axis=0, where=~np.isnan(residual)),
    } | (describe("residual", residual) if full else {})


def _fit_batch(
    tables: list[Floats], order: int, periodic: bool, fixed: float | None, false_alarms: float
) -> tuple[Any, ...]:
    """Return the fit of some channels, their means, spreads and counts, and their mismatches."""
    tables = [np.asfortranarray(table) for table in tables]  # each pass goes channel by channel
    best = core.fit_smoothness(tables, order, periodic=periodic, fixed=fixed)
    joined = np.concatenate(tables)
    count = len(joined) - np.count_nonzero(np.isnan(joined), axis=0)
    mean, std = (np.nanmean, np.nanstd) if count.min() < len(joined) else (np.mean, np.std)
    moments = mean(joined, axis=0), std(joined, axis=0), count
    if fixed is not None:  # the user wants this filter, whatever made the data
        return *best, *moments, *np.zeros((2, len(count)), dtype=bool)
    errors = core.one_step_errors(tables, order, best.smoothness)
    is_noisy = best.noise_variance > (_ROUNDING * moments[1]) ** 2
    tests = innovations.leaps, innovations.coloured
    return *best, *moments, *(is_noisy & test(errors, best.n_free, false_alarms) for test in tests)


def _smooth_batch(
    task: tuple[Floats, Floats], smoother: Callable[..., Any], order: int, periodic: bool
) -> Any:
    values, smoothness = task
    return smoother(values, order, smoothness, periodic=periodic)
