"""Refuse work that would not fit in memory, before it starts."""

import math
import resource
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


class TooLargeError(ValueError):
    """The request needs more memory than the machine has."""


@cache
def capacity() -> float:
    """Bytes of memory of this machine, or of this container or job if it is limited."""
    limits = [psutil.virtual_memory().total]
    for path in _limit_files():
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # There is no such group, or its limit is "max".
            continue
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Of this process's control groups and all above them, in the layouts of version 2 and 1."""
    lines = _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.is_file() else []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _GROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"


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
    """Bytes that this rank may use, if so many ranks share the machine."""
    return min(capacity() / sharing, _process_limit())


def require(size: float, what: str, remedy: str, sharing: int = 1) -> None:
    """Raise unless `size` bytes fit on each of `sharing` ranks. Local; `what` starts the text."""
    if size > allowance(sharing):
        raise TooLargeError(
            f"{what} would need about {size * sharing / 1e9:,.1f} GB of memory, but this machine "
            f"has {allowance(sharing) * sharing / 1e9:,.1f} GB for it. {remedy}"
        )
