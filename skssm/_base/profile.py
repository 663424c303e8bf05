"""The part of the full features that needs no model: level, distribution, course and steps.

Channels of many series are worked on side by side, as a call costs more than a short series. No
value may depend on its neighbours in a block, so a block's length follows from each member's own,
and nothing goes through BLAS.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._input import Record
from .._utils.gaps import interpolate_gaps
from .._utils.typing import Floats, Integers, Mask
from .features import Features, Typical, spans

_BLOCK_SIZE = 2**14  # values worked on at once; their complex copies still fit in a core's cache
_MOST_PADDING = 8  # times its length: up to that, a short series joins the typical ones' block
_FLAT_SPREAD = 1e-3  # of the typical range: stands in for a flat channel's, whose logarithm is -inf
_RESOLUTION = 1e-4  # in standard deviations: smaller differences count as ties

_PERCENTILES = (0, 5, 20, 40, 60, 80, 95, 100)  # both tails, and the body in fifths
_STEP_PERCENTILES = (10, 30, 50, 70, 90, 100)
_N_SEGMENTS = 8  # more fitted the training series better, and the test series no better
_LAGS = (1, 2, 4, 8, 16, 32, 64, 128)  # rows
_N_PATTERN_LAGS = 4  # the first of them; a series holds few independent patterns at the others
_LAGS_PER_SERIES = 3  # a lag must fit this often into a typical series

# Three values a, b, c by rank, and their code: (b > a) + 2 (c > b) + 4 (c > a).
_PATTERNS = {"123": 7, "132": 5, "213": 6, "231": 1, "312": 2, "321": 0}


class Standardized(NamedTuple):
    """The channels of a block, one in each row, centred and scaled."""

    values: Floats  # NaN in gaps, and beyond each one's length
    lengths: Integers
    level: Floats
    spread: Floats
    is_flat: Mask


def measure_typical(records: Sequence[Record]) -> Typical:
    """Return the median length of the series, and the median range of each channel that varies."""
    everywhere = np.ones(records[0].values.shape[1], dtype=bool)
    found = (span for record in records for span in spans(record.values, everywhere, joint=True))
    lengths = [stop - start for _, start, stop in found]
    if not lengths:
        raise ValueError("Every series of X is empty. Pass at least one that has values.")
    ranges = np.array([np.fmax.reduce(r.values) - np.fmin.reduce(r.values) for r in records])
    medians = [np.median(each[each > 0]) if (each > 0).any() else 0.0 for each in ranges.T]
    return Typical(int(np.median(lengths)), np.array(medians))


def side_by_side(records: Sequence[Record], typical: Typical) -> Iterator[tuple[Integers, Record]]:
    """Yield blocks of channels, as records, after the position of the record that each is from.

    Each channel starts at its first value, and is padded with NaN. Empty ones are left out.
    """
    everywhere = np.ones(records[0].values.shape[1], dtype=bool)
    by_length: dict[int, list[tuple[int, int, Floats]]] = {}
    for i, record in enumerate(records):
        for used, start, stop in spans(record.values, everywhere, joint=False):
            n_rows = max(stop - start, min(typical.n_rows, _MOST_PADDING * (stop - start)))
            members = by_length.setdefault(_block_length(n_rows), [])
            members += [(i, j, record.values[start:stop, j]) for j in used.nonzero()[0].tolist()]
    for length, members in by_length.items():
        size = max(_BLOCK_SIZE // length, 1)
        for first in range(0, len(members), size):
            origins, channels, columns = zip(*members[first : first + size], strict=True)
            block = np.full((len(columns), length), np.nan)
            for row, column in zip(block, columns, strict=True):
                row[: len(column)] = column
            yield np.array(origins), Record(block.T, np.array(channels))


def standardize(block: Record, typical: Typical) -> Standardized:
    """Take the mean and the standard deviation out of each channel of a block."""
    values = np.ascontiguousarray(block.values.T)
    seen = ~np.isnan(values)
    count, start = seen.sum(axis=1), values[:, 0]
    shifted = values - start[:, None]  # so that a flat channel is exactly 0
    mean = np.where(seen, shifted, 0).sum(axis=1) / count
    centred = shifted - mean[:, None]
    spread = np.sqrt(np.where(seen, centred * centred, 0).sum(axis=1) / count)
    is_flat = spread == 0
    usual = typical.range[block.channels]
    spread = np.where(is_flat, np.where(usual > 0, _FLAT_SPREAD * usual, 1), spread)
    lengths = values.shape[1] - seen[:, ::-1].argmax(axis=1)
    return Standardized(centred / spread[:, None], lengths, start + mean, spread, is_flat)


def profile(block: Record, typical: Typical) -> Features:
    """Describe each channel of a block. Only the first two features carry its level and unit."""
    z, lengths, level, spread, _ = standardize(block, typical)
    features = {"level": level, "log_spread": np.log(spread)}

    percentiles = _percentiles(z, _PERCENTILES)
    features |= _named("percentile{}", _PERCENTILES, percentiles)
    spacings = np.log(np.diff(percentiles, axis=0) + _RESOLUTION)
    features |= _named("log_spacing{}", _PERCENTILES[1:], spacings)
    n_segments = min(_N_SEGMENTS, typical.n_rows)
    features |= _named("segment{}", range(n_segments), _segment_means(z, lengths, n_segments))

    longest = max(typical.n_rows // _LAGS_PER_SERIES, 1)
    lags = [lag for lag in _LAGS if lag <= longest]
    steps = np.full((len(lags), *z.shape), np.nan)
    for lag, step in zip(lags, steps, strict=True):
        step[:, :-lag] = z[:, lag:] - z[:, :-lag]
    sizes = _percentiles(np.abs(steps).reshape(-1, z.shape[1]), _STEP_PERCENTILES)
    sizes = np.log(sizes + _RESOLUTION).reshape(-1, len(lags), len(z))
    features |= _named("lag1_log_step{}", _STEP_PERCENTILES, sizes[:, 0])
    features |= _named("lag{}_log_step50", lags[1:], sizes[_STEP_PERCENTILES.index(50), 1:])
    lags = lags[:_N_PATTERN_LAGS]
    for lag, shares in zip(lags, _patterns(steps[: len(lags)], lags), strict=True):
        features |= _named(f"lag{lag}_pattern{{}}", list(_PATTERNS), shares)
    return features


def _block_length(n_rows: int) -> int:
    """Round up to a power of two, or three quarters of one: few lengths, and all quick in FFTs."""
    power = 1 << (n_rows - 1).bit_length()
    return power * 3 // 4 if 4 * n_rows <= 3 * power else power


def _named(template: str, labels: Sequence[object], rows: Floats) -> Features:
    return {template.format(label): row for label, row in zip(labels, rows, strict=True)}


def _percentiles(values: Floats, percents: Sequence[int]) -> Floats:
    """Return a row for each percent. This is np.nanpercentile without its loop, and 0 for none."""
    ordered, rows = np.sort(values, axis=1), np.arange(len(values))
    last = np.maximum((~np.isnan(ordered)).sum(axis=1) - 1, 0)
    below, share = np.divmod(np.multiply.outer(percents, last), 100)
    low, high = ordered[rows, below], ordered[rows, np.minimum(below + 1, last)]
    return np.where(np.isnan(low), 0, low + (high - low) * share / 100)


def _segment_means(z: Floats, lengths: Integers, n_segments: int) -> Floats:
    """Return a row for each equal part of the series. A value on a border counts in both parts."""
    filled = z.copy()
    for i in np.flatnonzero((~np.isnan(z)).sum(axis=1) < lengths):
        filled[i] = interpolate_gaps(z[i])
    sums, rows = np.cumsum(filled, axis=1), np.arange(len(z))
    edges = np.multiply.outer(np.arange(n_segments + 1), lengths) / n_segments
    at = np.minimum(edges.astype(np.intp), lengths - 1)
    areas = sums[rows, at] - (at + 1 - edges) * filled[rows, at]
    return np.diff(areas, axis=0) * n_segments / lengths


def _patterns(first: Floats, lags: Sequence[int]) -> Floats:
    """Return how often three values are in each order, (n_lags, n_patterns, n_channels).

    `first` holds the steps at each lag. A tie counts as a fall.
    """
    second = np.full(first.shape, np.nan)
    for k, lag in enumerate(lags):
        second[k, :, :-lag] = first[k, :, lag:]
    both = first + second
    rises = [(step > _RESOLUTION).view(np.uint8) for step in (first, second, both)]
    codes = rises[0] + 2 * rises[1] + 4 * rises[2] + 8 * np.isnan(both).view(np.uint8)
    wanted = np.array([*_PATTERNS.values()], dtype=np.uint8).reshape(-1, 1, 1, 1)
    counts = (codes == wanted).sum(axis=-1)
    return (counts / np.maximum(counts.sum(axis=0), 1)).swapaxes(0, 1)
