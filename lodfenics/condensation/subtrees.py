"""Symbolic analysis inside the subdomains: their nodes, fronts and storage. Done once."""

import numpy as np

from lodfenics.support.kernels import compiled

# Nodes are listed children first, so that node i has the subtree first..i and the right child i-1.
NODE = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("start", "end"),  # Its range of local cells.
            *("first", "left", "parent"),  # Nodes, or -1.
            "depth",  # Below its subdomain's root.
            *("cell", "cells"),  # Its first cell of the operator's level, and their number.
            *("label", "pivots"),  # The first dof that it eliminates, and their number.
            *("rest", "extras"),  # Rows of its update, and how many of them are no dofs.
            *("slots", "panel", "update", "integrals"),  # Where these are stored.
        )
    ]
)


@compiled
def divide(
    offsets: np.ndarray, depths: np.ndarray, cells: np.ndarray, leaf_size: int, nodes: np.ndarray
) -> int:
    """Fill in the tree's shape, in reverse order, and return the number of nodes.

    Args:
        offsets: First local cell of each subdomain, and then the number of cells.
        depths: Depth of the cut before each cell.
        cells: The cell of the operator's level that each fine cell lies in.
        leaf_size: Up to so many cells are assembled at once.
        nodes: Room for the result.
    """
    count = 0
    pending = [(offsets[i], offsets[i + 1], -1) for i in range(len(offsets) - 1)]
    while pending:
        start, end, parent = pending.pop()
        node = nodes[count]
        node.start = start
        node.end = end
        node.parent = parent
        node.left = -1
        node.depth = 0 if parent < 0 else nodes[parent].depth + 1
        node.cell = cells[start]
        node.cells = cells[end - 1] - cells[start] + 1
        if parent >= 0:
            nodes[parent].left = count  # The left child comes second, and so has the last word.
        cut = start + 1  # A range divides at its shallowest cut.
        for position in range(start + 2, end):
            if depths[position] < depths[cut]:
                cut = position
        if end - start > leaf_size or cells[start] != cells[end - 1]:
            pending.append((start, cut, count))
            pending.append((cut, end, count))
        count += 1
    return count


@compiled
def eliminators(
    nodes: np.ndarray, roots: np.ndarray, first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """For each dof, the least node below its root that holds its cells `first` to `last`."""
    result = roots.copy()
    for dof in range(len(roots)):
        while nodes[result[dof]].left >= 0:
            left = nodes[result[dof]].left
            if last[dof] < nodes[left].end:
                result[dof] = left
            elif first[dof] >= nodes[left].end:
                result[dof] -= 1  # The right child.
            else:
                break
    return result


@compiled
def analyse(nodes: np.ndarray, labels: np.ndarray, corner_slots: np.ndarray) -> np.ndarray:
    """Find each node's front. Sets `first`, `rest` and `slots`, and returns all nodes' slots.

    Args:
        nodes: With their shape, pivots and extras.
        labels: Of each cell's dofs, ascending in the order of elimination; -1 for Dirichlet dofs.
        corner_slots: Receives the position of each cell's dofs in its leaf's front, or -1.
    """
    # A node's range holds the labels of its boundary until its parent turns them into slots.
    slots = np.empty(labels.size, np.int32)  # A first guess of the room, which grows below.
    used = 0
    for index in range(len(nodes)):
        node = nodes[index]
        if node.left < 0:
            node.first = index
            front = _leaf_front(labels[node.start : node.end], corner_slots[node.start : node.end])
        else:
            left = nodes[node.left]
            right = nodes[index - 1]
            node.first = left.first
            front = _unite(
                slots[left.slots : left.slots + left.rest - left.extras],
                slots[right.slots : right.slots + right.rest - right.extras],
            )
            # A child's extras are the last of its parent's.
            for child in (left, right):
                for back in range(1, child.extras + 1):
                    slots[child.slots + child.rest - back] = len(front) + node.extras - back
        node.slots = used
        node.rest = len(front) - node.pivots + node.extras
        used += node.rest
        if used > len(slots):
            slots = np.concatenate((slots, np.empty(used, np.int32)))
        for i in range(node.rest):
            # A root has no parent, so its slots are 0, 1, 2, ... The extras have no labels.
            labelled = node.parent >= 0 and i < node.rest - node.extras
            slots[node.slots + i] = front[node.pivots + i] if labelled else i
    return slots[:used].copy()


@compiled
def _leaf_front(labels: np.ndarray, corner_slots: np.ndarray) -> np.ndarray:
    """The distinct labels of a leaf, ascending. They are so few that insertion sorts fastest."""
    front = np.empty(labels.size, np.int32)
    size = 0
    for label in labels.ravel():
        position = _position(front, size, label)
        if label >= 0 and (position == size or front[position] != label):
            for i in range(size, position, -1):
                front[i] = front[i - 1]
            front[position] = label
            size += 1
    for cell in range(labels.shape[0]):
        for corner in range(labels.shape[1]):
            label = labels[cell, corner]
            corner_slots[cell, corner] = _position(front, size, label) if label >= 0 else -1
    return front[:size]


@compiled
def _position(front: np.ndarray, size: int, label: int) -> int:
    """How many of the first `size` labels are smaller. A count has no branch to mispredict."""
    position = 0
    for i in range(size):
        position += front[i] < label
    return position


@compiled
def _unite(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The union of two ascending lists of labels, which are replaced by their slots in it."""
    front = np.empty(len(left) + len(right), np.int32)
    left_end = len(left)
    right_end = len(right)
    i = j = size = 0
    while i < left_end or j < right_end:
        from_left = j == right_end or (i < left_end and left[i] <= right[j])
        from_right = i == left_end or (j < right_end and right[j] <= left[i])
        front[size] = left[i] if from_left else right[j]
        if from_left:
            left[i] = size
            i += 1
        if from_right:
            right[j] = size
            j += 1
        size += 1
    return front[:size]


def allot(nodes: np.ndarray, keep_panels: np.ndarray) -> int:
    """Set the nodes' offsets in one array of floats, and return its length.

    The roots keep their updates and integrals. Other nodes share a place by depth and side: a
    parent has used up its children before the next node of their depth and side is condensed.
    So do all panels but those that are marked to be kept for the way down.
    """
    index = np.arange(len(nodes))
    sizes = nodes["pivots"] + nodes["rest"]
    is_right = nodes["parent"] == index + 1
    place = 2 * nodes["depth"] + is_right
    place = np.where(nodes["parent"] < 0, place.max(initial=0) + 1 + index, place)
    used = 0
    for name, lengths, places in (
        ("panel", nodes["pivots"] * sizes, (index + 1) * keep_panels),
        ("update", nodes["rest"] ** 2, place),
        ("integrals", nodes["cells"] * sizes, place),
    ):
        room = np.zeros(places.max(initial=0) + 1, np.int64)
        np.maximum.at(room, places, lengths)
        nodes[name] = used + (np.cumsum(room) - room)[places]
        used += int(room.sum())
    return used
