"""Turn what a file lists into a checked mesh with one cell shape."""

from dataclasses import dataclass

import numpy as np

from lodfenics.meshfile.checks import check_cells, check_neighbours, normalised, sub_entities
from lodfenics.meshfile.contents import CORNERS, DIMENSION, Block, Contents, stacked
from lodfenics.meshfile.errors import MeshFileError, damaged
from lodfenics.meshfile.rows import find_sets, set_keys
from lodfenics.meshfile.slits import slit_notices


@dataclass(frozen=True)
class Labels:
    """The part of a mesh that every rank needs.

    Attributes:
        shape: The cells' shape.
        gdim: The number of coordinates.
        cell_count: The number of cells.
        second_halves: The rising indices of cells that share a file cell with their predecessor.
        cell_members: Shape (m, 2). A cell of the file and the tag of a group that it is in.
        entities: For each lower dimension with tags, rows of an entity's corners and then a tag.
        groups: The dimension and tag of each name.
    """

    shape: str
    gdim: int
    cell_count: int
    second_halves: np.ndarray
    cell_members: np.ndarray
    entities: dict[int, np.ndarray]
    groups: dict[str, tuple[int, int]]


@dataclass(frozen=True)
class Prepared:
    """A valid mesh: points (nodes, gdim), all in use, and cells (cells, corners) in file order."""

    points: np.ndarray
    cells: np.ndarray
    labels: Labels
    notices: list[str]


def prepare(contents: Contents) -> Prepared:
    """Check a parsed file and reduce it to first-order cells of one shape. Local."""
    if contents.doubt is None:
        return _prepare(contents, list(contents.notices))
    try:
        return _prepare(contents, [*contents.notices, contents.doubt])
    except MeshFileError as error:
        raise MeshFileError(f"{error} Also, {contents.doubt}") from error


def _prepare(contents: Contents, notices: list[str]) -> Prepared:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    _check_tables(contents.points, blocks)
    tdim = max(block.dim for block in blocks)
    top = [block for block in blocks if block.dim == tdim]
    shape = _common_shape(top)
    if any(block.nodes.shape[1] > CORNERS[block.shape] for block in top):
        notices.append(
            "cells of second or higher order are reduced to their corners, so curved sides "
            "become straight."
        )

    used = np.zeros(len(contents.points), bool)
    for block in top:
        used[block.corners] = True
    numbers = np.where(used, np.cumsum(used) - 1, -1)
    points, gdim = _coordinates(contents.points[used], tdim)
    parts, cell_members = _first_listings(top)
    pieces = []
    sources = []
    for part_shape, (corners, indices) in parts.items():
        cells = numbers[corners]
        check_cells(points, part_shape, cells)
        if part_shape != shape:
            notices.append(
                f"it mixes triangles and quadrilaterals, so each quadrilateral ({len(cells):,}) "
                "is split into two triangles."
            )
            cells = _split(normalised(points), cells)
            indices = np.repeat(indices, 2)
        pieces.append(cells)
        sources.append(indices)
    source = np.concatenate(sources)
    order = np.argsort(source, kind="stable")
    cells = np.concatenate(pieces)[order]
    second_halves = np.flatnonzero(np.diff(source[order]) == 0)
    cell, side = np.nonzero(check_neighbours(points, shape, cells))
    facets = cells[cell[:, None], sub_entities(shape, tdim - 1)[side]]
    notices += slit_notices(points, cells[cell], facets, exact=False)  # Exact ones follow.
    if twins := (np.diff(points[np.lexsort(points.T)], axis=0) == 0).all(axis=1).sum():
        notices.append(
            f"some nodes ({twins:,}) coincide with others. Cells are joined only by shared nodes, "
            "so nothing flows across there. If that is not meant, merge the nodes (in gmsh: "
            "`Coherence`)."
        )

    entities = _tagged_entities(blocks, numbers, shape, cells, notices)
    tags = {dim: rows[:, -1] for dim, rows in (entities | {tdim: cell_members}).items()}
    groups = _groups(contents.names, tags, notices)
    labels = Labels(shape, gdim, len(cells), second_halves + 1, cell_members, entities, groups)
    return Prepared(points[:, :gdim], cells, labels, notices)


