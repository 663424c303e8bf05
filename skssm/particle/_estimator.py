"""The ParticleSmoother estimator."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from .._base import DATA, BaseSeparator, Columns, Fitted, Forecaster, Score, exported
from .._base.features import Typical, describe, first_row
from .._input import Record
from .._input.reader import channel_names
from .._utils.memory import check_memory
from .._utils.parallel import parallel_map
from .._utils.parameters import check_number, check_option, make_generator
from .._utils.typing import Components, Floats, Mask, Seed
from . import _report
from ._engines import DOUBLE, N_SEEDS, SMOOTHERS, Settings
from ._fitting import check_room
from ._kernels import kernels
from ._linear import LinearModel
from ._model import StateSpaceModel
from ._passes import Job, Runner
from ._problems import CAUSAL, Problems, split
from ._series import N_TYPICAL
from ._trend import Trend

_LEVELS = ("mean", "median", "lower", "upper", *sorted(CAUSAL))
_SIGNAL_FILLS = dict.fromkeys(_LEVELS, DATA) | {"std": 0.0, "effective_sample_size": 0.0}
_FEWEST_FIT_ROWS = 10  # fewer cannot tell a step from noise
_PATH_COPIES = 5  # held at once: the result, its shuffled source, and each path's three variances


@exported("skssm")
class ParticleSmoother(Forecaster):
    """Filter and smooth under a nonlinear or non-Gaussian model, by Monte Carlo.

    This is the method of Kitagawa [1]_. The default model is a level that is steady but for rare
    jumps. Each channel gets its own fitted copy of the model, unless the model's `n_channels`
    joins them. A linear model whose noises are all Gaussian is solved exactly, with no particles.

    Parameters
    ----------
    model : skssm.models.StateSpaceModel or None, default=None
        The model. None means `skssm.models.Trend()`.
    n_particles : int or "auto", default="auto"
        Time grows in proportion, and Monte Carlo error falls as the root. "auto" is 5,000, or up
        to 2,000 where each particle carries a Kalman filter; on a short record, up to four times
        that if the likelihood's error calls for it.
    smoother : {"auto", "backward", "fixed_lag", "two_filter", "path"}, default="auto"
        "backward" samples paths backwards. "fixed_lag" looks `lag` rows ahead. "two_filter"
        reweighs the filter's particles by the later data. "path" keeps whole trajectories, which
        merge as they go back. All but "fixed_lag" keep every particle of every row. "auto" is
        "backward" in overlapping windows of bounded memory, or "fixed_lag" for a model that has
        no transition density.
    lag : int or "auto", default="auto"
        The rows that fixed-lag smoothing looks ahead; "auto" is 50. Second-order and seasonal
        models look up to twice as far, and for them "auto" is at least 100 and ten periods.
        A lag that the smoother does not use gives a warning.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default="systematic"
        "multinomial" is the paper's. "systematic" is the fastest and adds the least noise.
    resample_threshold : float or "auto", default="auto"
        Resample only when the effective sample size falls below this share of the particles. At 1
        it happens after every observation, as in the paper. "auto" is 0.5, or 0.75 for a
        first-order trend with heavy-tailed steps.
    band_level : float, default=0.95
        The probability between the bands `lower` and `upper`.
    causal : bool, default=False
        Give the filter, which uses no later rows, and allow `stream`.
    output : str, default="mean"
        The component of `decompose` that `transform` returns.
    max_iter : int, default=30
        The most rounds of the search for each channel's parameters.
    max_fit_rows : int or None, default=5000
        The search for the parameters uses about this many observed rows. None uses all.
    sampling_rate : float or None, default=None
        Rows per unit of time. It only labels plots.
    random_state : int, Generator, RandomState or None, default=None
        `fit` draws one seed from this, so a fitted estimator always repeats its results.
    n_jobs : int or None, default=None
        How many channels to work on at once. Results do not depend on it.
    verbose : int, default=0
        Show a progress bar over the channels.
    time_column : str or int, optional
        The column of `X` that holds the times, as datetimes or numbers, or "index" for a numeric
        index. By default a time index, an xarray time coordinate or the one datetime column.
    resume : bool, default=False
        With `causal=True`, let a record whose times follow the training record go on from that
        record's last state, across any gap. Other records start afresh.
    covariate_columns : list of str or int, or None, default=None
        The columns of `X`, by name or position, that are not data but known inputs. They are
        regressors in `Trend` and `SeasonalTrend`, and any method of your own model that has a
        parameter `covariates` is given that row's values. A row without data keeps the last known
        value of one that it lacks.

    Attributes
    ----------
    models_ : list of StateSpaceModel
        The fitted copy of the model for each channel; None for one that is passed through.
        A model of several channels has one copy.
    aic_ : ndarray of shape (n_models,)
        Akaike's criterion on the training data. Lower is better.
    log_likelihood_ : float
        The estimated log-likelihood of the training data, over all channels.
    log_likelihood_error_ : float
        Its Monte Carlo standard error; that of AIC is twice this. It is 0 for an exact model.
    n_iter_ : int
        The most rounds that a channel's search took.
    converged_ : bool
        Whether every search ended at a peak that nothing around it, or along its ridge, beats by
        more than the Monte Carlo error.
    sampling_rate_ : float
        Rows per unit of time.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Notes
    -----
    `decompose` gives arrays of shape (n_samples, n_channels): the signal's `mean`, `std`,
    `median`, `lower` and `upper`; `filtered_mean`, which uses no later rows; the observation's
    `predicted_mean`, `predicted_lower` and `predicted_upper`, given the rows before it; the
    filter's `effective_sample_size`; and the components that the model lists. In a model of
    several channels, each of those has one column.

    References
    ----------
    .. [1] G. Kitagawa, "A Monte Carlo filtering and smoothing method for non-Gaussian nonlinear
       state space models", 1993.

    Examples
    --------
    >>> from skssm import ParticleSmoother
    >>> from skssm.datasets import make_shifting_mean
    >>> X = make_shifting_mean(random_state=0).data
    >>> ParticleSmoother(random_state=0).fit_transform(X).shape
    (500, 1)
    """

    _channel_attributes: ClassVar[dict[str, Any]] = {
        "models_": None,
        "aic_": np.nan,
        "_training": np.full(N_TYPICAL, np.nan),
        "_boosts": 1.0,
    }
    _counts_rows = True  # a model may depend on the time
    _shared_attributes: ClassVar = {"_n_estimated": 0, "log_likelihood_error_": 0.0}
    _immediate_parameters = (
        *BaseSeparator._immediate_parameters,
        "causal",
        "resume",
        "band_level",
        "n_particles",
        "smoother",
        "lag",
        "resampling",
        "resample_threshold",
    )
    _convergence_remedy = "Raise max_iter or n_particles, or fix some of the model's parameters."

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        n_particles: int | str = "auto",
        smoother: str = "auto",
        lag: int | str = "auto",
        resampling: str = "systematic",
        resample_threshold: float | str = "auto",
        band_level: float = 0.95,
        causal: bool = False,
        output: str = "mean",
        max_iter: int = 30,
        max_fit_rows: int | None = 5000,
        sampling_rate: float | None = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        time_column: str | int | None = None,
        resume: bool = False,
        covariate_columns: Sequence[str | int] | None = None,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.smoother = smoother
        self.lag = lag
        self.resampling = resampling
        self.resample_threshold = resample_threshold
        self.band_level = band_level
        self.causal = causal
        self.output = output
        self.max_iter = max_iter
        self.max_fit_rows = max_fit_rows
        self.sampling_rate = sampling_rate
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.time_column = time_column
        self.resume = resume
        self.covariate_columns = covariate_columns

    def set_params(self, **params: Any) -> "ParticleSmoother":
        """Set parameters. Those named `model__*` apply to a new `Trend` if `model` is None.

        Parameters
        ----------
        **params : dict
            The new values.

        Returns
        -------
        self
            The estimator.
        """
        if params.get("model", self.model) is None and any(n.startswith("model__") for n in params):
            params = {**params, "model": Trend()}
        return super().set_params(**params)

    def sample_paths(self, X: Any, n_paths: int) -> Floats:
        """Draw whole paths of the signal from its law given a record.

        Paths answer what the bands cannot: when a jump came, or how high a peak was. Every
        particle of every row is kept in memory meanwhile.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            A record of any length. It is processed afresh.
        n_paths : int
            How many to draw. A fitted estimator always repeats them.

        Returns
        -------
        ndarray of shape (n_paths, n_samples, n_channels)
            The paths. A channel that is passed through shows its data in each.
        """
        check_number("n_paths", n_paths, at_least=1, integer=True)
        fitted = Fitted(self)
        record = fitted.read(X)
        n_bytes = _PATH_COPIES * DOUBLE * n_paths * record.values.size
        check_memory(n_bytes, "Drawing the paths", "Lower n_paths.")
        core, kept = fitted.narrow(record)
        paths = np.tile(record.values, (n_paths, 1, 1))
        if len(kept.channels):
            with np.errstate(all="ignore"):
                paths[:, :, kept.channels] = core._problems.sample_paths(kept, n_paths)
        return paths if record.rows is None else paths[:, record.rows]

    # Parameters

    def _model(self) -> StateSpaceModel:
        """Return the model in force: a fitted one, as `set_params` may have changed `model`."""
        for fitted in getattr(self, "models_", []):
            if fitted is not None:
                return fitted
        return Trend() if self.model is None else self.model

    @property
    def _outputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._channel_components())

    @property
    def _joint_channels(self) -> bool:  # type: ignore[override]
        return self._model().n_channels > 1

    def _check_parameters(self) -> None:
        if not (self.model is None or isinstance(self.model, StateSpaceModel)):
            raise TypeError(
                "model must be None or an instance of skssm.models.StateSpaceModel, such as "
                f"Trend(); got {self.model!r}."
            )
        model = self._model()
        model._check_parameters()
        super()._check_parameters()
        check_number("n_particles", self.n_particles, at_least=2, integer=True, also=["auto"])
        check_option("smoother", self.smoother, ("auto", *SMOOTHERS))
        check_number("lag", self.lag, at_least=0, integer=True, also=["auto"])
        check_option("resampling", self.resampling, kernels.SCHEMES)
        check_number(
            "resample_threshold", self.resample_threshold, at_least=0, at_most=1, also=["auto"]
        )
        check_number("band_level", self.band_level, above=0, below=1)
        check_number("max_iter", self.max_iter, at_least=1, integer=True)
        check_number(
            "max_fit_rows", self.max_fit_rows, at_least=_FEWEST_FIT_ROWS, integer=True, also=[None]
        )
        if not self.causal and (obstacle := model._smoother_obstacle(self.smoother)):
            raise ValueError(
                f"smoother={self.smoother!r} cannot serve this {type(model).__name__}: "
                f"{obstacle}. Use smoother='auto', 'fixed_lag' or 'path'."
            )

    def _minimum_rows(self) -> tuple[int, str]:
        return self._model()._minimum_rows(), "Pass a longer record, or choose a smaller model."

    def _channel_components(self) -> dict[str, Any]:
        model = self._model()
        named = {name + end: 0.0 for name in model._output_names() for end in ("", "_std")}
        if clashes := sorted(named.keys() & _SIGNAL_FILLS.keys()):
            raise ValueError(f"state_names must not include {clashes}: decompose uses those names.")
        return _SIGNAL_FILLS | named | model._derived_fills(self.covariate_columns is not None)

    def _columns(self, channels: NDArray[np.object_], widest: bool) -> Columns:
        if self._joint_channels and self.output not in _SIGNAL_FILLS:
            return Columns([self.output], list(channels))
        return super()._columns(channels, widest)

    def _settings(self) -> Settings:
        return Settings(
            n_particles=None if self.n_particles == "auto" else int(self.n_particles),
            resampling=self.resampling,
            threshold=None if self.resample_threshold == "auto" else float(self.resample_threshold),
            seed=self._seed,
            smoother=self.smoother,
            lag=None if self.lag == "auto" else int(self.lag),
        )

    # Fitting

    def _screen(self, record: Record) -> Record:
        self._model()._check_record(record)
        return record

    def _channels_to_model(self, records: Sequence[Record]) -> Mask:
        model = self._model()
        if self._joint_channels:
            return np.ones(model.n_channels, dtype=bool)
        if model._has_unknowns(records[0].covariates is not None):
            return super()._channels_to_model(records)
        return np.any([~np.isnan(record.values).all(axis=0) for record in records], axis=0)

    def _fit(self, records: Sequence[Record]) -> None:
        self._seed = int(make_generator(self.random_state).integers(N_SEEDS))
        model, settings = self._model(), self._settings()
        problems = [list(each) for each in zip(*(split(r, model) for r in records), strict=True)]
        longest = 1 if self.causal else max(len(record.values) for record in records)
        check_room(model, problems[0][0], settings, longest)
        _report.warn_if_split(model, problems)
        fit = partial(
            _report.fit_and_judge,
            model=model,
            settings=settings,
            max_iter=self.max_iter,
            max_rows=self.max_fit_rows,
        )
        reports = parallel_map(fit, problems, self.n_jobs, self.verbose, "Channels")
        self.models_ = [report.fit.model for report in reports]
        self._n_estimated = max(report.fit.n_estimated for report in reports)
        self._training = np.vstack([report.typical for report in reports])
        self._boosts = np.array([report.boost for report in reports])
        likelihoods = np.array([report.log_likelihood for report in reports])
        self.aic_ = 2 * self._n_estimated - 2 * likelihoods
        self.log_likelihood_ = float(sum(likelihoods))
        # The channels share their random numbers, but different data soon part their particles.
        self.log_likelihood_error_ = float(np.linalg.norm([report.error for report in reports]))
        self.n_iter_ = max(report.fit.n_iter for report in reports)
        self.converged_ = all(report.fit.converged for report in reports)
        _report.warn_of_lag(Job(Runner(self.models_[0], settings), problems[0][0]), self.causal)
        _report.warn_of_fits(reports, channel_names(self)[records[0].channels].tolist())

    def _n_parameters(self) -> int:
        return self._n_estimated * sum(model is not None for model in self.models_)

    def _migrate(self, version: int) -> None:
        if (typical := self.__dict__.pop("_typical", None)) is not None:
            self._training = np.column_stack([typical, np.zeros(len(typical))])
            self._boosts, self.log_likelihood_error_ = np.ones(len(typical)), np.nan

    def _migrate_stream(self, state: dict[str, Any], version: int) -> None:
        models = [model for model in self.models_ if model is not None]
        for at, (model, cloud) in enumerate(zip(models, state["channels"], strict=True)):
            totals = "equal", "total", "log_total", "effective_size"
            cloud.update(zip(totals, cloud.pop("totals"), strict=True))
            if isinstance(model, LinearModel) and model._is_exact():
                state["channels"][at] = model._exact_engine().adopt(cloud) | {
                    "origin": cloud["origin"]
                }

    # Applying the fit

    @cached_property
    def _problems(self) -> Problems:
        typicals = self._training.reshape(len(self.models_), -1, N_TYPICAL)
        runners = [
            Runner(model, replace(self._settings(), boost=boost), typical)
            for model, boost, typical in zip(self.models_, self._boosts, typicals, strict=True)
        ]
        return Problems(runners, channel_names(self).tolist(), self.n_jobs, self.verbose)

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        wanted = frozenset(self._channel_components() if names is None else names)
        components = self._problems.separate(record, wanted, state, self.band_level)
        return {name: values for name, values in components.items() if name in wanted}

    def _predict(self, state: dict[str, Any], n_steps: int, level: float) -> Components:
        return self._problems.forecast(state, n_steps, level)

    def _details(self, record: Record, position: int) -> dict[str, Any]:
        return {"state_names": self._model()._output_names()}

    def _score(self, record: Record) -> Score:
        return Score(self._problems.log_likelihood(record))

    def _features(
        self, records: Sequence[Record], alone: bool, full: Typical | None
    ) -> list[dict[str, Floats]]:
        return [self._record_features(record, full) for record in records]

    def _record_features(self, record: Record, full: Typical | None) -> dict[str, Floats]:
        signal = self._separate(record, ["mean"], {} if self.causal else None)["mean"]
        residual = describe("residual", record.values - signal) if full else {}
        signal = signal[first_row(record) :]
        steps = np.abs(np.diff(signal, axis=0, prepend=signal[:1]))
        return {
            "signal_mean": signal.mean(axis=0),
            "signal_spread": signal.std(axis=0),
            "signal_change": signal[-1] - signal[0],
            "mean_step": steps.mean(axis=0),
            "largest_step": steps.max(axis=0),
        } | residual
