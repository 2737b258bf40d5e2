"""Users' paths, and files that are written whole or not at all."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import escape
from pathlib import Path
from typing import Any

import psutil

type PathLike = str | os.PathLike[str]


class MissingFileError(FileNotFoundError, ValueError):
    """There is no such file."""


class UnwritableError(OSError, ValueError):
    """A file cannot be written. An older one of that name is untouched."""


def as_path(path: Any, name: str = "path") -> Path:
    """A user's path."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, not {type(path).__name__}.")
    return Path(path)


@contextmanager
def beside(path: Path) -> Iterator[tuple[Path, Path]]:
    """The real file behind a path, and a temporary name beside it that is gone afterwards."""
    target = Path(os.path.realpath(path))
    stem = f".{target.name[:100]}.{socket.gethostname()}."
    partial = target.parent / f"{stem}{os.getpid()}.partial"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError("it exists, and is not a writable file")
        for left_over in target.parent.glob(f"{escape(stem)}*.partial"):  # From killed runs.
            process = left_over.name.split(".")[-2]
            if process.isdigit() and not psutil.pid_exists(int(process)):
                left_over.unlink(missing_ok=True)
        yield target, partial
    except OSError as error:
        raise UnwritableError(
            f"Cannot write {path}: {error.strerror or error}. Choose a file in a folder that "
            "exists, is writable and has room."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def require_writable(path: Path) -> None:
    """Raise now what writing the file would raise later, short of a full disk."""
    with beside(path) as (_, partial):
        partial.write_bytes(b"\0")
