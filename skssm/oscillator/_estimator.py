"""The OscillatorDecomposer estimator."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._base import DATA, BaseSeparator, Columns, Fitted, Score, exported
from .._base.channels import widen_attribute
from .._base.features import Typical
from .._base.fitting import remember_parameters
from .._input import Record
from .._statespace.model import State
from .._utils.memory import check_memory
from .._utils.parameters import check_flag, check_number, check_option, is_given, make_generator
from .._utils.typing import Components, Floats, Integers, Seed
from .._utils.warnings import warn
from . import _summaries
from ._bank import Bank
from ._criteria import CRITERIA, count_parameters, criterion_path
from ._given import read_array, read_bank
from ._information import observed_information, standard_errors
from ._search import Search


@exported("skssm")
class OscillatorDecomposer(BaseSeparator):
    """Decompose a record into stochastic oscillators and white noise.

    Each oscillator is a point in the plane that turns at its own frequency, shrinks by its
    damping and is pushed by noise. The first channel sums the oscillators' first coordinates;
    the others see them with their own gain and phase.

    Parameters
    ----------
    n_oscillators : int or "auto", default="auto"
        How many to fit. "auto" chooses by `criterion`.
    max_oscillators : int, default=6
        The most that "auto" tries. A short record gets at most one for every 10 rows.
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
        the exact one. Reported likelihoods and criteria are always exact.
    solver : {"quasi-newton", "trust-region"}, default="quasi-newton"
        How the best start of each order is taken to its maximum.
    causal : bool, default=False
        Whether to filter, so that row i depends only on rows up to i, instead of smoothing.
    output : {"components", "denoised", "amplitude", "phase"}, default="components"
        What `transform` returns.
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
    frequencies_ : ndarray of shape (K,)
        Ascending, in the unit of `sampling_rate_`.
    damping_ : ndarray of shape (K,)
        The factor by which each shrinks per row. Near 1 is a sharp line.
    process_variances_ : ndarray of shape (K,)
        Of the noise that drives each coordinate.
    noise_variance_ : float, or ndarray of shape (n_channels,) for noise="per_channel"
        Of the observation noise.
    loadings_ : ndarray of shape (n_channels, K, 2)
        The weight of each coordinate in each channel.
    phase_differences_ : ndarray of shape (n_channels, K)
        Radians by which each channel lags the first.
    mean_ : ndarray of shape (n_channels,)
        What is removed before modelling.
    aic_ : float
        The AIC of the fitted model.
    aic_path_, criterion_path_ : ndarray
        The AIC, and `criterion`, for 1, 2, ... oscillators.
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
    `denoised`, `denoised_std` and `residual`, with a column for each channel.

    Examples
    --------
    >>> from skssm import OscillatorDecomposer
    >>> from skssm.datasets import make_oscillators
    >>> X = make_oscillators(2000, frequencies=[10, 30], sampling_rate=200, random_state=0).data
    >>> OscillatorDecomposer(sampling_rate=200).fit(X).frequencies_.round()
    array([10., 30.])
    """

    _outputs: ClassVar = ("components", "denoised", "amplitude", "phase")
    _convergence_remedy: ClassVar = "Raise max_iter or tol, or fit fewer oscillators."
    _standard_errors: dict[str, Floats] | None
    _immediate_parameters = (*BaseSeparator._immediate_parameters, "causal", "resume", "band_level")
    _joint_channels = True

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
            With (1, 0) throughout the first channel. By default there is one channel.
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
        self._store(bank, shared)
        self.mean_ = read_array("mean", np.squeeze(mean), bank.noise.shape)
        self.n_features_in_, self._modelled = len(bank.noise), np.ones(len(bank.noise), dtype=bool)
        self.n_iter_, self.converged_, self.log_likelihood_, self.aic_ = 0, True, np.nan, np.nan
        self.aic_path_, self.criterion_path_ = np.full((2, bank.order), np.nan)
        self._standard_errors = None
        remember_parameters(self)
        return self

    def confidence_intervals(self, level: float = 0.95, X: Any = None) -> Bunch:
        """Return confidence intervals from the observed information.

        A parameter on its boundary, or not identified, gets NaN and a warning.

        Parameters
        ----------
        level : float, default=0.95
            The coverage.
        X : array-like of shape (n_samples, n_channels), optional
            The record that the parameters were estimated from. Only an estimator made by
            `from_parameters` needs it.

        Returns
        -------
        sklearn.utils.Bunch
            `frequencies`, `periods`, `damping`, `process_variances`, `noise_variance`,
            `loadings` and `phase_differences`. Each has the shape of its estimate, and then an
            axis for the lower and upper limit.
        """
        fitted = Fitted(self)
        check_number("level", level, above=0, below=1)
        core, errors = fitted.core(), self._standard_errors
        with np.errstate(all="ignore"):
            if X is not None:
                errors = standard_errors(*core._at(fitted.read(X).select(self._modelled)))
            if errors is None:
                raise ValueError("This estimator has seen no data. Pass the record as X.")
            found = _summaries.intervals(core._bank(), errors, self.sampling_rate_, level)
        if unknown := [name for name, limits in found.items() if np.isnan(limits).any()]:
            warn(
                f"Some of {', '.join(unknown)} lie on their boundary or are not identified, so "
                "their intervals are NaN and the others hold them fixed. Fewer oscillators or a "
                "longer record may help."
            )
        for name in self._channel_attributes:
            if (name := name.rstrip("_")) in found:
                found[name] = widen_attribute(found[name], self._modelled, 0.0)
        if self._shares_noise:
            found["noise_variance"] = found["noise_variance"][0]
        return Bunch(**found)

    def observed_information(self, X: Any) -> Floats:
        """Return the Hessian of a record's negative log-likelihood at the fitted parameters.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_channels)
            The record.

        Returns
        -------
        ndarray of shape (n_parameters, n_parameters)
            In the order `damping_`, `frequencies_`, `process_variances_`, `loadings_[1:]`
            flattened, `noise_variance_`. Channels that are passed through are left out.
        """
        fitted = Fitted(self)
        core, record = fitted.narrow(fitted.read(X))
        with np.errstate(all="ignore"):
            information = observed_information(*core._at(record))
        units = np.ones(len(information))
        units[self.n_oscillators_ : 2 * self.n_oscillators_] = 2 * np.pi / self.sampling_rate_
        return information * np.outer(units, units)

    def spectral_density(self, frequencies: ArrayLike) -> Bunch:
        """Return the model's one-sided spectra, on the scale of `scipy.signal.welch` and `csd`.

        Parameters
        ----------
        frequencies : array-like of shape (n_frequencies,)
            In the unit of `sampling_rate_`.

        Returns
        -------
        sklearn.utils.Bunch
            `total` and `noise`, of shape (n_frequencies, n_channels); `oscillators`, with a
            further axis of length K; and the complex `cross` and `coherency`, with a further
            axis of channels. The coherence is ``abs(coherency) ** 2``.
        """
        check_is_fitted(self)
        frequencies = read_array("frequencies", frequencies, (np.size(frequencies),))
        return Bunch(**_summaries.spectra(self._bank(), frequencies, self.sampling_rate_))

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Floats:
        """Draw a record from the model.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.
        random_state : int, Generator or RandomState, optional
            The source of randomness.

        Returns
        -------
        ndarray of shape (n_samples, n_channels)
            A stationary record.
        """
        check_is_fitted(self)
        check_number("n_samples", n_samples, at_least=1, integer=True)
        self._check_room(n_samples, 4, "Draw fewer rows.")
        return self._bank().simulate(n_samples, make_generator(random_state))[0] + self.mean_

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

    def _minimum_rows(self) -> tuple[int, str]:
        order = int(self.n_oscillators) if is_given(self.n_oscillators) else 1
        return 3 * order + 2, "Pass a longer record, or lower n_oscillators."

    def _fit(self, records: Sequence[Record]) -> None:
        y, bounds = _joined(records)
        n_rows, shared = sum(record.n_rows_with_data for record in records), self.noise == "shared"
        automatic = not is_given(self.n_oscillators)
        most = (
            min(self.max_oscillators, max(1, n_rows // 10))
            if automatic
            else int(self.n_oscillators)
        )
        trust_region = self.solver == "trust-region"
        search = Search(
            most, self.likelihood, trust_region, self.max_iter, self.tol, self.n_jobs, self.verbose
        )
        self.mean_ = np.nanmean(y, axis=0) if self.center else np.zeros(y.shape[1])
        y -= self.mean_
        fits = search.run(y, bounds, shared)

        counts = [count_parameters(fit.bank.order, y.shape[1], shared) for fit in fits]
        self.aic_path_ = 2 * (np.array([fit.value for fit in fits]) + counts)
        self.criterion_path_ = criterion_path(
            self.criterion, self.aic_path_, n_rows, y.shape[1], shared
        )
        chosen = int(np.argmin(self.criterion_path_)) if automatic else -1
        bank, value, self.n_iter_, self.converged_ = fits[chosen]
        self.aic_, self.log_likelihood_ = float(self.aic_path_[chosen]), -value
        self._store(bank, shared)
        unit = np.sqrt(bank.stationary.sum())
        bank = bank.rescaled(np.full(y.shape[1], 1 / unit)).divided(np.full(bank.order, 1 / unit))
        self._standard_errors = standard_errors(bank, y / unit, bounds, shared)

    def _store(self, bank: Bank, shared: bool) -> None:
        self.n_oscillators_ = bank.order
        self.frequencies_ = bank.angle / (2 * np.pi) * self.sampling_rate_
        self.damping_, self.process_variances_ = bank.damping, bank.process
        self.noise_variance_ = float(bank.noise[0]) if shared else bank.noise
        self.loadings_ = bank.design.reshape(-1, bank.order, 2)
        self.phase_differences_ = np.angle(bank.loadings)

    def _bank(self) -> Bank:
        angle = 2 * np.pi * self.frequencies_ / self.sampling_rate_
        loadings = self.loadings_[..., 0] + 1j * self.loadings_[..., 1]
        noise = np.full(len(loadings), self.noise_variance_)
        return Bank(self.damping_, angle, self.process_variances_, loadings, noise)

    def _at(self, record: Record) -> tuple[Bank, Floats, Integers, bool]:
        """Return the arguments that the information of `record` takes."""
        bounds = np.array([0, len(record.values)])
        return self._bank(), record.values - self.mean_, bounds, self._shares_noise

    @property
    def _shares_noise(self) -> bool:
        return np.ndim(self.noise_variance_) == 0

    @property
    def _channel_attributes(self) -> dict[str, Any]:  # type: ignore[override]
        names = ["loadings_", "phase_differences_", "mean_"]
        return dict.fromkeys(names if self._shares_noise else [*names, "noise_variance_"], 0.0)

    # Applying

    def _channel_components(self) -> dict[str, Any]:
        return {"denoised": DATA, "denoised_std": 0.0, "residual": 0.0}

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        bank, y = self._bank(), record.values - self.mean_
        if names is not None:
            self._check_room(len(y), 3, "Split the record, or stream with causal=True.")
            return {name: self._output(name, bank, y, state) for name in names}
        self._check_room(len(y), 24, "Use transform, or stream with causal=True.")
        moments = _moments(bank, y, _summaries.full_readout(bank), state, variances=True)
        parts = _summaries.components(bank.order, level=self.band_level, **moments)
        parts["residual"] = y - parts["denoised"]
        parts["denoised"] += self.mean_
        return parts

    def _output(self, name: str, bank: Bank, y: Floats, state: dict[str, Any] | None) -> Floats:
        """Return one of `_outputs`, which need no variances."""
        states = np.eye(2 * bank.order)
        readout = {"denoised": bank.design, "components": states[::2]}.get(name, states)
        means = _moments(bank, y, readout, state, variances=False)["means"]
        if name in ("amplitude", "phase"):
            points = means.view(complex)
            return np.abs(points) if name == "amplitude" else np.angle(points)
        return means + self.mean_ if name == "denoised" else means

    def _migrate_stream(self, state: dict[str, Any], version: int) -> None:
        state["start"] = State(*state["start"][:2])._asdict()

    def _check_room(self, n_rows: int, n_arrays: int, remedy: str) -> None:
        size = 8.0 * n_rows * (n_arrays * self.n_oscillators_ + 5 * len(self.mean_))
        check_memory(
            size, f"A record of {n_rows:,} rows with {self.n_oscillators_} oscillators", remedy
        )

    def _score(self, record: Record) -> Score:
        return Score(self._bank().model().log_likelihood(record.values - self.mean_).value)

    def _n_parameters(self) -> int:
        return count_parameters(self.n_oscillators_, len(self.mean_), self._shares_noise)

    def _features(
        self, records: Sequence[Record], alone: bool, full: Typical | None
    ) -> list[dict[str, Floats]]:
        y, bounds = _joined(records)
        y -= self.mean_
        states = self._bank().model().smooth(y, bounds)["means"]
        states *= states
        energy = np.add.reduceat(states, bounds[:-1]).reshape(len(records), -1, 2).mean(axis=2)
        power = np.maximum(energy / np.diff(bounds)[:, None], 1e-12 * self.process_variances_)
        own = {"frequency": self.frequencies_, "damping": self.damping_} if alone else {}
        return [{"log_power": row} | own for row in np.log(power)]

    def _columns(self, channels: NDArray[np.object_], widest: bool) -> Columns:
        could_be_more = widest and not is_given(self.n_oscillators)
        order = self.max_oscillators if could_be_more else self.n_oscillators_
        owners = [f"oscillator{k}" for k in range(order)]
        if self.output == "denoised":
            return Columns(super()._columns(channels, widest).outputs, owners)
        suffix = "" if self.output == "components" else f"_{self.output}"
        return Columns([owner + suffix for owner in owners], owners)


def _moments(
    bank: Bank, y: Floats, readout: Floats, state: dict[str, Any] | None, variances: bool
) -> dict[str, Floats]:
    """Smooth, or with a `state` filter on from it."""
    model = bank.model()
    if state is None:
        return model.smooth(y, readout=readout, variances=variances)
    if state:
        model = replace(model, start=State(**state["start"]))
    moments, start = model.filter(y, readout=readout, variances=variances)
    state["start"] = start._asdict()
    return moments


def _joined(records: Sequence[Record]) -> tuple[Floats, Integers]:
    """Return a copy of the records end to end, and where each starts."""
    bounds = np.cumsum([0, *(len(record.values) for record in records)])
    return np.concatenate([record.values for record in records]), bounds
