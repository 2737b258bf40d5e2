"""The groups in an operator file. docs/formats.md specifies them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lodfenics.equation.boundary import Boundary, Group, Kind, merged_groups
from lodfenics.space.space import Space
from lodfenics.support.archive import Archive, Damaged
from lodfenics.support.parallel import gather_on_root

_PARTS = ("unit", "shape", "matrices", "rim")


def contents(boundary: Boundary) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The metadata, and on rank 0 the arrays. Collective."""
    mesh = boundary.space.mesh
    arrays = {}
    for index, group in enumerate(boundary.groups):
        parts = {part: getattr(group, part) for part in _PARTS} | {
            "cells": mesh.start + group.cells
        }
        for part, mine in parts.items():
            if mine is not None and (shares := gather_on_root(mesh.comm, mine)):
                arrays[f"group_{index}_{part}"] = np.concatenate(shares)
    groups = [{"name": each.name, "kind": each.kind, "base": each.base} for each in boundary.groups]
    metadata = {
        "groups": groups,
        "implied": boundary.implied,
        "closed": boundary.closed,
        "by_neighbours": boundary.by_neighbours,
    }
    return metadata, arrays


@dataclass(frozen=True)
class Grouped:
    """A `Boundary` on all fine cells."""

    groups: list[Group]
    implied: int
    closed: bool
    by_neighbours: bool

    def on(self, space: Space) -> Boundary:
        """This rank's share."""
        mesh = space.mesh
        shares = []
        for group in self.groups:
            here = (group.cells >= mesh.start) & (group.cells < mesh.end)
            parts = {part: getattr(group, part) for part in _PARTS}
            parts = {part: whole[here] for part, whole in parts.items() if whole is not None}
            shares.append(replace(group, cells=group.cells[here] - mesh.start, **parts))
        return Boundary(space, shares, self.implied, self.closed, self.by_neighbours)


@dataclass(frozen=True)
class Summed:
    """What version 1 has: Dirichlet values by vertex, and the fluxes' element vectors by cell."""

    vertices: np.ndarray
    values: np.ndarray
    cells: np.ndarray
    vectors: np.ndarray

    def on(self, space: Space) -> Boundary:
        """This rank's share. Collective."""
        mesh = space.mesh
        nearest = np.searchsorted(self.vertices[:-1], space.numbers)
        fixed = self.vertices[nearest] == space.numbers
        here = (self.cells >= mesh.start) & (self.cells < mesh.end)
        inflow = np.zeros(space.dofs.shape)
        inflow[self.cells[here] - mesh.start] = self.vectors[here]
        return Boundary.implying(space, merged_groups(space, fixed, self.values[nearest], inflow))


def read(file: Archive, cells: int, corners: int) -> Grouped | Summed:
    """For a fine mesh of so many cells, with so many corners each. Local."""
    if file.version == 1:
        vertices = file.array("dirichlet_vertices", "i", None)
        fed = file.array("inflow_cells", "i", None)
        if len(vertices) == 0:
            raise Damaged("it has no Dirichlet vertex")
        values = file.array("dirichlet_values", "f", len(vertices))
        return Summed(vertices, values, fed, file.array("inflow_vectors", "f", len(fed), corners))
    metadata = file.metadata["boundary"]
    entries = enumerate(metadata["groups"])
    groups = [_group(file, f"group_{index}", entry, cells, corners) for index, entry in entries]
    implied = groups[int(metadata["implied"])]
    if not implied.has_head or len(implied.cells) == 0:
        raise Damaged("it has no group with a head")
    by_neighbours = bool(metadata.get("by_neighbours"))  # Release 0.2 did not know it.
    return Grouped(groups, int(metadata["implied"]), bool(metadata["closed"]), by_neighbours)


def _group(file: Archive, prefix: str, entry: dict[str, Any], cells: int, corners: int) -> Group:
    kind = Kind(entry["kind"])
    found = file.array(f"{prefix}_cells", "i", None)
    if ((found < 0) | (found >= cells)).any() or not np.isfinite(entry["base"]):
        raise Damaged(f"its {prefix} does not fit its mesh")
    rows = len(found), corners
    has_matrices = kind in (Kind.ROBIN, Kind.REACTION)
    return Group(
        entry["name"],
        kind,
        float(entry["base"]),
        found,
        file.array(f"{prefix}_unit", "f", *rows),
        file.array(f"{prefix}_shape", "f", *rows) if f"{prefix}_shape" in file else None,
        file.array(f"{prefix}_matrices", "f", *rows, corners) if has_matrices else None,
        file.array(f"{prefix}_rim", "f", *rows) if f"{prefix}_rim" in file else None,
    )
