"""Refuse work that would not fit in memory, before it starts."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(ValueError):
    """The request needs more memory than the machine has."""


def capacity() -> int:
    """Bytes of memory of this machine, or of this container if it is limited."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require(size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes fit on this machine. Local; `what` starts the message."""
    if size > capacity():
        raise TooLargeError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, but this machine has "
            f"{capacity() / 1e9:,.1f} GB. {remedy}"
        )
