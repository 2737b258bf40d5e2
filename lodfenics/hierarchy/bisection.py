"""Recursive bisection of a mesh into connected parts of about equal measure."""

import heapq

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from lodfenics.support.kernels import compiled

_BALANCED = 0.45  # A cut whose lighter side has this share of the measure is taken at once.


def bisect(
    graph: sparse.csr_array, midpoints: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the cells again and again, down to single ones.

    Args:
        graph: Symmetric adjacency of the cells.
        midpoints: Shape (n, gdim).
        weights: Measure of each cell.

    Returns:
        An order of the cells in which every part is a range, and the cuts as rows (start, cut,
        end, row of the parent or -1), each after its parent.
    """
    graph = _join_parts(graph, midpoints)
    return _bisect(
        graph.indptr.astype(np.int64), graph.indices.astype(np.int64), midpoints, weights
    )


def _join_parts(graph: sparse.csr_array, midpoints: np.ndarray) -> sparse.csr_array:
    """Link each separate part of the mesh to a near one, until all hangs together."""
    while True:
        count, part = connected_components(graph, directed=False)
        if count == 1:
            return graph
        first = np.unique(part, return_index=True)[1]
        nearest = spatial.KDTree(midpoints[first]).query(midpoints[first], k=2)[1]
        other = np.where(nearest[:, 0] == np.arange(count), nearest[:, 1], nearest[:, 0])
        links = sparse.csr_array((np.ones(count), (first, first[other])), shape=graph.shape)
        graph = graph + links + links.T


@compiled
def _bisect(
    indptr: np.ndarray, indices: np.ndarray, midpoints: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count = len(weights)
    order = np.arange(count)
    cuts = np.zeros((count - 1, 4), np.int64)
    # Each attempt marks its cells with fresh numbers, so that the marks need no clearing.
    marks, fresh = np.zeros(count, np.int64), 0
    buffer, best = np.empty(count, np.int64), np.empty(count, np.int64)
    made = 0
    if count > 1:
        cuts[0, 2], cuts[0, 3], made = count, -1, 1
    for row in range(count - 1):
        start, end = cuts[row, 0], cuts[row, 2]
        cells = order[start:end]
        directions = _directions(cells, midpoints, weights)
        balance = -1.0
        for attempt in range(2 * len(directions)):
            direction = directions[attempt // 2] * (1.0 - 2.0 * (attempt % 2))
            _grow(cells, direction, fresh + 1, marks, indptr, indices, midpoints, weights)
            size, share = _sort_sides(cells, fresh + 1, marks, indptr, indices, weights, buffer)
            fresh += 4 + len(cells)
            # A later attempt cuts a longer line, so it must be clearly better balanced.
            if share > 1.15 * balance:
                balance, cuts[row, 1] = share, start + size
                for i in range(len(cells)):
                    best[i] = buffer[i]
            if balance >= _BALANCED or len(cells) < 4:
                break
        for i in range(len(cells)):
            cells[i] = best[i]
        for lower, upper in ((start, cuts[row, 1]), (cuts[row, 1], end)):
            if upper - lower > 1:
                cuts[made, 0], cuts[made, 2], cuts[made, 3] = lower, upper, row
                made += 1
    return order, cuts


@compiled
def _directions(cells: np.ndarray, midpoints: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Normals of the cuts to try, the direction of greatest extent first."""
    gdim = midpoints.shape[1]
    mean, spread, weight = np.zeros(gdim), np.zeros((gdim, gdim)), 0.0
    for cell in cells:
        weight += weights[cell]
        for i in range(gdim):
            mean[i] += weights[cell] * midpoints[cell, i]
    for cell in cells:
        for i in range(gdim):
            for j in range(gdim):
                spread[i, j] += weights[cell] * (
                    (midpoints[cell, i] - mean[i] / weight)
                    * (midpoints[cell, j] - mean[j] / weight)
                )
    directions = np.zeros((gdim, gdim))
    variances = np.diag(spread).copy()
    for row in range(gdim):
        axis = 0
        for i in range(gdim):
            if variances[i] > 1.001 * variances[axis]:
                axis = i
        directions[row, axis], variances[axis] = 1.0, -1.0
    # Axes give a Cartesian grid its squares. The principal axis serves oblique, long parts.
    principal, along = directions[0].copy(), spread[np.argmax(directions[0])].max()
    stretch = 0.0
    for _ in range(8 if len(cells) > 8 and along > 0 else 0):
        image = np.zeros(gdim)
        for i in range(gdim):
            for j in range(gdim):
                image[i] += spread[i, j] * principal[j]
        stretch = np.sqrt(np.sum(image * image))
        principal = image / stretch
    if stretch > 1.3 * along:
        for i in range(gdim):
            directions[0, i] = principal[i]
    return directions


@compiled
def _grow(
    cells: np.ndarray,
    direction: np.ndarray,
    mark: int,
    marks: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    midpoints: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Sweep a connected front along a direction until it holds half the measure.

    The swept cells get `mark + 2`, and the others `mark` or `mark + 1`.
    """
    missing, lowest, first = 0.0, np.inf, cells[0]
    for cell in cells:
        marks[cell] = mark
        missing += weights[cell] / 2
        height = _height(midpoints, cell, direction)
        if height < lowest:
            lowest, first = height, cell
    front = [(lowest, first)]
    for taken in range(len(cells) - 1):
        cell = heapq.heappop(front)[1]
        if taken > 0 and weights[cell] > 2 * missing:
            break
        marks[cell] = mark + 2
        missing -= weights[cell]
        for neighbour in indices[indptr[cell] : indptr[cell + 1]]:
            if marks[neighbour] == mark:
                marks[neighbour] = mark + 1
                heapq.heappush(front, (_height(midpoints, neighbour, direction), neighbour))


@compiled
def _height(midpoints: np.ndarray, cell: int, direction: np.ndarray) -> float:
    height = 0.0
    for axis in range(len(direction)):
        height += midpoints[cell, axis] * direction[axis]
    return height


@compiled
def _sort_sides(
    cells: np.ndarray,
    mark: int,
    marks: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    result: np.ndarray,
) -> tuple[int, float]:
    """Make the heaviest unswept component the second side, and all else the first.

    Writes the cells side by side to `result`. Returns the size of the first side and the lighter
    side's share of the measure.
    """
    component, heaviest, second, whole = mark + 2, 0, -1.0, 0.0
    for seed in cells:
        whole += weights[seed]
        if marks[seed] > mark + 1:
            continue
        component += 1
        marks[seed], result[0], pending, weight = component, seed, 1, 0.0
        while pending:
            pending -= 1
            cell = result[pending]
            weight += weights[cell]
            for neighbour in indices[indptr[cell] : indptr[cell + 1]]:
                if mark <= marks[neighbour] <= mark + 1:
                    marks[neighbour], result[pending] = component, neighbour
                    pending += 1
        if weight > second:
            heaviest, second = component, weight
    size = 0
    for cell in cells:
        if marks[cell] != heaviest:
            result[size] = cell
            size += 1
    position = size
    for cell in cells:
        if marks[cell] == heaviest:
            result[position] = cell
            position += 1
    return size, min(second, whole - second) / whole
