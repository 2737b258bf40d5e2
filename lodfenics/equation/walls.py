"""Warn where water passes between tight cells of a grid that meet only at their corners.

A model of cell centres has no flow between diagonal neighbours. Continuous elements join them at
the vertex, however tight the two cells beside it are. Any rough coefficient has a few such
*contacts*, so their effect is measured: a window around one is solved as it is, and again with a
vertex for each side of every contact.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lodfenics.hierarchy import elements
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.meshfile import contacts
from lodfenics.support.messages import warn
from lodfenics.support.parallel import anywhere, gather_on_root, on_root

_TIGHT = 8.0  # A cell is tight if it conducts so many times less than its neighbour.
_NOTICEABLE = 1.25  # The least factor in a flow or a mean head that gets a warning.
_WINDOW = {2: 16384, 3: 4096}  # Cells, by dimension. Each factorization then takes under 0.1 s.
_WINDOWS = 2  # In one sample. A wall has the highest contrasts, and these come first.
_END = 0.04  # The part of a window's length, at each end, in which the head is fixed.
_MOST_LOOKS = 8  # Samples of an ensemble with other tight cells than the one before.
_BATCH = 2**16  # Vertices that are looked at together. This bounds the memory.
_FLOOR = 1e-9  # Of the greatest value. Lower ones are raised to it, or rounding would decide.


class WallWatch:
    """Looks at the samples of one coefficient, and warns once."""

    def __init__(self, mesh: FineMesh, *, is_random: bool) -> None:
        """One sample of a random field stands for all, since each has the walls of its median."""
        self._mesh = mesh
        self._is_random = is_random
        self._looks = _MOST_LOOKS if len(mesh.array_shape) > 1 else 0
        self._last = np.zeros(mesh.corners.shape, bool)

    def look(self, values: np.ndarray) -> None:
        """At a positive number or matrix for each of this rank's cells. Collective."""
        if not self._looks:
            return
        if self._is_random:
            self._looks = 1
        mesh = self._mesh
        is_tight = _tight_corners(mesh.corners, _least(values))
        is_new = anywhere(mesh.comm, is_tight.any() and not np.array_equal(is_tight, self._last))
        self._last = is_tight
        if is_new or self._is_random:
            self._looks -= 1
        if not is_new:
            return
        own = mesh.vertices[mesh.corners], mesh.vertices, mesh.points, values
        shares = gather_on_root(mesh.comm, own if mesh.size else None)
        if on_root(mesh.comm, lambda: _warn_of_leak(mesh, shares)):
            self._looks = 0


def _least(values: np.ndarray) -> np.ndarray:
    """Each cell's conductivity along its worst axis."""
    return values if values.ndim == 1 else np.diagonal(values, axis1=1, axis2=2).min(axis=1)


def _tight_corners(cells: np.ndarray, least: np.ndarray) -> np.ndarray:
    """For each corner, whether its cell is tight beside another at that vertex."""
    highest = np.zeros(cells.max(initial=0) + 1)
    for corners in cells.T:
        np.maximum.at(highest, corners, least)
    return highest[cells] / _TIGHT > least[:, None]


def _warn_of_leak(mesh: FineMesh, shares: list[Any]) -> bool:
    """From all ranks' cells, vertices, points and values. Returns whether it has warned."""
    cells, vertices, coordinates, values = map(
        np.concatenate, zip(*filter(None, shares), strict=True)
    )
    points = np.empty((vertices.max() + 1, mesh.gdim))
    points[vertices] = coordinates
    sample = _Sample(mesh, cells, points, values)
    remaining = sample.contacts
    for _ in range(_WINDOWS):
        if not len(remaining):
            break
        window = sample.window(remaining[0])
        if (factor := sample.effect(window)) > _NOTICEABLE:
            place = [float(f"{x:.9g}") for x in points[remaining[0]]]
            warn(
                "Water passes between tight cells that touch only at a corner or an edge, as in a "
                f"diagonal wall, for one at x = {place}. Around there, flows or heads differ by a "
                f"factor of {factor:.2g} from those with flow through faces alone, as in MODFLOW. "
                "Refining hardly helps. Make the cells of a wall, or of a channel, share faces."
            )
            return True
        remaining = remaining[~np.isin(remaining, cells[window])]
    return False


def _stiffness(u: Any, v: Any) -> ufl.Form:
    mesh = u.ufl_function_space().ufl_domain()
    tensor = ufl.Constant(mesh, ufl.grad(u).ufl_shape * 2)
    return ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx


class _Sample:
    """A coefficient on the whole fine mesh, on one rank.

    Attributes:
        contacts: Their vertices, by falling contrast.
    """

    def __init__(
        self, mesh: FineMesh, cells: np.ndarray, points: np.ndarray, values: np.ndarray
    ) -> None:
        self._mesh = mesh
        self._cells = cells
        self._points = points
        self._values = values
        self._least = _least(values)
        self._suspects = np.zeros(len(points), bool)
        self._suspects[cells[_tight_corners(cells, self._least)]] = True
        found = np.flatnonzero(self._suspects)
        batches = np.array_split(found, len(found) // _BATCH + 1)
        vertices, contrasts = np.hstack([self._contacts_among(batch) for batch in batches])
        self.contacts = vertices[np.lexsort((vertices, -contrasts))].astype(int)

    def _contacts_among(self, vertices: np.ndarray) -> np.ndarray:
        """Shape (2, n): the vertex of each link that a contact cuts, and its contrast."""
        near = np.unique(self._cells_at[vertices].indices)
        is_chosen = np.zeros_like(self._suspects)
        is_chosen[vertices] = True
        _, cut = self._parted(near, is_chosen)
        least = self._least[near].repeat(self._cells.shape[1])
        return np.array([self._cells[near].flat[cut.first], least[cut.second] / least[cut.first]])

    def _parted(
        self, chosen: np.ndarray, suspects: np.ndarray
    ) -> tuple[np.ndarray, contacts.Links]:
        """Some cells with a vertex for each side of their contacts, and the links that this cuts.

        The first corner of such a link is that of the tighter cell.
        """
        cells = self._cells[chosen]
        logs = np.log(self._least[chosen]).repeat(cells.shape[1])
        links = contacts.links_of(cells, self._mesh.kind.facets)
        first, second = links.where(suspects[cells.ravel()[links.first]])
        is_rising = logs[first] < logs[second]
        low = np.where(is_rising, first, second)
        high = np.where(is_rising, second, first)
        links = contacts.Links(low, high)
        parted, _ = contacts.parted(cells, links.where(_hold(cells, links, logs)), suspects)
        return parted, links.where(parted.flat[links.first] != parted.flat[links.second])

    @cached_property
    def _cells_at(self) -> sparse.csr_array:
        """A row for each vertex, with an entry for each of its cells."""
        owners = np.arange(self._cells.size) // self._cells.shape[1]
        return sparse.csr_array((np.ones(len(owners), bool), (self._cells.ravel(), owners)))

    def window(self, vertex: int) -> np.ndarray:
        """The cells of as many rings around a vertex as fit."""
        is_inside = np.zeros(len(self._cells), bool)
        rim = np.array([vertex])
        room = _WINDOW[self._mesh.kind.dim]
        while len(rim):
            ring = np.unique(self._cells_at[rim].indices)
            ring = ring[~is_inside[ring]]
            if (room := room - len(ring)) < 0:
                break
            is_inside[ring] = True
            rim = np.unique(self._cells[ring])
        return np.flatnonzero(is_inside)

    def effect(self, window: np.ndarray) -> float:
        """The greatest factor by which the contacts change a flow through it, or a mean head."""
        cells = self._cells[window]
        tensors = self._values[window] / self._least[window].max()
        if tensors.ndim == 1:
            tensors = tensors[:, None, None] * np.eye(self._mesh.gdim)
        constants = (tensors + _FLOOR * np.eye(self._mesh.gdim)).reshape(len(cells), -1)
        geometry = self._mesh.cell, self._points, cells
        matrices = elements.integrate(_stiffness, *geometry, constants=constants)
        loads = elements.integrate(elements.load, *geometry)
        positions = np.moveaxis(self._points[cells], -1, 0)
        parted, cut = self._parted(window, self._suspects)
        with_contacts = _responses(cells, cut, matrices, loads, positions)
        without = _responses(parted, cut, matrices, loads, positions)
        return float(np.exp(np.abs(np.log(with_contacts / without)).max(initial=0)))


def _hold(cells: np.ndarray, links: contacts.Links, logs: np.ndarray) -> np.ndarray:
    """Which links may stay, from those that lead to higher logarithms at the corners.

    Similar cells stay linked. Each group of them then keeps only the link to its most conductive
    neighbour, so that it joins no two conductive groups.
    """
    low, high = links
    holds = logs[high] - logs[low] <= np.log(_TIGHT)
    groups = contacts.groups_of(cells, links.where(holds))
    peaks = np.full(len(logs), -np.inf)
    np.maximum.at(peaks, groups, logs)
    upward = np.flatnonzero(peaks[groups[high]] > peaks[groups[low]])
    upward = upward[np.argsort(-logs[high[upward]], kind="stable")]
    holds[upward[np.unique(groups[low[upward]], return_index=True)[1]]] = True
    return holds


def _responses(
    cells: np.ndarray,
    cut: contacts.Links,
    matrices: np.ndarray,
    loads: np.ndarray,
    positions: np.ndarray,
) -> np.ndarray:
    """With fixed heads at both ends of each axis: the flow, and the mean head under recharge.

    Args:
        cells: The vertices of each.
        cut: Links that conduct as the cell of their first corner does.
        matrices: The cells' stiffness matrices.
        loads: Their loads for the source 1.
        positions: Their corners' coordinates, shape (gdim, cells, corners).
    """
    dofs = np.unique(cells, return_inverse=True)[1].reshape(cells.shape)
    load = np.bincount(dofs.ravel(), loads.ravel())
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
    matrix = sparse.csc_array((matrices.ravel(), (rows.ravel(), columns.ravel())))
    identity = sparse.eye_array(len(load), format="csr")
    jumps = identity[dofs.flat[cut.first]] - identity[dofs.flat[cut.second]]
    conductances = np.diagonal(matrices, axis1=1, axis2=2).ravel()[cut.first]
    matrix = (matrix + jumps.T @ sparse.diags_array(conductances) @ jumps).tocsc()
    pieces = connected_components(matrix, directed=False)[1]
    results = []
    for position in positions:
        along = np.empty(len(load))
        along[dofs] = (position - position.min()) / np.ptp(position)
        is_fixed = np.abs(along - 0.5) > 0.5 - _END
        # The window's rim may cut off a cell that touches the others only along an edge.
        free = np.flatnonzero(~is_fixed & np.isin(pieces, pieces[is_fixed]))
        if not len(free):
            continue
        # The matrix is definite, so it needs no pivots, and takes an ordering with less fill.
        factors = splu(matrix[free][:, free], "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        head = (is_fixed & (along > 0.5)).astype(float)
        head[free] = factors.solve(-(matrix @ head)[free])
        differences = head[dofs] - head[dofs[:, :1]]  # A tiny flow would drown in rounding.
        flow = np.einsum("ni,nij,nj->", differences, matrices, differences)
        flow += conductances @ (jumps @ head) ** 2
        results += [flow, load[free] @ factors.solve(load[free])]
    return np.array(results)
