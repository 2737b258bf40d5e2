"""Sparse compression of expected solution operators with FEniCSx.

>>> import lodfenics as lod
>>> hierarchy = lod.Hierarchy(lod.read_mesh("meshes/plate.msh"), refinements=2)
>>> operator = lod.compress(hierarchy, lod.fields.Uniform(0.5, 10, cell_size=1 / 32), level=4)
>>> mean = operator.solve(lambda x: x[0] > 0.5)
"""

import sys
import warnings
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from lodfenics.support import ending

__version__ = "0.3.0"

_HOW_TO_GET_DOLFINX = (
    "lodfenics needs DOLFINx 0.11 with petsc4py and mpi4py, but {cause}. On Linux x86-64, run "
    '`pip install ".[dolfinx]"` in the lodfenics folder. Elsewhere, install fenics-dolfinx from '
    "conda-forge, or use the Docker image dolfinx/dolfinx:v0.11.0."
)

ending.install()

try:
    for _name in ("dolfinx", "petsc4py"):
        if find_spec(_name) is None:
            raise ImportError(f"{_name} is not installed")
    with ending.postponed():
        # DOLFINx and petsc4py rely on this to load the MPI library.
        from mpi4py import MPI  # noqa: F401
except ImportError as _error:
    raise ImportError(_HOW_TO_GET_DOLFINX.format(cause=_error)) from None

if "petsc4py.PETSc" in sys.modules:  # Else it is checked as it loads, at the first use of a name.
    import_module("lodfenics.support.petsc_start").start_petsc()

if TYPE_CHECKING:  # "as" tells a type checker that the package offers the name.
    from lodfenics import fields as fields
    from lodfenics import plot as plot
    from lodfenics.accuracy.errors import Errors as Errors
    from lodfenics.answers.distribution import Distribution as Distribution
    from lodfenics.arrayfile import read_array as read_array
    from lodfenics.calls.basis import AdaptedBasis as AdaptedBasis
    from lodfenics.calls.compression import compress as compress
    from lodfenics.calls.loading import load as load
    from lodfenics.calls.monte_carlo import monte_carlo as monte_carlo
    from lodfenics.calls.operator import ExpectedOperator as ExpectedOperator
    from lodfenics.calls.realisation import realisation as realisation
    from lodfenics.diffusion.statement import Diffusion as Diffusion
    from lodfenics.hierarchy.public import Hierarchy as Hierarchy
    from lodfenics.meshfile import grid_mesh as grid_mesh
    from lodfenics.meshfile import read_mesh as read_mesh
    from lodfenics.output import probe as probe
    from lodfenics.output import write as write
    from lodfenics.space.sources import Wells as Wells
    from lodfenics.support.messages import LodWarning as LodWarning

# Loaded on first use, so that the command's --help does not wait for DOLFINx and numba.
_HOMES = {
    "AdaptedBasis": "calls.basis",
    "Diffusion": "diffusion.statement",
    "Distribution": "answers.distribution",
    "Errors": "accuracy.errors",
    "ExpectedOperator": "calls.operator",
    "Hierarchy": "hierarchy.public",
    "LodWarning": "support.messages",
    "Wells": "space.sources",
    "compress": "calls.compression",
    "grid_mesh": "meshfile",
    "load": "calls.loading",
    "monte_carlo": "calls.monte_carlo",
    "probe": "output",
    "read_array": "arrayfile",
    "read_mesh": "meshfile",
    "realisation": "calls.realisation",
    "write": "output",
}
__all__ = sorted([*_HOMES, "fields", "plot"])


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'lodfenics' has no attribute {name!r}")
    with ending.postponed():  # An interrupted import can turn into any other error, or into none.
        _load_dolfinx()
        module = import_module(f"lodfenics.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def _load_dolfinx() -> None:
    from lodfenics.support.petsc_start import UnsuitablePetscError, start_petsc

    try:
        start_petsc()
        version = import_module("dolfinx").__version__
    except UnsuitablePetscError:
        raise
    except ImportError as error:
        raise ImportError(_HOW_TO_GET_DOLFINX.format(cause=error)) from None
    if not version.startswith("0.11."):
        warnings.warn(f"lodfenics is tested with DOLFINx 0.11, not {version}.", stacklevel=1)


def __dir__() -> list[str]:
    return __all__
