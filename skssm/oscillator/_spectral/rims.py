"""Ask whether a broad peak is only the rim of a notch.

On a steep slope, or in a short record, a notch is too shallow to be seen by itself. The curve then
sinks into it and adds a peak behind it. So a notch is fitted in that peak's place.
"""

import numpy as np

from ..._utils.typing import Floats
from .curve import Curve, CurveFitter
from .notches import NOTCH_RATIO
from .ordinates import band_means, band_sizes
from .peak_search import ROUGH
from .rhythms import stand_out

BROAD = 0.02  # half-width over frequency; no rim is narrower
REACH = 1.6  # the ratio of frequencies within which a rim lies from its notch
HINT = 0.4  # of an oscillator's price, that the core must gain by itself
HALF_WIDTHS = 0.05, 0.1, 0.2  # to try, over the notch's frequency
FLOOR = 0.02  # the share of the power that leakage leaves in the core


def notch_behind_peak(fitter: CurveFitter, curve: Curve, price: float) -> Floats | None:
    """Return the half-power angles of a notch that explains the data better than a peak does."""
    grid, peaks = fitter.grid, curve.peaks
    suspects = np.flatnonzero(stand_out(fitter, curve) & (peaks.decay > BROAD * peaks.angle))
    if not len(suspects):
        return None
    model, starts = fitter.on_grid(curve), grid.geometric_starts(NOTCH_RATIO)
    cells = [band_means(x, starts) for x in (grid.angles, fitter.power / model)]
    centres, levels = ((x[1:] + x[:-1]) / 2 for x in cells)
    counts = 2 * grid.weight * band_sizes(starts, len(model))[1:]
    gains = counts * (levels < 1) * (levels - 1 - np.log(levels))
    for k in suspects:
        near = gains * (np.abs(np.log(centres / peaks.angle[k])) < np.log(REACH))
        if near.max() < HINT * price:
            continue
        centre = centres[np.argmax(near)]
        without = curve._replace(peaks=peaks.take(np.arange(peaks.order) != k))
        widths = centre * np.array(HALF_WIDTHS)
        values = [_value(fitter, _notched(fitter, without, centre, width)) for width in widths]
        if min(values) < _value(fitter, model):
            return centre + np.array([-1, 1]) * widths[np.argmin(values)]
    return None


def _notched(fitter: CurveFitter, start: Curve, centre: float, width: float) -> Floats:
    """Return the best curve near `start` that has passed a notch of second order."""
    gain = 1 - (1 - FLOOR) / (1 + ((fitter.grid.angles - centre) / width) ** 2)
    undone = fitter.with_power(fitter.power / gain)
    return gain * undone.on_grid(undone.fit(start, ROUGH)[0])


def _value(fitter: CurveFitter, model: Floats) -> float:
    return float(fitter.grid.weight * np.sum(np.log(model) + fitter.power / model))
