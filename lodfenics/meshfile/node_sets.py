"""Turn sets of nodes into groups of the entities between them.

Refinement adds nodes, so a condition on the file's nodes alone would leak between them.
"""

from collections import defaultdict

import numpy as np
from scipy import sparse

from lodfenics.meshfile.checks import sub_entities
from lodfenics.meshfile.contents import DIMENSION, Contents, NodeSet, stacked


class Spans:
    """Finds what a set of nodes spans in a mesh.

    Args:
        shape: The cells' shape.
        cells: Shape (cells, corners).
        outer: Whether each facet of each cell is on the boundary.
    """

    def __init__(self, shape: str, cells: np.ndarray, outer: np.ndarray) -> None:
        self._shape = shape
        self._cells = cells
        self._outer = outer
        owners = np.repeat(np.arange(len(cells)), cells.shape[1])
        self._around = sparse.csr_array((np.ones(cells.size, bool), (cells.ravel(), owners)))

    def of(self, nodes: np.ndarray) -> tuple[int, np.ndarray] | None:
        """The dimension and the corners of the entities that have just these distinct nodes.

        The boundary comes first, since an inner facet can cut off a corner of it. A region, or a
        mixture such as a side and a point, has no such entities.
        """
        if not 0 < len(nodes) < self._around.shape[0]:
            return None
        near = np.unique(self._around[nodes].indices)
        cells = self._cells[near]
        is_in = np.isin(cells, nodes)

        def spanned(dim: int, allowed: np.ndarray | bool = True) -> np.ndarray:
            local = sub_entities(self._shape, dim)
            cell, entity = np.nonzero(is_in[:, local].all(axis=2) & allowed)
            return cells[cell[:, None], local[entity]]

        dim = DIMENSION[self._shape] - 1
        rows = spanned(dim, self._outer[near])
        if len(np.unique(rows)) < len(nodes):
            if is_in.all(axis=1).any():
                return None
            while not len(rows := spanned(dim)):
                dim -= 1
        return (dim, rows) if len(np.unique(rows)) == len(nodes) else None


def with_node_sets(
    contents: Contents,
    numbers: np.ndarray,
    spans: Spans,
    entities: dict[int, np.ndarray],
    notices: list[str],
) -> tuple[dict[int, np.ndarray], list[tuple[str, int, int]]]:
    """The entities and names of a mesh, with those of its node sets.

    Args:
        contents: The file.
        numbers: For each of its nodes, the number in the mesh or -1.
        spans: Of the mesh.
        entities: As in `Prepared`.
        notices: Further notices join these.
    """
    names = list(contents.names)
    by_tag, by_name = _nodes_of_groups(contents)
    wanted = [each.tag for each in contents.node_sets if each.tag is not None]
    last_tag = max([0, *wanted, *(tag for _, tag in by_tag)])
    added = {dim: [rows] for dim, rows in entities.items()}
    for each in contents.node_sets:
        nodes = _in_mesh(numbers, [each.nodes])
        if (span := spans.of(nodes)) is None:
            continue
        dim, rows = span
        rival = by_name.get(each.name) if each.name else by_tag.get((dim, each.tag))
        if rival and np.array_equal(_in_mesh(numbers, rival), nodes):
            continue  # Programs often write a group once more, as its nodes.
        name = _free_name(each, notices) if rival else each.name
        tag = each.tag
        if tag is None or (dim, tag) in by_tag:
            tag = last_tag = last_tag + 1
        added.setdefault(dim, []).append(np.column_stack([rows, np.full(len(rows), tag)]))
        if name:
            names.append((name, dim, tag))
    return {dim: stacked(parts, parts[0].shape[1]) for dim, parts in added.items()}, names


def _nodes_of_groups(contents: Contents) -> tuple[dict, dict]:
    """The corners of the elements in each group: by its dimension and tag, and by its name."""
    by_tag = defaultdict(list)
    for block in contents.blocks:
        rows, tags = block.members[np.argsort(block.members[:, 1])].T
        distinct, starts = np.unique(tags, return_index=True)
        for tag, part in zip(distinct.tolist(), np.split(rows, starts[1:]), strict=False):
            by_tag[block.dim, tag].append(block.corners[part].ravel())
    by_name: dict[str, list[np.ndarray]] = defaultdict(list)
    for name, dim, tag in contents.names:
        by_name[name] += by_tag[dim, tag]
    return by_tag, by_name


def _in_mesh(numbers: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """The distinct nodes of the mesh among these of the file. Those of higher order are none."""
    nodes = np.unique(numbers[np.concatenate(parts)])
    return nodes[nodes >= 0]


def _free_name(nodes: NodeSet, notices: list[str]) -> str:
    given = nodes.name or nodes.tag
    name = f"{given}:nodes"
    notices.append(f"the node set {given!r} is called {name!r}, since {given!r} is another group.")
    return name
