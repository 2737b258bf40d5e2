"""Refuse work that would not fit in the memory that is free, before it starts.

All is local. The figures change with time and differ between ranks, so a decision that all ranks
must share needs `parallel.smallest`, a broadcast, or `parallel.together` around a refusal.
"""

import math
import resource
import time
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import psutil

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")

# Seconds for which a reading serves, since it takes several files. This process's own allocations
# do not outdate it: they only move bytes from what is free to what is held.
_FRESH = 0.25


class TooLargeError(ValueError):
    """The request needs more memory than is free."""


class _Files(NamedTuple):
    """A control group's files, and the keys of its file cache in `memory.stat`."""

    limit: str
    usage: str
    cache: tuple[str, ...]


# Not "file" or "cache": they include shared memory and tmpfs, which the kernel cannot drop.
_VERSION_2 = _Files("memory.max", "memory.current", ("active_file", "inactive_file"))
_VERSION_1 = _Files(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)


class _Reading(NamedTuple):
    """In bytes.

    Attributes:
        total: Of the machine, or of the container or job if that has less.
        free: What can still be taken of it.
        held: What this process has taken.
    """

    total: int
    free: int
    held: int


def _reading() -> _Reading:
    return _read(int(time.monotonic() / _FRESH))


@lru_cache(maxsize=1)
def _read(period: int) -> _Reading:
    """`period` only tells the cache when to read again."""
    machine = psutil.virtual_memory()
    total, free = machine.total, machine.available
    for folder, files in _control_groups():
        limit = _number(folder / files.limit)
        if limit is not None and limit < machine.total:
            total = min(total, limit)
            free = min(free, max(limit - _used(folder, files), 0))
    usage = psutil.Process().memory_info()
    # Pages of libraries and mapped files are file cache, and so count as free already.
    return _Reading(total, free, usage.rss - getattr(usage, "shared", 0))  # Only Linux has that.


def _control_groups() -> Iterator[tuple[Path, _Files]]:
    """This process's control groups and all above them."""
    lines = _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.is_file() else []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _GROUPS / folder, _VERSION_2
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / folder, _VERSION_1


def _number(path: Path) -> int | None:
    try:
        return int(path.read_text())
    except (OSError, ValueError):  # There is no such group, or its limit is "max".
        return None


def _used(folder: Path, files: _Files) -> int:
    """What a group's processes hold, without the file cache that gives way to them."""
    try:
        counters = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cache = sum(int(counters.get(key, 0)) for key in files.cache)
    except (OSError, ValueError):
        cache = 0
    return max((_number(folder / files.usage) or 0) - cache, 0)


def capacity() -> float:
    """Bytes that this process could hold in all: what is free, and what it holds already."""
    total, free, held = _reading()
    return min(free + held, total)


def _process_limit() -> float:
    """What `ulimit -v` and `-d` leave: space that libraries only reserve counts for them too."""
    room = math.inf
    for kind, counter in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            usage = psutil.Process().memory_info()
            reserved = max(getattr(usage, counter, 0) - usage.rss, 0)  # Only Linux has "data".
            room = min(room, max(limit - reserved, 0))
    return room


def allowance(sharing: int = 1) -> float:
    """Bytes that this rank may hold in all, if so many ranks share the machine.

    That is what it holds, and its share of what is free. So the least over the ranks is never more
    than an equal share of what they could hold together.
    """
    total, _, held = _reading()
    # Asking the other ranks would be collective, so each is taken to hold as much as this one.
    job = min(capacity() + (sharing - 1) * held, total)
    return min(job / sharing, _process_limit())


def require(size: float, what: str, remedy: str, sharing: int = 1) -> None:
    """Raise unless `size` bytes fit on each of `sharing` ranks. Local; `what` starts the text."""
    if size > (room := allowance(sharing)):
        raise TooLargeError(
            f"{what} would need about {size * sharing / 1e9:,.1f} GB of memory, but only "
            f"{room * sharing / 1e9:,.1f} GB of this machine's {_reading().total / 1e9:,.1f} GB "
            f"are free for it. {remedy}"
        )
