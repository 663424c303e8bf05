"""Refuse a request that cannot fit in memory before any of it is allocated."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 2**40  # where the system does not say


@cache
def memory_limit() -> int:
    """Bytes of physical memory, or the container's limit where that is lower."""
    limits = [_ASSUMED_BYTES]
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(n_bytes: float, request: str, remedy: str) -> None:
    """Raise MemoryError, with the size and the remedy, if `request` cannot fit."""
    if n_bytes > memory_limit():
        raise MemoryError(
            f"{request} needs {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )
