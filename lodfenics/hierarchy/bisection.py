"""Recursive bisection of a mesh into connected parts of about equal measure."""

import heapq

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from lodfenics.support.kernels import compiled

# The cuts decide the Haar basis of a stored operator, so none of these may change.
_BALANCED = 0.45  # A cut whose lighter side has this share of the measure is taken at once.
_BETTER = 1.15  # A later attempt cuts a longer line, so it must be this much better balanced.
_FEW_CELLS = 4  # With fewer, all cuts leave a single cell, and the first is taken.
_TIE = 1.001  # Variances within this factor count as equal, so that rounding picks no axis.
_POWER_ITERATIONS = 8  # For the principal axis, which need not be exact.
_SHAPELESS = 8  # Up to so many cells, a principal axis shows the cells and not the part.
_OBLIQUE = 1.3  # The principal axis must have this much more variance than the best plain one.

# The columns of the cuts.
_START, _CUT, _END, _PARENT = range(4)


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
    count = len(weights)
    whole = np.array([[0, 0, count, -1]], np.int64)[: count - 1]  # A single cell has no cut.
    return _go_on(_join_parts(graph, midpoints), midpoints, weights, np.arange(count), whole, 0)


def bisect_again(
    graph: sparse.csr_array,
    midpoints: np.ndarray,
    order: np.ndarray,
    cuts: np.ndarray,
    is_kept: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Keep the top of a bisection, and halve the parts below anew, by their numbers of cells.

    Args:
        graph: As for `bisect`.
        midpoints: Those of different parts are never compared.
        order: From `bisect`.
        cuts: Likewise.
        is_kept: For each place in the order, whether the cut before it stays.
    """
    kept = is_kept[cuts[:, _CUT]]
    parents = cuts[:, _PARENT]
    rows = np.append(np.flatnonzero(kept), np.flatnonzero(~kept & (kept[parents] | (parents < 0))))
    first = cuts[rows]
    first[:, _PARENT] = np.append(np.cumsum(kept) - 1, -1)[first[:, _PARENT]]
    return _go_on(graph, midpoints, np.ones(len(order)), order.copy(), first, int(kept.sum()))


def _go_on(
    graph: sparse.csr_array,
    midpoints: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    first: np.ndarray,
    done: int,
) -> tuple[np.ndarray, np.ndarray]:
    """From the `first` rows of the cuts, of which those from `done` on are yet to be made."""
    cuts = np.pad(first, ((0, len(order) - 1 - len(first)), (0, 0)))
    indptr = graph.indptr.astype(np.int64)
    indices = graph.indices.astype(np.int64)
    _bisect(indptr, indices, midpoints, weights, order, cuts, done, len(first))
    return order, cuts


def _join_parts(graph: sparse.csr_array, midpoints: np.ndarray) -> sparse.csr_array:
    """Link each separate part of the mesh to a near one, until all hangs together."""
    while True:
        count, part = connected_components(graph, directed=False)
        if count == 1:
            return graph
        first = np.unique(part, return_index=True)[1]  # One cell stands for each part.
        nearest = spatial.KDTree(midpoints[first]).query(midpoints[first], k=2)[1]
        # One of the two is the cell itself: usually the first, unless midpoints coincide.
        other = np.where(nearest[:, 0] == np.arange(count), nearest[:, 1], nearest[:, 0])
        links = sparse.csr_array((np.ones(count), (first, first[other])), shape=graph.shape)
        graph = graph + links + links.T


@compiled
def _bisect(
    indptr: np.ndarray,
    indices: np.ndarray,
    midpoints: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    cuts: np.ndarray,
    done: int,
    made: int,
) -> None:
    count = len(weights)
    # Each attempt marks its cells with fresh numbers, so that the marks need no clearing.
    marks = np.zeros(count, np.int64)
    fresh = 0
    buffer = np.empty(count, np.int64)
    best = np.empty(count, np.int64)
    # The rows are also the queue: a cut appends those of its sides that have several cells.
    for row in range(done, count - 1):
        start = cuts[row, _START]
        end = cuts[row, _END]
        cells = order[start:end]
        directions = _directions(cells, midpoints, weights)
        balance = -1.0
        for attempt in range(2 * len(directions)):
            sign = 1.0 - 2.0 * (attempt % 2)  # Each direction is swept from both ends.
            direction = directions[attempt // 2] * sign
            _grow(cells, direction, fresh + 1, marks, indptr, indices, midpoints, weights)
            size, share = _sort_sides(cells, fresh + 1, marks, indptr, indices, weights, buffer)
            fresh += 4 + len(cells)  # Past the sweep's marks, and one for each component.
            if share > _BETTER * balance:
                balance = share
                cuts[row, _CUT] = start + size
                for i in range(len(cells)):
                    best[i] = buffer[i]
            if balance >= _BALANCED or len(cells) < _FEW_CELLS:
                break
        for i in range(len(cells)):
            cells[i] = best[i]
        for lower, upper in ((start, cuts[row, _CUT]), (cuts[row, _CUT], end)):
            if upper - lower > 1:
                cuts[made, _START] = lower
                cuts[made, _END] = upper
                cuts[made, _PARENT] = row
                made += 1


@compiled
def _directions(cells: np.ndarray, midpoints: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Normals of the cuts to try, the direction of greatest extent first."""
    gdim = midpoints.shape[1]
    mean = np.zeros(gdim)
    spread = np.zeros((gdim, gdim))
    weight = 0.0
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
            if variances[i] > _TIE * variances[axis]:
                axis = i
        directions[row, axis] = 1.0
        variances[axis] = -1.0  # Taken.
    # Axes give a Cartesian grid its squares. The principal axis serves oblique, long parts.
    principal = directions[0].copy()
    along = spread[np.argmax(directions[0])].max()
    stretch = 0.0
    for _ in range(_POWER_ITERATIONS if len(cells) > _SHAPELESS and along > 0 else 0):
        image = np.zeros(gdim)
        for i in range(gdim):
            for j in range(gdim):
                image[i] += spread[i, j] * principal[j]
        stretch = np.sqrt(np.sum(image * image))
        principal = image / stretch
    if stretch > _OBLIQUE * along:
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
    missing = 0.0
    lowest = np.inf
    first = cells[0]
    for cell in cells:
        marks[cell] = mark
        missing += weights[cell] / 2
        height = _height(midpoints, cell, direction)
        if height < lowest:
            lowest = height
            first = cell
    front = [(lowest, first)]
    for taken in range(len(cells) - 1):  # Each side gets at least one cell.
        if len(front) == 0:  # The part is in several pieces, and the first is used up.
            break
        cell = heapq.heappop(front)[1]
        if taken > 0 and weights[cell] > 2 * missing:  # It would overshoot by more than is missing.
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
    component = mark + 2
    heaviest = 0
    second = -1.0
    whole = 0.0
    for seed in cells:
        whole += weights[seed]
        if marks[seed] > mark + 1:
            continue
        # Flood the seed's component. Until the sides are written, `result` serves as the stack.
        component += 1
        marks[seed] = component
        result[0] = seed
        pending = 1
        weight = 0.0
        while pending:
            pending -= 1
            cell = result[pending]
            weight += weights[cell]
            for neighbour in indices[indptr[cell] : indptr[cell + 1]]:
                if mark <= marks[neighbour] <= mark + 1:
                    marks[neighbour] = component
                    result[pending] = neighbour
                    pending += 1
        if weight > second:
            heaviest = component
            second = weight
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
