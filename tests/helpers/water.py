"""Boxes with named sides, and plain DOLFINx and SciPy for any `Diffusion` on it."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from scipy import sparse
from scipy.sparse.linalg import spsolve

import lodfenics as lod
from helpers.oracle import Plain, box, on_cells, realisations

# By name: the axis, and the place on it. The creek is inside.
PLANES = {"left": (0, 0), "right": (0, 1), "creek": (0, 0.5), "bottom": (1, 0), "top": (1, 1)}


def with_ends(domain):
    """The mesh with the facets at x = 0 and x = 1 named."""
    dim = domain.topology.dim - 1
    ends = [
        mesh.locate_entities(domain, dim, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)
    ]
    facets, values = np.concatenate(ends), np.repeat([1, 2], [*map(len, ends)]).astype(np.int32)
    tags = mesh.meshtags(domain, dim, np.sort(facets), values[np.argsort(facets)])
    names = {"left": PhysicalGroup(dim, 1), "right": PhysicalGroup(dim, 2)}
    return MeshData(domain, None, tags, None, None, names)


def named_box(cell, count=4, comm=MPI.COMM_SELF):
    """With those facets, the zones west and east, and in 2D and 3D the point spring."""
    domain = box(cell, count, comm=comm)
    dim = domain.topology.dim
    groups = {}

    def tags(dimension, markers):
        found = [mesh.locate_entities(domain, dimension, marker) for marker in markers.values()]
        first = len(groups) + 1
        groups.update({name: PhysicalGroup(dimension, first + k) for k, name in enumerate(markers)})
        values = np.repeat(first + np.arange(len(found), dtype=np.int32), [*map(len, found)])
        order = np.argsort(entities := np.concatenate(found))
        return mesh.meshtags(domain, dimension, entities[order], values[order])

    planes = {name: plane for name, plane in PLANES.items() if plane[0] < dim}
    facets = tags(dim - 1, {n: lambda x, p=p: np.isclose(x[p[0]], p[1]) for n, p in planes.items()})
    cells = tags(dim, {"west": lambda x: x[0] < 0.501, "east": lambda x: x[0] > 0.499})
    spring = None
    if dim > 1:
        spring = tags(0, {"spring": lambda x: np.isclose(x[:dim], 0.25).all(axis=0)})
    return MeshData(domain, cells, facets, *((spring, None) if dim < 3 else (None, spring)), groups)


@cache
def named_hierarchy(cell="triangle", refinements=3):
    return lod.Hierarchy(named_box(cell), refinements=refinements)


# For `named_box` in 2D: a condition of each kind, and some wells.
EQUATION = lod.Diffusion(
    dirichlet={"left": 301.0, "right": lambda x: 300 + x[1]},
    flux={"top": lambda x: 1e-4 * x[0]},
    robin={"creek": (2e-4, 303.0)},
    reaction={"west": (1e-4, 299.0)},
)

# Two wells, a piezometer beside one, a vertex, the same again, and a point with a given head.
POINTS = [[0.3, 0.41], [0.77, 0.6], [0.31, 0.42], [0.5, 0.25], [0.5, 0.25], [0.0, 0.3]]
PUMPING = lod.Wells(POINTS[:2], [-3e-4, 1e-4], background=2e-4)


class Water:
    """Serial solves and their budgets. Conductances on facets must be numbers."""

    def __init__(self, hierarchy, equation):
        self.hierarchy = hierarchy
        self.plain = plain = Plain(hierarchy)
        self.closed = equation.closed and not equation.reaction
        self.x = plain.space.tabulate_dof_coordinates().T
        self.ones = plain.load(1.0)
        self.exchanges = {}
        self.fluxes = {}
        self.held = {}
        self.values = np.zeros(len(self.ones))
        for name, value in (equation.dirichlet or {}).items():
            dofs = self._dofs(name)
            self.held = {key: np.setdiff1d(old, dofs) for key, old in self.held.items()}
            self.held[name] = dofs
            self.values[dofs] = self._nodal(value)[dofs]
        for name, value in (equation.flux or {}).items():
            self.fluxes[name] = self._facet_mass(name) @ self._nodal(value)
        for name, (conductance, head) in (equation.robin or {}).items():
            matrix = conductance * self._facet_mass(name)
            self.exchanges[name] = matrix, matrix @ self._nodal(head)
        reaction = equation.reaction or {}
        for name, entry in (
            reaction if isinstance(reaction, dict) else {"leakage": reaction}
        ).items():
            pair = entry if isinstance(entry, tuple) else (entry, 0.0)
            conductance, head = (on_cells(plain.mesh, each).copy() for each in pair)
            if name != "leakage":
                inside = hierarchy.cell_tags.find(hierarchy.physical_groups[name].tag)
                conductance.x.array[np.setdiff1d(np.arange(len(plain.measures)), inside)] = 0.0
            load = plain.coupling @ (conductance.x.array * head.x.array)
            self.exchanges[name] = plain.matrix(conductance * plain.u * plain.v * ufl.dx), load

    def _nodal(self, given):
        return given(self.x) if callable(given) else np.full(len(self.ones), float(given))

    def _dofs(self, name):
        if name == "spring":
            return np.flatnonzero(np.isclose(self.x[: self.plain.mesh.topology.dim], 0.25).all(0))
        axis, place = PLANES[name]
        return np.flatnonzero(np.isclose(self.x[axis], place))

    def _facet_mass(self, name):
        plain = self.plain
        tag = self.hierarchy.physical_groups[name].tag
        kind = "dS" if name == "creek" else "ds"
        measure = ufl.Measure(kind, plain.mesh, subdomain_data=self.hierarchy.facet_tags)(tag)
        product = plain.u * plain.v
        return plain.matrix((ufl.avg(product) if name == "creek" else product) * measure)

    def load(self, source):
        """Of a number, a callable or `Wells`."""
        if not isinstance(source, lod.Wells):
            return self.plain.load(source)
        rates = np.broadcast_to(source.rates, len(source.points))
        return self.plain.load(source.background) + self.at(source.points).T @ rates

    def at(self, points):
        """The matrix that evaluates at some points."""
        rows = np.zeros((len(points), len(self.ones)))
        for row, point in zip(rows, points, strict=True):
            distances = np.linalg.norm(self.x[: len(point)].T - point, axis=1)
            for dof in np.argsort(distances)[:27]:
                row[dof] = lod.probe(self.plain.function(np.eye(1, len(row), dof)[0]), [point])[0]
        return rows

    def solve(self, coefficient, source_load):
        """The solution, and the inflow through each group."""
        matrix = self.plain.stiffness(coefficient) + sum(m for m, _ in self.exchanges.values())
        load = source_load + sum(self.fluxes.values()) + sum(q for _, q in self.exchanges.values())
        u = self.values.copy()
        if self.closed:  # A Lagrange multiplier sets the mean.
            column = sparse.csr_array(self.ones[:, None])
            bordered = sparse.block_array([[matrix, column], [column.T, None]], format="csc")
            u = spsolve(bordered, np.append(load, 0.0))[:-1]
        else:
            free = np.setdiff1d(np.arange(len(u)), np.concatenate([[], *self.held.values()]))
            u[free] = spsolve(matrix[free][:, free].tocsc(), (load - matrix @ u)[free])
        residual = matrix @ u - load
        inflow = {name: residual[dofs].sum() for name, dofs in self.held.items()}
        inflow |= {name: q.sum() for name, q in self.fluxes.items()}
        return u, inflow | {name: (q - m @ u).sum() for name, (m, q) in self.exchanges.items()}

    def each(self, coefficients, source):
        """All solutions in rows, and each group's inflows."""
        load = self.load(source)
        solutions, inflows = zip(*(self.solve(a, load) for a in coefficients), strict=True)
        return np.array(solutions), {k: np.array([each[k] for each in inflows]) for k in inflows[0]}

    def samples(self, field, count, **options):
        return realisations(self.hierarchy, field, count, **options)


def off(found, expected):
    """The distance of nodal values, relative to the expected ones' own variation."""
    found = found.x.array if hasattr(found, "x") else found
    return np.linalg.norm(found - expected) / np.linalg.norm(expected - np.mean(expected))
