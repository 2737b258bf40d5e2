"""Import h5py so that it works beside PETSc."""

import os
import sys
from importlib import import_module
from types import ModuleType


def import_h5py() -> ModuleType:
    """The module, bound to the HDF5 library that it was built with.

    petsc4py makes the symbols of PETSc's own HDF5 global. An h5py wheel that is imported after it
    would bind to those, and fail.
    """
    flags = sys.getdlopenflags()
    if "petsc4py.PETSc" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
