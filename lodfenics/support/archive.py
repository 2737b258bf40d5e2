"""Versioned `.npz` files: written whole or not at all, and read without trusting them."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lodfenics.support.files import MissingFileError, beside
from lodfenics.support.memory import TooLargeError, require

_FIRST_WITH_A_LIST = 3  # The version, of either kind of file


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape of the `.npy` array that starts here, whether its order is Fortran's, its type."""
    major, _ = npy.read_magic(file)
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    return read(file)


def write(
    path: Path, kind: str, version: int, metadata: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Replace the file in one step, once all of the new one is on the disk."""
    metadata = {**metadata, "arrays": [*arrays]}
    header = {"format": f"lodfenics {kind}", "version": version, "metadata": json.dumps(metadata)}
    with beside(path) as (target, partial):
        with partial.open("wb") as file:
            np.savez(file, **header, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)


class Damaged(Exception):
    """Raised inside `reading` where the contents do not fit together."""


class _Foreign(ValueError):
    """A sound file that this release cannot use."""


class Archive:
    """An open file."""

    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file
        self._names = set(file.namelist())

    @property
    def metadata(self) -> dict[str, Any]:
        """The JSON object that describes the arrays."""
        return dict(json.loads(str(self.array("metadata", "U"))))

    @property
    def version(self) -> int:
        """Of the file's format."""
        return int(self.array("version", "i"))

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._names

    def require_all(self) -> None:
        """Raise if an array is missing, which the reader might take for an optional one.

        No checksum covers the ZIP directory, but one covers the metadata's list of the arrays.
        Earlier versions have no list. Opening an array at least compares its two stored names.
        """
        for member in self._file.infolist():
            self._file.open(member).close()
        if self.version >= _FIRST_WITH_A_LIST:
            for name in self.metadata["arrays"]:
                if name not in self:
                    raise Damaged(f"it lacks the array {name}")

    def coefficient(self, name: str, *shape: int | None) -> np.ndarray:
        """An array of floats with a number or a square matrix in each entry of a shape."""
        with self._file.open(f"{name}.npy") as file:
            found, _, _ = read_header(file)
        if len(found) > len(shape):
            return self.array(name, "f", *shape, found[-1], found[-1])
        return self.array(name, "f", *shape)

    def array(self, name: str, kind: str, *shape: int | None) -> np.ndarray:
        """An array of NumPy's `kind`, with None for any length. Checked before it is allocated."""
        member = self._file.getinfo(f"{name}.npy")
        with self._file.open(member) as file:
            found, _, dtype = read_header(file)
            fits = len(found) == len(shape) and all(
                wanted in (None, length) for wanted, length in zip(shape, found, strict=False)
            )
            if dtype.kind != kind or not fits:
                raise Damaged(f"{name} has type {dtype} and shape {found}")
            size = math.prod(found) * dtype.itemsize
            stored = min(member.compress_size, os.path.getsize(str(self._file.filename)))
            room = stored if member.compress_type == zipfile.ZIP_STORED else member.file_size
            if file.tell() + size != member.file_size or size > room:
                raise Damaged(f"{name} claims {size} bytes, which is not what the file holds")
            require(size, f"The array {name} in {self._file.filename}", "Use a larger machine.")
            file.seek(0)
            array = npy.read_array(file, allow_pickle=False)
        if kind == "f" and not np.isfinite(array).all():
            raise Damaged(f"{name} holds numbers that are not finite")
        return array.astype(dtype.newbyteorder("="), copy=False)


@contextmanager
def reading(path: Path, kind: str, newest: int, remedy: str) -> Iterator[Archive]:
    """Open a file of a kind. Whatever goes wrong in the block is reported as damage to it."""
    if not path.is_file():
        raise MissingFileError(f"There is no {kind} file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as file:
            archive = Archive(file)
            found = str(archive.array("format", "U")) if "format" in archive else ""
            if found != f"lodfenics {kind}":
                other = f", but a {found}" if found.startswith("lodfenics ") else ""
                raise _Foreign(f"{path} is not a lodfenics {kind} file{other}. Check the path.")
            if (version := archive.version) > newest:
                raise _Foreign(
                    f"{path} has format version {version}, which is newer than the version "
                    f"{newest} that this release reads. Upgrade lodfenics."
                )
            archive.require_all()
            yield archive
    except (_Foreign, TooLargeError):
        raise
    except PermissionError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from error
    except (
        *(Damaged, zipfile.BadZipFile, zlib.error, TokenError, SyntaxError, EOFError, OSError),
        *(ValueError, TypeError, LookupError, ArithmeticError, RuntimeError, AttributeError),
    ) as error:
        raise ValueError(
            f"{path} is damaged, or not a lodfenics {kind} ({error}). {remedy}"
        ) from error
