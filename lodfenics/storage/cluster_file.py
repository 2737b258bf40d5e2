"""Clusters in an operator file or a checkpoint. docs/formats.md specifies them."""

from typing import Any

import numpy as np

from lodfenics.hierarchy.clusters import Clusters
from lodfenics.space.cross import Cross
from lodfenics.space.means import ADAPTED_SIZES
from lodfenics.support.archive import Archive, Damaged


def arrays(name: str, leaves: Any, opens: np.ndarray) -> dict[str, np.ndarray]:
    """The entries for the attributes of `Clusters`."""
    return {f"{name}_leaves": leaves, f"{name}_opens": opens}


def read(file: Archive, name: str, cells: int | None) -> Clusters | None:
    """Those of a name on so many cells, if the file has them."""
    if f"{name}_leaves" not in file and f"{name}_opens" not in file:
        return None
    leaves = file.array(f"{name}_leaves", "i", cells)
    opens = file.array(f"{name}_opens", "i", None)
    counted = np.arange(len(opens))
    are_filled = np.array_equal(np.unique(leaves), counted)
    if not (are_filled and np.array_equal(np.sort(opens), counted + 1) and opens[0] == 1):
        raise Damaged(f"its {name}s are no nested partitions")
    return Clusters(leaves, opens)


def adapted_cross(entry: Any, cases: int) -> Cross:
    """From a file's level and cut."""
    level, cut = map(int, entry)
    if not (0 <= level < len(ADAPTED_SIZES) and 0 <= cut <= 2 * level):
        raise Damaged("its adapted means have no such level and cut")
    return Cross.adapted(level, cut, cases)
