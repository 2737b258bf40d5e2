"""The variables of a netCDF file, in any of its four layouts, behind one interface."""

import math
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from lodfenics.meshfile.hdf5 import import_with_hdf5, open_hdf5
from lodfenics.support import memory


class Variables:
    """Arrays by their names.

    Args:
        stored: Those of SciPy, h5py or netCDF4.
        dimensions: Holds the names of the axes.
    """

    def __init__(self, stored: Mapping[str, Any], dimensions: Container[str]) -> None:
        self._stored = stored
        self.dimensions = dimensions

    def __contains__(self, name: str) -> bool:
        return name in self._stored

    def array(self, name: str, part: Any = slice(None)) -> np.ndarray:
        """A variable or a part of it. A missing one is empty, as netCDF has no empty ones."""
        if name not in self._stored:
            return np.empty(0, np.int64)
        size = 8 * math.prod(self._stored[name].shape[-2:])
        memory.require(size, "an array that it announces", "Check the file, or use a coarser mesh.")
        values = np.asarray(self._stored[name][part])
        return values.astype(values.dtype.newbyteorder("="))

    def texts(self, name: str) -> list[str]:
        """The rows of a table of characters."""
        return [_text(row.tobytes()) for row in self.array(name)]

    def attribute(self, name: str, key: str) -> str:
        """A text that belongs to a variable."""
        variable = self._stored[name]
        value = variable.attrs[key] if hasattr(variable, "attrs") else getattr(variable, key)
        return _text(value) if isinstance(value, bytes) else "".join(np.ravel(value)).strip()


def _text(stored: bytes) -> str:
    """C ends a text with a zero, and Fortran fills it up with blanks."""
    stored = stored.partition(b"\0")[0].strip()
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("cp1252", errors="replace")


@contextmanager
def open_netcdf(path: Path) -> Iterator[Variables]:
    """Only CDF-5, which is rare, needs the package netCDF4."""
    with path.open("rb") as stream:
        magic = stream.read(4)
        stream.seek(0)
        if magic in (b"CDF\1", b"CDF\2"):
            # Unlike the netCDF library, SciPy does not make up zeros for a truncated file.
            file = netcdf_file(stream, mmap=False)
            yield Variables(file.variables, file.dimensions)
        elif magic == b"CDF\5":
            with import_with_hdf5("netCDF4").Dataset("mesh", memory=stream.read()) as file:
                file.set_auto_maskandscale(False)
                yield Variables(file.variables, file.dimensions)
        else:
            with open_hdf5(path) as file:
                yield Variables(file, file)  # An axis is a data set there.