def _check_tables(points: np.ndarray, blocks: list[Block]) -> None:
    if not any(block.dim for block in blocks):
        raise MeshFileError(
            "it holds no cells. Generate the mesh before saving it, and in gmsh put the domain "
            "in a physical group. If that was done, the file is truncated."
        )
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or points.dtype.kind not in "iuf":
        raise damaged("its nodes do not have one to three coordinates each")
    for block in blocks:
        if block.nodes.ndim != 2 or block.nodes.shape[1] < CORNERS[block.shape]:
            raise damaged(f"its {block.shape} elements have too few nodes")
        if block.nodes.min() < 0 or block.nodes.max() >= len(points):
            raise damaged("an element uses a node that the file does not list")
        if (block.members[:, 1] != block.members[:, 1].astype(np.int32)).any():
            raise MeshFileError("a tag does not fit in 32 bits. Give the groups smaller numbers.")


def _common_shape(top: list[Block]) -> str:
    shapes = {block.shape for block in top}
    remedy = "Mesh the domain with tetrahedra only (in gmsh: no `Recombine`) or hexahedra only."
    if odd := [
        name for key, name in (("wedge", "prisms"), ("pyramid", "pyramids")) if key in shapes
    ]:
        raise MeshFileError(f"it has {' and '.join(odd)}, which are not supported. {remedy}")
    if shapes == {"tetra", "hexahedron"}:
        raise MeshFileError(f"it mixes tetrahedra and hexahedra. {remedy}")
    return "triangle" if "triangle" in shapes else shapes.pop()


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
    top: list[Block],
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """Merge repeated cells, and number the rest in the file's order.

    Returns:
        The corners and indices of each shape's cells, and the pairs of index and tag.
    """
    parts = {}
    members = []
    for shape in sorted({block.shape for block in top}):
        blocks = [block for block in top if block.shape == shape]
        corners = np.concatenate([block.corners for block in blocks])
        positions = np.concatenate([block.positions for block in blocks])
        starts = np.cumsum([0, *(len(block.nodes) for block in blocks[:-1])])
        pairs = stacked(
            [b.members + np.array([s, 0]) for b, s in zip(blocks, starts, strict=True)], 2
        )
        order = np.argsort(positions)
        _, first, same = np.unique(set_keys(corners)[order], return_index=True, return_inverse=True)
        kept = order[first]
        pairs[:, 0] = positions[kept[same[np.argsort(order)[pairs[:, 0]]]]]
        parts[shape] = corners[kept], positions[kept]
        members.append(pairs)
    listed = np.sort(np.concatenate([positions for _, positions in parts.values()]))
    pairs = stacked(members, 2)
    pairs[:, 0] = np.searchsorted(listed, pairs[:, 0])
    return {s: (c, np.searchsorted(listed, p)) for s, (c, p) in parts.items()}, pairs


def _split(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles per quadrilateral, the same however its nodes are numbered.

    The diagonal is the one that leaves the larger small triangle. In a tie, it is the one through
    the corner that comes first by its coordinates.
    """
    corners = points[quads]
    sides = np.roll(corners, -1, axis=1) - corners
    areas = np.linalg.norm(np.cross(sides, np.roll(sides, 1, axis=1)), axis=2)
    gain = areas[:, ::2].min(axis=1) - areas[:, 1::2].min(axis=1)
    tie = abs(gain) <= 1e-6 * areas.max(axis=1)
    odd = np.where(tie, np.lexsort(corners.transpose(2, 0, 1))[:, 0] % 2 == 1, gain > 0)
    turned = np.where(odd[:, None], np.roll(quads, -1, axis=1), quads)
    return turned[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _tagged_entities(
    blocks: list[Block], numbers: np.ndarray, shape: str, cells: np.ndarray, notices: list[str]
) -> dict[int, np.ndarray]:
    """The tagged elements of lower dimension that are entities of the mesh, as in `Labels`."""
    entities = {}
    for dim in range(DIMENSION[shape]):
        local = sub_entities(shape, dim)
        width = local.shape[1]
        tables = [
            np.column_stack([numbers[block.corners[block.members[:, 0]]], block.members[:, 1]])
            for block in blocks
            if block.dim == dim and len(block.members)
        ]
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
