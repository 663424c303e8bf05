"""Pickles that name only public paths and carry a format version."""

import importlib
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

# Raise this when stored state changes shape, and bring older states up to date in `_migrate`.
FORMAT_VERSION = 2

Class = TypeVar("Class", bound=type)

_PUBLIC_MODULES: dict[type, str] = {}


def exported(module: str) -> Callable[[Class], Class]:
    """Make pickles of a class name the public `module`, so that private ones are free to move."""

    def register(cls: Class) -> Class:
        _PUBLIC_MODULES[cls] = module
        return cls

    return register


def new_for_pickle(module: str, name: str) -> Any:
    """Return a blank instance of a public class. Pickles call this, so its path is fixed."""
    cls = getattr(importlib.import_module(module), name)
    return cls.__new__(cls)


new_for_pickle.__module__ = "skssm"


class Versioned:
    """Mixin that stamps pickles. Ours hold plain data, so scikit-learn's version is no matter."""

    def _migrate(self, version: int) -> None:
        """Bring attributes that were stored in an older format up to date.

        Parameters that the pickle lacked already have their defaults. Change one where its
        default would not give the model that was stored.
        """

    def __reduce_ex__(self, protocol: Any) -> Any:
        module = _PUBLIC_MODULES.get(type(self))
        if module is None:  # a user's subclass
            return super().__reduce_ex__(protocol)
        return new_for_pickle, (module, type(self).__name__), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state)


def restore(blank: Versioned, state: dict[str, Any]) -> int:
    """Give a blank instance a stored state, in today's format. Return the version it had."""
    state = _defaults(type(blank)) | state  # type: ignore[arg-type]
    version = state.pop("_format_version", FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This pickle has format version {version}, and this release of skssm reads up to "
            f"{FORMAT_VERSION}. Upgrade skssm to open it."
        )
    blank.__dict__.update(state)
    if version < FORMAT_VERSION:
        blank._migrate(version)
    return version


@cache
def _defaults(cls: type) -> dict[str, Any]:
    """Return the constructors' defaults, with those of our class behind a user's subclass."""
    own = [base for base in cls.__mro__ if base in _PUBLIC_MODULES]
    parameters = [p for base in own for p in inspect.signature(base).parameters.values()]
    return {p.name: p.default for p in parameters if p.default is not p.empty}
