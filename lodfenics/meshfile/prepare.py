"""Turn what a file lists into a checked mesh with one cell shape."""

from dataclasses import dataclass

import numpy as np
from meshio._common import num_nodes_per_cell

from lodfenics.meshfile import mixed, splitting
from lodfenics.meshfile.checks import check_neighbours, normalised, sub_entities
from lodfenics.meshfile.contents import DIMENSION, Block, Contents, memberships, stacked
from lodfenics.meshfile.crossings import crossing_notices
from lodfenics.meshfile.errors import DOUBT, MeshFileError, damaged
from lodfenics.meshfile.node_sets import Spans, with_node_sets
from lodfenics.meshfile.rows import find_sets, set_keys
from lodfenics.meshfile.slits import slit_notices


@dataclass(frozen=True)
class Listing:
    """How the user counts the cells of a mesh, in a file or in a grid.

    Attributes:
        shape: Of an array with an entry for each. Some may have no part in the mesh.
        sources: For each cell of the mesh, the flat index of its entry.
    """

    shape: tuple[int, ...]
    sources: np.ndarray


@dataclass(frozen=True)
class Prepared:
    """A valid mesh.

    Attributes:
        shape: The cells' shape.
        points: Shape (nodes, gdim). All are in use.
        cells: Shape (cells, corners), in the user's order.
        listing: Which of the user's cells each one comes from.
        cell_members: Shape (m, 2). A cell of the file and the tag of a group that it is in.
        entities: For each lower dimension with tags, rows of an entity's corners and then a tag.
        groups: The dimension and tag of each name.
        notices: What the user should know.
    """

    shape: str
    points: np.ndarray
    cells: np.ndarray
    listing: Listing
    cell_members: np.ndarray
    entities: dict[int, np.ndarray]
    groups: dict[str, tuple[int, int]]
    notices: list[str]


def prepare(contents: Contents) -> Prepared:
    """Check a parsed file and reduce it to first-order cells of one shape. Local."""
    try:
        return _prepare(contents, list(contents.notices))
    except MeshFileError as error:
        doubts = [f"Also, {notice}" for notice in contents.notices if notice.endswith(DOUBT)]
        raise MeshFileError(" ".join([str(error), *doubts])) from None


def _prepare(contents: Contents, notices: list[str]) -> Prepared:
    blocks = [block for block in contents.blocks if len(block.nodes) and not block.is_hidden]
    _check_tables(contents.points, blocks)
    tdim = max(block.dim for block in blocks)
    shape = mixed.common_shape(contents.points, [block for block in blocks if block.dim == tdim])
    is_split = any(block.dim == 3 and block.shape != shape for block in blocks)
    welds = np.arange(len(contents.points))  # What each node of the file has become.
    if is_split:
        given, blocks = blocks, mixed.welded(contents.points, blocks)
        for before, after in zip(given, blocks, strict=True):
            welds[before.nodes] = after.nodes
    top = [block for block in blocks if block.dim == tdim]
    if any(block.nodes.shape[1] > block.corners.shape[1] for block in top):
        notices.append(
            "cells of second or higher order are reduced to their corners, so curved sides "
            "become straight."
        )

    used, numbers = in_use(len(contents.points), *(block.corners for block in top))
    points, gdim = _coordinates(contents.points[used], tdim)
    hidden = [block.positions for block in contents.blocks if block.is_hidden and block.dim == tdim]
    parts, cell_members, count = _first_listings(top, hidden)
    parts = {own: (numbers[corners], indices) for own, (corners, indices) in parts.items()}
    cells, sources = mixed.of_one_shape(points, shape, parts, notices)
    listing = Listing((count,), sources)
    if is_split:
        ranks = splitting.node_ranks(points)[numbers]
        blocks = [_as_triangles(block, ranks) if block.dim == 2 else block for block in blocks]
        # A cell without thickness may have been the only one to use a node.
        used, fewer = in_use(len(points), cells)
        points = points[used]
        cells = fewer[cells]
        numbers = np.where(numbers < 0, -1, fewer[numbers])
        cell_members = cell_members[np.isin(cell_members[:, 0], sources)]
    outer = check_neighbours(points, shape, cells)
    notices += _gap_notices(points, shape, cells, outer)

    entities = _tagged_entities(blocks, numbers, shape, cells, notices)
    names = contents.names
    if contents.node_sets:
        spans = Spans(shape, cells, outer)
        entities, names = with_node_sets(contents, numbers[welds], spans, entities, notices)
    tags = {dim: rows[:, -1] for dim, rows in (entities | {tdim: cell_members}).items()}
    groups = _groups(names, tags, notices)
    return Prepared(
        shape, points[:, :gdim], cells, listing, cell_members, entities, groups, notices
    )


def _gap_notices(points: np.ndarray, shape: str, cells: np.ndarray, outer: np.ndarray) -> list[str]:
    """Of the places where cells touch but are not joined. `outer` marks the boundary's facets."""
    cell, side = np.nonzero(outer)
    facets = cells[cell[:, None], sub_entities(shape, DIMENSION[shape] - 1)[side]]
    notices = slit_notices(points, cells[cell], facets, exact=False)  # Exact ones follow.
    if twins := (np.diff(points[np.lexsort(points.T)], axis=0) == 0).all(axis=1).sum():
        notices.append(
            f"some nodes ({twins:,}) coincide with others. Cells are joined only by shared nodes, "
            "so nothing flows across there. If that is not meant, merge the nodes (in gmsh: "
            "`Coherence`)."
        )
    return notices or crossing_notices(points, shape, cells)


def _check_tables(points: np.ndarray, blocks: list[Block]) -> None:
    if not any(block.dim for block in blocks):
        raise MeshFileError(
            "it holds no cells. Generate the mesh before saving it, and in gmsh put the domain "
            "in a physical group. If that was done, the file is truncated."
        )
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or points.dtype.kind not in "iuf":
        raise damaged("its nodes do not have one to three coordinates each")
    for block in blocks:
        if block.nodes.ndim != 2 or block.nodes.shape[1] < num_nodes_per_cell[block.shape]:
            raise damaged(f"its {block.shape} elements have too few nodes")
        if block.nodes.min() < 0 or block.nodes.max() >= len(points):
            raise damaged("an element uses a node that the file does not list")
        if (block.members[:, 1] != block.members[:, 1].astype(np.int32)).any():
            raise MeshFileError("a tag does not fit in 32 bits. Give the groups smaller numbers.")


def in_use(count: int, *tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of so many nodes the tables have, and each node's number among those, or else -1."""
    used = np.zeros(count, bool)
    for table in tables:
        used[table] = True
    return used, np.where(used, np.cumsum(used) - 1, -1)


def _coordinates(given: np.ndarray, tdim: int) -> tuple[np.ndarray, int]:
    """The points with three coordinates, and how many of these matter."""
    points = np.zeros((len(given), 3))
    points[:, : given.shape[1]] = given
    if not np.isfinite(points).all():
        raise damaged("some coordinates are not finite (NaN or infinity)")
    scaled = normalised(points)
    gdim = 3
    while gdim > tdim and abs(scaled[:, gdim - 1]).max() <= 1e-12 * np.ptp(scaled, axis=0).max():
        gdim -= 1
    points[:, gdim:] = 0
    return points, gdim


def _first_listings(
    top: list[Block], hidden: list[np.ndarray]
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], np.ndarray, int]:
    """Merge repeated cells, and number the rest in the file's order.

    Args:
        top: The cells.
        hidden: The positions of further cells, which only take up a number.

    Returns:
        The corners and indices of each shape's cells, the pairs of index and tag, and the count.
    """
    parts = {}
    # By an element's position, that of the first one with the same corners.
    firsts = np.full(1 + np.concatenate([block.positions for block in top] + hidden).max(), -1)
    for positions in hidden:
        firsts[positions] = positions
    for shape in sorted({block.shape for block in top}):
        corners = np.concatenate([block.corners for block in top if block.shape == shape])
        positions = np.concatenate([block.positions for block in top if block.shape == shape])
        order = np.argsort(positions)
        # Layers that pinch out at one place have the same nodes there, but each has its entry.
        keys = np.where(mixed.is_folded_flat(shape, corners), -1 - positions, set_keys(corners))
        _, first, same = np.unique(keys[order], return_index=True, return_inverse=True)
        kept = order[first]
        firsts[positions[order]] = positions[kept[same]]
        parts[shape] = corners[kept], positions[kept]
    counts = np.cumsum(firsts == np.arange(len(firsts)))
    indices = counts[firsts] - 1
    members = stacked([block.tagged(indices[block.positions]) for block in top], 2)
    parts = {shape: (corners, indices[at]) for shape, (corners, at) in parts.items()}
    return parts, members, int(counts[-1])


def _as_triangles(block: Block, ranks: np.ndarray) -> Block:
    """The tagged faces, cut as the solids are."""
    faces, rows = splitting.triangles(ranks, block.corners[block.members[:, 0]])
    places = np.arange(len(faces))
    return Block("triangle", faces, places, memberships(places, block.members[rows, 1]))


def _tagged_entities(
    blocks: list[Block], numbers: np.ndarray, shape: str, cells: np.ndarray, notices: list[str]
) -> dict[int, np.ndarray]:
    """The tagged elements of lower dimension that are entities of the mesh, as in `Prepared`."""
    entities = {}
    for dim in range(DIMENSION[shape]):
        local = sub_entities(shape, dim)
        width = local.shape[1]
        tagged = [block for block in blocks if block.dim == dim and len(block.members)]
        tables = [block.tagged(numbers[block.corners]) for block in tagged]
        if not tables:
            continue
        rows = stacked([table for table in tables if table.shape[1] == width + 1], width + 1)
        found = (rows[:, :-1] >= 0).all(axis=1)
        found[found] = find_sets(rows[found, :-1], cells[:, local].reshape(-1, width)) >= 0
        misfits = [table[:, -1] for table in tables if table.shape[1] != width + 1]
        if len(lost := np.concatenate([rows[~found, -1], *misfits])):
            notices.append(
                f"tagged elements of dimension {dim} that are not part of any cell are left out "
                f"({len(lost):,}, with tags {np.unique(lost)[:10].tolist()}). In gmsh, embed them "
                "with `In Surface` or `In Volume`."
            )
        if found.any():
            entities[dim] = rows[found]
    return entities


def _groups(
    names: list[tuple[str, int, int]], tags: dict[int, np.ndarray], notices: list[str]
) -> dict[str, tuple[int, int]]:
    """Give each group a name of its own. The highest dimension keeps a name that is shared."""
    groups: dict[str, tuple[int, int]] = {}
    for name, dim, tag in sorted(dict.fromkeys(names), key=lambda entry: -entry[1]):
        if name in groups:
            notices.append(
                f"several groups are called {name!r}, so one is renamed '{name}:{dim}:{tag}' "
                "after its dimension and tag."
            )
            name = f"{name}:{dim}:{tag}"
        groups[name] = dim, tag
    present = {(dim, tag) for dim, values in tags.items() for tag in np.unique(values).tolist()}
    if empty := [name for name, group in groups.items() if group not in present]:
        notices.append(
            f"the groups {empty} have no elements. If gmsh wrote MSH 2 with `SaveAll`, which "
            "drops all tags, save it as MSH 4.1."
        )
    return groups
