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
from .._utils.typing import Floats, Integers, Mask
from ._background import Background, Section
from ._bank import Bank, Complexes
from ._rows import Rows

FEW_CHANNELS = 4  # up to this many are filtered and searched as they are
LEAST_UNEXPLAINED = 1e-9  # of a channel's variance, by the others: it keeps a regression solvable
LEAST_POLE = 1e-3  # a state that keeps less of itself cannot be taken back in time

Inputs = list[tuple[LinearGaussianModel, Floats]]  # each block's model, and its data


class Block(NamedTuple):
    """Some sources, and the filter that they share."""

    model: LinearGaussianModel
    sources: slice
    design: Floats  # (R, n_states): what each state adds to each channel, white noise apart
    signal: Floats  # the same, less the spare oscillators
    shown: Integers  # the states that a user sees; the others are white noise or padding
    poles: Complexes  # of each state

    def links(self, shifts: Floats) -> Floats:
        """Return the links that let each of `shifts` rows pass, or for NaN start afresh.

        The state moves by that power of the transition, and the noise keeps its law stationary.
        """
        logs = np.log(np.maximum(np.abs(self.poles), LEAST_POLE)) + 1j * np.angle(self.poles)
        powers, each = np.nan_to_num(np.exp(shifts[:, None] * logs)), np.arange(len(logs))
        moves = np.zeros((len(shifts), len(logs), len(logs)))
        moves[:, each, each], moves[:, each, each ^ 1] = powers.real, -powers.imag
        stationary = self.model.start.covariance
        noises = stationary - moves @ stationary @ moves.swapaxes(1, 2)
        return np.stack([moves, (noises + noises.swapaxes(1, 2)) / 2], axis=1)


class Moments(NamedTuple):
    """Estimates for each row."""

    own: Floats  # of the readouts of the oscillators
    own_variances: Floats
    signal: Floats  # of each channel without its white noise
    signal_variances: Floats


