"""Dense elimination above the subdomains. Only updates and boundary values travel between ranks."""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from lodfenics.condensation import fronts
from lodfenics.condensation.skeleton import Node, Skeleton
from lodfenics.condensation.subdomains import Subdomains, Values
from lodfenics.support.parallel import broadcast, receive, send, swap

_FLOAT = 8  # Bytes.

# The indices of some columns, and their values on a node's rows.
type _Part = tuple[np.ndarray, np.ndarray]


def dense_bytes(skeleton: Skeleton) -> tuple[float, float]:
    """What `DenseTop` and the subdomains' updates take on the busiest rank, and all panels."""
    ranks = skeleton.subdomains[-1].owner + 1
    panels = np.zeros(ranks)
    updates = np.zeros(ranks)
    largest: dict[tuple[int, int], int] = {}  # Of the passing updates, by rank and depth.
    for node, labels in skeleton.boundaries.items():
        pivots = len(node.pivots)
        rest = len(labels)  # The few extra rows are left out.
        panels[node.owner] += pivots * (pivots + rest)
        if node.children and not node.shared:
            place = node.owner, node.depth
            largest[place] = max(largest.get(place, 0), rest**2)
        else:
            updates[node.owner] += rest**2
    for (owner, _), size in largest.items():
        updates[owner] += 2 * size  # Each depth has a place for a left and for a right child.
    return _FLOAT * (panels + updates).max(), _FLOAT * panels.sum()


