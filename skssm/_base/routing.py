"""Take part in metadata routing with a score that has no weights."""

from collections.abc import Callable
from inspect import signature
from typing import Any, ClassVar

from sklearn.utils.metadata_routing import UNCHANGED


class UnweightedScore:
    """Mixin whose `set_score_request` refuses the weights that `score` could not take."""

    # Pipeline.score routes sample_weight=None here when metadata routing is on.
    __metadata_request__score: ClassVar = {"sample_weight": None}

    score: Any
    set_score_request: Any

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)  # here scikit-learn writes the class's own setter
        takes_metadata = signature(cls.score).parameters.keys() - {"self", "X", "y"}
        if "set_score_request" in vars(cls) and not takes_metadata:
            cls.set_score_request = _refusing_weights(vars(cls)["set_score_request"])


def _refusing_weights(setter: Any) -> Callable[..., Any]:
    def set_score_request(self: Any, *, sample_weight: bool | str | None = UNCHANGED) -> Any:
        """Say whether routed weights are ignored by `score` (False), or are an error (None)."""
        if sample_weight not in (None, False, UNCHANGED):
            raise ValueError(
                "score takes no sample_weight: it is the joint likelihood of rows that depend on "
                "each other. Make no such request, and set rows to NaN to leave them out."
            )
        return setter.__get__(self, type(self))(sample_weight=sample_weight)

    return set_score_request
