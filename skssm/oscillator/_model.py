"""The fitted model behind OscillatorDecomposer, and what a user can ask of it."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Bunch, check_array

from .._base import DATA, Columns, Fitted, Forecaster, Score
from .._base.channels import widen_attribute
from .._base.features import Typical
from .._base.forecast import gaussian_forecast
from .._input import Record
from .._utils.memory import check_memory
from .._utils.parameters import check_number, is_given, make_generator
from .._utils.typing import Components, Floats, Integers, Mask, Seed
from .._utils.warnings import warn
from . import _summaries
from ._background import Background
from ._bank import Bank
from ._channels import Basis
from ._features import full_features
from ._given import read_array
from ._information import observed_information, white_errors
from ._rows import Rows, apart, joined, rows_of
from ._sharing import shared_system
from ._system import System

if TYPE_CHECKING:
    import pandas as pd


FEW_ROWS = 100  # go unchecked for memory, as the check costs more than filtering a row


class OscillatorModel(Forecaster):
    """The methods that read the fitted attributes and change nothing."""

    n_oscillators: Any
    max_oscillators: int
    band_level: float
    causal: bool
    frequencies: Any
    frequency_range: Any
    n_oscillators_: int
    sampling_rate_: float
    frequencies_: Floats
    damping_: Floats
    process_variances_: Floats
    noise_variance_: Any
    loadings_: Floats
    mean_: Floats
    _n_fitted: int
    _is_rhythm: Mask
    _length: float  # of the longest training series, in rows; infinite if unknown
    _standard_errors: dict[str, Floats] | None
    _aperiodic: dict[str, Any] | None  # the fields of a Background
    _independent: dict[str, Any] | None  # those of a Basis, if some channels depend on others

    def summary(self) -> "pd.DataFrame":
        """Return a table with a row for each oscillator.

        Returns
        -------
        pandas.DataFrame
            `frequency` and `period`; `width`, between the frequencies at half power; `variance`,
            in the reference channel; `prominence`, the decibels by which it stands above all else
            at its frequency, in the combination of channels where that is most; and `is_rhythm`,
            whether it is a peak that noise would seldom make. The others stand for a trend or a
            shoulder, or only hold a place.
        """
        import pandas as pd

        system, frequencies = Fitted(self).core()._system, self.frequencies_
        with np.errstate(all="ignore"):
            columns = {"frequency": frequencies, "period": 1 / frequencies}
            columns |= _summaries.table(system, self.sampling_rate_, self._length)
        index = pd.RangeIndex(self.n_oscillators_, name="oscillator")
        return pd.DataFrame(columns, index).assign(is_rhythm=self._is_rhythm)

    def confidence_intervals(self, level: float = 0.95, X: Any = None) -> Bunch:
        """Return confidence intervals from the observed information.

        A parameter on its boundary, or not identified, gets NaN and a warning. Beside an aperiodic
        background the noise variance has no interval, and neither has a channel that depends on
        others.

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
            if errors is None and X is None:
                raise ValueError("This estimator has seen no data. Pass the record as X.")
            if errors is None or (X is not None and core._is_exact_fit):
                fixed, whole = np.zeros(self.n_oscillators_, dtype=bool), np.array([0, np.pi])
                errors = white_errors(*core._at(fitted.narrow(fitted.read(X))[1]), fixed, whole)
            found = _summaries.intervals(core._bank(), errors, self.sampling_rate_, level)
        unknown = [name for name, limits in found.items() if np.isnan(limits).any()]
        if self._aperiodic:  # whose white part is only one of many shapes that add up to it
            unknown.remove("noise_variance")
        if unknown:
            warn(
                f"Some of {', '.join(unknown)} lie on their boundary or are not identified, so "
                "their intervals are NaN and the others hold them fixed. Fewer oscillators or a "
                "longer record may help."
            )
        for name in self._channel_attributes:
            if (name := name.rstrip("_")) in found:
                independent = np.isin(np.arange(len(core.mean_)), core._basis.kept)
                found[name] = widen_attribute(found[name], independent, np.nan)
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
            flattened, `noise_variance_`. Channels that are passed through or depend on others are
            left out, as is the reference channel of each oscillator. An aperiodic background is
            held fixed, and `noise_variance_` with it.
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
            `total`, `background` and `noise` (what `residual` holds), each of shape
            (n_frequencies, n_channels); `oscillators`, with a further axis of length K; and the
            complex `cross` and `coherency`, with a further axis of channels. The coherence is
            ``abs(coherency) ** 2``.
        """
        core = Fitted(self).core()
        spread = widen_attribute(core._basis.spread, self._modelled, 0.0)
        frequencies = read_array("frequencies", frequencies, (np.size(frequencies),))
        return Bunch(**_summaries.spectra(core._system, spread, frequencies, self.sampling_rate_))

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
        core = Fitted(self).core()
        check_number("n_samples", n_samples, at_least=1, integer=True)
        self._check_room(n_samples, 4, "Draw fewer rows.")
        drawn = core._basis.widen(core._system.simulate(n_samples, make_generator(random_state)))
        return widen_attribute(drawn.T, self._modelled, 0.0).T + self.mean_

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """Return the channels that some components or states add up to.

        Set a column to zero to leave that oscillator out.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features_out)
            As `transform` returns it, for `output="components"`, `"state"` or `"denoised"`.

        Returns
        -------
        ndarray of shape (n_samples, n_channels)
            With the mean added. States give `denoised`, and components give it without the
            background. A channel that is passed through is NaN.
        """
        fitted = Fitted(self)
        core, n_columns = fitted.core(), len(fitted.columns().outputs)
        if core.output in ("amplitude", "phase"):
            raise ValueError(
                f"output={core.output!r} cannot be inverted, as it is half of each oscillator. "
                'Use output="state" or "components".'
            )
        values = check_array(X, dtype=float, ensure_all_finite="allow-nan", copy=True)
        if values.shape[1] != n_columns:
            raise ValueError(
                f"X must have the {n_columns} columns of transform; got {values.shape[1]}."
            )
        if core.output == "denoised":
            return values
        system = core._system
        if core.output == "state":
            kept = values @ system.design.T
        else:
            kept = system.bank.channels_of(values, core.causal)
        return widen_attribute((core._basis.widen(kept) + core.mean_).T, fitted.modelled, np.nan).T

    # The hooks that apply the model

    def _channel_components(self) -> dict[str, Any]:
        return {"denoised": DATA, "denoised_std": 0.0, "residual": 0.0, "background": 0.0}

    def _separate(
        self, record: Record, names: Collection[str] | None, state: dict[str, Any] | None
    ) -> Components:
        rows = rows_of(record, self._centred(record.values), state)
        if names is not None and len(names) == 1 and self.output in names:
            if len(rows.y) > FEW_ROWS:
                self._check_room(len(rows.y), 3, "Split the record, or stream with causal=True.")
            return {self.output: self._output(rows, state)}
        self._check_room(len(rows.y), 24, "Use transform, or stream with causal=True.")
        system, order = self._system, self.n_oscillators_
        found = system.moments(rows, _summaries.full_readout(order), self._basis.spread, state)
        parts = _summaries.components(found.own, found.own_variances, self.band_level)
        parts["denoised"] = found.signal + self.mean_
        parts["denoised_std"] = np.sqrt(found.signal_variances)
        parts["residual"] = record.values - self.mean_ - found.signal
        parts["background"] = np.zeros(found.signal.shape)
        if system.background is not None:
            weights = np.hstack([self.loadings_[..., 0], self.loadings_[..., 1]])
            parts["background"] = found.signal - found.own[:, : 2 * order] @ weights.T
        return parts

    def _output(self, rows: Rows, state: dict[str, Any] | None) -> Floats:
        """Return what `output` names, which needs no variances."""
        if self.output in ("components", "state"):
            return self._system.means(self.output, rows, state)
        if self.output == "denoised":
            return self._basis.widen(self._system.means("signal", rows, state)) + self.mean_
        points = self._system.means("points", rows, state)
        polar = np.hypot if self.output == "amplitude" else np.arctan2
        return polar(points[:, 1::2], points[:, ::2])

    def _predict(self, state: dict[str, Any], n_steps: int, level: float) -> Components:
        means, variances = self._system.forecast(state, n_steps, self._basis.spread)
        return gaussian_forecast(means + self.mean_, np.sqrt(variances), level)

    def _score(self, record: Record) -> Score:
        return Score(self._system.log_likelihood(rows_of(record, self._centred(record.values))))

    def _n_parameters(self) -> int:
        return self._n_fitted

    def _features(
        self, records: Sequence[Record], alone: bool, full: Typical | None
    ) -> list[dict[str, Floats]]:
        if full:
            return [full_features(block, full) for block in records]
        rows, bounds = joined(records), np.cumsum([0, *(len(r.values) for r in records)])
        y = self._centred(rows.y)
        states = self._system.means("points", rows._replace(y=y))
        states *= states
        gaps = np.flatnonzero(np.isnan(y).all(axis=1))
        states[gaps] = 0  # the estimates fade there, and the power not
        energy = np.add.reduceat(states, bounds[:-1]).reshape(len(records), -1, 2).mean(axis=2)
        counts = np.diff(bounds - np.searchsorted(gaps, bounds))
        power = np.maximum(energy / counts[:, None], 1e-12 * self.process_variances_)
        own = {"frequency": self.frequencies_, "damping": self.damping_} if alone else {}
        return [{"log_power": row} | own for row in np.log(power)]

    def _columns(self, channels: NDArray[np.object_], widest: bool) -> Columns:
        could_be_more = widest and not is_given(self.n_oscillators)
        order = self.max_oscillators if could_be_more else self.n_oscillators_
        owners = [f"oscillator{k}" for k in range(order)]
        if self.output == "denoised":
            return Columns(super()._columns(channels, widest).outputs, owners)
        if self.output == "state":
            names = [f"{owner}_{part}" for owner in owners for part in ("real", "imag")]
            if self._aperiodic:
                background = Background(**self._aperiodic)
                names += [f"background{i}" for i in range(background.n_states)]
                names += [f"residual{i}" for i in range(2 * background.spare.shape[1])]
            return Columns(names, owners)
        suffix = "" if self.output == "components" else f"_{self.output}"
        return Columns([owner + suffix for owner in owners], owners)

    # For the private copies that Fitted makes, which are never pickled

    @cached_property
    def _basis(self) -> Basis:
        return Basis(**self._independent) if self._independent else Basis.whole(len(self.mean_))

    @cached_property
    def _system(self) -> System:
        background = Background(**self._aperiodic) if self._aperiodic else None
        return shared_system(self._bank(), background)

    def _bank(self) -> Bank:
        """Return the oscillators, as the independent channels see them."""
        angle = 2 * np.pi * self.frequencies_ / self.sampling_rate_
        loadings = self.loadings_[..., 0] + 1j * self.loadings_[..., 1]
        noise = np.full(len(loadings), self.noise_variance_)
        kept = self._independent["kept"] if self._independent else slice(None)
        return Bank(self.damping_, angle, self.process_variances_, loadings[kept], noise[kept])

    def _centred(self, values: Floats) -> Floats:
        return self._basis.narrow(values - self.mean_)

    def _at(self, record: Record) -> tuple[System, Floats, Integers, bool]:
        """Return the arguments that the information of `record` takes."""
        values, bounds = apart([record])
        return self._system, self._centred(values), bounds, self._shares_noise

    @property
    def _shares_noise(self) -> bool:
        return np.ndim(self.noise_variance_) == 0

    @property
    def _is_exact_fit(self) -> bool:
        """Whether the parameters are a free maximum of a record's likelihood, or were given."""
        return not self._aperiodic and self.frequencies is None and self.frequency_range is None

    def _check_room(self, n_rows: int, n_arrays: int, remedy: str) -> None:
        n_sections = len(self._aperiodic["kinds"]) if self._aperiodic else 0
        n_columns = n_arrays * self.n_oscillators_ + 6 * len(self.mean_)
        check_memory(
            8.0 * n_rows * (n_columns + 4 * n_sections * (self.output == "state")),
            f"A record of {n_rows:,} rows with {self.n_oscillators_} oscillators",
            remedy,
        )
