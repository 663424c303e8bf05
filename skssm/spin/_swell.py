"""Find a stretch in which the spin pattern is much stronger or weaker than in the rest.

The adaptive model takes what is left of it for noise or signal, and gives those rows little weight.
So each spin's residuals are correlated with the pattern, unweighted and whatever their size.
"""

import numpy as np

from .._utils.summaries import MAD_TO_STD
from .._utils.typing import Floats
from ._model import ChannelFit, Layout

_LEAST_ROWS = 8  # in a block of whole spins, so that its correlation says something
_FEWEST_BLOCKS = 16  # which show how that correlation scatters
_MOST_PER_BLOCK = 3.5  # standard errors, so that a burst on the pattern's peak cannot decide alone
_SIGNIFICANT = 5.5  # standard errors, for the best of some thousand runs of blocks
_MATERIAL_GAIN = 0.5  # of the pattern: a smaller change leaves little beside it


def find_swell(fit: ChannelFit, layout: Layout) -> tuple[int, int] | None:
    """Return the first and the last row of the clearest such stretch, if there is one."""
    rows_per_spin = layout.settings.rows_per_spin
    size = round(rows_per_spin * np.ceil(_LEAST_ROWS / rows_per_spin))
    if (n_blocks := len(fit.residual) // size) < _FEWEST_BLOCKS:
        return None
    both = np.array([fit.residual, layout.response_at_rows(fit.model.response)])
    both = both[:, : n_blocks * size].reshape(2, n_blocks, size)
    known = ~np.isnan(both).any(axis=0)
    counts = known.sum(axis=1)
    both = np.where(known, both, 0)
    residual, pattern = known * (both - both.sum(axis=2, keepdims=True) / counts[:, None])
    products, powers = (residual * pattern).sum(axis=1), (pattern**2).sum(axis=1)
    scores = np.arctanh(products / np.sqrt(powers * (residual**2).sum(axis=1)))  # Fisher's
    if (usable := (2 * counts > size) & ~np.isnan(scores)).sum() < _FEWEST_BLOCKS:
        return None
    spread = max(MAD_TO_STD * np.median(np.abs(scores[usable])), size**-0.5)
    scores = np.where(usable, scores / spread, 0).clip(-_MOST_PER_BLOCK, _MOST_PER_BLOCK)
    run = _clearest_run(scores, np.where(usable, products / powers, 0))
    return None if run is None else (run[0] * size, run[1] * size - 1)


def _clearest_run(scores: Floats, gains: Floats) -> tuple[int, int] | None:
    """Return the start and the stop of the best run of blocks that is significant and material."""
    sums, gain_sums = (np.append(0, np.cumsum(each)) for each in (scores, gains))
    best, run = _SIGNIFICANT, None
    for width in 3 * 2 ** np.arange(int(np.log2(len(scores) / 3))):
        clarity = np.abs(sums[width:] - sums[:-width]) / np.sqrt(width)
        clarity *= np.abs(gain_sums[width:] - gain_sums[:-width]) > _MATERIAL_GAIN * width
        if clarity[start := int(np.argmax(clarity))] > best:
            best, run = clarity[start], (start, start + int(width))
    return run