class System:
    """Oscillators in white noise, or on a background. The channels are independent and centred."""

    def __init__(self, bank: Bank, background: Background | None) -> None:
        self.bank, self.background = bank, background
        self.white = np.diag(bank.noise)
        self.unmixing: Any = None  # from channels to sources, where those are filtered apart
        self._readouts: dict[str, list[Floats]] = {}
        if background is not None:
            self.white = (background.mixing * background.white) @ background.mixing.T
            if len(self.white) > FEW_CHANNELS:
                self.unmixing = np.linalg.inv(background.mixing)

    @cached_property
    def blocks(self) -> list[Block]:
        """The filters. The first holds the oscillators."""
        bank, background, unmixing = self.bank, self.background, self.unmixing
        if background is None:
            design, shown = bank.design, np.arange(2 * bank.order)
            return [Block(bank.model(), slice(None), design, design, shown, _poles(bank))]
        n_sources = len(background.white)
        n_coupled = n_sources if unmixing is None else background.n_coupled
        first = _block([_as_section(bank)], background, slice(0, n_coupled), unmixing)
        alone = (slice(j, j + 1) for j in range(n_coupled, n_sources))
        return [first, *(_block([], background, source, unmixing) for source in alone)]

    @property
    def design(self) -> Floats:
        """What each of the states that a user sees adds to each channel."""
        return np.hstack([block.signal[:, block.shown] for block in self.blocks])

    def log_likelihood(self, rows: Rows) -> float:
        inputs, filled_in = self._inputs(rows)
        value = filled_in + sum(model.log_likelihood(z, rows.bounds).value for model, z in inputs)
        if self.unmixing is not None:
            n_seen = np.count_nonzero(~np.isnan(rows.y).all(axis=1))
            return value + n_seen * np.linalg.slogdet(self.unmixing)[1]
        if inputs[0][1].shape[1] < rows.y.shape[1]:
            return value + self._collapse.log_density_of_rest(rows.y)
        return value

    def means(self, name: str, rows: Rows, state: dict[str, Any] | None = None) -> Floats:
        """Return the smoothed means of something, or with a `state` filter on from it.

        `name` is "components" or "points", for one or both coordinates of each oscillator;
        "state", for all that a user sees; "signal", for the channels less the residual; or
        "signal and spare", for the channels less their white noise.
        """
        if name not in self._readouts:
            self._readouts[name] = self._readouts_of(name)
        readouts = self._readouts[name]
        if state is None and name in ("components", "points"):
            readouts = readouts[:1]  # the other blocks matter only to a state, which must keep up
        found = self._run(rows, readouts, state)
        if len(found) == 1 or name in ("components", "points"):
            return found[0]["means"]
        if name == "state":
            pairs = zip(found, self.blocks, strict=True)
            return np.hstack([part["means"][:, : len(block.shown)] for part, block in pairs])
        return found[0]["means"] + _side_by_side(found[1:], "means") @ self._other_mixing.T

    def moments(
        self,
        rows: Rows,
        readout: Floats,
        spread: Floats,
        state: dict[str, Any] | None = None,
        with_spare: bool = False,
    ) -> Moments:
        """Return readouts of the oscillators, and `spread @ channels` without white noise."""
        first, *others = self.blocks
        own = np.pad(readout, [(0, 0), (0, first.design.shape[1] - readout.shape[1])])
        readouts = [np.vstack([own, spread @ (first.design if with_spare else first.signal)])]
        found = self._run(rows, readouts + [block.model.design for block in others], state, True)
        means, signal = np.hsplit(found[0]["means"], [len(own)])
        variances, signal_variances = np.hsplit(found[0]["variances"], [len(own)])
        if others:
            weights = (spread @ self._other_mixing).T
            signal = signal + _side_by_side(found[1:], "means") @ weights
            signal_variances = signal_variances + _side_by_side(found[1:], "variances") @ weights**2
        return Moments(means, variances, signal, signal_variances)

    def forecast(
        self, state: dict[str, Any], n_steps: int, spread: Floats
    ) -> tuple[Floats, Floats]:
        """Return the means and variances of the next observations of `spread @ channels`."""
        nothing = Rows(np.full((n_steps, len(self.white)), np.nan))
        found = self.moments(nothing, np.empty((0, 0)), spread, state, with_spare=True)
        return found.signal, found.signal_variances + (spread @ self.white * spread).sum(axis=1)

    def simulate(self, n_rows: int, rng: np.random.Generator) -> Floats:
        """Draw a stationary record."""
        if self.background is None:
            return self.bank.simulate(n_rows, rng)[0]
        white = self.background.white
        sources = rng.standard_normal((n_rows, len(white))) * np.sqrt(white)
        for j in range(len(white)):
            sources[:, j] += sum(part.draw(n_rows, rng) for part in self.background.sections(j))
        bank = self.bank.join(self.background.spare_bank)
        return (
            bank.simulate(n_rows, rng)[1].view(float) @ bank.design.T
            + sources @ self.background.mixing.T
        )

    def filled(self, y: Floats, bounds: Integers) -> Floats:
        """Fill the gaps with one draw from the model, given the data (Durbin and Koopman's way)."""
        drawn = self.simulate(len(y), np.random.default_rng(0))
        correction = self.means("signal and spare", Rows(y - drawn, bounds))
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

    def clarity(self, k: int) -> tuple[float, Complexes]:
        """Return how a unit of oscillator k stands above the rest, and the rest's cross-spectrum.

        Both are at its frequency, and the ratio is in the best combination of channels.
        """
        rest = self.spectrum(self.bank.angle[k : k + 1], k)[0]
        sizes = np.sqrt(rest.diagonal().real)
        if not sizes.all():
            return np.inf, rest
        pattern = self.bank.loadings[:, k].conj() / sizes
        precision = np.linalg.pinv(rest / np.outer(sizes, sizes), hermitian=True)
        return np.vdot(pattern, precision @ pattern).real, rest

    def coupled(self, y: Floats) -> tuple[LinearGaussianModel, Floats, Floats]:
        """Return the oscillators' filter, its data, and the matrix that made those data."""
        if self.unmixing is None:
            return self.blocks[0].model, y, np.eye(y.shape[1])
        return *self._inputs(Rows(y))[0][0], self.unmixing[self.blocks[0].sources]

    def _readouts_of(self, name: str) -> list[Floats]:
        first, *others = self.blocks
        states, n_coordinates = np.eye(first.design.shape[1]), 2 * self.bank.order
        own = {
            "components": states[:n_coordinates:2],
            "points": states[:n_coordinates],
            "state": states[first.shown],
            "signal": first.signal,
            "signal and spare": first.design,
        }[name]
        rest = [
            np.eye(block.design.shape[1]) if name == "state" else block.model.design
            for block in others
        ]
        return [np.ascontiguousarray(own), *rest]

    @property
    def _other_mixing(self) -> Floats:
        """From the sources that are filtered alone to the channels."""
        assert self.background is not None
        return self.background.mixing[:, self.background.n_coupled :]

    def _run(
        self,
        rows: Rows,
        readouts: list[Floats],
        state: dict[str, Any] | None,
        variances: bool = False,
    ) -> list[dict[str, Floats]]:
        """Smooth the first blocks, or with a `state` filter all of them on from it."""
        inputs = self._inputs(rows)[0]
        if state is None:
            return [
                model.smooth(z, rows.bounds, readout=readout, variances=variances)
                for (model, z), readout in zip(inputs, readouts, strict=False)
            ]
        if "estimates" not in state:
            state["estimates"] = np.concatenate([b.model.start.packed() for b in self.blocks])
        found, first = [], 0
        for i, (model, z) in enumerate(inputs):
            n_states = len(model.transition)
            estimate = state["estimates"][first : (first := first + n_states * (n_states + 1))]
            found.append(model.filter_on(z, rows.bounds, estimate, readouts[i], variances))
        return found

    def _inputs(self, rows: Rows) -> tuple[Inputs, float]:
        """Return each block's model and data, and minus the log density of what was filled in."""
        y, filled_in = rows.y, 0.0
        if self.unmixing is not None:
            inputs, filled_in = self._unmixed(y)
        elif self._collapse is not None and _partly_missing(y) is None:
            inputs = [(self._collapse.model, y @ self._collapse.projection)]
        else:
            inputs = [(self.blocks[0].model, y)]
        if rows.shifts is not None:
            pairs = zip(inputs, self.blocks, strict=True)
            inputs = [(replace(m, links=block.links(rows.shifts)), z) for (m, z), block in pairs]
        return inputs, filled_in

    @cached_property
    def _collapse(self) -> Any:
        noise, n_states = self.bank.noise, 2 * self.bank.order
        pays = self.background is None and len(noise) > max(FEW_CHANNELS, n_states)
        return _Collapse(self.blocks[0].model) if pays and noise.all() else None

    def _unmixed(self, y: Floats) -> tuple[Inputs, float]:
        if (missing := _partly_missing(y)) is None:
            sources = y @ self.unmixing.T
            return [(block.model, sources[:, block.sources]) for block in self.blocks], 0.0
        y, extra, filled_in = self._completed(y, missing, self.unmixing)
        sources = y @ self.unmixing.T
        return [
            (replace(model, noise_variance=model.noise_variance + extra[:, own]), sources[:, own])
            for model, own, *_ in self.blocks
        ], filled_in

    def _completed(
        self, y: Floats, missing: Mask, unmixing: Floats
    ) -> tuple[Floats, Floats, float]:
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


