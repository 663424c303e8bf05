"""SpinNoiseSeparator."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from sklearn.utils import Tags

from .._base import DATA, BaseSeparator, Score, exported
from .._base.features import Typical
from .._input import Record
from .._input.phase import bridge_gaps, phase_step
from .._input.reader import channel_names
from .._utils.memory import check_memory
from .._utils.parallel import parallel_map
from .._utils.parameters import is_given
from .._utils.typing import Components, Floats
from . import _checks, _scale
from ._alignment import align, learn_rotations
from ._causal import Filters, migrate_state
from ._channel import Fitted, Options, fit_one, score_one, separate_one
from ._features import NEEDED, parameter_features, record_features
from ._model import AdaptiveModel, ChannelModel, Family, Layout, Settings, model_from, turns_of
from ._response import default_n_bins
from ._rotation import Series

_BYTES_PER_ROW = 300  # working arrays of one channel, in the adaptive model
_BYTES_PER_BIN = 500  # those of the search for the response's smoothness
_BYTES_PER_VALUE = 8
_ROWS_THAT_ALWAYS_FIT = 64  # in memory, so that a stream need not ask
_ROWS_TO_EXPECT_A_SPIN = 200  # in fewer, no period can be clear, and a warning would say nothing


@exported("skssm")
class SpinNoiseSeparator(BaseSeparator):
    """Separate bursts of signal from a background that is locked to a spin.

    Each channel is modelled as `trend(time) * response(phase) * noise + signal`, where the signal
    is positive and absent from most rows [1]_. Counts, signed fields and noise that changes its
    size get an adaptive model, in which a Markov chain tells bursts from background.

    Parameters
    ----------
    phase_column : str or int, optional
        The column of `X` that holds the spin phase. It may wrap or not, and rise or fall.
    spin_period : float, optional
        The period of the spin, in the inverse unit of `sampling_rate`, where there is no phase
        column. With neither, it is found from the data. A slip of the phase is tracked.
    phase_unit : {"degrees", "radians"}, default="degrees"
        The unit of the phase column and of `excluded_phases`.
    n_bins : int or "auto", default="auto"
        Phase bins of the response. "auto" is one for every 8 observed rows, from 4 to 360.
    response_shape : {"linear", "constant"}, default="linear"
        Whether the log response is interpolated between the bins' centres or flat within a bin.
    threshold : float, "auto" or "mirror", default="auto"
        How far over the background a row is signal. A number counts standard deviations of the
        noise at that row. "auto" is 3.5 of them in the paper's model; in the adaptive one, a row
        is signal if it is more likely in a burst than not. "mirror" is the paper's rule: the
        lowest residual, mirrored about the commonest. One dropout ruins that.
    excluded_phases : (float, float) or list of them, optional
        Ranges of phase, such as `(350, 10)`, where the background is erratic. Their rows do not
        shape the trend and are never signal. Without a phase column, phase 0 is the first
        training row.
    response_drift : bool, default=False
        Let the response change slowly with time, at rates chosen by ABIC.
    max_signal_duration : float or "auto", default="auto"
        A rise that lasts longer is trend, not signal. It is in the unit of `spin_period`. "auto"
        is one spin or 96 rows, whichever is longer; 48 rows where the adaptive model finds a
        restless trend.
    input_scale : {"linear", "decibel", "log10", "log", "signed"}, default="linear"
        The scale of the data, and of the outputs. Linear data must not be negative. "signed" is
        for a field with an added pattern of mean zero, and signal of either sign.
    output : {"cleaned", "signal", "background", "demodulated"}, default="cleaned"
        What `transform` returns: see the notes.
    causal : bool, default=False
        Make each output row depend on no later row. This needs `phase_column`.
    max_iter : int, default=100
        Most rounds of estimating the response and the trend in turn.
    sampling_rate : float, optional
        Rows per unit of time. By default it is in Hz if `X` has a time index, else 1.
    n_jobs : int, optional
        Channels to process at once.
    verbose : int, default=0
        Show a progress bar over the channels.
    time_column : str or int, optional
        The column of `X` that holds the times, as datetimes or numbers, or "index" for a numeric
        index. By default a time index, an xarray time coordinate or the one datetime column.
    resume : bool, default=False
        With `causal=True`, let a record whose times follow the training record go on from that
        record's last state, across any gap. Other records start afresh.
    noise : {"auto", "lognormal", "poisson"}, default="auto"
        The law of linear data. Zeros are data under "poisson" and missing under "lognormal", the
        paper's. "auto" recognises low counts in each channel, also if a constant has scaled them.
    varying_noise : bool or "auto", default="auto"
        Let the noise's size change with time and phase. "auto" does unless the paper's model, with
        noise of one size, suits the channel.

    Attributes
    ----------
    phase_response_ : ndarray of shape (n_channels, n_bins)
        The response at the bins' centres, `(i + 0.5) / n_bins_` of a turn. It is a factor whose
        minimum is 1 or, for log data, an offset whose minimum is 0. For a signed field its
        mean is 0.
    threshold_ : ndarray of shape (n_channels,)
        In the paper's model, a row is signal where `log(data / background)` exceeds this. For log
        data it is `data - background`, in their unit. In the adaptive model it is a usual value.
    noise_std_ : ndarray of shape (n_channels,)
        Standard deviation of the same quantity in a usual row without signal.
    noise_ : ndarray of str of shape (n_channels,)
        "lognormal" or "poisson"; "gaussian" for a signed field.
    varying_noise_ : ndarray of bool of shape (n_channels,)
        Whether the noise's size is followed through the record.
    gain_ : ndarray of shape (n_channels,)
        The value of one count; NaN unless the noise is Poisson.
    drift_rate_ : ndarray of shape (n_channels,)
        RMS change of the log response in one spin; 0 where it does not drift.
    spin_period_ : float
        The period: given, or its mean as found or as read from the phase column.
    n_bins_ : int
        Number of phase bins.
    sampling_rate_ : float
        Rows per unit of time.
    log_likelihood_ : float
        Log-likelihood of the training data.
    n_iter_ : int
        Rounds taken by the slowest channel.
    converged_ : bool
        Whether the background settled in every channel.
    n_features_in_ : int
        Number of columns in `fit`, the phase among them.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Notes
    -----
    `decompose` returns these arrays, each of shape (n_samples, n_channels):

    - `trend` and `background` (trend times response), with `trend_std` and `background_std`,
      which take the fitted response as known. All are estimated through gaps.
    - `is_signal`, and `signal`: data less background in those rows, and 0 in the others.
    - `cleaned`: trend plus signal. For log data the sum is of the intensities, and `signal` is
      `cleaned - trend`.
    - `demodulated`: the data over the response, which keeps their fluctuations. For log data
      and signed fields, it is the data less the response.
    - `noise_std`: `noise_std_` at each row.
    - `phase`: the phase that was used, within one turn, in `phase_unit`.

    References
    ----------
    .. [1] T. Higuchi, G. K. Crawford, R. J. Strangeway and C. T. Russell (1994). Separation of
       spin synchronized signals. Annals of the Institute of Statistical Mathematics, 46.

    Examples
    --------
    >>> import numpy as np
    >>> from skssm import SpinNoiseSeparator
    >>> from skssm.datasets import make_spin_noise
    >>> record = make_spin_noise(random_state=0)
    >>> X = np.column_stack([record.data, record.phase])
    >>> parts = SpinNoiseSeparator(phase_column=1).fit(X).decompose(X)
    >>> bool(np.mean(parts.is_signal == record.is_signal) > 0.99)
    True
    """

    _outputs = ("cleaned", "signal", "background", "demodulated")
    _immediate_parameters = (*BaseSeparator._immediate_parameters, "causal", "resume")
    _shared_attributes: ClassVar = {"spin_period_": np.nan, "n_bins_": 1, "_n_fitted": 0}
    _convergence_remedy = "Raise max_iter or, if the response changes, set response_drift=True."

    phase_response_: Floats
    noise_: np.ndarray[Any, Any]
    _models: list[Any]
    _phase_step: float

    def __init__(
        self,
        phase_column: str | int | None = None,
        *,
        spin_period: float | None = None,
        phase_unit: str = "degrees",
        n_bins: int | str = "auto",
        response_shape: str = "linear",
        threshold: float | str = "auto",
        excluded_phases: Any = None,
        response_drift: bool = False,
        max_signal_duration: float | str = "auto",
        input_scale: str = "linear",
        output: str = "cleaned",
        causal: bool = False,
        max_iter: int = 100,
        sampling_rate: float | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        time_column: str | int | None = None,
        resume: bool = False,
        noise: str = "auto",
        varying_noise: bool | str = "auto",
    ) -> None:
        self.phase_column = phase_column
        self.spin_period = spin_period
        self.phase_unit = phase_unit
        self.n_bins = n_bins
        self.response_shape = response_shape
        self.threshold = threshold
        self.excluded_phases = excluded_phases
        self.response_drift = response_drift
        self.max_signal_duration = max_signal_duration
        self.input_scale = input_scale
        self.output = output
        self.causal = causal
        self.max_iter = max_iter
        self.sampling_rate = sampling_rate
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.time_column = time_column
        self.resume = resume
        self.noise = noise
        self.varying_noise = varying_noise

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.input_scale == "linear"
        return tags

    def _check_parameters(self) -> None:
        super()._check_parameters()
        _checks.check_parameters(self)
        _checks.read_ranges(self.excluded_phases, self._turn())

    def _screen(self, record: Record) -> Record:
        lowest = np.fmin.reduce(record.values, axis=None) if self.input_scale == "linear" else 1
        if lowest < 0:
            _checks.refuse_negative(lowest)
        if lowest != 0 or all(keeps := self._keeps_zeros(record)):
            return record
        zeros = (record.values == 0) & np.logical_not(keeps)
        _checks.warn_of_zeros(int(zeros.sum()))
        return replace(record, values=np.where(zeros, np.nan, record.values))

    def _keeps_zeros(self, record: Record) -> list[bool]:
        """Mark the channels that are counts or, before the fit, may be."""
        if hasattr(self, "_models"):
            return [bool(fields and fields.get("gain")) for fields in self._models]
        return [self._options().keeps_zeros(column) for column in record.values.T]

    def _options(self) -> Options:
        return Options(*(getattr(self, name) for name in Options._fields))

    def _migrate(self, version: int) -> None:
        self.noise, self.varying_noise = "lognormal", False
        if hasattr(self, "_models"):
            for name in ("noise_", "varying_noise_", "gain_"):
                setattr(self, name, np.full(len(self._models), self._channel_attributes[name]))
            self.noise_ = self.noise_.astype(object)
            self._may_slip = False

    def _migrate_stream(self, state: dict[str, Any], version: int) -> None:
        migrate_state(state)

    def _minimum_rows(self) -> tuple[int, str]:
        return 3, "Pass a longer record."

    @property
    def _channel_attributes(self) -> dict[str, Any]:  # type: ignore[override]
        return {
            "phase_response_": np.array([1.0 if self.input_scale == "linear" else 0.0]),
            "threshold_": np.inf,
            "noise_std_": 0.0,
            "drift_rate_": 0.0,
            "noise_": "gaussian" if self.input_scale == "signed" else "lognormal",
            "varying_noise_": False,
            "gain_": np.nan,
            "_models": None,
        }

    # Fitting

    def _fit(self, records: Sequence[Record]) -> None:
        values = np.concatenate([r.values for r in records]) if records[1:] else records[0].values
        n_observed = int(np.count_nonzero(~np.isnan(values), axis=0).max())
        self.n_bins_ = int(_given(self.n_bins) or default_n_bins(n_observed))
        check_memory(
            _BYTES_PER_ROW * len(values)
            + (_BYTES_PER_BIN + 3 * _BYTES_PER_VALUE * values.shape[1]) * self.n_bins_,
            f"Fitting {self.n_bins_:,} bins to {len(values):,} rows",
            "Lower n_bins, or fit on a part of the record.",
        )
        options = self._options()
        families = [options.family(column) for column in values.T]
        layout = self._training_layout(records, families)
        task = partial(fit_one, layout=layout, n_bins=self.n_bins_, options=options)
        channels = list(zip(values.T, families, strict=True))
        fits = parallel_map(task, channels, self.n_jobs, self.verbose, "Channels")
        self._keep(fits)
        if self.input_scale == "linear":
            _checks.warn_of_zeros(int((values == 0)[:, self.noise_ != "poisson"].sum()))
        self._warn(_checks.DRIFT, records[0], [fit.leaves_drift for fit in fits])
        self._warn(_checks.VARYING, records[0], [fit.leaves_varying_noise for fit in fits])
        if swells := [fit.swell for fit in fits if fit.swell]:
            message = _checks.SWELL.format(*swells[0])
            self._warn(message, records[0], [bool(fit.swell) for fit in fits])

    def _warn(self, message: str, record: Record, concerned: list[bool]) -> None:
        if any(concerned):
            _checks.warn_of_channels(message, channel_names(self)[record.channels[concerned]])

    def _keep(self, fits: Sequence[Fitted]) -> None:
        """Set the fitted attributes."""
        models = [fit.model for fit in fits]
        gains = np.array([model.family.gain for model in models])
        self.gain_ = np.where(gains > 0, gains, np.nan)
        laws = ["poisson" if gain else self._channel_attributes["noise_"] for gain in gains]
        self.noise_ = np.array(laws, dtype=object)
        self.varying_noise_ = np.array([isinstance(m, AdaptiveModel) and m.varies for m in models])
        self._models = [dict(vars(model)) for model in models]
        responses = np.array([model.response for model in models])
        self.phase_response_ = np.exp(responses) if self.input_scale == "linear" else responses
        self.threshold_ = np.array([fit.threshold for fit in fits])
        self.noise_std_ = np.array([model.noise_std for model in models])
        variances = [model.drift_rates.sum() / max(len(model.drift_rates), 1) for model in models]
        self.drift_rate_ = np.sqrt(np.array(variances) / abs(self._phase_step))
        spins_per_time = abs(self._phase_step * self.sampling_rate_)
        self.spin_period_ = _given(self.spin_period) or 1 / spins_per_time
        self.log_likelihood_ = float(sum(fit.log_likelihood for fit in fits))
        self.n_iter_ = max(fit.n_iter for fit in fits)
        self.converged_ = all(fit.converged for fit in fits)
        self._n_fitted = round(sum(fit.n_parameters for fit in fits)) + self._finds_period()

    def _training_layout(self, records: Sequence[Record], families: Sequence[Family]) -> Layout:
        """Set `_phase_step`, and give every row a phase."""
        self._may_slip = True
        logarithms = partial(_scale.table_of_logarithms, scale=self.input_scale, families=families)
        if self.phase_column is not None:
            columns = [turns_of(record) for record in records]
            self._phase_step = phase_step(columns)
            longest = max(records, key=lambda record: len(record.values))
            _checks.check_unit_against_data(longest, logarithms, self._settings(), self.phase_unit)
            return self._settings().lay_out([bridge_gaps(c, self._phase_step) for c in columns])
        period = _given(self.spin_period)
        self._phase_step = 1 / (period * self.sampling_rate_) if period else 0.0
        series = [Series(logarithms(r.values), r.elapsed) for r in records]
        rotations, in_doubt = learn_rotations(series, families, self._settings(), not period)
        if in_doubt and len(records[0].values) >= _ROWS_TO_EXPECT_A_SPIN:
            _checks.warn_of_period()
        pairs = list(zip(rotations, series, strict=True))
        if not period:
            self._phase_step = float(np.median([r.mean_step(x.elapsed) for r, x in pairs]))
        return self._settings().lay_out([r.phases(x.elapsed) for r, x in pairs])

    def _finds_period(self) -> bool:
        return self.phase_column is None and not _given(self.spin_period)

    def _turn(self) -> float:
        return 360 if self.phase_unit == "degrees" else 2 * np.pi

    def _settings(self) -> Settings:
        signal_rows = _given(self.max_signal_duration) * self.sampling_rate_ or None
        ranges = _checks.read_ranges(self.excluded_phases, self._turn())
        return Settings(self._phase_step, ranges, signal_rows, self.response_shape == "linear")

    # Applying the fit

    @cached_property
    def _channel_models(self) -> list[ChannelModel]:
        return [model_from(fields) for fields in self._models]

    @cached_property
    def _readings(self) -> list[_scale.Reading]:
        shared = self.input_scale, self._turn(), self.threshold in ("auto", None)
        pairs = zip(self._channel_models, self.threshold_, strict=True)
        return [_scale.reading_of(model, limit, *shared) for model, limit in pairs]

    @cached_property
    def _filters(self) -> Filters:
        return Filters(self._channel_models, self._readings, self._settings())

    def _layout(self, record: Record) -> tuple[Layout, float]:
        """Give every row a phase, and say what finding it costs in log-likelihood."""
        settings = self._settings()
        if self.phase_column is not None:
            return settings.lay_out([bridge_gaps(turns_of(record), settings.step)]), 0.0
        models = self._channel_models
        families = [model.family for model in models]
        values = _scale.table_of_logarithms(record.values, self.input_scale, families)
        series = Series(values, record.elapsed)
        rotation = align(series, settings, models, self._finds_period(), self._may_slip)
        phase = rotation.phases(record.elapsed)
        return settings.lay_out([phase], rotation.error), rotation.log_cost

    def _details(self, record: Record, position: int) -> dict[str, Any]:
        deviation = None
        if isinstance(self._channel_models[position], AdaptiveModel):
            found = self._separate(record, ["deviation"], {} if self.causal else None)
            deviation = record.at_input_rows(found["deviation"][:, position])
        return {"turn": self._turn(), "deviation": deviation}

    def _channel_components(self) -> dict[str, Any]:
        own_data = dict.fromkeys(["background", "trend", "cleaned", "demodulated"], DATA)
        zero = dict.fromkeys(["signal", "trend_std", "background_std", "noise_std"], 0.0)
        return own_data | zero | {"is_signal": False, "phase": np.nan}

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        names = names or self._channel_components()
        n_rows, n_channels = record.values.shape
        if n_rows > _ROWS_THAT_ALWAYS_FIT:
            check_memory(
                n_rows * (_BYTES_PER_ROW + 2 * _BYTES_PER_VALUE * len(names) * n_channels),
                f"Separating {n_rows:,} rows of {n_channels:,} channel(s)",
                "Pass fewer channels or rows at a time.",
            )
        if state is None:
            found = self._smooth(record, names)
        else:
            found = self._filters.advance(record, names, state, self.n_jobs)
        if "is_signal" in found:
            found["is_signal"] = found["is_signal"].astype(bool)
        return found

    def _smooth(self, record: Record, names: Collection[str]) -> Components:
        layout = self._layout(record)[0]
        task = partial(separate_one, layout=layout, scale=self.input_scale, names=list(names))
        channels = zip(record.values.T, self._channel_models, self._readings, strict=True)
        results = parallel_map(task, list(channels), self.n_jobs)
        self._warn(_checks.NOISIER, record, [each.is_noisier for each in results])
        return {name: np.hstack([each.components[name] for each in results]) for name in names}

    def _score(self, record: Record) -> Score:
        layout, log_cost = self._layout(record)
        channels = list(zip(record.values.T, self._channel_models, strict=True))
        task = partial(score_one, layout=layout, scale=self.input_scale)
        return Score(sum(parallel_map(task, channels, self.n_jobs)) - log_cost)

    def _n_parameters(self) -> int:
        return self._n_fitted

    def _features(
        self, records: Sequence[Record], alone: bool, full: Typical | None
    ) -> list[dict[str, Floats]]:
        scale = self.input_scale
        own = parameter_features(self.phase_response_, self.noise_std_, scale) if alone else {}
        parts = ((each.values, self._separate(each, NEEDED, None)) for each in records)
        return [record_features(*pair, scale, bool(full)) | own for pair in parts]


def _given(value: Any) -> float:
    """Return a parameter's number, or 0 if it is to be estimated."""
    return float(value) if is_given(value) else 0.0
