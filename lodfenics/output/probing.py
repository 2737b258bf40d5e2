"""Functions as values at points."""

from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.hierarchy.points import as_points, values_at
from lodfenics.output.snapshot import mesh_of
from lodfenics.support.parallel import broadcast, together


def probe(function: fem.Function, points: Any) -> np.ndarray:
    """A function's values at points, on every rank. Collective.

    The shape is (n,) for a scalar, (n, components) for a vector, and likewise for a tensor.

    Args:
        function: Where cells meet and it jumps, the value is the mean of theirs.
        points: One row of coordinates per point, the same on all ranks.
    """
    mesh = mesh_of([function])
    with together(mesh.comm):
        places = as_points(points, mesh.geometry.dim, "points")
    first = broadcast(mesh.comm, places)
    with together(mesh.comm):
        if not np.array_equal(places, first):
            raise ValueError("All ranks must pass the same points.")
    return values_at(function, places).reshape(len(places), *function.ufl_shape)
