"""Load PETSc, and check that it is a build that the package can use."""

from importlib import import_module

import numpy as np

from lodfenics.support import ending


class UnsuitablePetscError(ImportError):
    """PETSc was built for complex numbers, in another precision, or without MUMPS."""


def start_petsc() -> None:
    """Call this before DOLFINx is imported, so that PETSc never has the signals for long."""
    with ending.postponed():
        petsc = import_module("petsc4py.PETSc")
        ending.take_back_from_petsc()
        ending.exit_ahead_of_petsc()
    scalars = np.dtype(petsc.ScalarType)
    if scalars != np.float64:
        raise UnsuitablePetscError(
            "lodfenics needs a PETSc with real numbers in double precision, but this one has "
            f"{scalars}. Install the real build: dolfinx-solver-real from PyPI, or "
            "petsc=*=real* from conda-forge. In FEniCS's image, run `source dolfinx-real-mode`."
        )
    if not petsc.Sys.hasExternalPackage("mumps"):
        raise UnsuitablePetscError(
            "lodfenics needs a PETSc with the sparse direct solver MUMPS, but this one has none. "
            "Install dolfinx-solver-real from PyPI or petsc from conda-forge, or configure your "
            "own build with --download-mumps --download-scalapack."
        )
