"""The probes and wells of a command line, from its flags and its tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.hierarchy.points import read_in_mesh
from lodfenics.support.tables import PointTable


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


def probes_of(mesh: Any, typed: list[list[float]], path: Path | None) -> Points:
    """The points of `--probe` and `--probes`. Collective."""
    places = _padded(typed, mesh.geometry.dim, "A probe needs {} coordinates")
    return _joined(places, [], [read_in_mesh(mesh, path, ())] if path else [])


def wells_of(mesh: Any, typed: list[list[float]], paths: list[Path]) -> Points:
    """The points and rates of `--well` and `--wells`. Collective."""
    need = "A well needs {} coordinates and a rate"
    places = _padded([well[:-1] for well in typed], mesh.geometry.dim, need)
    tables = [read_in_mesh(mesh, path, ("rate",)) for path in paths]
    rates = [well[-1] for well in typed]
    rates += [rate for table in tables for rate in table.values["rate"]]
    return _joined(places, rates, tables)


def _padded(rows: list[list[float]], gdim: int, need: str) -> np.ndarray:
    """Shape (n, 3). Coordinates beyond the mesh's may be given as zeros."""
    points = np.zeros((len(rows), 3))
    for point, row in zip(points, rows, strict=True):
        if not gdim <= len(row) <= 3:
            raise ValueError(f"{need.format(gdim)} on this mesh, but has the coordinates {row}.")
        point[: len(row)] = row
    return points


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _joined(typed: np.ndarray, rates: list[float], tables: list[PointTable]) -> Points:
    labels = {heading: [""] * len(typed) for table in tables for heading in table.labels}
    for table in tables:
        for heading, texts in labels.items():
            texts += table.labels.get(heading, [""] * len(table.points))
    places = np.vstack([typed, *(_in_space(table.points) for table in tables)])
    return Points(places, np.array(rates), labels)
