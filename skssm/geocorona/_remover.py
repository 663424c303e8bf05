"""GeocoronaRemover: the estimator around the period search and the per-channel procedure."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._base import DATA, BaseSeparator, Score, exported
from .._base.features import Typical, describe
from .._input import Record
from .._input.phase import bridge_gaps, phase_step
from .._input.reader import channel_names
from .._utils.memory import check_memory
from .._utils.parameters import check_flag, check_number, check_option, is_given
from .._utils.typing import Components, Floats
from . import _applying, _causal, _complaints, _responses, _screening
from ._fitting import Guess, Solution, fit_channels, shifted_together
from ._instrument import checked_offsets
from ._problem import PAPER_GATE, Fits, Problem, as_table, new_fits, with_ceilings
from ._procedure import COMPONENTS, FIXED, FREE, LIKELY, NEAR, CausalFilter

_BYTES_PER_ROW, _BYTES_PER_VALUE = 700.0, 130.0  # measured, with the extended model

# The fields of a channel's fit that the paper's model lacks, on the unit scale.
_DEPARTURES = ("is_extended", "gate", "pace", "shot", "flicker")


@exported("skssm")
class GeocoronaRemover(BaseSeparator):
    """Remove a background that returns once in each turn, with an intensity that changes.

    Each channel is `response(phase) * intensity + trend + noise`, where the intensity and the
    trend are random walks. The period, the phases, the response and the variances are found by
    minimum ABIC. A channel with no such background is returned unchanged.

    Parameters
    ----------
    period : float, optional
        Period of the background as sampled, shared by all channels. A negative one turns the
        phase backwards. By default it is found from the data, which needs two cycles or more.
    initial_phase : float, optional
        Phase at the first row, zero being towards the source; with `phase_column`, the phase
        where that column is zero. By default it is found for each channel. Without a column,
        `transform` keeps a given one unless the new record clearly contradicts it.
    phase_column : str or int, optional
        The column of `X` that holds the phase, instead of `period`. Its zero may be anywhere.
    phase_offsets : array-like of shape (n_channels,), optional
        Each channel's nominal phase relative to the others, as from
        `skssm.geocorona.phase_offsets`. Each phase is refined within 45 degrees of it.
    phase_unit : {"degrees", "radians"}, default="degrees"
        Unit of the three parameters above and of `initial_phase_`.
    response : {"auto", "learned", "cos", "cos_squared", "exp_sin_squared", "quadratic"} or \
            callable, default="auto"
        "learned" is a smooth non-negative curve found from the data, with a peak of 1. The other
        named shapes are 1 at phase zero and 0 beyond 90 degrees. "auto" chooses among all five
        by ABIC, for each channel. A callable maps an array of radians in (-pi, pi] to the
        response, and is used over the whole turn.
    noise : {"gaussian", "poisson"}, default="gaussian"
        "poisson" treats the data as counts, with a variance that follows the fitted rate.
    envelope : bool, default=True
        Let the variance of the intensity's steps change with time.
    intensity_order, trend_order : {1, 2}, default=1
        Order of each random walk.
    causal : bool, default=False
        Let each output row depend only on the rows up to it, and enable `stream`. This needs
        `phase_column`, or both `period` and `initial_phase`.
    output : {"cleaned", "background", "intensity", "trend"}, default="cleaned"
        What `transform` returns. "cleaned" is the data less the background.
    max_iter : int, default=100
        Most rounds between the envelope and the other parameters.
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
    robust : bool, default=True
        Allow for spikes, saturation, noise that changes with time, and a source that flickers,
        wherever the data show them. False, with one of the paper's responses, is the paper's model.

    Attributes
    ----------
    period_ : float
        The period, or NaN if none was found. An estimate is positive, unless `phase_column`,
        `initial_phase` or an uneven `response` shows that the phase turns backwards.
    initial_phase_ : ndarray of shape (n_channels,)
        Phase at the first row, or with `phase_column` the offset from it. NaN if clean.
    response_ : ndarray of str of shape (n_channels,)
        The name of the shape, "callable", or "none" for a clean channel.
    learned_response_ : list of length n_channels
        A learned response at 256 evenly spaced phases from zero on, or else None.
    saturation_ : ndarray of shape (n_channels,)
        The value at which a channel saturates, or NaN.
    contaminated_ : ndarray of bool of shape (n_channels,)
        Whether the channel has a background.
    noise_variance_ : ndarray of shape (n_channels,)
        Typical variance of the noise. For counts, the variance divided by the rate: 1 or more.
    intensity_variance_, trend_variance_ : ndarray of shape (n_channels,)
        Variance of each walk's steps. The intensity's is the mean over time.
    abic_ : ndarray of shape (n_channels,)
        Minus twice the log-likelihood, with the envelope and free phases integrated out.
    log_likelihood_ : float
        That log-likelihood, over all channels.
    n_iter_ : int
        Rounds taken by the slowest channel.
    converged_ : bool
        Whether every channel converged.
    sampling_rate_ : float
        The sampling rate in use.
    n_features_in_ : int
        Number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Notes
    -----
    `decompose` returns `background`, `intensity` and `trend`, each with its `*_std`; `cleaned`,
    which is NaN where the value or its phase is missing; and `envelope`, the standard deviation
    of the intensity's step. Spikes stay in `cleaned`. Where the data saturate, `background` is
    what an unsaturated instrument would have seen, and `cleaned` is at least the trend.

    References
    ----------
    T. Higuchi (1991). Method to subtract an effect of the geocorona EUV radiation from the Low
    Energy Particle (LEP) data by the Akebono (EXOS-D) satellite. J. Geomag. Geoelectr.

    Examples
    --------
    >>> from skssm import GeocoronaRemover
    >>> from skssm.datasets import make_geocorona
    >>> record = make_geocorona(period=220, random_state=0)
    >>> remover = GeocoronaRemover(sampling_rate=record.sampling_rate).fit(record.data)
    >>> round(remover.period_), remover.response_[0]
    (220, 'cos')
    """

    _outputs = ("cleaned", "background", "intensity", "trend")
    _channel_attributes: ClassVar = {
        "initial_phase_": np.nan,
        "response_": "none",
        "contaminated_": False,
        "noise_variance_": np.nan,
        "intensity_variance_": np.nan,
        "trend_variance_": np.nan,
        "abic_": np.nan,
        "learned_response_": None,
        "saturation_": np.nan,
        "_response_std": None,
        "_departures": 0.0,
        "_centre": np.nan,
        "_scale": np.nan,
    }
    _shared_attributes: ClassVar = {"period_": np.nan, "_phase_step": 0.0}

    learned_response_: list[Any]
    _response_std: list[Any]
    _scale: Floats
    _immediate_parameters = (*BaseSeparator._immediate_parameters, "causal", "resume")

    def __init__(
        self,
        period: float | None = None,
        *,
        initial_phase: float | None = None,
        phase_column: str | int | None = None,
        phase_offsets: ArrayLike | None = None,
        phase_unit: str = "degrees",
        response: str | _responses.Response = "auto",
        noise: str = "gaussian",
        envelope: bool = True,
        intensity_order: int = 1,
        trend_order: int = 1,
        causal: bool = False,
        output: str = "cleaned",
        max_iter: int = 100,
        sampling_rate: float | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        time_column: str | int | None = None,
        resume: bool = False,
        robust: bool = True,
    ) -> None:
        self.period = period
        self.initial_phase = initial_phase
        self.phase_column = phase_column
        self.phase_offsets = phase_offsets
        self.phase_unit = phase_unit
        self.response = response
        self.noise = noise
        self.envelope = envelope
        self.intensity_order = intensity_order
        self.trend_order = trend_order
        self.causal = causal
        self.output = output
        self.max_iter = max_iter
        self.sampling_rate = sampling_rate
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.time_column = time_column
        self.resume = resume
        self.robust = robust

    def _migrate(self, version: int) -> None:
        """Keep the paper's model, which was the only one in format 1."""
        self.robust = False
        if hasattr(self, "_scale"):
            n_channels = len(self._scale)
            self.learned_response_, self._response_std = [None] * n_channels, [None] * n_channels
            self.saturation_ = np.full(n_channels, np.nan)
            self._departures = np.zeros((n_channels, len(_DEPARTURES)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.noise == "poisson"
        return tags

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("period", self.period, also=[None, "auto"])
        check_number("initial_phase", self.initial_phase, also=[None, "auto"])
        if not callable(self.response):
            check_option("response", self.response, ("auto", "learned", *_responses.NAMES))
        check_option("noise", self.noise, ("gaussian", "poisson"))
        check_flag("envelope", self.envelope)
        check_flag("robust", self.robust)
        check_number("intensity_order", self.intensity_order, at_least=1, at_most=2, integer=True)
        check_number("trend_order", self.trend_order, at_least=1, at_most=2, integer=True)
        check_number("max_iter", self.max_iter, at_least=1, at_most=2**31 - 1, integer=True)
        if self.period == 0:
            raise ValueError("period must not be 0. Leave it out to find it from the data.")
        given = [is_given(self.period), is_given(self.initial_phase)]
        if self.phase_column is not None and is_given(self.period):
            raise ValueError(
                "phase_column already gives the phase, so leave out period. To shift the phase "
                "from the column, use initial_phase or phase_offsets."
            )
        if self.causal and self.phase_column is None and not all(given):
            raise ValueError(
                "causal=True needs a known phase, as finding it looks ahead. Give phase_column, "
                "or both period and initial_phase."
            )

    def _screen(self, record: Record) -> Record:
        if self.noise == "poisson" and (record.values < 0).any():
            raise ValueError(
                "Negative values in data: noise='poisson' needs counts. Mark missing values as "
                "NaN, or use noise='gaussian'."
            )
        return record

    def _minimum_rows(self) -> tuple[int, str]:
        return 3 + self.intensity_order + self.trend_order, "Pass a few cycles of the background."

    @property
    def _radians(self) -> float:
        """Radians in one `phase_unit`."""
        return np.pi / 180 if self.phase_unit == "degrees" else 1.0

    @property
    def _orders(self) -> tuple[int, int]:
        return self.intensity_order, self.trend_order

    def _fit(self, records: Sequence[Record]) -> None:
        self._centre, self._scale, self.saturation_ = _screening.measure(
            np.concatenate([record.values for record in records]), self.robust
        )
        self._centre *= self.noise == "gaussian"  # counts keep their zero
        offsets = checked_offsets(self.phase_offsets, len(channel_names(self)))
        guess = Guess(
            step=self._given_step(records),
            start=self.initial_phase * self._radians if is_given(self.initial_phase) else None,
            offsets=None if offsets is None else offsets[records[0].channels] * self._radians,
            has_column=self.phase_column is not None,
        )
        self._phase_step = guess.step or 0.0  # radians a row
        fits = new_fits(self._scale, gate=PAPER_GATE * self.robust)
        fits = with_ceilings(fits, self.saturation_ - self._centre)
        problem = self._problem(records, _responses.tabulate(self.response), fits)
        solution = fit_channels(problem, guess, self.verbose)
        self._keep(solution)
        for fault, positions in solution.faults.items():
            _complaints.complain(fault, channel_names(self)[records[0].channels[positions]])
        for fault, step in solution.other_steps.items():
            _complaints.complain_of_period(fault, self._period(step), guess.has_column)

    def _given_step(self, records: Sequence[Record]) -> float | None:
        if turns := [record.phase / math.tau for record in records if record.phase is not None]:
            return math.tau * phase_step(turns)
        return 2 * np.pi / (self.period * self.sampling_rate_) if is_given(self.period) else None

    def _keep(self, solution: Solution) -> None:
        """Set the fitted attributes, in the data's unit."""
        solved, self._phase_step = solution.problem, solution.step
        fits, scale = solved.fits, self._scale
        self.period_ = float(self.period if is_given(self.period) else self._period(solution.step))
        self.contaminated_ = fits["shape"] >= 0
        phases = solved.phases[:, 0] % (2 * np.pi) / self._radians
        self.initial_phase_ = np.where(self.contaminated_, phases, np.nan)
        names = np.array([*solved.tables.names, "learned", "none"], dtype=object)
        self.response_ = names[fits["shape"].astype(int)]
        self.learned_response_ = [solution.curves.get(c) for c in range(len(fits))]
        self._response_std = [solution.stds.get(c) for c in range(len(fits))]
        self._departures = np.column_stack([fits[name] for name in _DEPARTURES])
        self.noise_variance_ = fits["noise"] * scale ** (1 if solved.is_poisson else 2)
        self.trend_variance_ = fits["trend_step"] * scale**2
        self.intensity_variance_ = fits["intensity_step"] * (scale / solved.tables.height) ** 2
        self.abic_ = solved.in_data_unit(fits["deviance"])
        self.log_likelihood_ = float(-self.abic_.sum() / 2)
        self.n_iter_, self.converged_ = int(fits["n_iter"].max()), bool(fits["converged"].all())

    def _period(self, step: float) -> float:
        return math.tau / (step * self.sampling_rate_) if step else np.nan

    @cached_property
    def _fitted(self) -> tuple[_responses.Tables, Fits, Floats]:
        """Undo `_keep`: return the responses, the channels' fits and their phases."""
        tables, scale = _responses.tabulate(self.response), self._scale
        shapes = {name: k for k, name in enumerate(tables.names)}
        shape = np.array([shapes.get(name, -1) for name in self.response_])
        if (learned := np.flatnonzero(self.response_ == "learned")).size:
            shape[learned] = len(tables.names) + np.arange(len(learned))
            tables = tables.including([self.learned_response_[c] for c in learned])
        fits = new_fits(
            scale,
            shape=shape,
            is_learned=self.response_ == "learned",
            **dict(zip(_DEPARTURES, self._departures.T, strict=True)),
            noise=self.noise_variance_ / scale ** (1 if self.noise == "poisson" else 2),
            trend_step=self.trend_variance_ / scale**2,
            intensity_step=self.intensity_variance_ * (tables.height / scale) ** 2,
        )
        phases = np.where(self.contaminated_, self.initial_phase_ * self._radians, 0.0)
        return tables, with_ceilings(fits, self.saturation_ - self._centre), phases

    def _problem(self, records: Sequence[Record], tables: _responses.Tables, fits: Fits) -> Problem:
        """Set records before the procedure."""
        bounds = np.cumsum([0, *(len(record.values) for record in records)], dtype=np.intp)
        check_memory(
            bounds[-1] * (_BYTES_PER_ROW + _BYTES_PER_VALUE * len(self._scale)),
            f"Separating {bounds[-1]:,} rows of {len(self._scale):,} channel(s)",
            "Split X by channel or by time.",
        )
        values = np.concatenate([record.values for record in records])
        values -= self._centre
        if phases := [record.phase for record in records if record.phase is not None]:
            values[np.isnan(np.concatenate(phases))] = np.nan
        return Problem(
            values=values,
            bounds=bounds,
            elapsed=np.concatenate([record.elapsed for record in records]),
            base_phase=np.concatenate([self._base_phase(record) for record in records]),
            phases=np.zeros((len(self._scale), len(records))),
            fits=fits,
            tables=tables,
            orders=self._orders,
            is_poisson=self.noise == "poisson",
            has_envelope=self.envelope,
            is_robust=bool(fits["gate"].any()),
            max_iter=self.max_iter,
            n_jobs=self.n_jobs,
        )

    def _base_phase(self, record: Record) -> Floats:
        """Return the phase that the channels share."""
        if record.phase is None:
            return self._phase_step * record.elapsed % math.tau
        return math.tau * bridge_gaps(record.phase / math.tau, self._phase_step / math.tau)

    def _new_record(self, record: Record) -> tuple[Problem, int]:
        """Return the problem of a new record, and what is known of its phases."""
        tables, fits, fitted = self._fitted
        if not self.causal and fits["gate"].any():
            ceilings = _screening.ceilings(record.values, known=self.saturation_)
            fits = with_ceilings(fits, ceilings - self._centre)
        problem = self._problem([record], tables, fits)
        problem.phases[:, 0] = fitted
        if self.causal or self.phase_column is not None or not self.contaminated_.any():
            return problem, FIXED
        if self.phase_offsets is None:
            return problem, LIKELY if is_given(self.initial_phase) else FREE
        return shifted_together(problem), NEAR

    def _channel_components(self) -> dict[str, Any]:
        return {**dict.fromkeys(COMPONENTS, 0.0), "trend": DATA, "cleaned": DATA}

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        if state is not None:
            if not state:
                state.update(_causal.start(len(self._scale), self._orders))
            if (phase := record.phase) is None:
                phase = _causal.steady_phase(record, self._phase_step, state)
            return self._filter.advance(record.values, phase, names or COMPONENTS, state)
        problem, knowledge = self._new_record(record)
        parts, slips = _applying.smooth(problem, knowledge, names or COMPONENTS, self._response_std)
        if slips:
            _complaints.complain(_complaints.SLIPPING, channel_names(self)[record.channels[slips]])
        _applying.finish(parts, record.values, problem, self._centre)
        return parts

    @cached_property
    def _filter(self) -> CausalFilter:
        tables, fits, phases = self._fitted
        return CausalFilter(
            fits=as_table(fits),
            phases=phases,
            centres=self._centre,
            cells=tables.cells,
            doubts=_causal.doubts(self._response_std),
            step=self._phase_step,
            height=tables.height,
            orders=self._orders,
            is_poisson=self.noise == "poisson",
            has_envelope=self.envelope,
        )

    def _migrate_stream(self, state: dict[str, Any], version: int) -> None:
        _causal.migrate(state, self._orders)

    def _score(self, record: Record) -> Score:
        problem, knowledge = self._new_record(record)
        return Score(-problem.in_data_unit(_applying.deviance(problem, knowledge)).sum() / 2)

    def _n_parameters(self) -> int:
        n_lit, n_modelled = int(self.contaminated_.sum()), int(np.isfinite(self._scale).sum())
        has_period = n_lit > 0 and self.phase_column is None and not is_given(self.period)
        return 2 * n_modelled + n_lit + has_period

    def _features(
        self, records: Sequence[Record], alone: bool, full: Typical | None
    ) -> list[dict[str, Floats]]:
        names = ["background", "intensity", "trend", "envelope", "cleaned"]
        separated = (self._separate(record, names, None) for record in records)
        return [
            {f"{name}_mean": parts[name].mean(axis=0) for name in parts if name != "cleaned"}
            | (describe("cleaned", parts["cleaned"]) if full else {})
            for parts in separated
        ]
