"""Pickles that name only public paths and carry a format version."""

from typing import Any, TypeVar

# Raise this when stored state changes shape, and migrate older states in `restore`.
FORMAT_VERSION = 1

Class = TypeVar("Class", bound=type)


def exported(cls: Class) -> Class:
    """Make pickles refer to `skssm.<name>`, so that private modules are free to move."""
    cls.__module__ = "skssm"
    return cls


def stamp(state: dict[str, Any]) -> dict[str, Any]:
    """Return an object's state with the format version added."""
    return {**state, "_format_version": FORMAT_VERSION}


def restore(state: dict[str, Any]) -> dict[str, Any]:
    """Return a stored state in today's format."""
    state = dict(state)
    version = state.pop("_format_version", FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This pickle has format version {version}, and this release of skssm reads up to "
            f"{FORMAT_VERSION}. Upgrade skssm to open it."
        )
    return state


class Versioned:
    """Mixin that stamps pickles. Ours hold plain data, so scikit-learn's version is no matter."""

    def __getstate__(self) -> dict[str, Any]:
        return stamp(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(restore(state))
