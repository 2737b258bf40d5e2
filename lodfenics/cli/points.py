"""The probes and wells of a command line, from its flags and its tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.hierarchy.points import read_in_mesh


@dataclass(frozen=True)
class Points:
    """Those of the flags, and then those of the tables.

    Attributes:
        places: Shape (n, 3).
        rates: Of wells, shape (n,). Empty for probes.
        labels: The tables' names and indices by their headings, empty where a point has none.
    """

    places: np.ndarray
    rates: np.ndarray
    labels: dict[str, list[str]]

    def __len__(self) -> int:
        return len(self.places)


def points_of(
    mesh: Any, typed: list[list[float]], paths: list[Path | None], *, are_wells: bool = False
) -> Points:
    """From rows of coordinates, each with a rate if they are wells, and from tables. Collective."""
    gdim = mesh.geometry.dim
    need = f"A probe needs {gdim} coordinates"
    rates = []
    if are_wells:
        need = f"A well needs {gdim} coordinates and a rate"
        rates = [row[-1] for row in typed]
        typed = [row[:-1] for row in typed]
    for row in typed:
        if not gdim <= len(row) <= 3:  # Coordinates beyond the mesh's may be given as zeros.
            raise ValueError(f"{need} on this mesh, but has the coordinates {row}.")
    tables = [read_in_mesh(mesh, path, ("rate",) if are_wells else ()) for path in paths if path]
    labels = {heading: [""] * len(typed) for table in tables for heading in table.labels}
    rows = list(typed)
    for table in tables:
        rows += table.points.tolist()
        rates.extend(table.values.get("rate", []))
        for heading, texts in labels.items():
            texts += table.labels.get(heading, [""] * len(table.points))
    places = np.reshape([[*row, 0.0, 0.0][:3] for row in rows], (-1, 3))
    return Points(places, np.array(rates), labels)
