"""Cartesian grids of unequal cells, and what an array on them should give at a point."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import lodfenics as lod

X = np.array([0, 1, 1.5, 3, 5])
Y = np.array([6, 4, 3, 0])  # Falling, as for an array whose first row is the top one.
Z = np.array([-2, -1.5, 0])
AXES = [X, Y, Z]


def grid(*edges, **options):
    """`grid_mesh` on one rank."""
    return lod.grid_mesh(*edges, comm=MPI.COMM_SELF, **options)


def looked_up(values, axes=AXES):
    """The array as a callable of x."""

    def index(edges, x):
        sense = np.sign(edges[-1] - edges[0])
        return np.searchsorted(sense * edges, sense * x) - 1

    return lambda x: values[tuple(map(index, axes[: values.ndim], x))[::-1]]


def midpoints(function):
    """Those of a DG0 function's cells, shape (3, cells)."""
    return function.function_space.tabulate_dof_coordinates().T


def area(data, name):
    """The measure of a group of outer facets."""
    measure = ufl.ds(data.mesh, subdomain_data=data.facet_tags)(data.physical_groups[name].tag)
    return fem.assemble_scalar(fem.form(fem.Constant(data.mesh, 1.0) * measure))


def exact(data, coefficient, refinements=1, **options):
    """A cheap operator, whose `solve` and `inflow` are those of Q1 for a single sample."""
    hierarchy = lod.Hierarchy(data, refinements=refinements)
    return lod.compress(hierarchy, coefficient, level=1, method="exact", **options)