class _Collapse:
    """Channels in white noise, projected onto the states, which loses nothing about them."""

    def __init__(self, model: LinearGaussianModel) -> None:
        self.scales = np.sqrt(model.noise_variance)
        self.basis, design = np.linalg.qr(model.design / self.scales[:, None])
        self.projection = self.basis / self.scales[:, None]
        self.model = replace(model, design=design, noise_variance=np.ones(len(design)))

    def log_density_of_rest(self, y: Floats) -> float:
        y = y[~np.isnan(y[:, 0])]
        rest = y / self.scales - y @ self.projection @ self.basis.T
        n_channels, n_states = self.basis.shape
        per_row = (n_channels - n_states) * np.log(2 * np.pi) / 2 + np.log(self.scales).sum()
        return -np.vdot(rest, rest) / 2 - len(y) * per_row


def _partly_missing(y: Floats) -> Mask | None:
    """Mark the missing values in rows that have others, if there are any."""
    missing = np.isnan(y)
    if np.count_nonzero(missing):
        missing &= ~missing.all(axis=1, keepdims=True)
    return missing if np.count_nonzero(missing) else None


def _side_by_side(found: list[dict[str, Floats]], name: str) -> Floats:
    return np.concatenate([part[name] for part in found], axis=1)


def _poles(bank: Bank) -> Complexes:
    return (bank.damping[:, None] * np.exp(bank.angle[:, None] * np.array([1j, -1j]))).ravel()


def _as_section(bank: Bank) -> Section:
    model = bank.model()
    noises = model.process_variance, model.start.covariance
    return Section(model.transition, bank.design, *noises, _poles(bank))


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
    design, poles, first = np.zeros((len(mixing), size)), np.ones(size, dtype=complex), 0
    for part in parts:
        own = slice(first, first := first + len(part.process))
        transition[own, own], design[:, own], process[own], covariance[own, own], poles[own] = part
    signal, own = design.copy(), slice(n_paired, size)
    if size > n_paired:
        spare = _as_section(background.spare_bank)
        transition[own, own], design[:, own], process[own], covariance[own, own], poles[own] = spare
    observed = design.copy() if unmixing is None else unmixing[sources] @ design
    if n_noises:
        observed[:, n_signal : n_signal + n_noises], white = mixing * np.sqrt(white), 0 * white
    elif unmixing is None:
        white = white * mixing[0] ** 2
    model = LinearGaussianModel(
        transition, observed, process, white, State(np.zeros(size), covariance)
    )
    return Block(model, sources, design, signal, np.r_[:n_signal, own], poles)
