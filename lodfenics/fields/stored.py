"""Arrays in `.npy` and `.npz` files, read one sample at a time."""

import math
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from lodfenics.support.archive import read_header

_CHUNK = 2**22


class StoredArray:
    """The sequence along the first axis of the one array in a file, which stays open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if path.suffix.lower() not in (".npy", ".npz"):
            raise ValueError(
                f"{path} is not a .npy or .npz file. Open it yourself and pass the array or "
                "h5py dataset."
            )
        with self._reading(), ExitStack() as files:
            self._file, size = _open(path, files)
            self.shape, self._fortran, self.dtype = _header(self._file)
            self._start = self._file.tell()
            if self._start + math.prod(self.shape) * self.dtype.itemsize > size:
                raise ValueError(f"it is too short for the shape {self.shape} in its header")
            weakref.finalize(self, files.pop_all().close)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> np.ndarray:
        index = range(len(self))[index]
        size = math.prod(self.shape[1:])
        with self._reading():
            if not self._fortran:
                self._file.seek(self._start + index * size * self.dtype.itemsize)
                return self._read(size).reshape(self.shape[1:]).astype(float)[()]
            # In Fortran order a sample is spread over the whole file.
            self._file.seek(self._start)
            values = np.empty(size)
            step = max(1, _CHUNK // (len(self) * self.dtype.itemsize))
            for start in range(0, size, step):
                part = values[start : start + step]
                part[:] = self._read(len(part) * len(self))[index :: len(self)]
            return values.reshape(self.shape[1:], order="F")[()]

    def _read(self, count: int) -> np.ndarray:
        return np.frombuffer(self._file.read(count * self.dtype.itemsize), self.dtype, count)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"Cannot read samples from {self.path}: {error}. It must hold one array of "
                "numbers whose first axis counts the samples, as numpy.save writes it."
            ) from error


def _open(path: Path, files: ExitStack) -> tuple[IO[bytes], int]:
    """The bytes of the array in `.npy` format, and their number."""
    if path.suffix.lower() == ".npy":
        return files.enter_context(path.open("rb")), path.stat().st_size
    archive = files.enter_context(zipfile.ZipFile(path))
    members = archive.infolist()
    if len(members) != 1:
        names = [member.filename.removesuffix(".npy") for member in members[:5]]
        raise ValueError(f"it holds {len(members)} arrays, among them {names}")
    return files.enter_context(archive.open(members[0])), members[0].file_size


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    shape, fortran, dtype = read_header(file)
    if dtype.kind not in "fiu":
        raise ValueError(f"its entries have type {dtype}, and pickles are never loaded")
    if not shape or min(shape) < 0:
        raise ValueError(f"its shape is {shape}")
    return shape, fortran, dtype
