"""The ParticleSmoother estimator."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._base import DATA, BaseSeparator, Score, exported
from .._base.features import Typical, describe, first_row
from .._input import Record
from .._input.reader import channel_names
from .._utils.parallel import parallel_map
from .._utils.parameters import check_number, check_option, make_generator
from .._utils.typing import Components, Floats, Seed
from .._utils.warnings import warn
from . import _passes
from ._compiled import plain_spread
from ._engines import SMOOTHERS, Settings
from ._fitting import Fit, check_room, fit_model
from ._kernels import kernels
from ._model import StateSpaceModel
from ._passes import Channel, Collapse
from ._trend import Trend

_SIGNAL_FILLS = dict.fromkeys(["mean", "median", "lower", "upper", "filtered_mean"], DATA) | {
    "std": 0.0,
    "effective_sample_size": 0.0,
}


@exported("skssm")
class ParticleSmoother(BaseSeparator):
    """Filter and smooth under a nonlinear or non-Gaussian model, by Monte Carlo.

    This is the method of Kitagawa [1]_. The default model is a level that is steady but for rare
    jumps. Each channel gets its own fitted copy of the model.

    Parameters
    ----------
    model : skssm.models.StateSpaceModel or None, default=None
        The model. None means `skssm.models.Trend()`.
    n_particles : int or "auto", default="auto"
        Time grows in proportion, and Monte Carlo error falls as the root. "auto" is 5,000, or up
        to 2,000 where each particle carries a Kalman filter.
    smoother : {"auto", "backward", "fixed_lag", "two_filter", "path"}, default="auto"
        "backward" samples paths backwards. "fixed_lag" looks `lag` rows ahead. "two_filter"
        reweighs the filter's particles by the later data. "path" keeps whole trajectories, which
        merge as they go back. All but "fixed_lag" keep every particle of every row. "auto" is
        "backward" in overlapping windows of bounded memory, or "fixed_lag" for a model that has
        no transition density.
    lag : int or "auto", default="auto"
        The rows that fixed-lag smoothing looks ahead; "auto" is 50. Second-order and seasonal
        models look up to twice as far, and for them "auto" is at least 100 and ten periods.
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

    Attributes
    ----------
    models_ : list of StateSpaceModel
        The fitted copy of the model for each channel; None for one that is passed through.
    aic_ : ndarray of shape (n_channels,)
        Akaike's criterion on the training data. Lower is better.
    log_likelihood_ : float
        The estimated log-likelihood of the training data, over all channels.
    n_iter_ : int
        The most rounds that a channel's search took.
    converged_ : bool
        Whether every search ended with no gain left that stood clear of the Monte Carlo error.
    sampling_rate_ : float
        Rows per unit of time.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Notes
    -----
    `decompose` gives arrays of shape (n_samples, n_channels): the signal's `mean`, `std`,
    `median`, `lower` and `upper`; `filtered_mean`, which uses no later rows; the filter's
    `effective_sample_size`; and the components that the model lists.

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
        "_typical": np.full(2, np.nan),
    }
    _shared_attributes: ClassVar = {"_n_estimated": 0}
    _counts_rows = True  # a model may depend on the time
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

    # Parameters

    def _model(self) -> StateSpaceModel:
        """Return the model in force: a fitted one, as `set_params` may have changed `model`."""
        fitted = [model for model in getattr(self, "models_", []) if model is not None]
        return fitted[0] if fitted else Trend() if self.model is None else self.model

    @property
    def _outputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._channel_components())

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
        check_number("max_fit_rows", self.max_fit_rows, at_least=10, integer=True, also=[None])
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
        return _SIGNAL_FILLS | named | model._derived_fills()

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

    def _fit(self, records: Sequence[Record]) -> None:
        self._seed = int(make_generator(self.random_state).integers(2**62))
        model = self._model()
        longest = 1 if self.causal else max(len(record.values) for record in records)
        check_room(model, self._settings(), longest)
        fit = partial(
            _fit_channel,
            model=model,
            settings=self._settings(),
            max_iter=self.max_iter,
            max_rows=self.max_fit_rows,
        )
        channels = [list(c) for c in zip(*(record.values.T for record in records), strict=True)]
        fits, likelihoods, typical, collapses = zip(*self._map(fit, channels), strict=True)
        self.models_ = [fit.model for fit in fits]
        self._n_estimated = len(model._free_parameters())
        self._typical = np.array(typical)
        self.aic_ = 2 * self._n_estimated - 2 * np.array(likelihoods)
        self.log_likelihood_ = float(sum(likelihoods))
        self.n_iter_ = max(fit.n_iter for fit in fits)
        self.converged_ = all(fit.converged for fit in fits)
        self._warn_of(collapses, records[0])

    def _n_parameters(self) -> int:
        return self._n_estimated * sum(model is not None for model in self.models_)

    # Applying the fit

    def _map(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        return parallel_map(function, tasks, self.n_jobs, self.verbose, "Channels")

    def _channels(self, record: Record) -> list[Channel]:
        parts = zip(self.models_, record.values.T, self._typical, strict=True)
        return [Channel(*part) for part in parts]

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        level = None if names is not None and set(names) == {"mean"} else self.band_level
        return self._smooth(record, level) if state is None else self._filter(record, level, state)

    def _details(self, record: Record, position: int) -> dict[str, Any]:
        return {"state_names": self._model()._output_names()}

    def _smooth(self, record: Record, level: float | None) -> Components:
        smooth = partial(_passes.smooth, settings=self._settings(), level=level)
        components, collapses = zip(*self._map(smooth, self._channels(record)), strict=True)
        self._warn_of(collapses, record)
        return _side_by_side(components)

    def _filter(self, record: Record, level: float | None, state: dict[str, Any]) -> Components:
        channels = self._channels(record)
        if state:
            channels = [
                c._replace(state=s) for c, s in zip(channels, state["channels"], strict=True)
            ]
        run = partial(_passes.filter_rows, settings=self._settings(), level=level)
        components, collapses, states = zip(*self._map(run, channels), strict=True)
        state["channels"] = list(states)
        self._warn_of(collapses, record)
        return _side_by_side(components)

    def _score(self, record: Record) -> Score:
        score = partial(_score_channel, settings=self._settings())
        likelihoods, collapses = zip(*self._map(score, self._channels(record)), strict=True)
        self._warn_of(collapses, record)
        return Score(sum(likelihoods))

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

    def _warn_of(self, collapses: Sequence[Collapse | None], record: Record) -> None:
        found = [(at, c) for at, c in zip(record.channels, collapses, strict=True) if c]
        if found:
            channel, collapse = found[0]
            warn(
                f"The particles collapsed in {len(found)} channel(s). In "
                f"{channel_names(self)[channel]}, the effective sample size fell as low as "
                f"{collapse.smallest_size:.1f} in {collapse.n_rows} row(s), the first being row "
                f"{collapse.first_row}; estimates near them are unreliable. For outliers, give the "
                "model observation_noise='cauchy'; for jumps, system_noise='cauchy'. Otherwise "
                "raise n_particles, resample_threshold or the model's scales."
            )


def _fit_channel(
    series: list[Floats], settings: Settings, **options: Any
) -> tuple[Fit, float, tuple[float, float], Collapse | None]:
    """Return a channel's fit, its log-likelihood, the data's level and spread, and any collapse."""
    fit = fit_model(series, settings=settings, **options)
    scores = [_passes.log_likelihood(fit.model, y, settings) for y in series]
    joined = np.concatenate(series)
    observed = joined[~np.isnan(joined)]
    typical = float(np.median(observed)), plain_spread(observed)
    collapse = next((collapse for _, collapse in scores if collapse), None)
    return fit, sum(score for score, _ in scores), typical, collapse


def _score_channel(channel: Channel, settings: Settings) -> tuple[float, Collapse | None]:
    return _passes.log_likelihood(channel.model, channel.y, settings)


def _side_by_side(channels: Sequence[Components]) -> Components:
    return {name: np.column_stack([parts[name] for parts in channels]) for name in channels[0]}
