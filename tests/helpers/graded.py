import numpy as np
from dolfinx import mesh


def refined_around_a_well(data, times=3):
    """The meshes and their parents: once everywhere, and then near the point (0.3, 0.3, 0.3)."""
    meshes = [getattr(data, "mesh", data)]
    parents = []
    for step in range(times):
        last = meshes[-1]
        last.topology.create_entities(1)
        dim = last.topology.dim

        def near(x, dim=dim):
            return np.linalg.norm(x[:dim] - 0.3, axis=0) < 0.4

        edges = mesh.locate_entities(last, 1, near) if step else None
        finer, parent_cell, _ = mesh.refine(last, edges, option=mesh.RefinementOption.parent_cell)
        meshes.append(finer)
        parents.append(parent_cell)
    return [data, *meshes[1:]], parents
