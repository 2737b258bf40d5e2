"""The fine cell that stands for a point, which may also lie outside the mesh."""

import numpy as np
from scipy.spatial import KDTree

from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.points import locate
from lodfenics.support.parallel import smallest


def holding_cells(mesh: FineMesh, points: np.ndarray) -> np.ndarray:
    """For points of shape (n, 3), the position of the cell that holds each. Collective.

    Among several it is the first, and for a point outside the one with the nearest midpoint.
    """
    none = mesh.levels.cells
    point, cell, _ = locate(mesh.domain, points, mesh.cells_near(points))
    found = np.full(len(points), none)
    np.minimum.at(found, point, mesh.domain.topology.original_cell_index[cell])
    found = smallest(mesh.comm, found)
    outside = np.flatnonzero(found == none)
    if len(outside) == 0:
        return found
    tree = KDTree(mesh.midpoints.T, balanced_tree=False)
    least = smallest(mesh.comm, tree.query(points[outside])[0])
    # All ties, so that the choice among them does not depend on the ranks.
    ties = tree.query_ball_point(points[outside], least * (1 + 1e-9))
    found[outside] = [min(cells, default=none) + mesh.start for cells in ties]
    return smallest(mesh.comm, found)
