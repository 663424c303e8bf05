"""Refuse a request that cannot fit in memory before any of it is allocated."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def memory_limit() -> int:
    """Bytes of physical memory, or the limit of the container or job where that is lower."""
    return min([_physical_memory(), *control_group_limits(Path("/"))])


def control_group_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's control group, and of every group above it."""
    groups = [("", "memory.max", "/"), ("memory", "memory.limit_in_bytes", "/")]  # versions 2, 1
    with suppress(ValueError, OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups += [
                (*kind[:2], path) for kind in groups[:2] if kind[0] in controllers.split(",")
            ]
    for mount, name, path in groups:
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(ValueError, OSError):  # no such file, or "max"
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> int:
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    windows = getattr(ctypes, "windll", None)
    if windows and windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
        return status.physical
    return sys.maxsize  # the system does not say, so refuse nothing that can be addressed


def check_memory(n_bytes: float, request: str, remedy: str) -> None:
    """Raise MemoryError, with the size and the remedy, if `request` cannot fit."""
    if n_bytes > memory_limit():
        raise MemoryError(
            f"{request} needs {n_bytes / 1e9:,.1f} GB of memory, and this process may use "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )
