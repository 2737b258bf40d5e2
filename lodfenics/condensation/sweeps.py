"""Substitution through the whole tree, or through its part above some nodes, on all ranks."""

from collections.abc import Sequence

import numpy as np

from lodfenics.condensation import substitution
from lodfenics.condensation.dense_top import DenseTop
from lodfenics.condensation.skeleton import Node, Skeleton
from lodfenics.condensation.subdomains import Subdomains
from lodfenics.support.parallel import total


class Sweeps:
    """Solves with the kept panels. The *work* array has a row for each pivot of the chosen nodes.

    Attributes:
        size: The number of these rows.
        rows: The row of each of `Subdomains.labels`. The last entry, for -1, is -1.
        others: The rows of each node's boundary, laid out like `Forest.slots`.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        subdomains: Subdomains,
        top: DenseTop,
        chosen: tuple[np.ndarray, Sequence[Node]] | None = None,
    ) -> None:
        """`chosen` marks nodes in the subdomains and lists some of the top, and their ancestors."""
        self._comm = skeleton.comm
        self._extras = subdomains.extras.size
        forest = subdomains.forest
        inside, above = chosen or (np.ones(len(forest.nodes), bool), skeleton.top)

        # Labels ascend with the nodes, so each node's pivots stay a range.
        has_row = np.append(np.repeat(inside, forest.nodes["pivots"]), np.ones(skeleton.size, bool))
        self.size = int(has_row.sum())
        self.rows = np.append(np.cumsum(has_row) - 1, -1).astype(np.int32)
        nodes = forest.nodes[inside]
        nodes["label"] = self.rows[nodes["label"]]
        self._forest = forest._replace(nodes=nodes)
        self.others = self.rows.take(subdomains.boundary_labels)

        # Every rank goes through the shared nodes, after its own. Only their owner has a panel.
        self._top: list[tuple[np.ndarray | None, slice, np.ndarray, bool]] = []
        first = self.size - skeleton.size
        for node in sorted(above, key=lambda node: node.shared):
            if node.shared or node in top.panels:
                pivots = slice(first + node.pivots.start, first + node.pivots.stop)
                others = (first + skeleton.boundaries[node]).astype(np.int32)
                self._top.append((top.panels.get(node), pivots, others, node.shared))
        sizes = [panel.shape[1] for panel in top.panels.values()]
        self._largest_front = max([*sizes, subdomains.largest_front])

    def solve(self, work: np.ndarray) -> None:
        """Replace this rank's part of the loads, shape (size, n), by the solutions. Collective."""
        room = np.empty(self._largest_front * work.shape[1])
        substitution.sweep_up(self._forest, self.others, work, room)
        for panel, pivots, others, shared in self._top:
            if shared:
                total(self._comm, work[pivots])
            if panel is not None:
                substitution.forward(panel, pivots.start, others, work, room)

        extras = np.zeros((self._extras, work.shape[1]))
        for panel, pivots, others, shared in reversed(self._top):
            if panel is None:
                work[pivots] = 0.0
            else:
                substitution.backward(panel, pivots.start, others, extras, work, room)
            if shared:
                total(self._comm, work[pivots])
        substitution.sweep_down(self._forest, self.others, extras, work, room)
