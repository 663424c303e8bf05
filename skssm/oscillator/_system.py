"""A fitted model at work: its likelihood, filter, smoother, forecasts, spectra and samples.

With many channels the observations are first turned into sources, of which only a few see the
oscillators. Those few are filtered together, and each of the others alone, so the filters' cost
per row grows with the channels and not with their square.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._statespace.model import LinearGaussianModel, State
from .._utils.typing import Floats, Integers
from ._background import Background, Section
from ._bank import Bank, Complexes

FEW_CHANNELS = 4  # up to this many are filtered and searched as they are
LEAST_UNEXPLAINED = 1e-9  # of a channel's variance, by the others: it keeps a regression solvable


class Block(NamedTuple):
    """Some sources, and the filter that they share."""

    model: LinearGaussianModel
    sources: slice
    design: Floats  # (R, n_states): what each state adds to each channel, white noise apart
    signal: Floats  # the same, less the spare oscillators
    shown: Integers  # the states that a user sees; the others are white noise or padding


class Moments(NamedTuple):
    """Estimates for each row. The variances are None unless they were asked for."""

    own: Floats  # of the readouts of the oscillators
    own_variances: Any
    signal: Any  # of each channel without its white noise
    signal_variances: Any


class System:
    """Oscillators in white noise, or on a background. The channels are independent and centred."""

    def __init__(self, bank: Bank, background: Background | None) -> None:
        self.bank, self.background = bank, background
        self.white = np.diag(bank.noise)
        self.unmixing: Any = None  # from channels to sources, where those are filtered apart
        if background is not None:
            self.white = (background.mixing * background.white) @ background.mixing.T
            if len(self.white) > FEW_CHANNELS:
                self.unmixing = np.linalg.inv(background.mixing)

    @cached_property
    def blocks(self) -> list[Block]:
        """The filters. The first holds the oscillators."""
        bank, background, unmixing = self.bank, self.background, self.unmixing
        if background is None:
            return [
                Block(
                    bank.model(), slice(None), bank.design, bank.design, np.arange(2 * bank.order)
                )
            ]
        n_sources = len(background.white)
        n_coupled = n_sources if unmixing is None else background.n_coupled
        first = _block([_as_section(bank)], background, slice(0, n_coupled), unmixing)
        alone = (slice(j, j + 1) for j in range(n_coupled, n_sources))
        return [first, *(_block([], background, source, unmixing) for source in alone)]

    @property
    def design(self) -> Floats:
        """What each of the states that a user sees adds to each channel."""
        return np.hstack([block.signal[:, block.shown] for block in self.blocks])

    def log_likelihood(self, y: Floats, bounds: Integers | None = None) -> float:
        inputs, correction = self._inputs(y)
        return correction + sum(model.log_likelihood(z, bounds).value for model, z in inputs)

    def oscillators(
        self,
        y: Floats,
        readout: Floats,
        state: dict[str, Any] | None = None,
        bounds: Integers | None = None,
    ) -> Floats:
        """Return the means of readouts of the oscillators' 2K coordinates."""
        readouts = [self._padded(readout)]
        if state is not None:  # every filter has to keep up
            readouts += [block.design[:1] for block in self.blocks[1:]]
        return self._run(y, readouts, state, bounds)[0]["means"]

    def states(self, y: Floats, state: dict[str, Any] | None) -> Floats:
        """Return the means of the states that a user sees."""
        readouts = [np.eye(block.design.shape[1]) for block in self.blocks]
        found = zip(self._run(y, readouts, state), self.blocks, strict=True)
        return np.hstack([moments["means"].take(block.shown, axis=1) for moments, block in found])

    def moments(
        self,
        y: Floats,
        readout: Floats,
        state: dict[str, Any] | None = None,
        bounds: Integers | None = None,
        spread: Floats | None = None,
        variances: bool = False,
        with_spare: bool = False,
    ) -> Moments:
        """Return readouts of the oscillators, and `spread @ channels` without white noise."""
        first, *others = self.blocks
        spread = np.eye(len(self.white)) if spread is None else spread
        readouts = [
            np.vstack(
                [self._padded(readout), spread @ (first.design if with_spare else first.signal)]
            )
        ]
        readouts += [block.model.design for block in others]
        found, n_own = self._run(y, readouts, state, bounds, variances), len(readout)
        parts: list[Any] = [None] * 4
        for i, name in enumerate(found[0]):
            parts[i], parts[2 + i] = found[0][name][:, :n_own], found[0][name][:, n_own:]
            if others and self.background:
                weights = (spread @ self.background.mixing[:, first.sources.stop :]) ** (1 + i)
                parts[2 + i] = parts[2 + i] + np.hstack([f[name] for f in found[1:]]) @ weights.T
        return Moments(*parts)

    def forecast(
        self, state: dict[str, Any], n_steps: int, spread: Floats
    ) -> tuple[Floats, Floats]:
        """Return the means and variances of the next observations of `spread @ channels`."""
        means = np.zeros((n_steps, len(spread)))
        variances = means + ((spread @ self.white) * spread).sum(axis=1)
        for i, block in enumerate(self.blocks):
            nothing = np.full((n_steps, len(block.model.design)), np.nan)
            model = _resumed(block.model, state, i)
            found = model.filter(nothing, readout=spread @ block.design, variances=True)[0]
            means += found["means"]
            variances += found["variances"]
        return means, variances

    def simulate(self, n_rows: int, rng: np.random.Generator) -> Floats:
        """Draw a stationary record."""
        if self.background is None:
            return self.bank.simulate(n_rows, rng)[0]
        white = self.background.white
        sources = rng.standard_normal((n_rows, len(white))) * np.sqrt(white)
        for j in range(len(white)):
            sources[:, j] += sum(_draw(part, n_rows, rng) for part in self.background.sections(j))
        bank = self.bank.join(self.background.spare_bank)
        return (
            bank.simulate(n_rows, rng)[1].view(float) @ bank.design.T
            + sources @ self.background.mixing.T
        )

    def filled(self, y: Floats, bounds: Integers) -> Floats:
        """Fill the gaps with one draw from the model, given the data (Durbin and Koopman's way)."""
        drawn = self.simulate(len(y), np.random.default_rng(0))
        nothing = np.empty((0, 2 * self.bank.order))
        correction = self.moments(y - drawn, nothing, bounds=bounds, with_spare=True).signal
        return np.where(np.isnan(y), drawn + correction, y)

    def aperiodic_spectrum(self, angles: Floats) -> Floats:
        """Return the background's cross-spectrum without its white part: (n_angles, R, R)."""
        if self.background is None:
            return np.zeros((len(angles), *self.white.shape))
        mixing = self.background.mixing
        return (mixing * self.background.source_spectra(angles)[:, None]) @ mixing.T

    def spectrum(self, angles: Floats, without: Any = ()) -> Complexes:
        """Return the expected periodogram matrices, less some oscillators'."""
        bank = self.bank.take(np.delete(np.arange(self.bank.order), without))
        if self.background is not None:
            bank = bank.join(self.background.spare_bank)
        own = bank._replace(noise=0 * bank.noise).spectrum(angles)
        return own + self.aperiodic_spectrum(angles) + self.white

    def coupled(self, y: Floats) -> tuple[LinearGaussianModel, Floats, Floats]:
        """Return the oscillators' filter, its data, and the matrix that made those data."""
        if self.unmixing is None:
            return self.blocks[0].model, y, np.eye(y.shape[1])
        return *self._inputs(y)[0][0], self.unmixing[self.blocks[0].sources]

    def _padded(self, readout: Floats) -> Floats:
        wide = np.zeros((len(readout), self.blocks[0].design.shape[1]))
        wide[:, : readout.shape[1]] = readout
        return wide

    def _run(
        self,
        y: Floats,
        readouts: list[Floats],
        state: dict[str, Any] | None,
        bounds: Integers | None = None,
        variances: bool = False,
    ) -> list[dict[str, Floats]]:
        """Smooth the first blocks, or with a `state` filter on from it."""
        found, ends = [], []
        for i, ((model, z), readout) in enumerate(zip(self._inputs(y)[0], readouts, strict=False)):
            if state is None:
                found.append(model.smooth(z, bounds, readout=readout, variances=variances))
                continue
            moments, end = _resumed(model, state, i).filter(z, readout=readout, variances=variances)
            found.append(moments)
            ends.append(end._asdict())
        if state is not None:
            state["start"], state["others"] = ends[0], ends[1:]
        return found

    def _inputs(self, y: Floats) -> tuple[list[tuple[LinearGaussianModel, Floats]], float]:
        """Return each block's model and data, and what the change of variables adds to a score."""
        if self.unmixing is None:
            if self.background is None and y.shape[1] > max(FEW_CHANNELS, 2 * self.bank.order):
                return _collapsed(self.blocks[0].model, y)
            return [(self.blocks[0].model, y)], 0.0
        missing = np.isnan(y)
        seen = np.asarray(~missing.all(axis=1))
        correction, extra = seen.sum() * np.linalg.slogdet(self.unmixing)[1], None
        if missing[seen].any():
            y, extra, spread = self._completed(y, missing & seen[:, None], self.unmixing)
            correction += spread
        sources, inputs = y @ self.unmixing.T, []
        for model, own, *_ in self.blocks:
            if extra is not None:
                model = replace(model, noise_variance=model.noise_variance + extra[:, own])
            inputs.append((model, sources[:, own]))
        return inputs, correction

    def _completed(self, y: Floats, missing: Any, unmixing: Floats) -> tuple[Floats, Floats, float]:
        """Regress each missing value on the rest of its row, as every source needs every channel.

        Also returns the noise that this adds to each source, and the log density to take out.
        """
        covariance = self.white + sum(
            block.design @ block.model.start.covariance @ block.design.T for block in self.blocks
        )
        covariance += LEAST_UNEXPLAINED * np.diag(covariance.diagonal())
        precision, y = np.linalg.inv(covariance), np.where(missing, 0, y)
        extra, spread, rows = np.zeros(y.shape), 0.0, np.flatnonzero(missing.any(axis=1))
        patterns, which = np.unique(missing[rows], axis=0, return_inverse=True)
        groups = np.split(rows[np.argsort(which.ravel())], np.bincount(which.ravel()).cumsum())
        for lost, group in zip(patterns, groups, strict=False):
            doubt = np.linalg.inv(precision[np.ix_(lost, lost)])
            y[np.ix_(group, lost)] = -y[group] @ precision[:, lost] @ doubt
            extra[group] = ((unmixing[:, lost] @ doubt) * unmixing[:, lost]).sum(axis=1)
            spread += len(group) * np.linalg.slogdet(2 * np.pi * doubt)[1] / 2
        return y, extra, spread


