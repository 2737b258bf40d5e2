"""Bring the cells of a file to one shape that DOLFINx has finite elements for."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lodfenics.meshfile import splitting
from lodfenics.meshfile.checks import check_cells, refuse, sub_entities
from lodfenics.meshfile.contents import Block, stacked
from lodfenics.meshfile.rows import has_repeats

_PLURALS = {"hexahedron": "hexahedra", "pyramid": "pyramids", "wedge": "prisms"}


def common_shape(points: np.ndarray, top: list[Block]) -> str:
    """The shape that the cells of the highest dimension end up with."""
    shapes = {block.shape for block in top}
    if top[0].dim < 3:
        return "triangle" if "triangle" in shapes else shapes.pop()
    if shapes != {"hexahedron"} or any(has_repeats(block.corners).any() for block in top):
        return "tetra"
    has_flat = any(is_folded_flat(each.shape, each.corners).any() for each in welded(points, top))
    return "tetra" if has_flat else "hexahedron"


def welded(points: np.ndarray, blocks: list[Block]) -> list[Block]:
    """With one node for both ends of each edge of no length, as where a layer pinches out."""
    solids = [block for block in blocks if block.shape in _PLURALS]
    edges = [block.corners[:, sub_entities(block.shape, 1)].reshape(-1, 2) for block in solids]
    ends = stacked(edges, 2).T
    for axis in points.T:
        ends = ends.compress(axis.take(ends[0]) == axis.take(ends[1]), axis=1)
    if not ends.size:
        return blocks
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(points),) * 2)
    cluster = connected_components(graph, directed=False)[1]
    first = np.unique(cluster, return_index=True)[1]
    return [replace(block, nodes=first[cluster[block.nodes]]) for block in blocks]


def is_folded_flat(shape: str, cells: np.ndarray) -> np.ndarray:
    """Whether each lists every node twice, as a solid whose top lies on its bottom does."""
    if shape not in ("hexahedron", "wedge"):
        return np.zeros(len(cells), bool)
    nodes = np.sort(cells, axis=1)
    return (nodes[:, ::2] == nodes[:, 1::2]).all(axis=1)


def of_one_shape(
    points: np.ndarray,
    shape: str,
    parts: dict[str, tuple[np.ndarray, np.ndarray]],
    notices: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """Checked cells in the file's order, and the index of the file's cell that each comes from.

    Args:
        points: Shape (nodes, 3).
        shape: The `common_shape`.
        parts: For each shape in the file, the corners and the indices of its cells.
        notices: Further notices join these.
    """
    solids = [each for each in parts if each in _PLURALS and each != shape]
    ranks = splitting.node_ranks(points) if solids else np.zeros(0)
    pieces = []
    sources = []
    for own, (cells, indices) in parts.items():
        rows = np.arange(len(cells))
        if own in solids:
            split = splitting.tetrahedra(ranks, own, cells)
            splitting.check_split(points, own, cells, split)
            cells, rows = split
        check_cells(points, shape if own in solids else own, cells)
        if own == "quad" and shape == "triangle":
            notices.append(
                f"it mixes triangles and quadrilaterals, so each quadrilateral ({len(cells):,}) "
                "is split into two triangles."
            )
            cells, rows = splitting.halves(points, cells)
        pieces.append(cells)
        sources.append(indices[rows])
    source = np.concatenate(sources)
    if not len(source):
        refuse(points, parts[solids[0]][0], "only cells of zero measure", "Mesh the domain again.")
    if solids:
        counts = {own: len(indices) for own, (_, indices) in parts.items()}
        notices.append(_split_notice(counts, source))
    order = np.argsort(source, kind="stable")
    return np.concatenate(pieces)[order], source[order]


def _split_notice(counts: dict[str, int], source: np.ndarray) -> str:
    kinds = [f"{_PLURALS[own]} ({count:,})" for own, count in counts.items() if own in _PLURALS]
    cause = ", since some are collapsed" if set(counts) == {"hexahedron"} else ""
    flat = sum(counts.values()) - len(np.unique(source))
    return (
        f"its {' and '.join(kinds)} are split into tetrahedra{cause}. The mesh then has "
        f"{len(source):,}, and arrays are still given per cell of the file."
        + (f" Cells without thickness ({flat:,}) are left out." if flat else "")
    )
