"""The problems that the releases' cases share, and what is kept of a result."""

import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import lodfenics as lod
from lodfenics import fields

MESHES = Path(__file__).parents[2] / "meshes"
DATA = Path(__file__).parents[1] / "data"


# The problems. Their numbers are arbitrary, and their sizes keep the files small.

DIVISIONS = {
    "interval": (5,),
    "triangle": (3, 2),
    "quadrilateral": (3, 3),
    "tetrahedron": (2, 2, 1),
    "hexahedron": (2, 2, 1),
}
UNIFORM = fields.Uniform(0.5, 10, cell_size=0.23)
TENSOR = np.array([[2.0, 0.5], [0.5, 1.0]])
HOLE_AND_INFLOW = {"dirichlet": {"hole": lambda x: x[1]}, "flux": {"outer": 0.5}}


def warped(cell, refinements=2, **options):
    """A box of unequal cells, so that no symmetry hides a change of order or leaves a tie."""
    divisions = DIVISIONS[cell]
    if cell == "interval":
        domain = mesh.create_unit_interval(MPI.COMM_SELF, *divisions)
    else:
        create = mesh.create_unit_square if len(divisions) == 2 else mesh.create_unit_cube
        domain = create(MPI.COMM_SELF, *divisions, mesh.CellType[cell])
    x = domain.geometry.x[:, : len(divisions)]
    stretch = np.array([1.0, 0.93, 0.81])[: len(divisions)]
    x[:] = stretch * (np.abs(x) ** 1.2 + 0.07 * np.sin(3 * x[:, ::-1]))
    return lod.Hierarchy(domain, refinements=refinements, **options)


def from_file(name, refinements=0):
    data = lod.read_mesh(MESHES / f"{name}.msh", MPI.COMM_SELF)
    return lod.Hierarchy(data, refinements=refinements)


def source(x):
    return 1 + np.sin(5 * x[0]) + x[1] - x[2] ** 2


def waves(x, index=0):
    """Realisations with a contrast of e^4, which differ by their index."""
    return np.exp(2 * np.sin(11 * x[0] + index) * np.cos(7 * x[1] - index))


def random_waves(rng, x):
    return waves(x, rng.uniform(0, 6))


def sequence(count):
    return [partial(waves, index=index) for index in range(count)]


LINE = partial(warped, "interval", 4)
SQUARE = partial(warped, "quadrilateral")
FINE_SQUARE = partial(warped, "quadrilateral", 3)
CUBE = partial(warped, "hexahedron")
PLATE = partial(from_file, "plate")
SHORT = {"correlation_length": 0.3}
EXACT = {"method": "exact", "level": 2}
# The greatest cut of level 2 keeps that level's own block, and so has it localized.
LOCALIZED = {"method": "localized", "level": 2, "truncation": 4, "steps": 2}


# What is kept of a result.


def by_position(function):
    """A function's values in an order that does not depend on DOLFINx's numbering."""
    points = function.function_space.tabulate_dof_coordinates()
    # Along a direction with irrational slopes, no two points of these meshes are level.
    order = np.argsort(points @ [1, np.pi, np.e**2])
    return function.x.array.reshape(len(points), -1)[order]


def operator_results(operator, f=source, values_of=by_position):
    results = {
        "level, cut, samples": [operator.level, operator.cut, operator.info["samples"]],
        "matrix": operator.matrix.toarray(),
        "cell_means": operator.cell_means([f, 0.0]),
        "apply": values_of(operator.apply(f)),
    }
    # With a low cut it warns that its gradient does not converge, which is not the point here.
    with warnings.catch_warnings(action="ignore", category=lod.LodWarning):
        results["reconstruct"] = values_of(operator.reconstruct(f))
    if operator.errors is not None:
        for name in ("compression", "sampling", "quantile", "total", "pilots"):
            value = getattr(operator.errors, name)
            results[f"errors.{name}"] = np.nan if value is None else value
        if operator.errors.sampling is not None:
            results["standard_error"] = values_of(operator.standard_error(f))
    return results
