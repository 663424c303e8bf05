"""Our warning class, and warnings that point at the caller's line."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_SILENCED = ContextVar("silenced", default=False)
_MOST_LISTED = 10  # names in one message


class ModelMismatchWarning(UserWarning):
    """The data contradict the fitted model, so its results may be wrong.

    The message names what was found, and the remedy.
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn on behalf of the first caller outside skssm and scikit-learn."""
    if _SILENCED.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in {"skssm", "sklearn"}:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(names: Iterable[object]) -> str:
    """Return the first few names, for a message."""
    texts = list(map(str, names))
    return ", ".join(texts[:_MOST_LISTED]) + (", ..." if len(texts) > _MOST_LISTED else "")


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's calls of `warn`. The standard filters would act on every thread."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)
