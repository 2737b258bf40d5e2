"""Arrays in `.npy` and `.npz` files, read one sample at a time."""

import math
import weakref
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib.format import MAGIC_PREFIX

from lodfenics.support.archive import read_header

_CHUNK = 2**22  # Bytes that are read at once from a file in Fortran order.


@dataclass(frozen=True)
class _Block:
    """What one call of `numpy.save` wrote. Its numbers begin at the byte `start`."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    start: int

    @property
    def sample_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.start + self.shape[0] * self.sample_bytes


class StoredArray:
    """The sequence along the first axis of the array in a file, which stays open.

    Arrays that were saved one after the other to the same file are joined along that axis.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading():
            self._file, size = _open(path)
            weakref.finalize(self, self._file.close)
            self._join(_blocks(self._file, size))
        self._owner: StoredArray | None = None

    def _join(self, blocks: list[_Block]) -> None:
        if len({block.shape[1:] for block in blocks}) > 1:
            shapes = sorted({block.shape for block in blocks})
            raise ValueError(f"it holds {len(blocks)} arrays whose shapes {shapes} do not match")
        self._blocks = blocks
        self._firsts = [0, *accumulate(block.shape[0] for block in blocks)]
        self.shape = (self._firsts[-1], *blocks[0].shape[1:])

    @property
    def saved_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each array in the file."""
        return [block.shape for block in self._blocks]

    def with_leading_axis(self) -> "StoredArray":
        """The same file, in which each saved array is one sample."""
        other = copy(self)
        other._owner = self  # The file stays open as long as this lives.
        with self._reading():
            other._join([replace(block, shape=(1, *block.shape)) for block in self._blocks])
        return other

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> np.ndarray:
        index = range(len(self))[index]
        number = bisect_right(self._firsts, index) - 1
        with self._reading():
            return self._sample(self._blocks[number], index - self._firsts[number])[()]

    def _sample(self, block: _Block, index: int) -> np.ndarray:
        count, *shape = block.shape
        size = math.prod(shape)
        if not block.fortran:
            self._file.seek(block.start + index * block.sample_bytes)
            return self._read(size, block.dtype).reshape(shape).astype(float)
        # In Fortran order a sample is spread over the whole array.
        self._file.seek(block.start)
        values = np.empty(size)
        step = max(1, _CHUNK // (count * block.dtype.itemsize))
        for start in range(0, size, step):
            part = values[start : start + step]
            part[:] = self._read(len(part) * count, block.dtype)[index::count]
        return values.reshape(shape, order="F")

    def _read(self, count: int, dtype: np.dtype) -> np.ndarray:
        return np.frombuffer(self._file.read(count * dtype.itemsize), dtype, count)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"Cannot read samples from {self.path}: {error}. It must hold one array of "
                "numbers whose first axis counts the samples, as numpy.save writes it."
            ) from error


def _open(path: Path) -> tuple[IO[bytes], int]:
    """The bytes of the array in `.npy` format, and their number."""
    if path.suffix.lower() == ".npy":
        return path.open("rb"), path.stat().st_size
    with zipfile.ZipFile(path) as archive:  # An open member outlives this.
        members = archive.infolist()
        if len(members) != 1:
            names = [member.filename.removesuffix(".npy") for member in members[:5]]
            raise ValueError(f"it holds {len(members)} arrays, among them {names}")
        if members[0].header_offset > 0:
            raise ValueError(
                "archives were appended to it, and only the last one's array can be read"
            )
        return archive.open(members[0]), members[0].file_size


def _blocks(file: IO[bytes], size: int) -> list[_Block]:
    """All arrays in a file of `size` bytes."""
    blocks = []
    while True:
        block = _header(file)
        if block.end > size:
            raise ValueError(f"it is too short for the shape {block.shape} in its header")
        blocks.append(block)
        if block.end == size:
            return blocks
        file.seek(block.end)
        if not MAGIC_PREFIX.startswith(file.read(len(MAGIC_PREFIX))):
            break
        file.seek(block.end)
    # Less than a sample is padding, such as a final newline.
    if size - block.end >= block.sample_bytes:
        raise ValueError(
            f"{size - block.end} bytes follow the array of shape {block.shape}, so its header "
            "may not count all samples"
        )
    return blocks


def _header(file: IO[bytes]) -> _Block:
    """The array whose header begins at the file's position."""
    shape, fortran, dtype = read_header(file)
    if dtype.kind not in "fiu":
        raise ValueError(f"its entries have type {dtype}, and pickles are never loaded")
    if not shape or min(shape) < 0:
        raise ValueError(f"its shape is {shape}")
    return _Block(shape, fortran, dtype, file.tell())
