"""Fit or follow a channel with whichever model its family calls for."""

from .._utils.typing import Floats
from ._adaptive import fit_adaptive, follow_adaptive
from ._background import fit_steady, follow_steady
from ._model import AdaptiveModel, Background, ChannelFit, ChannelModel, Family, Layout


def fit_channel(
    values: Floats, layout: Layout, n_bins: int, with_drift: bool, max_iter: int, family: Family
) -> ChannelFit:
    """Fit the paper's model, or the adaptive one to counts and signed fields."""
    if family == Family():
        return fit_steady(values, layout, n_bins, with_drift, max_iter)
    return fit_adaptive(values, layout, n_bins, with_drift, max_iter, family)


def follow(values: Floats, layout: Layout, model: ChannelModel) -> Background:
    """Find a record's own background under a fitted model."""
    if isinstance(model, AdaptiveModel):
        return follow_adaptive(values, layout, model)
    return follow_steady(values, layout, model)
