"""SpinNoiseSeparator."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.utils import Tags

from .._base import DATA, BaseSeparator, Score, exported
from .._base.features import Typical, describe
from .._input import Record
from .._input.phase import bridge_gaps, extend_through_gaps, phase_step
from .._utils.memory import check_memory
from .._utils.parallel import parallel_map
from .._utils.parameters import check_flag, check_number, check_option, is_given
from .._utils.typing import Components, Floats
from .._utils.warnings import warn
from . import _scale
from ._alignment import align, learn_rotations
from ._channel import fit_one, score_one, separate_one
from ._model import ChannelModel, Layout, Settings
from ._phase import read_ranges
from ._response import default_n_bins
from ._unit_check import check_unit_against_data

_BYTES_PER_ROW = 150  # working arrays of one channel
_BYTES_PER_BIN = 500
_ROWS_TO_EXPECT_A_SPIN = 200


@exported("skssm")
class SpinNoiseSeparator(BaseSeparator):
    """Separate bursts of signal from a background that is locked to a spin.

    Each channel is modelled as `trend(time) * response(phase) * noise + signal`, where the signal
    is positive and absent from most rows [1]_.

    Parameters
    ----------
    phase_column : str or int, optional
        The column of `X` that holds the spin phase. It may wrap or not, and rise or fall.
    spin_period : float, optional
        The period of a steady spin, in the inverse unit of `sampling_rate`, where there is no
        phase column. With neither, the period is found from the data.
    phase_unit : {"degrees", "radians"}, default="degrees"
        The unit of the phase column and of `excluded_phases`.
    n_bins : int or "auto", default="auto"
        Phase bins of the response. "auto" is one for every 8 observed rows, from 4 to 360.
    response_shape : {"linear", "constant"}, default="linear"
        Whether the log response is interpolated between the bins' centres or flat within a bin.
    threshold : float, "auto" or "mirror", default="auto"
        How far over the background a row is signal. A number counts standard deviations of the
        log background, and "auto" is 3.5 of them. "mirror" is the paper's rule: the lowest
        residual, mirrored about the commonest. One dropout ruins that.
    excluded_phases : (float, float) or list of them, optional
        Ranges of phase, such as `(350, 10)`, where the background is erratic. Their rows do not
        shape the trend and are never signal. Without a phase column, phase 0 is the first
        training row.
    response_drift : bool, default=False
        Let the response change slowly with time, at rates chosen by ABIC.
    max_signal_duration : float or "auto", default="auto"
        A rise that lasts longer is trend, not signal. It is in the unit of `spin_period`. "auto"
        is one spin or 96 rows, whichever is longer.
    input_scale : {"linear", "decibel", "log10", "log"}, default="linear"
        The scale of the data, and of the outputs. Linear data must not be negative, and their
        zeros count as missing.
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

    Attributes
    ----------
    phase_response_ : ndarray of shape (n_channels, n_bins)
        The response at the bins' centres, `(i + 0.5) / n_bins_` of a turn. It is a factor whose
        minimum is 1 or, for log data, an offset whose minimum is 0.
    threshold_ : ndarray of shape (n_channels,)
        A row is signal where `log(data / background)` exceeds this. For log data it is
        `data - background`, in their unit.
    noise_std_ : ndarray of shape (n_channels,)
        Standard deviation of the same quantity in rows without signal.
    drift_rate_ : ndarray of shape (n_channels,)
        RMS change of the log response in one spin; 0 where it does not drift.
    spin_period_ : float
        The period: given, found, or read from the phase column.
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
    - `demodulated`: the data over the response, which keeps their fluctuations.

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
    _convergence_remedy = (
        "Raise max_iter. If the response changes with time, set response_drift=True."
    )

    phase_response_: Floats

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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.input_scale == "linear"
        return tags

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("spin_period", self.spin_period, above=0, also=[None, "auto"])
        check_number("n_bins", self.n_bins, at_least=4, integer=True, also=["auto", None])
        check_option("response_shape", self.response_shape, ("linear", "constant"))
        check_number("threshold", self.threshold, above=0, also=["auto", "mirror", None])
        check_flag("response_drift", self.response_drift)
        check_number("max_signal_duration", self.max_signal_duration, above=0, also=["auto", None])
        check_option("input_scale", self.input_scale, _scale.SCALES)
        check_number("max_iter", self.max_iter, at_least=1, integer=True)
        self._excluded_ranges()
        if self.phase_column is not None and _given(self.spin_period):
            raise ValueError("phase_column and spin_period both give the phase. Set only one.")
        if self.causal and self.phase_column is None:
            raise ValueError(
                "causal=True needs phase_column, because finding where in the spin a record "
                "starts looks ahead. For a steady spin, add the column 360 * time / period."
            )

    def _screen(self, record: Record) -> Record:
        if self.input_scale != "linear":
            return record
        _scale.check_intensities(record.values)
        return _without_zeros(record)

    def _minimum_rows(self) -> tuple[int, str]:
        return 3, "Pass a longer record."

    @property
    def _channel_attributes(self) -> dict[str, Any]:  # type: ignore[override]
        return {
            "phase_response_": np.array([1.0 if self.input_scale == "linear" else 0.0]),
            "threshold_": np.inf,
            "noise_std_": 0.0,
            "drift_rate_": 0.0,
            "_models": None,
        }

    # Fitting

    def _fit(self, records: Sequence[Record]) -> None:
        values = _joined([record.values for record in records])
        n_observed = int(np.count_nonzero(~np.isnan(values), axis=0).max())
        self.n_bins_ = int(_given(self.n_bins) or default_n_bins(n_observed))
        check_memory(
            _BYTES_PER_ROW * len(values) + (_BYTES_PER_BIN + 24 * values.shape[1]) * self.n_bins_,
            f"Fitting {self.n_bins_:,} bins to {len(values):,} rows",
            "Lower n_bins, or fit on a part of the record.",
        )
        layout = self._training_layout(records)
        task = partial(
            fit_one,
            layout=layout,
            scale=self.input_scale,
            n_bins=self.n_bins_,
            threshold=self.threshold,
            with_drift=self.response_drift,
            max_iter=self.max_iter,
        )
        fits = parallel_map(task, list(values.T), self.n_jobs, self.verbose, "Channels")
        models = [fit.model for fit in fits]
        self._models = [dict(vars(model)) for model in models]
        responses = np.array([model.response for model in models])
        self.phase_response_ = np.exp(responses) if self.input_scale == "linear" else responses
        self.threshold_ = np.array([fit.threshold for fit in fits])
        self.noise_std_ = np.array([model.noise_std for model in models])
        variances = [model.drift_rates.sum() / max(len(model.drift_rates), 1) for model in models]
        self.drift_rate_ = np.sqrt(np.array(variances) / abs(self._phase_step))
        self.spin_period_ = _given(self.spin_period) or 1 / abs(
            self._phase_step * self.sampling_rate_
        )
        self.log_likelihood_ = float(sum(fit.log_likelihood for fit in fits))
        self.n_iter_ = max(fit.n_iter for fit in fits)
        self.converged_ = all(fit.converged for fit in fits)
        self._n_fitted = round(sum(fit.n_parameters for fit in fits)) + self._finds_period()

    def _training_layout(self, records: Sequence[Record]) -> Layout:
        """Set `_phase_step`, and give every row a phase."""
        if self.phase_column is not None:
            columns = [_turns(record) for record in records]
            self._phase_step = phase_step(columns)
            longest = max(records, key=lambda record: len(record.values))
            check_unit_against_data(
                longest.values, _turns(longest), self._settings(), self.phase_unit, self.input_scale
            )
            return self._settings().lay_out([bridge_gaps(c, self._phase_step) for c in columns])
        period = _given(self.spin_period)
        self._phase_step = 1 / (period * self.sampling_rate_) if period else 0.0
        logarithms = [_scale.to_logarithms(record.values, self.input_scale) for record in records]
        rotations, in_doubt = learn_rotations(logarithms, self._settings(), self._finds_period())
        if in_doubt and len(logarithms[0]) >= _ROWS_TO_EXPECT_A_SPIN:
            warn(
                "X shows no clear spin, so spin_period_ is a guess. Set phase_column or "
                "spin_period, or fit on more spins."
            )
        self._phase_step = float(np.median([rotation.step for rotation in rotations]))
        phases = [each.phases(len(x)) for each, x in zip(rotations, logarithms, strict=True)]
        return self._settings().lay_out(phases)

    def _finds_period(self) -> bool:
        return self.phase_column is None and not _given(self.spin_period)

    def _excluded_ranges(self) -> Floats:
        return read_ranges(self.excluded_phases, 360 if self.phase_unit == "degrees" else 2 * np.pi)

    def _settings(self) -> Settings:
        signal_rows = _given(self.max_signal_duration) * self.sampling_rate_ or None
        linear = self.response_shape == "linear"
        return Settings(self._phase_step, self._excluded_ranges(), signal_rows, linear)

    # Applying the fit

    def _channel_models(self) -> list[ChannelModel]:
        return [ChannelModel(**fields) for fields in self._models]

    def _layout(self, record: Record) -> tuple[Layout, float]:
        """Give every row a phase, and say what finding it costs in log-likelihood."""
        settings = self._settings()
        if self.phase_column is not None:
            return settings.lay_out([bridge_gaps(_turns(record), settings.step)]), 0.0
        logarithms = _scale.to_logarithms(record.values, self.input_scale)
        rotation = align(logarithms, settings, self._channel_models(), self._finds_period())
        return settings.lay_out([rotation.phases(len(logarithms))]), rotation.log_cost

    def _details(self, record: Record, position: int) -> dict[str, Any]:
        return {"phase": record.at_input_rows(self._layout(record)[0].phase)}

    def _channel_components(self) -> dict[str, Any]:
        own_data = dict.fromkeys(["background", "trend", "cleaned", "demodulated"], DATA)
        return {
            **own_data,
            "signal": 0.0,
            "is_signal": False,
            "trend_std": 0.0,
            "background_std": 0.0,
        }

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        names = names or self._channel_components()
        n_rows, n_channels = record.values.shape
        check_memory(
            n_rows * (_BYTES_PER_ROW + 16 * len(names) * n_channels),
            f"Separating {n_rows:,} rows of {n_channels:,} channel(s)",
            "Pass fewer channels or rows at a time.",
        )
        if state is None:
            layout, states = self._layout(record)[0], [None] * n_channels
        else:
            phase = extend_through_gaps(_turns(record), self._phase_step, state)
            layout = self._settings().lay_out([phase])
            states = state.get("channels") or [{} for _ in range(n_channels)]
        task = partial(separate_one, layout=layout, scale=self.input_scale, names=list(names))
        channels = zip(
            record.values.T, self._channel_models(), self.threshold_, states, strict=True
        )
        results = parallel_map(task, list(channels), self.n_jobs)
        if state is not None:
            state["channels"] = [after for _, after in results]
        return {name: np.column_stack([parts[name] for parts, _ in results]) for name in names}

    def _score(self, record: Record) -> Score:
        layout, log_cost = self._layout(record)
        channels = list(zip(record.values.T, self._channel_models(), strict=True))
        task = partial(score_one, layout=layout, scale=self.input_scale)
        return Score(sum(parallel_map(task, channels, self.n_jobs)) - log_cost)

    def _n_parameters(self) -> int:
        return self._n_fitted

    def _features(
        self, records: Sequence[Record], alone: bool, full: Typical | None
    ) -> list[dict[str, Floats]]:
        own = self._parameter_features() if alone else {}
        return [self._record_features(record, full) | own for record in records]

    def _record_features(self, record: Record, full: Typical | None) -> dict[str, Floats]:
        parts = self._separate(record, ["trend", "background", "is_signal"], None)
        data = _scale.to_logarithms(record.values, self.input_scale)
        residual = data - _scale.to_logarithms(parts["background"], self.input_scale)
        trend, is_signal = (
            _scale.to_logarithms(parts["trend"], self.input_scale),
            parts["is_signal"],
        )
        n_observed = np.count_nonzero(~np.isnan(data), axis=0)
        return {
            "signal_fraction": is_signal.sum(axis=0) / n_observed,
            "log_signal": np.where(is_signal, residual, 0).sum(axis=0) / n_observed,
            "log_trend_mean": trend.mean(axis=0),
            "log_trend_spread": trend.std(axis=0),
        } | (describe("residual", residual) if full else {})

    def _parameter_features(self) -> dict[str, Floats]:
        responses = _scale.to_logarithms(self.phase_response_, self.input_scale)
        return {"noise_std": self.noise_std_, "response_range": responses.max(axis=-1, initial=0)}


def _given(value: Any) -> float:
    """Return a parameter's number, or 0 if it is to be estimated."""
    return float(value) if is_given(value) else 0.0


def _turns(record: Record) -> Floats:
    assert record.phase is not None
    return record.phase / (2 * np.pi)


def _joined(arrays: Sequence[Floats]) -> Floats:
    return np.concatenate(arrays) if len(arrays) > 1 else arrays[0]


def _without_zeros(record: Record) -> Record:
    zeros = record.values == 0
    return replace(record, values=np.where(zeros, np.nan, record.values)) if zeros.any() else record