def _collapsed(
    model: LinearGaussianModel, y: Floats
) -> tuple[list[tuple[LinearGaussianModel, Floats]], float]:
    """Project channels in white noise onto the states, which loses nothing about them."""
    scales, missing = np.sqrt(model.noise_variance), np.isnan(y)
    seen = ~missing.all(axis=1)
    if missing[seen].any() or not scales.all():
        return [(model, y)], 0.0
    basis, design = np.linalg.qr(model.design / scales[:, None])
    whitened = y / scales
    projected = whitened @ basis
    rest = (whitened - projected @ basis.T)[seen]
    per_row = (len(scales) - len(design)) * np.log(2 * np.pi) / 2 + np.log(scales).sum()
    small = replace(model, design=design, noise_variance=np.ones(len(design)))
    return [(small, projected)], -np.vdot(rest, rest) / 2 - seen.sum() * per_row


def _resumed(model: LinearGaussianModel, state: dict[str, Any], i: int) -> LinearGaussianModel:
    if not state:
        return model
    return replace(model, start=State(**(state["others"][i - 1] if i else state["start"])))


def _as_section(bank: Bank) -> Section:
    model = bank.model()
    return Section(model.transition, bank.design, model.process_variance, model.start.covariance)


def _block(
    parts: list[Section], background: Background, sources: slice, unmixing: Floats | None
) -> Block:
    """Return the filter of `parts` and some sources. Without `unmixing`, it sees the channels."""
    mixing, white = background.mixing, background.white[sources]
    owned = [(j, part) for j in range(len(mixing))[sources] for part in background.sections(j)]
    owned.sort(key=lambda pair: -len(pair[1].readout))  # the kernel is fastest on 2 x 2 blocks
    parts = parts + [
        part._replace(readout=np.outer(mixing[:, j], part.readout)) for j, part in owned
    ]
    n_signal = sum(len(part.process) for part in parts)
    # White noise that is correlated across the observed columns has to be a state.
    n_noises = len(mixing) if unmixing is None and len(mixing) > 1 else 0
    n_paired = max(n_signal + n_noises + (n_signal + n_noises) % 2, 2)
    size = n_paired + 2 * background.spare.shape[1]
    transition, covariance, process = np.zeros((size, size)), np.eye(size), np.ones(size)
    design, first = np.zeros((len(mixing), size)), 0
    for part in parts:
        own = slice(first, first := first + len(part.process))
        transition[own, own], design[:, own], process[own], covariance[own, own] = part
    signal, own = design.copy(), slice(n_paired, size)
    if size > n_paired:
        spare = _as_section(background.spare_bank)
        transition[own, own], design[:, own], process[own], covariance[own, own] = spare
    observed = design.copy() if unmixing is None else unmixing[sources] @ design
    if n_noises:
        observed[:, n_signal : n_signal + n_noises], white = mixing * np.sqrt(white), 0 * white
    elif unmixing is None:
        white = white * mixing[0] ** 2
    model = LinearGaussianModel(
        transition, observed, process, white, State(np.zeros(size), covariance)
    )
    return Block(model, sources, design, signal, np.r_[:n_signal, own])


def _draw(section: Section, n_rows: int, rng: np.random.Generator) -> Floats:
    """Draw one section from its stationary law, through the modes of its transition."""
    from scipy.signal import lfilter

    size = len(section.process)
    pushes = rng.standard_normal((n_rows, size)) * np.sqrt(section.process)
    pushes[0] = rng.multivariate_normal(np.zeros(size), section.covariance, check_valid="ignore")
    poles, modes = np.linalg.eig(section.transition)
    drives = np.linalg.solve(modes, pushes.T)
    paths = [lfilter([1], [1, -pole], drive) for pole, drive in zip(poles, drives, strict=True)]
    return (section.readout @ modes @ paths).real
