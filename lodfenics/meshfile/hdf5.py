"""Open HDF5 files beside PETSc, and without following their links to other files."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from lodfenics.meshfile.errors import MeshFileError


def import_with_hdf5(name: str) -> ModuleType:
    """A module, bound to the HDF5 library that it was built with.

    petsc4py makes the symbols of PETSc's own HDF5 global. A wheel that is imported after it would
    bind to those, and fail.
    """
    flags = sys.getdlopenflags()
    if "petsc4py.PETSc" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module(name)
    finally:
        sys.setdlopenflags(flags)


def import_h5py() -> ModuleType:
    """h5py, as `import_with_hdf5` gives it."""
    return import_with_hdf5("h5py")


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """An `h5py.File` that holds all of its data. HDF5 would follow a link to any other file."""
    h5py = import_h5py()

    def leads_away(name: str, link: Any) -> str | None:
        if isinstance(link, h5py.ExternalLink):
            return name
        if isinstance(link, h5py.HardLink):
            item = file[name]
            if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
                return name
        return None

    with h5py.File(path, "r") as file:
        if name := file.visititems_links(leads_away):
            raise MeshFileError(
                f"{name!r} in {path.name} leads to another file, which is not opened. Save all "
                "data in one file (`h5repack --merge`)."
            )
        yield file
