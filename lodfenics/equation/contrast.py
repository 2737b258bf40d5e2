"""The contrast that double precision allows.

Rounding makes each cell leak, by about 1e-16 of its own coefficient. That matters in a conductive
region which only poor conductors join to the Dirichlet boundary, since the true outflow is small
too. So a cell's contrast is its value over its bottleneck: the least value on the best path from
it to that boundary. Low inclusions, and conductive regions on that boundary, have the contrast 1.
`benchmarks/contrast.py` measures the errors from which the limits come.
"""

import numpy as np

from lodfenics.equation.boundary import Anchors
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.support.kernels import compiled, inlined
from lodfenics.support.messages import warn
from lodfenics.support.parallel import broadcast, gather_on_root, largest, smallest, together, total

LIMIT = 1e13  # Beyond this contrast, errors reach percents even on a few thousand cells.
_DOUBTFUL_SUM = 1e14  # Leaks add up. Below this sum of contrasts, errors stay within about 0.5%.
_SLIGHT = 1e3  # Up to this contrast, rounding is a matter of the mesh and not of the coefficient.
_FILL = 1e15  # No material has this value, and also this multiple of another's. Fill values do.


def check_contrast(
    mesh: FineMesh, least: np.ndarray, most: np.ndarray, index: int, anchors: Anchors | None
) -> None:
    """Refuse a sample with a contrast beyond `LIMIT`, and warn of a doubtful one. Collective.

    Args:
        mesh: The fine mesh.
        least: Each cell's conductivity in its worst direction.
        most: That in its best direction.
        index: The sample's number, for messages.
        anchors: As for `coefficient.check`.
    """
    extremes = np.array([most.max(initial=0.0), -least.min(initial=np.inf)])
    highest, negated = largest(mesh.comm, extremes).tolist()
    lowest = -negated
    with np.errstate(over="ignore"):
        whole = total(mesh.comm, float(most.sum()))
    if anchors:
        _require_conductance(
            whole * mesh.spacing ** (mesh.kind.dim - 2), anchors.conductance, index
        )
    # No bottleneck is below the lowest value, so most samples need no search for paths.
    if highest / lowest <= LIMIT and whole / lowest <= _DOUBTFUL_SUM / _chain(mesh):
        return
    bottlenecks = _bottlenecks(mesh, least, anchors.vertices if anchors else None)
    with np.errstate(over="ignore"):
        contrasts = most / bottlenecks
        leaks = total(mesh.comm, float(contrasts.sum())) * _chain(mesh)
    worst = largest(mesh.comm, float(contrasts.max(initial=0.0)))
    with together(mesh.comm):
        # Only the lowest rank with such a cell speaks, so all ranks name the same place.
        speaker = smallest(mesh.comm, mesh.comm.rank if worst in contrasts else mesh.comm.size)
        if worst > LIMIT and mesh.comm.rank == speaker:
            cell = contrasts.argmax()
            raise ValueError(
                f"The coefficient of sample {index} has a contrast of {worst:.3g}, but double "
                f"precision allows {LIMIT:.0e}: it is {most[cell]:g} at x = {mesh.where(cell)}, "
                f"and every path from there to a Dirichlet boundary meets {bottlenecks[cell]:g} or "
                "less, in some direction. If one of these is a fill value for missing data, "
                "replace it, or leave its cells out of the mesh. Otherwise bring them closer: an "
                "inclusion with a contrast of 1e6 already acts like a perfect conductor."
            )
        if worst <= LIMIT and mesh.comm.rank == 0:
            _warn_of_doubts(worst, leaks, lowest, highest)


def _require_conductance(cells: float, outer: float, index: int) -> None:
    """The leaks of all cells together must stay well below the one true way out."""
    if cells > _DOUBTFUL_SUM * outer:
        raise ValueError(
            f"The coefficient of sample {index} has a contrast of {cells / outer:.3g} to the "
            f"conductance of the Robin groups and the reaction, which is {outer:.3g} in all, but "
            f"double precision allows {_DOUBTFUL_SUM:.0e}. Check its unit, or close the domain."
        )


def _chain(mesh: FineMesh) -> int:
    """By how much a path may conduct less than its bottleneck. In 1D its cells are in series."""
    return mesh.levels.cells if mesh.kind.dim == 1 else 1


def _warn_of_doubts(worst: float, leaks: float, lowest: float, highest: float) -> None:
    """The texts give only powers of ten, so that Python does not repeat them for each sample."""
    if leaks > _DOUBTFUL_SUM and worst > _SLIGHT:
        warn(
            f"The coefficient has a contrast of about 1e{np.log10(worst):.0f} between a region and "
            "what joins it to the Dirichlet boundary. On a mesh this fine, rounding may change "
            "the result by a percent or more. Compare with a run at a lower contrast."
        )
    if highest >= _FILL and highest / lowest >= _FILL:
        warn(
            f"The coefficient reaches about 1e{np.log10(highest):.0f}, an extreme contrast. If "
            "that is a fill value for missing data, replace it: it acts as a perfect conductor."
        )


def _bottlenecks(mesh: FineMesh, values: np.ndarray, fixed: np.ndarray | None) -> np.ndarray:
    """The bottleneck of each of this rank's cells. Rank 0 finds them all. Collective."""
    if fixed is None:
        anchors = mesh.corners[mesh.facets[:, :1], mesh.kind.facets[mesh.facets[:, 1]]].ravel()
    else:
        anchors = np.flatnonzero(fixed)
    shares = gather_on_root(
        mesh.comm, (mesh.vertices[mesh.corners], mesh.vertices[anchors], values)
    )
    with together(mesh.comm):
        found = None
        if shares is not None:
            cells, anchors, values = map(np.concatenate, zip(*shares, strict=True))
            found = _flood(cells, anchors, values, np.argsort(-values))
    return broadcast(mesh.comm, found)[mesh.start : mesh.end]


@compiled
def _flood(
    cells: np.ndarray, anchors: np.ndarray, values: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Add the cells by falling value, and note the value at which each region meets an anchor.

    Regions are disjoint sets of vertices, as in Kruskal's algorithm for the widest paths.
    """
    parents = np.arange(cells.max() + 1)
    met_at = np.zeros(len(parents))  # For a region's root; 0 while the region floats.
    met_at[anchors] = np.inf
    for cell in order:
        anchored = False
        for vertex in cells[cell]:
            anchored |= met_at[_root(parents, vertex)] > 0
        first = _root(parents, cells[cell, 0])
        for vertex in cells[cell]:
            root = _root(parents, vertex)
            if not anchored:
                parents[root] = first
            elif met_at[root] == 0:
                met_at[root] = values[cell]
    result = values.copy()
    for cell in range(len(cells)):
        met = met_at[_root(parents, cells[cell, 0])]
        if met > 0:  # A part of the mesh with no anchor is refused with the boundary data.
            result[cell] = min(met, values[cell])
    return result


@inlined
def _root(parents: np.ndarray, vertex: int) -> int:
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]  # Shortens the way for the next search.
        vertex = parents[vertex]
    return vertex
