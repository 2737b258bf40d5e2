"""How rounding errors grow with the contrast of the coefficient. Run on one rank.

    python benchmarks/contrast.py [CELL [REFINEMENTS [CASE ...]]]

Each row gives the largest error of the cell means for f = 1, relative to the largest mean. The
package's own guard is switched off, since its limits come from this table.
"""

import sys
import warnings
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData
from scipy import sparse
from scipy.sparse.linalg import spsolve

import lodfenics as lod

LEVEL = 2
CONTRASTS = (1e6, 1e8, 1e10, 1e11, 1e12, 1e13, 1e14, 1e16, 1e20, 1e36)


def middle(x, dim):
    return (abs(x[:dim] - 0.5) < 0.25).all(axis=0)


# Where the coefficient is high, and whether that region floats. u = 0 on the side x = 0.
CASES = {
    "island": (middle, True),
    "speck": (lambda x, dim: (abs(x[:dim] - 0.53) < 0.04).all(axis=0), True),
    "behind-wall": (lambda x, dim: x[0] > 0.125, True),
    "anchored": (lambda x, dim: x[0] < 0.5, False),
    "low-inclusion": (lambda x, dim: ~middle(x, dim), False),
    "tensor": (None, False),
}


def make_hierarchy(cell, refinements):
    """The unit square or cube, bent so that rounding does not cancel as it does on powers of 2."""
    kind = mesh.CellType[cell]
    if mesh.cell_dim(kind) == 2:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, kind)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4, kind)
    domain.geometry.x[:] += 0.01 * np.sin(np.pi * domain.geometry.x)
    dim = domain.topology.dim
    side = np.sort(mesh.locate_entities(domain, dim - 1, lambda x: x[0] == 0))
    tags = mesh.meshtags(domain, dim - 1, side, np.ones(len(side), np.int32))
    return lod.Hierarchy(MeshData(domain, None, tags, None, None, {}), refinements=refinements)


def truth(space, low, high, contrast, island):
    """The solution for A = low + contrast * high, by SciPy.

    The level of a floating island is an unknown of its own, which `high` does not act on. So no
    large terms have to cancel, and the result is accurate at any contrast.
    """
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    soft, stiff = (
        fem.assemble_matrix(fem.form(ufl.inner(a * ufl.grad(u), ufl.grad(v)) * ufl.dx)).to_scipy()
        for a in (low, high)
    )
    free = space.tabulate_dof_coordinates()[:, 0] > 1e-9
    members = (stiff.diagonal() > 0) & island
    free[np.flatnonzero(members)[:1]] = False
    nodal = sparse.eye_array(len(free), format="csc")[:, free]
    level = sparse.csc_array(members[:, None].astype(float))[:, : int(island)]
    basis = sparse.hstack([nodal, level])
    varying = sparse.hstack([nodal, 0 * level])
    matrix = basis.T @ soft @ basis + contrast * (varying.T @ stiff @ varying)
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    load = scale @ (basis.T @ fem.assemble_vector(fem.form(v * ufl.dx)).array)
    solution = fem.Function(space)
    solution.x.array[:] = basis @ (scale @ spsolve((scale @ matrix @ scale).tocsc(), load))
    return solution


def cell_means(hierarchy, function):
    cells = fem.functionspace(hierarchy.mesh, ("DG", 0))
    integrals = fem.assemble_vector(fem.form(function * ufl.TestFunction(cells) * ufl.dx)).array
    labels = hierarchy.ancestors(LEVEL)
    return np.bincount(labels, integrals[cells.dofmap.list[:, 0]]) / hierarchy.measures(LEVEL)


def errors(hierarchy, case, contrast):
    """Of "exact", "localized" and monte_carlo. NaN stands for a refusal by a solver."""
    dim = hierarchy.mesh.topology.dim
    space = fem.functionspace(hierarchy.mesh, ("Lagrange", 1))
    region, floats = CASES[case]
    if region is None:
        # Conductive along y alone, so each line x = constant floats. u does not depend on y.
        coefficient = np.diag([1.0, contrast, 1.0][:dim])
        x = space.tabulate_dof_coordinates()[:, 0]
        right = fem.Function(space)
        right.x.array[:] = x - x**2 / 2
    else:
        inside = fem.Function(fem.functionspace(hierarchy.mesh, ("DG", 0)))
        inside.interpolate(lambda x: region(x, dim))
        coefficient = inside.copy()
        coefficient.x.array[:] = np.where(inside.x.array, contrast, 1.0)
        right = truth(space, 1 - inside, inside, contrast, floats)
    expected = cell_means(hierarchy, right)
    for method in ("exact", "localized", "monte_carlo"):
        try:
            if method == "monte_carlo":
                mean = lod.monte_carlo(hierarchy, [coefficient], 1.0, dirichlet={1: 0.0})
                found = cell_means(hierarchy, mean)
            else:
                options = {"level": LEVEL, "truncation": 2 * LEVEL, "dirichlet": {1: 0.0}}
                operator = lod.compress(hierarchy, [coefficient], method=method, **options)
                found = operator.cell_means([1.0])[:, 0]
        except ValueError:
            yield np.nan
        else:
            yield abs(found - expected).max() / abs(expected).max()


def main(cell="triangle", refinements="2", *cases):
    hierarchy = make_hierarchy(cell, int(refinements))
    print(f"{'case':14} contrast     exact localized monte_carlo")
    for case in cases or CASES:
        for contrast in CONTRASTS:
            row = "".join(f"{error:10.0e}" for error in errors(hierarchy, case, contrast))
            print(f"{case:14} {contrast:8.0e}{row}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lod.LodWarning)
    with mock.patch("lodfenics.equation.coefficient.check_contrast"):
        main(*sys.argv[1:])
