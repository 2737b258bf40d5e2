"""Tell from a mesh's coordinates whether they have passed through single precision.

At a UTM northing, that moves a boundary by up to half a metre. A mesh that was read, refined or
loaded holds doubles whatever its source, so only the values can tell.
"""

import dolfinx
import numpy as np

from lodfenics.support.parallel import gather_all, largest

# No side of an ordinary domain is at right angles to one of these.
_DIRECTIONS = np.array([[1, y * np.e / 3, z * np.pi / 4] for y in (-1, 1) for z in (-1, 1)])
# Refinement takes means of 2, 4 or 8 nodes. This many more bits allow 2^24 fine cells in a cell.
_BITS_OF_REFINEMENT = 24
# A tiny domain with round coordinates, far from 0, only looks rounded. Steps stay below this
# fraction of its extent.
_LARGEST_STEP = 0.02


def single_precision_steps(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """For each axis, the step between single-precision numbers, or 0 if it has finer ones.

    Collective.
    """
    nodes = mesh.geometry.x.astype(float)
    # The outermost nodes in a direction are corners of the domain, which no refinement has made.
    corners = _outermost(np.concatenate(gather_all(mesh.comm, _outermost(nodes))))
    lower = -largest(mesh.comm, (-nodes).max(axis=0, initial=-np.inf))
    upper = largest(mesh.comm, nodes.max(axis=0, initial=-np.inf))
    with np.errstate(over="ignore", invalid="ignore"):  # Beyond its range, nothing is single.
        is_double = (corners.astype(np.float32) != corners).any(axis=0)
        finest = _step(np.clip(0, lower, upper)) / 2**_BITS_OF_REFINEMENT
        is_double |= (nodes / finest != np.rint(nodes / finest)).any(axis=0)
        steps = _step(np.maximum(-lower, upper))
    steps[largest(mesh.comm, is_double.astype(np.int64)) > 0] = 0
    return np.minimum(steps, _LARGEST_STEP * (upper - lower).max())


def _outermost(nodes: np.ndarray) -> np.ndarray:
    if len(nodes) == 0:
        return nodes
    heights = (nodes - nodes[0]) @ _DIRECTIONS.T
    return nodes[np.append(heights.argmin(axis=0), heights.argmax(axis=0))]


def _step(values: np.ndarray) -> np.ndarray:
    return np.spacing(abs(values).astype(np.float32)).astype(float)
