"""Dense elimination above the pieces. Only updates and boundary values travel between ranks."""

from collections.abc import Collection, Iterator

import numpy as np

from lodfenics.condensation import fronts
from lodfenics.condensation.pieces import Pieces, Values
from lodfenics.condensation.skeleton import Node, Skeleton
from lodfenics.support.parallel import Comm, receive, send


def dense_bytes(skeleton: Skeleton, boundaries: dict[Node, np.ndarray]) -> tuple[float, float]:
    """What `DenseTop` and the pieces' updates take on the busiest rank, and all panels together."""
    panels, updates = np.zeros((2, skeleton.pieces[-1].owner + 1))
    places: dict[tuple[int, int], int] = {}
    for node, labels in boundaries.items():
        panels[node.owner] += len(node.pivots) * (len(node.pivots) + len(labels))
        if node.children and not node.shared:
            place = node.owner, node.depth
            places[place] = max(places.get(place, 0), 2 * len(labels) ** 2)
        else:
            updates[node.owner] += len(labels) ** 2
    for (owner, _), size in places.items():
        updates[owner] += size
    return 8 * (panels + updates).max(), 8 * panels.sum()


class DenseTop:
    """The factors of the nodes above the pieces, each on the rank of its first cell.

    Attributes:
        updates: Of this rank's nodes. After `factor`, those of pieces and `kept` nodes are valid.
    """

    def __init__(
        self,
        comm: Comm,
        skeleton: Skeleton,
        boundaries: dict[Node, np.ndarray],
        pieces: Pieces,
        kept: Collection[Node] = (),
    ) -> None:
        self._comm, self._skeleton, self._extras = comm, skeleton, pieces.layout.size
        rank = comm.rank
        # A rank finishes its own subtrees before it waits for another.
        self._order = [node for node in skeleton.top if node.owner == rank and not node.shared]
        self._order += sorted(
            (node for node in skeleton.top if node.shared and self._involves(node)),
            key=lambda node: -node.depth,
        )
        self._rest = {node: len(labels) + pieces.layout.size for node, labels in boundaries.items()}
        self._panels: dict[Node, np.ndarray] = {}
        self._slots: dict[Node, np.ndarray] = {}
        places: dict[object, list[Node]] = {skeleton.root: [skeleton.root]}
        for node in self._order:
            if node.owner != rank:
                places[node.children[1]] = [node.children[1]]
                continue
            front = np.append(node.pivots, boundaries[node])
            self._panels[node] = np.zeros((len(node.pivots), len(front) + pieces.layout.size))
            for side, child in enumerate(node.children):
                slots = np.searchsorted(front, boundaries[child])
                extras = len(front) + np.arange(pieces.layout.size)
                self._slots[child] = np.append(slots, extras).astype(np.int32)
                lasting = node.shared or child in kept
                places.setdefault(child if lasting else (child.depth, side), []).append(child)
        self.updates = {piece: pieces.update(piece) for piece in skeleton.local}
        for nodes in places.values():
            rests = {node: self._rest[node] for node in nodes if node not in self.updates}
            room = np.zeros(max(rests.values(), default=0) ** 2)
            self.updates |= {n: room[: rest**2].reshape(rest, rest) for n, rest in rests.items()}

    def _involves(self, node: Node) -> bool:
        return self._comm.rank in (node.owner, node.children[1].owner)

    def factor(self) -> None:
        """Eliminate up to the root, once the pieces are condensed. Collective."""
        for node in self._order:
            left, right = node.children
            if node.owner != self._comm.rank:
                self._comm.Send(self.updates[right], node.owner)
                continue
            if right.owner != node.owner:
                self._comm.Recv(self.updates[right], right.owner)
            fronts.merge(
                self._panels[node],
                self.updates[node],
                self.updates[left],
                self._slots[left],
                self.updates[right],
                self._slots[right],
            )

    def solve(self, extras: np.ndarray) -> Values:
        """Solve on the whole domain. Collective, and the result must be used up.

        Args:
            extras: The values of each piece's extra unknowns, shape (pieces, extras, columns).
        """
        width, count = extras.shape[2], self._extras
        # A node with few pieces carries a column for each of their extras: that is less work.
        basis = extras.reshape(-1, width)

        def in_columns(node: Node, loads: np.ndarray) -> np.ndarray:
            if len(node.pieces) * count >= width:
                return loads
            return loads @ basis[node.pieces.start * count : node.pieces.stop * count]

        loads = {piece: self.updates[piece][:-count, -count:] for piece in self._skeleton.local}
        if count >= width:
            loads = {piece: load @ extras[piece.pieces.start] for piece, load in loads.items()}
        eliminated = {}
        for node in self._order:
            right = node.children[1]
            if node.owner != self._comm.rank:
                send(self._comm, loads.pop(right), node.owner)
                continue
            if right.owner != node.owner:
                loads[right] = receive(self._comm, right.owner)
            pivots, size = self._panels[node].shape
            front = np.zeros((size - count, min(width, len(node.pieces) * count)))
            for child in node.children:
                rows, load = self._slots[child][:-count], loads.pop(child)
                if front.shape[1] == width:
                    front[rows] += in_columns(child, load)
                else:
                    first = (child.pieces.start - node.pieces.start) * count
                    front[rows, first : first + load.shape[1]] = load
            fronts.forward(self._panels[node], front)
            eliminated[node], loads[node] = front[:pivots].copy(), front[pivots:]

        root, every = self._skeleton.root, np.arange(width)
        start = {root: (every, np.zeros((count, width)))} if root.owner == self._comm.rank else {}
        finished = {node: in_columns(node, load) for node, load in eliminated.items()}
        for piece, _, values in self.descend(-1, start, finished):
            values[-count:] = extras[piece.pieces.start]
            yield piece, every, values

    def descend(
        self,
        level: int,
        start: dict[Node, tuple[np.ndarray, np.ndarray]],
        loads: dict[Node, np.ndarray] | None = None,
    ) -> Iterator[tuple[Node, np.ndarray, np.ndarray]]:
        """Carry values from the cells of a level down to the pieces. Collective, like `solve`.

        Args:
            level: The level, or -1 for the root.
            start: For this rank's cells, some columns' indices and their values on its rows.
            loads: What a forward elimination left at each node's pivots.
        """
        pending = dict(start)
        for node in reversed(self._order):
            if node.split <= level:
                continue
            right = node.children[1]
            if node.owner != self._comm.rank:
                pending[right] = receive(self._comm, node.owner)
                continue
            indices, values = pending.pop(node)
            panel = self._panels[node]
            front = np.empty((panel.shape[1], len(indices)))
            front[: len(panel)] = loads.pop(node) if loads else 0.0
            front[len(panel) :] = values
            if len(indices):
                fronts.backward(panel, front)
            for child in node.children:
                part = indices, front.take(self._slots[child], axis=0)
                if child.owner != node.owner:
                    send(self._comm, part, child.owner)
                elif child.children or node.shared:
                    pending[child] = part
                else:
                    yield child, *part
        for piece, part in pending.items():
            yield piece, *part

    def close(self) -> None:
        """Nothing to release: `SparseTop` has the same methods."""