class DenseTop:
    """The factors of the nodes above the subdomains, each on the rank of its first cell.

    A left child thus has its parent's rank. A right child on another rank sends its update up, and
    later receives its values.

    Attributes:
        panels: The factors of the nodes that this rank eliminates.
        updates: Of this rank's nodes. `factor` fills those of subdomains and `kept` nodes.
    """

    def __init__(
        self, skeleton: Skeleton, subdomains: Subdomains, kept: Collection[Node] = ()
    ) -> None:
        self._comm = comm = skeleton.comm
        self._skeleton = skeleton
        self._extras = subdomains.extras
        self._order = self._schedule()
        self.panels: dict[Node, np.ndarray] = {}
        self._slots: dict[Node, np.ndarray] = {}
        for node in self._order:
            if node.owner == comm.rank:
                self._prepare_front(node)
        self.updates = {subdomain: subdomains.update(subdomain) for subdomain in skeleton.local}
        for nodes in self._places(kept):
            self._share_room([node for node in nodes if node not in self.updates])

    def _schedule(self) -> list[Node]:
        """The nodes that this rank eliminates or sends a child to, children first."""
        rank = self._comm.rank
        top = self._skeleton.top
        # A rank finishes its own subtrees before it waits for another.
        own = [node for node in top if node.owner == rank and not node.shared]
        shared = [n for n in top if n.shared and rank in (n.owner, n.children[1].owner)]
        # All ranks take the shared nodes in one order, so that no two wait for each other.
        return own + sorted(shared, key=lambda node: -node.depth)

    def _prepare_front(self, node: Node) -> None:
        """Make a node's panel, and find its children's slots."""
        boundaries = self._skeleton.boundaries
        labels = np.append(node.pivots, boundaries[node])
        self.panels[node] = np.zeros((len(node.pivots), len(labels) + self._extras.size))
        extra_slots = len(labels) + np.arange(self._extras.size)
        for child in node.children:
            dof_slots = np.searchsorted(labels, boundaries[child])
            self._slots[child] = np.append(dof_slots, extra_slots).astype(np.int32)

    def _places(self, kept: Collection[Node]) -> list[list[Node]]:
        """The nodes whose updates this rank holds, in lists that can use the same memory.

        In a rank's own subtrees, a parent has used up its children before the next node of their
        depth and side is eliminated. The children of shared nodes wait longer, and so stay alone.
        """
        alone = [self._skeleton.root]
        passing: dict[tuple[int, int], list[Node]] = {}
        for node in self._order:
            if node.owner != self._comm.rank:
                alone.append(node.children[1])
                continue
            for side, child in enumerate(node.children):
                if node.shared or child in kept:
                    alone.append(child)
                else:
                    passing.setdefault((child.depth, side), []).append(child)
        return [*([node] for node in alone), *passing.values()]

    def _share_room(self, nodes: list[Node]) -> None:
        """Give these nodes updates that are views of one array."""
        boundaries = self._skeleton.boundaries
        rests = {node: len(boundaries[node]) + self._extras.size for node in nodes}
        room = np.zeros(max(rests.values(), default=0) ** 2)
        for node, rest in rests.items():
            self.updates[node] = room[: rest**2].reshape(rest, rest)

    def factor(self, amend: Callable[[Node, np.ndarray], None] | None = None) -> None:
        """Eliminate up to the root, once the subdomains are condensed. Collective.

        `amend` may change a node's update, on its owner, before the parent takes it.
        """
        for node in self._order:
            left, right = node.children
            if node.owner != self._comm.rank:
                swap(self._comm, outgoing=[(self.updates[right], node.owner)], incoming=[])
                continue
            if right.owner != node.owner:
                swap(self._comm, outgoing=[], incoming=[(self.updates[right], right.owner)])
            fronts.merge(
                self.panels[node],
                self.updates[node],
                self.updates[left],
                self._slots[left],
                self.updates[right],
                self._slots[right],
            )
            if amend:
                amend(node, self.updates[node])

    def outputs(self) -> np.ndarray:
        """`Extras.outputs`, on all ranks. Collective."""
        root = self._skeleton.root
        is_mine = root.owner == self._comm.rank
        found = self._extras.outputs(self.updates[root]) if is_mine else None
        return broadcast(self._comm, found, root.owner)

    def solve(self, sources: np.ndarray) -> Values:
        """Solve on the whole domain. Collective, and the result must be used up.

        The first columns are the load cases' responses. Then come the solutions for the `sources`,
        which are given on the subdomains, shape (subdomains, n).
        """
        # As values of the source's row, by subdomain and column.
        given = -np.pad(sources, ((0, 0), (self._extras.cases, 0)))
        every_column = np.arange(given.shape[1])
        eliminated = self._ascend(given)
        # The root has no boundary dofs. Its source is 0, because each subdomain has its own:
        # its effect on the pivots is in the eliminated loads.
        root = self._skeleton.root
        start = {}
        if root.owner == self._comm.rank:
            start[root] = every_column, self._extras.values(len(every_column))
        for subdomain, _, values in self.descend(-1, start, eliminated):
            values[-1] = given[subdomain.subdomains.start]
            yield subdomain, every_column, values

    def _ascend(self, given: np.ndarray) -> dict[Node, np.ndarray]:
        """Eliminate in the loads that the sources cause. Returns those at each node's pivots."""
        loads = {}
        for subdomain in self._skeleton.local:
            load = self.updates[subdomain][self._extras.dof_rows, -1:]
            if not _by_subdomain(subdomain, given):
                load = load * given[subdomain.subdomains.start]
            loads[subdomain] = load
        eliminated = {}
        for node in self._order:
            right = node.children[1]
            if node.owner != self._comm.rank:
                send(self._comm, loads.pop(right), node.owner)
                continue
            if right.owner != node.owner:
                loads[right] = receive(self._comm, right.owner)
            front = self._join_loads(node, [loads.pop(child) for child in node.children], given)
            fronts.forward(self.panels[node], front)
            pivots = len(node.pivots)
            eliminated[node] = front[:pivots].copy()  # A view would keep the whole front alive.
            loads[node] = front[pivots:]
        # Only now, so that no other rank has to wait for these products.
        return {node: _by_column(node, load, given) for node, load in eliminated.items()}

    def _join_loads(self, node: Node, loads: list[np.ndarray], given: np.ndarray) -> np.ndarray:
        """The loads on the dofs of a node's front, from those of its two children."""
        by_subdomain = _by_subdomain(node, given)
        width = len(node.subdomains) if by_subdomain else given.shape[1]
        front = np.zeros((self.panels[node].shape[1] - self._extras.size, width))
        for child, load in zip(node.children, loads, strict=True):
            rows = self._slots[child][self._extras.dof_rows]
            if by_subdomain:
                first = child.subdomains.start - node.subdomains.start
                front[rows, first : first + load.shape[1]] = load
            else:
                front[rows] += _by_column(child, load, given)
        return front

    def descend(
        self, level: int, start: dict[Node, _Part], loads: dict[Node, np.ndarray] | None = None
    ) -> Iterator[tuple[Node, np.ndarray, np.ndarray]]:
        """Carry values from the cells of a level down to the subdomains. Collective, like `solve`.

        Args:
            level: The level, or -1 for the root.
            start: For this rank's cells, some columns' indices and their values on its rows.
            loads: What a forward elimination left at each node's pivots.
        """
        pending = dict(start)
        for node in reversed(self._order):
            if node.split <= level:  # It lies above the level's cells.
                continue
            right = node.children[1]
            if node.owner != self._comm.rank:
                pending[right] = receive(self._comm, node.owner)
                continue
            indices, values = pending.pop(node)
            panel = self.panels[node]
            pivots, size = panel.shape
            front = np.empty((size, len(indices)))
            front[:pivots] = loads.pop(node) if loads else 0.0
            front[pivots:] = values
            if len(indices):
                fronts.backward(panel, front)
            for child in node.children:
                part = indices, front.take(self._slots[child], axis=0)
                if child.owner != node.owner:
                    send(self._comm, part, child.owner)
                elif child.children or node.shared:
                    # A shared node's subdomain waits too: the caller would hold up other ranks.
                    pending[child] = part
                else:
                    yield child, *part  # At once, so that not all subdomains' values are in memory.
        for subdomain, part in pending.items():
            yield subdomain, *part

    def close(self) -> None:
        """Nothing to release: `SparseTop` has the same methods."""


def _by_subdomain(node: Node, given: np.ndarray) -> bool:
    """Whether a node's loads have a column for each of its subdomains, and not the caller's.

    Its loads are combinations of those columns, so low in the tree they are fewer and less work.
    """
    return len(node.subdomains) < given.shape[1]


def _by_column(node: Node, loads: np.ndarray, given: np.ndarray) -> np.ndarray:
    """A node's loads in the caller's columns."""
    if not _by_subdomain(node, given):
        return loads
    return loads @ given[node.subdomains.start : node.subdomains.stop]
