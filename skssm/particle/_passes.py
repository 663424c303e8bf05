"""Run a fitted model over one channel, from the data's units to the engine's and back."""

from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Components, Floats
from ._engines import Pass, Settings
from ._kernels import kernels
from ._model import StateSpaceModel

QUANTILES = ("lower", "median", "upper")


class Collapse(NamedTuple):
    """The rows at which almost no particle explained the data."""

    n_rows: int
    first_row: int
    smallest_size: float


class Channel(NamedTuple):
    """One channel's model and data."""

    model: StateSpaceModel
    y: Floats
    typical: Floats  # the level and the spread of the training data
    state: dict[str, Any] | None = None  # of a causal pass


def log_likelihood(
    model: StateSpaceModel, y: Floats, settings: Settings
) -> tuple[float, Collapse | None]:
    """Return the log-likelihood of `y` in its own unit."""
    encoded = model._encode(y, model._origin(y, causal=False))
    result = model._engine().filter(encoded, settings)
    return result.log_likelihood + model._log_jacobian(y), _find_collapse(result)


def smooth(
    channel: Channel, settings: Settings, level: float | None
) -> tuple[Components, Collapse | None]:
    """Return the smoothed components; only the mean if `level` is None."""
    model, y = channel.model, channel.y
    engine, origin = model._engine(), model._origin(y, causal=False)
    smoothed = kernels.Summary(len(y), 1 + len(model._output_names()), level)
    filtered = None if level is None else kernels.Summary(len(y))
    result = engine.smooth(model._encode(y, origin), settings, filtered, smoothed)
    components = _read_table(channel, smoothed.table, origin, result)
    if filtered is not None:
        components["filtered_mean"] = model._decode("mean", filtered.table[:, 0], origin)
    return components, _find_collapse(result)


def filter_rows(
    channel: Channel, settings: Settings, level: float | None
) -> tuple[Components, Collapse | None, dict[str, Any]]:
    """Return the filtered components, and the state to go on from."""
    model, y, state = channel.model, channel.y, dict(channel.state or {})
    origin, n_blind = state.pop("origin", np.nan), 0
    if np.isnan(origin):
        origin = model._origin(y, causal=True)
        if np.isnan(model._origin(y[:1], causal=True)):
            n_blind = len(y) if np.isnan(origin) else int(np.isnan(y).argmin())
    filtered = kernels.Summary(len(y), 1 + len(model._output_names()), level)
    result = model._engine().filter(model._encode(y, origin), settings, filtered, state)
    origins = np.full(len(y), origin)
    if n_blind:  # before the first value, the training data are all there is to go by
        origins[:n_blind] = channel.typical[0]
        if level is not None:
            widening = max(1.0, channel.typical[1] / model.get_params()["initial_scale"])
            _widen(filtered.table[:n_blind], widening)
    components = _read_table(channel, filtered.table, origins, result)
    components["filtered_mean"] = components["mean"]
    return components, _find_collapse(result), {**state, "origin": origin}


def _widen(table: Floats, factor: float) -> None:
    table[:, 1] *= factor
    table[:, [-3, -1]] = table[:, [-2]] + factor * (table[:, [-3, -1]] - table[:, [-2]])


def _read_table(
    channel: Channel, table: Floats, origin: Floats | float, result: Pass
) -> Components:
    model = channel.model
    if table.shape[1] == 1:
        return {"mean": model._decode("mean", table[:, 0], origin)}
    names = ["mean", "std"]
    names += [name + ending for name in model._output_names() for ending in ("", "_std")]
    columns = zip([*names, *QUANTILES], table.T, strict=True)
    components = {name: model._decode(name, column, origin) for name, column in columns}
    components |= model._derive(components, channel.y)
    return components | {"effective_sample_size": result.effective_sizes}


def _find_collapse(result: Pass) -> Collapse | None:
    if result.n_particles == 1:
        return None
    sizes = result.effective_sizes
    rows = np.flatnonzero(sizes < 1 + min(2, result.n_particles / 100))
    return Collapse(len(rows), int(rows[0]), float(sizes.min())) if len(rows) else None
