"""The subdomains, the nodes above them, and the dofs that they share. The same on all ranks."""

from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.levels import NEVER
from lodfenics.space.space import Space
from lodfenics.support.parallel import gather_all

# Fine cells, under a dense top. The fronts inside a subdomain then take no memory.
SUBDOMAIN_SIZE = 8192


@dataclass(eq=False)
class Node:
    """A range of fine cells.

    Attributes:
        start: First position.
        end: One past the last position.
        depth: Distance from the root.
        owner: The rank of its first cell.
        shared: Whether it has cells on other ranks too.
        split: First level on which it is divided, if that is one of the skeleton's, else `NEVER`.
        children: Two nodes, or none for a subdomain.
        subdomains: The indices of the subdomains that it consists of.
        pivots: The labels of the skeleton dofs that it eliminates.
    """

    start: int
    end: int
    depth: int
    owner: int
    shared: bool
    split: int = NEVER
    children: list["Node"] = field(default_factory=list)
    subdomains: range = range(0)
    pivots: range = range(0)


class Skeleton:
    """Cuts the mesh into subdomains: each in one cell of `level`, on one rank, and of bounded size.

    Skeleton dofs are labelled in the order of their elimination. For each level up to `level`,
    dofs that lie in the same cells have consecutive labels.

    Attributes:
        comm: The mesh's ranks.
        level_offsets: For each level up to `level`, the first positions of its cells.
        subdomains: The subdomains, by position.
        local: Those of this rank.
        top: The other nodes, children before parents.
        root: The whole domain.
        offsets: First position of each subdomain, and then the number of fine cells.
        size: Number of skeleton dofs.
        incidence: Which labels each subdomain has, shape (subdomains, labels).
        labels: The label of each local dof, or -1.
        first: For each local dof, the first position of a cell that has it.
        last: Likewise the last.
    """

    def __init__(self, space: Space, fixed: np.ndarray, level: int, subdomain_size: int) -> None:
        """Collective. `fixed` marks the local Dirichlet dofs, which are left out."""
        mesh = space.mesh
        self.comm = mesh.comm
        self.level_offsets = [mesh.levels.offsets(each) for each in range(level + 1)]
        self.subdomains: list[Node] = []
        self.top: list[Node] = []
        self.root = self._divide(mesh, subdomain_size)
        self.offsets = np.array(
            [subdomain.start for subdomain in self.subdomains] + [mesh.levels.cells]
        )
        self.local = [
            subdomain for subdomain in self.subdomains if subdomain.owner == mesh.comm.rank
        ]

        self.first, self.last = space.spans
        # Subdomains are ranges, so a dof lies in one alone if its first and last cell do.
        shared = (self._subdomain_at(self.first) != self._subdomain_at(self.last)) & ~fixed
        vertex, subdomain = self._pairs(space, shared)
        vertices, starts, dof = np.unique(vertex, return_index=True, return_inverse=True)
        labels = self._label(subdomain, dof, starts)
        self.size = len(vertices)
        self.incidence = sparse.csr_array(
            (np.ones(len(subdomain), bool), (subdomain, labels[dof])),
            shape=(len(self.subdomains), self.size),
        )
        self.labels = np.full(len(fixed), -1)
        self.labels[shared] = labels[np.searchsorted(vertices, space.numbers[shared])]

    def _divide(self, mesh: FineMesh, subdomain_size: int) -> Node:
        """Fill `subdomains` and `top`, and return the root."""
        # The first level on which a cell starts at a position. Coarser levels overwrite finer ones.
        splits = {
            position: level
            for level, offsets in reversed(list(enumerate(self.level_offsets)))
            for position in offsets.tolist()
        }
        bounds = mesh.bounds.tolist()

        def build(start: int, end: int, depth: int) -> Node:
            owner = bisect_right(bounds, start) - 1
            node = Node(start, end, depth, owner, shared=end > bounds[owner + 1])
            first_subdomain = len(self.subdomains)
            cut = mesh.levels.cut(start, end) if end - start > 1 else -1
            if cut in splits or node.shared or end - start > subdomain_size:
                node.split = splits.get(cut, NEVER)
                node.children = [build(start, cut, depth + 1), build(cut, end, depth + 1)]
                self.top.append(node)
            else:
                self.subdomains.append(node)
            node.subdomains = range(first_subdomain, len(self.subdomains))
            return node

        return build(0, mesh.levels.cells, 0)

    def _subdomain_at(self, positions: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.offsets, positions, side="right") - 1

    def _pairs(self, space: Space, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All ranks' (global dof, subdomain that has it) of shared dofs, sorted. Collective."""
        cell, corner = np.nonzero(shared[space.dofs])
        vertex = space.numbers[space.dofs[cell, corner]]
        subdomain = self._subdomain_at(cell + space.mesh.start)
        # One integer for a pair sorts much faster than rows do.
        keys = np.unique(vertex * len(self.subdomains) + subdomain)
        # A subdomain is on one rank, so no key comes twice.
        keys = np.sort(np.concatenate(gather_all(space.comm, keys)))
        return np.divmod(keys, len(self.subdomains))

    def _label(self, subdomain: np.ndarray, dof: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Label the dofs of the sorted (dof, subdomain) pairs, and set the nodes' pivots.

        `starts` has the index of each dof's first pair.
        """
        if len(starts) == 0:
            return starts
        eliminator = self._eliminators(subdomain[starts], np.maximum.reduceat(subdomain, starts))
        ends = np.cumsum(np.bincount(eliminator, minlength=len(self.top))).tolist()
        for node, start, end in zip(self.top, [0, *ends[:-1]], ends, strict=True):
            node.pivots = range(start, end)

        # Within a node's pivots, sort by the set of a dof's cells, level by level. A sum of random
        # numbers over these cells stands for the set. The seed is fixed, so all ranks agree.
        tokens = np.random.default_rng(0).integers(
            2**63, size=len(self.subdomains), dtype=np.uint64
        )
        keys = [eliminator]
        for level in range(len(self.level_offsets)):
            cell = self.cells_of_subdomains(level)[subdomain]
            # A cell counts once, however many of its subdomains have the dof.
            new = np.append(True, (cell[1:] != cell[:-1]) | (dof[1:] != dof[:-1]))
            keys.append(np.add.reduceat(tokens[cell] * new, starts))
        order = np.lexsort(keys[::-1])  # It sorts by its last key first.
        return np.argsort(order)

    def _eliminators(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """By dof, the index in `top` of the least node with the subdomains `first` to `last`."""
        eliminator = np.empty(len(first), np.int64)
        pending = {self.root: np.arange(len(first))}
        for index, node in reversed(list(enumerate(self.top))):
            inside = pending.pop(node)
            eliminator[inside] = index  # Until a child turns out to hold the dof alone.
            left, right = node.children
            pending[left] = inside[last[inside] < right.subdomains.start]
            pending[right] = inside[first[inside] >= right.subdomains.start]
        return eliminator

    def cells_of_subdomains(self, level: int) -> np.ndarray:
        """The cell of a level that each subdomain lies in."""
        return np.searchsorted(self.level_offsets[level], self.offsets[:-1], side="right") - 1

    def cells(self, level: int) -> list[Node]:
        """The nodes that are the cells of a level, in their order."""
        above = [node for node in self.top if node.split <= level]
        nodes = [child for node in above for child in node.children if child.split > level]
        return sorted(nodes, key=lambda node: node.start) or [self.root]

    def subdomain_labels(self, subdomain: Node) -> np.ndarray:
        """The ascending labels on the boundary of a subdomain."""
        index = subdomain.subdomains.start
        start, end = self.incidence.indptr[index : index + 2]
        return self.incidence.indices[start:end]

    @cached_property
    def boundaries(self) -> dict[Node, np.ndarray]:
        """The ascending labels on the boundary of every node."""
        result = {subdomain: self.subdomain_labels(subdomain) for subdomain in self.subdomains}
        for node in self.top:
            left, right = node.children
            front = np.union1d(result[left], result[right])
            # Labels ascend in the order of elimination, so the node's own pivots come first.
            result[node] = front[len(node.pivots) :]
        return result
