"""The OscillatorDecomposer estimator."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import BaseSeparator, Fitted, exported
from .._base.fitting import remember_parameters
from .._input import Record
from .._statespace.model import State
from .._utils.parameters import check_flag, check_number, check_option, is_given
from .._utils.warnings import ModelMismatchWarning, warn
from ._bank import Bank
from ._channels import Basis
from ._complaints import complaint_about
from ._criteria import CRITERIA, count_parameters, criterion_path
from ._diagnosis import white_rhythms
from ._fitting import Problem
from ._given import read_array, read_bank, read_limits, read_range
from ._model import OscillatorModel
from ._paper.search import Search
from ._rows import apart, joined
from ._system import System
from ._tones import solve_with_tones

ROWS_PER_OSCILLATOR = 10  # that "auto" needs


@exported("skssm")
class OscillatorDecomposer(OscillatorModel):
    """Decompose a record into stochastic oscillators, an aperiodic background and white noise.

    Each oscillator is a point in the plane that turns at its own frequency, shrinks by its
    damping and is pushed by noise. The first channel sums the oscillators' first coordinates;
    the others see them with their own gain and phase. An oscillator that the first channel lacks
    is reported as its clearest channel sees it. `summary` says which oscillators are rhythms.

    Parameters
    ----------
    n_oscillators : int or "auto", default="auto"
        How many to fit. "auto" chooses by `criterion`.
    max_oscillators : int, default=6
        The most that "auto" gives; it warns if the data hold more. A short record gets at most one
        for every 10 rows.
    criterion : {"adjusted_aic", "aic", "bic"}, default="adjusted_aic"
        "adjusted_aic" charges each oscillator what a search over all frequencies gains on noise
        alone. "aic" is the paper's, and adds false lines on long records.
    center : bool, default=True
        Whether to remove each channel's training mean.
    noise : {"shared", "per_channel"}, default="shared"
        One noise variance, as in the paper, or one for each channel. Channels in different
        units need "per_channel".
    likelihood : {"auto", "exact", "whittle"}, default="auto"
        What to maximise. "auto" searches long records on the Whittle likelihood and finishes on
        the exact one. An aperiodic background is always fitted on Whittle's. `log_likelihood_`
        and `aic_` are always exact.
    solver : {"quasi-newton", "trust-region"}, default="quasi-newton"
        How the best start of each order is taken to its maximum.
    causal : bool, default=False
        Whether to filter, so that row i depends only on rows up to i, instead of smoothing.
    output : {"components", "denoised", "amplitude", "phase", "state"}, default="components"
        What `transform` returns. "state" is both coordinates of each oscillator, and then the
        background's states: all that the past says about the future.
    band_level : float, default=0.95
        The probability within the phase band of `decompose`.
    sampling_rate : float, optional
        Rows per unit of time. By default Hz from a fixed-step time index, else 1.
    max_iter : int, default=500
        The most steps of the solver for each order.
    tol : float, default=1e-4
        The gain in log-likelihood that is too small to pursue.
    n_jobs : int, optional
        How many starts to run at once.
    verbose : int, default=0
        Whether to show a progress bar.
    background : {"auto", "white", "aperiodic"}, default="auto"
        What the oscillators stand on. "white" is the paper's noise. "aperiodic" is a smooth
        spectrum of any slope, correlated across channels, that cannot make a peak. "auto" keeps
        white noise where it fits, and always if `n_oscillators` is a number or `criterion` is
        "aic". White noise that the data contradict gives a `ModelMismatchWarning`.
    frequency_range : (float, float), optional
        Where to fit. By default an aperiodic background is fitted where filters have left the
        spectrum intact, and white noise everywhere.
    frequencies : list, optional
        For each of the first oscillators, a number that fixes its frequency or a (lowest, highest)
        pair that bounds it. Further oscillators are free.
    warm_start : bool, default=False
        Whether `fit` starts from the oscillators of the last fit, or of `from_parameters`.
    time_column : str or int, optional
        The column of `X` that holds the times, as datetimes or numbers, or "index" for a numeric
        index. By default a time index, an xarray time coordinate or the one datetime column.
    resume : bool, default=False
        With `causal=True`, let a record whose times follow the training record go on from that
        record's last state, across any gap. Other records start afresh.

    Attributes
    ----------
    n_oscillators_ : int
        The number of oscillators, K.
    background_ : {"white", "aperiodic"}
        The background in use.
    frequency_range_ : ndarray of shape (2,)
        Where the model was fitted.
    frequencies_ : ndarray of shape (K,)
        Ascending, in the unit of `sampling_rate_`.
    damping_ : ndarray of shape (K,)
        The factor by which each shrinks per row. Near 1 is a sharp line.
    process_variances_ : ndarray of shape (K,)
        Of the noise that drives each coordinate.
    noise_variance_ : float, or ndarray of shape (n_channels,) for noise="per_channel"
        Of the white observation noise.
    loadings_ : ndarray of shape (n_channels, K, 2)
        The weight of each coordinate in each channel.
    phase_differences_ : ndarray of shape (n_channels, K)
        Radians by which each channel lags the oscillator's reference channel, as a rule the first.
    mean_ : ndarray of shape (n_channels,)
        What is removed before modelling.
    aic_ : float
        The AIC of the fitted model.
    aic_path_, criterion_path_ : ndarray
        The AIC, and `criterion`, for 1, 2, ... oscillators. Where the oscillators were found in
        the spectrum, these end at K, and the lower orders are Whittle's estimates.
    log_likelihood_ : float
        Of the training data.
    n_iter_ : int
        The solver's steps for the chosen order.
    converged_ : bool
        Whether it met `tol`.
    sampling_rate_ : float
        The rate in use.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Notes
    -----
    `decompose` returns `components`, `amplitude`, `phase` (radians), `phase_lower`,
    `phase_upper`, `components_std` and `amplitude_std`, with a column for each oscillator, and
    `background`, `denoised` (which includes it), `denoised_std` and `residual`, with a column for
    each channel.

    Examples
    --------
    >>> from skssm import OscillatorDecomposer
    >>> from skssm.datasets import make_oscillators
    >>> X = make_oscillators(2000, frequencies=[10, 30], sampling_rate=200, random_state=0).data
    >>> OscillatorDecomposer(sampling_rate=200).fit(X).frequencies_.round()
    array([10., 30.])
    """

    _outputs: ClassVar = ("components", "denoised", "amplitude", "phase", "state")
    _convergence_remedy: ClassVar = "Raise max_iter or tol, or fit fewer oscillators."
    _immediate_parameters = (*BaseSeparator._immediate_parameters, "causal", "resume", "band_level")
    _joint_channels = True
    _full_features_need_fit = False

    def __init__(
        self,
        n_oscillators: int | str = "auto",
        *,
        max_oscillators: int = 6,
        criterion: str = "adjusted_aic",
        center: bool = True,
        noise: str = "shared",
        likelihood: str = "auto",
        solver: str = "quasi-newton",
        causal: bool = False,
        output: str = "components",
        band_level: float = 0.95,
        sampling_rate: float | None = None,
        max_iter: int = 500,
        tol: float = 1e-4,
        n_jobs: int | None = None,
        verbose: int = 0,
        background: str = "auto",
        frequency_range: tuple[float, float] | None = None,
        frequencies: Sequence[float | tuple[float, float]] | None = None,
        warm_start: bool = False,
        time_column: str | int | None = None,
        resume: bool = False,
    ) -> None:
        self.n_oscillators = n_oscillators
        self.max_oscillators = max_oscillators
        self.criterion = criterion
        self.center = center
        self.noise = noise
        self.likelihood = likelihood
        self.solver = solver
        self.causal = causal
        self.output = output
        self.band_level = band_level
        self.sampling_rate = sampling_rate
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.background = background
        self.frequency_range = frequency_range
        self.frequencies = frequencies
        self.warm_start = warm_start
        self.time_column = time_column
        self.resume = resume

    @classmethod
    def from_parameters(
        cls,
        frequencies: ArrayLike,
        damping: ArrayLike,
        process_variances: ArrayLike,
        noise_variance: ArrayLike,
        loadings: ArrayLike | None = None,
        mean: ArrayLike = 0.0,
        **params: Any,
    ) -> Self:
        """Return a fitted estimator with known parameters.

        Parameters
        ----------
        frequencies, damping, process_variances : array-like of shape (K,)
            As the attributes. The oscillators are put in order of frequency.
        noise_variance : float or array-like of shape (n_channels,)
            Of the observation noise.
        loadings : array-like of shape (n_channels, K, 2), optional
            With (1, 0) in each oscillator's reference channel. By default there is one channel.
        mean : float or array-like of shape (n_channels,), default=0.0
            Of each channel.
        **params : dict
            Parameters of the estimator, such as `sampling_rate`.

        Returns
        -------
        OscillatorDecomposer
            Having seen no data, it has NaN for its likelihood and criteria.
        """
        shared = np.size(noise_variance) == 1 and params.get("noise") != "per_channel"
        given: dict[str, Any] = {
            "n_oscillators": np.size(frequencies) or 1,
            "noise": "shared" if shared else "per_channel",
        }
        self = cls(**given | params)
        self._check_parameters()
        self._step, self.sampling_rate_ = None, float(self.sampling_rate or 1)
        noise = np.squeeze(noise_variance)
        bank = read_bank(
            frequencies, damping, process_variances, noise, loadings, self.sampling_rate_
        )
        self._store(System(bank, None), Basis.whole(len(bank.noise)), shared)
        self.mean_ = read_array("mean", np.squeeze(mean), bank.noise.shape)
        self.n_features_in_, self._modelled = len(bank.noise), np.ones(len(bank.noise), dtype=bool)
        self.n_iter_, self.converged_, self.log_likelihood_, self.aic_ = 0, True, np.nan, np.nan
        self.aic_path_, self.criterion_path_ = np.full((2, bank.order), np.nan)
        self._standard_errors = None
        self._assume_white_noise()
        remember_parameters(self)
        return self

    # Fitting

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number(
            "n_oscillators", self.n_oscillators, at_least=1, integer=True, also=["auto", None]
        )
        check_number("max_oscillators", self.max_oscillators, at_least=1, integer=True)
        check_option("criterion", self.criterion, CRITERIA)
        check_flag("center", self.center)
        check_option("noise", self.noise, ("shared", "per_channel"))
        check_option("likelihood", self.likelihood, ("auto", "exact", "whittle"))
        check_option("solver", self.solver, ("quasi-newton", "trust-region"))
        check_number("band_level", self.band_level, above=0, below=1)
        check_number("max_iter", self.max_iter, at_least=1, integer=True)
        check_number("tol", self.tol, above=0)
        check_option("background", self.background, ("auto", "white", "aperiodic"))
        check_flag("warm_start", self.warm_start)
        read_range(self.frequency_range)
        name = "n_oscillators" if is_given(self.n_oscillators) else "max_oscillators"
        if (n_given := len(read_limits(self.frequencies))) > getattr(self, name):
            raise ValueError(
                f"frequencies names {n_given} oscillators, so {name} must be at least that."
            )

    def _minimum_rows(self) -> tuple[int, str]:
        order = max(len(read_limits(self.frequencies)), 1)
        order = int(self.n_oscillators) if is_given(self.n_oscillators) else order
        return 3 * order + 2, "Pass a longer record, or lower n_oscillators."

    def _fit(self, records: Sequence[Record]) -> None:
        y, bounds = apart(records)
        self.mean_ = np.nanmean(y, axis=0) if self.center else np.zeros(y.shape[1])
        y -= self.mean_
        basis, rate = Basis.find(y), self.sampling_rate_
        if not basis.is_whole:  # the mean of a dependent channel has to follow from the others'
            offsets = np.nanmean(y - basis.widen(y[:, basis.kept]), axis=0)
            self.mean_, y = self.mean_ + offsets, basis.narrow(y - offsets)
        n_rows = sum(record.n_rows_with_data for record in records)
        limits, ends = read_limits(self.frequencies, rate), read_range(self.frequency_range, rate)
        if ends is not None and ((limits[:, 0] > ends[1]) | (limits[:, 1] < ends[0])).any():
            raise ValueError("frequencies must lie within frequency_range. Widen the range.")
        exactly, shared = is_given(self.n_oscillators), self.noise == "shared"
        most = min(self.max_oscillators, max(n_rows // ROWS_PER_OSCILLATOR, len(limits), 1))
        search = Search(
            int(self.n_oscillators) if exactly else most,
            self.likelihood,
            self.solver == "trust-region",
            self.max_iter,
            self.tol,
            self.n_jobs,
            self.verbose,
        )
        problem = Problem(
            y,
            bounds,
            n_rows,
            self.background,
            exactly,
            self.criterion,
            shared,
            None if ends is None else 2 * np.pi * (ends / rate),
            2 * np.pi * (limits / rate),
            self._warm_bank(),
            search,
        )
        result, shifts = solve_with_tones(problem, self.center)
        self.mean_ = self.mean_ + basis.widen(shifts)

        self._store(result.system, basis, shared)
        for given in limits.ravel():  # as it was given, without the rounding of an angle
            self.frequencies_[np.isclose(self.frequencies_, given, rtol=1e-12, atol=0)] = given
        self.frequency_range_ = result.angle_range / (2 * np.pi) * rate if ends is None else ends
        self._is_rhythm, self._standard_errors = result.is_rhythm, result.errors
        self.log_likelihood_, self._n_fitted = result.log_likelihood, result.n_parameters
        if len(bounds) > len(records) + 1:  # the fit took the stretches of a clock apart
            rows = joined(records)
            rows = rows._replace(y=basis.narrow(rows.y - self.mean_))
            self.log_likelihood_ = result.system.log_likelihood(rows)
        self.aic_ = 2 * (self._n_fitted - self.log_likelihood_)
        self.aic_path_ = result.aic_path + 2 * (result.log_likelihood - self.log_likelihood_)
        self.criterion_path_ = criterion_path(
            self.criterion, self.aic_path_, n_rows, y.shape[1], shared
        )
        self.n_iter_, self.converged_ = result.n_iter, result.converged
        self._length = float(np.diff(bounds).max())
        is_at_limit = self.n_oscillators_ == self.max_oscillators
        if complaint := complaint_about(result, y, bounds, rate, is_at_limit):
            warn(complaint, ModelMismatchWarning)

    def _warm_bank(self) -> Bank | None:
        if (last := vars(self).get("_last_fit")) is None:
            return None
        bank = Fitted(last).core()._bank()
        angle = bank.angle * (last.sampling_rate_ / self.sampling_rate_)
        return bank._replace(angle=angle, noise=bank.noise * (last.background_ == "white"))

    def _store(self, system: System, basis: Basis, shared: bool) -> None:
        bank, background = system.bank, system.background
        self.n_oscillators_ = bank.order
        self.frequencies_ = bank.angle / (2 * np.pi) * self.sampling_rate_
        self.damping_, self.process_variances_ = bank.damping, bank.process
        noises = (basis.spread @ system.white * basis.spread).sum(axis=1)
        self.noise_variance_ = float(np.median(bank.noise)) if shared else noises
        loadings = np.ascontiguousarray(basis.widen(bank.loadings.T).T)
        self.loadings_ = loadings.view(float).reshape(-1, bank.order, 2)
        self.phase_differences_ = np.angle(loadings)
        self.background_ = "white" if background is None else "aperiodic"
        self._aperiodic = None if background is None else background._asdict()
        self._independent = None if basis.is_whole else basis._asdict()

    def _assume_white_noise(self) -> None:
        """Complete a model of which only the paper's parameters are known."""
        self.background_, self._aperiodic, self._independent = "white", None, None
        self.frequency_range_ = np.array([0, self.sampling_rate_ / 2])
        n_channels, self._length = int(self._modelled.sum()), np.inf
        self._n_fitted = count_parameters(self.n_oscillators_, n_channels, self._shares_noise)
        with np.errstate(all="ignore"):
            self._is_rhythm = white_rhythms(self._bank(), np.inf, 0)

    def _migrate(self, version: int) -> None:
        super()._migrate(version)
        if self.__sklearn_is_fitted__():
            self.background = "white"
            self._assume_white_noise()

    def _migrate_stream(self, state: dict[str, Any], version: int) -> None:
        state["estimates"] = State(*state.pop("start")[:2]).packed()

    @property
    def _channel_attributes(self) -> dict[str, Any]:  # type: ignore[override]
        names = ["loadings_", "phase_differences_", "mean_"]
        return dict.fromkeys(names if self._shares_noise else [*names, "noise_variance_"], 0.0)
