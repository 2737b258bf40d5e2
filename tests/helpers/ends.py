import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup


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
