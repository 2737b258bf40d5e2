"""Users' paths, and files that are written whole or not at all."""

import os
import shutil
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from glob import escape
from pathlib import Path
from typing import Any

import psutil

from lodfenics.support import ending

type PathLike = str | os.PathLike[str]

# So many characters of a name, at four bytes each, leave room for the host's within 255 bytes.
_STEM = 40


class MissingFileError(FileNotFoundError, ValueError):
    """There is no such file."""


class UnwritableError(OSError, ValueError):
    """A file cannot be written. An older one of that name is untouched."""


def as_path(path: Any, name: str = "path") -> Path:
    """A user's path."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, not {type(path).__name__}.")
    try:
        os.fsencode(path)
    except UnicodeEncodeError:  # The locale is ASCII, but the names on the disk are UTF-8.
        return Path(os.fsdecode(os.fspath(path).encode(errors="surrogateescape")))
    return Path(path)


@contextmanager
def beside(path: Path) -> Iterator[tuple[Path, Path]]:
    """The real file behind a path, and a temporary name beside it that is gone afterwards."""
    target = Path(os.path.realpath(path))
    stem = f".{target.name[:_STEM]}.{socket.gethostname()}."
    partial = target.parent / f"{stem}{os.getpid()}.partial"
    with ending.postponed():
        try:
            if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
                raise OSError("it exists, and is not a writable file")
            for left_over in target.parent.glob(f"{escape(stem)}*.partial"):  # From killed runs.
                process = left_over.name.split(".")[-2]
                if process.isdigit() and not psutil.pid_exists(int(process)):
                    _remove(left_over)
            yield target, partial
        except UnwritableError:
            raise  # It names another file, which is written together with this one.
        except OSError as error:
            raise UnwritableError(
                f"Cannot write {path}: {error.strerror or error}. Choose a file in a folder that "
                "exists, is writable and has room."
            ) from error
        finally:
            _remove(partial)


def _remove(partial: Path) -> None:
    with suppress(OSError):
        if partial.is_dir():
            shutil.rmtree(partial)
        else:
            partial.unlink()


def write_whole(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Replace some files in their order, once all of the new ones are on the disk.

    Args:
        writers: For each file, a function that writes its contents to a given path. That path has
            the file's name, in a temporary folder. What else is written there, as LaTeX pictures
            do with their images, goes beside the file.
    """
    moves: dict[Path, Path] = {}
    with ExitStack() as stack:
        for path, write in writers.items():
            target, folder = stack.enter_context(beside(path))
            _remove(folder)  # A killed run may have had this process's number.
            folder.mkdir()
            draft = folder / path.name
            write(draft)
            for written in folder.iterdir():
                with written.open("rb") as file:
                    os.fsync(file.fileno())  # Some file systems report a full disk only now.
                moves[written] = target if written == draft else path.with_name(written.name)
        for written, target in moves.items():
            with suppress(OSError):  # There may be no older file, or no permissions on this disk.
                shutil.copymode(target, written)
            os.replace(written, target)


def require_writable(path: Path) -> None:
    """Raise now what writing the file would raise later, short of a full disk."""
    with beside(path) as (_, partial):
        partial.write_bytes(b"\0")
