import resource
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def linear(x):
    return 1 + x[0] + 2 * x[1] + 3 * x[2]


def functions(cell, comm=MPI.COMM_SELF):
    """`linear` in P1 and in DG0, on a unit domain."""
    kind = mesh.CellType[cell]
    if cell == "interval":
        domain = mesh.create_unit_interval(comm, 4)
    elif cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(comm, 4, 4, kind)
    else:
        domain = mesh.create_unit_cube(comm, 4, 4, 4, kind)
    return functions_on(domain)


def functions_on(domain):
    result = []
    for name, element in (('x < "1"', ("Lagrange", 1)), ("cells", ("DG", 0))):
        result.append(fem.Function(fem.functionspace(domain, element), name=name))
        result[-1].interpolate(linear)
    return result


def on_a_submesh(cell, codimension=0, comm=MPI.COMM_SELF):
    """The same on the cells with x <= 1/2, or on the whole boundary."""
    domain = functions(cell, comm)[0].function_space.mesh
    dim = domain.topology.dim - codimension
    if codimension:
        kept = mesh.locate_entities_boundary(domain, dim, lambda x: x[0] < 2)
    else:
        kept = mesh.locate_entities(domain, dim, lambda x: x[0] < 0.51)
    return functions_on(mesh.create_submesh(domain, dim, kept)[0])


@contextmanager
def full_disk(room=1024):
    """No file can grow beyond so many bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def swirl(x):
    """A linear vector field whose components all differ."""
    return np.array([1 + x[0] - x[1], 2 + x[0] + x[2], 3 * x[1] - x[2]])


def vector_on(domain, element=("DG", 0), values=swirl):
    dim = domain.geometry.dim
    function = fem.Function(fem.functionspace(domain, (*element, (dim,))), name="flux")
    function.interpolate(lambda x: values(x)[:dim])
    return function
