"""Answers from plain DOLFINx and SciPy, which use only the package's meshes and samples."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg
from scipy.sparse.linalg import splu

import lodfenics as lod
from helpers.jobs import ROOT

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def box(cell, *counts, comm=MPI.COMM_SELF):
    """The unit interval, square or cube."""
    if cell == "interval":
        return mesh.create_unit_interval(comm, counts[0])
    create = mesh.create_unit_square if cell in CELLS[1:3] else mesh.create_unit_cube
    dim = 2 if cell in CELLS[1:3] else 3
    return create(comm, *(counts * dim)[:dim], mesh.CellType[cell])


def warped(cell, comm=MPI.COMM_SELF):
    """A mesh of unequal cells, which are not affine where they can be."""
    counts = dict(zip(CELLS, [(7,), (4, 3), (5, 3), (2, 2, 1), (3, 2, 2)], strict=True))
    domain = box(cell, *counts[cell], comm=comm)
    x = domain.geometry.x[:, : domain.geometry.dim]
    x[:] = np.abs(x) ** 1.3 + 0.1 * np.sin(3 * x[:, ::-1]) + 0.1 * x.prod(axis=1, keepdims=True)
    return domain


def small_hierarchy(cell, comm=MPI.COMM_SELF):
    return lod.Hierarchy(warped(cell, comm), refinements=2 if cell in CELLS[3:] else 3)


def example(name, refinements, comm=MPI.COMM_SELF):
    data = lod.read_mesh(ROOT / "meshes" / f"{name}.msh", comm)
    return lod.Hierarchy(data, refinements=refinements)


def realisations(hierarchy, field, count, **options):
    """The first samples of a run."""
    return [lod.realisation(hierarchy, field, index, **options) for index in range(count)]


def rough(x):
    """A coefficient with jumps, constant parts and smooth parts."""
    return 1.5 + np.floor(3 * x[0] + 0.01) + np.sin(9 * x[1]) * (x[0] > 0.51)


def on_cells(domain, given):
    """A number, callable or DG0 function as a DG0 function."""
    if isinstance(given, fem.Function):
        return given
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(given if callable(given) else lambda x: np.full(x.shape[1], given))
    return function


def integral(expression, domain):
    local = fem.assemble_scalar(fem.form(expression * ufl.dx(domain=domain)))
    return domain.comm.allreduce(local)


def distance(first, second, gradient=False):
    """Relative to the second, in L2 or in the H1 seminorm."""
    error, size = (ufl.grad(u) if gradient else u for u in (first - second, second))
    domain = first.function_space.mesh
    return np.sqrt(
        integral(ufl.inner(error, error), domain) / integral(ufl.inner(size, size), domain)
    )


class Plain:
    """Serial P1/Q1 solves on a hierarchy's fine mesh, with u = 0 on some or all facets."""

    def __init__(self, hierarchy, facets=None):
        self.hierarchy, self.mesh, self._forms, self._frames = hierarchy, hierarchy.mesh, {}, {}
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        cells = fem.functionspace(self.mesh, ("DG", 0))
        self.coupling = self.matrix(ufl.TrialFunction(cells) * self.v * ufl.dx)
        self.measures = np.asarray(self.coupling.sum(axis=0)).ravel()
        dim = self.mesh.topology.dim
        self.mesh.topology.create_connectivity(dim - 1, dim)
        facets = mesh.exterior_facet_indices(self.mesh.topology) if facets is None else facets
        self.fixed = fem.locate_dofs_topological(self.space, dim - 1, facets)
        self.free = np.setdiff1d(np.arange(self.coupling.shape[0]), self.fixed)

    @staticmethod
    def matrix(form):
        return fem.assemble_matrix(fem.form(form)).to_scipy().tocsr().copy()

    def stiffness(self, coefficient):
        given = on_cells(self.mesh, coefficient)
        if given.ufl_shape not in self._forms:
            a = given.copy()
            form = fem.form(ufl.inner(a * ufl.grad(self.u), ufl.grad(self.v)) * ufl.dx)
            self._forms[given.ufl_shape] = a, form
        a, form = self._forms[given.ufl_shape]
        a.x.array[:] = given.x.array
        return self.matrix(form)

    def solve(self, coefficient, loads, values=None):
        """`values` has the Dirichlet values at their dofs."""
        matrix, result = self.stiffness(coefficient), np.zeros_like(loads)
        if values is not None:
            result[self.fixed] = values[self.fixed]
        solver = splu(matrix[self.free][:, self.free].tocsc())
        result[self.free] = solver.solve((loads - matrix @ result)[self.free])
        return result

    def load(self, source):
        return self.coupling @ on_cells(self.mesh, source).x.array

    def cell_means(self, solution, level):
        """On the cells of a level, for each fine cell."""
        cells = self.hierarchy.ancestors(level)
        sums = np.bincount(cells, self.coupling.T @ solution)
        return (sums / np.bincount(cells, self.measures))[cells]

    def mean_solution(self, coefficients, loads):
        return np.mean([self.solve(a, loads) for a in coefficients], axis=0)

    def truncated_mean(self, coefficients, source, level, cut):
        """What `apply` stands for, on the fine cells.

        The source's part on level k gives the cell means of its solution on level cut - k at most.
        """
        integrals = on_cells(self.mesh, source).x.array * self.measures
        projections = [
            (np.bincount(cells, integrals) / np.bincount(cells, self.measures))[cells]
            for cells in map(self.hierarchy.ancestors, range(level + 1))
        ]
        parts = np.diff(projections, axis=0, prepend=0)
        solutions = self.mean_solution(coefficients, self.coupling @ parts.T).T
        return sum(self.cell_means(u, min(level, cut - k)) for k, u in enumerate(solutions))

    @cached_property
    def mass(self):
        return self.matrix(self.u * self.v * ufl.dx)

    def norm(self, nodal):
        """In L2."""
        return np.sqrt(nodal @ self.mass @ nodal)

    def error_of_cells(self, on_fine_cells, nodal):
        """The L2 distance of values on the fine cells from nodal ones, relative to those."""
        mixed = on_fine_cells @ (self.coupling.T @ nodal)
        square = self.measures @ on_fine_cells**2 - 2 * mixed + self.norm(nodal) ** 2
        return np.sqrt(square) / self.norm(nodal)

    def haar(self, level):
        """The Haar functions up to a level on the fine cells, one per column."""
        sizes = [0, *(len(self.hierarchy.measures(k)) for k in range(level + 1))]
        indices = [(k, i) for k, width in enumerate(np.diff(sizes)) for i in range(width)]
        return np.transpose([self.hierarchy.haar_function(*i).x.array.copy() for i in indices])

    def green(self, coefficients, level):
        """The mean of (phi_i, A_h^-1 phi_j)."""
        loads = self.coupling @ self.haar(level)
        return np.mean([loads.T @ self.solve(a, loads) for a in coefficients], axis=0)

    def mean_inverse(self, coefficients):
        """The mean of the dense inverse stiffness matrices, on the free dofs."""
        total, count = 0.0, 0
        for coefficient in coefficients:
            matrix = self.stiffness(coefficient)[self.free][:, self.free].toarray()
            total, count = total + linalg.inv(matrix, assume_a="pos"), count + 1
        return total / count

    def operator_error(self, operator, inverse):
        """Relative, in the L2 operator norm, on the span of the nodal and the Haar functions."""
        if operator.level not in self._frames:
            mixed = (self.coupling @ self.haar(operator.level))[self.free]
            mass = self.mass[self.free][:, self.free].toarray()
            values, vectors = linalg.eigh(
                np.block([[mass, mixed], [mixed.T, np.eye(len(mixed.T))]])
            )
            self._frames[operator.level] = vectors * np.sqrt(values.clip(0))
        nodal, haar = np.split(self._frames[operator.level], [len(inverse)])
        return gap(haar.T @ operator.matrix @ haar, nodal.T @ inverse @ nodal)

    def solve_error(self, operator, inverse):
        """That of `solve`, relative, in the L2 operator norm."""
        mass = self.mass[self.free][:, self.free].toarray()
        root = linalg.cholesky(mass)
        sources = np.zeros((self.coupling.shape[0], len(root)))
        sources[self.free] = linalg.inv(root)  # Orthonormal in L2
        solutions = (operator.linear_operator(of="solve") @ sources)[self.free]
        return gap(root @ solutions, root @ inverse @ root.T)

    def function(self, values):
        function = fem.Function(self.space)
        function.x.array[:] = values
        return function


def gap(first, second):
    """The relative distance of two operators or matrices in the spectral norm."""
    first, second = (m.matrix.toarray() if hasattr(m, "matrix") else m for m in (first, second))
    sizes = [np.abs(np.linalg.eigvalsh(matrix)).max() for matrix in (first - second, second)]
    return sizes[0] / sizes[1]


def assert_close(actual, expected, tolerance):
    """Relative to the largest expected entry, so that the unit does not matter."""
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()
