"""`lodfenics info`: what an operator file, a mesh file or a raster holds."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData

from lodfenics.accuracy.errors import Errors
from lodfenics.cli.rasters import read_domain
from lodfenics.hierarchy.cell_types import cell_type
from lodfenics.storage import operator_file
from lodfenics.support.parallel import ALONE, WORLD, gather_all, largest, on_root, smallest


def run(options: Namespace, say: Callable[[str], None]) -> dict[str, Any]:
    """Describe a file, on rank 0 alone."""
    report, text = on_root(WORLD, lambda: _describe(options.file))
    say(text)
    return report


def _describe(path: Path) -> tuple[dict[str, Any], str]:
    if not _is_archive(path):
        report = mesh_report(read_domain(path, ALONE))
        return report, "\n".join(_mesh_lines(report))
    stored = operator_file.read(path)
    report = operator_report(stored)
    info = report["info"] | {"terms": None}  # They have a table of their own.
    made = [f"  {key}: {value}" for key, value in info.items() if value not in (None, {})]
    lines = [str(stored.average), "", *_mesh_lines(report["mesh"]), "", "Made with:", *made]
    return report, "\n".join(lines)


def _is_archive(path: Path) -> bool:
    if path.suffix.lower() == ".npz":
        return True
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError:  # The mesh reader says why.
        return False


def mesh_report(data: MeshData) -> dict[str, Any]:
    """Cells, extent and groups of a mesh without ghost cells, as JSON values. Collective."""
    mesh = data.mesh
    topology = data.mesh.topology
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    lower = smallest(mesh.comm, x.min(axis=0, initial=np.inf))
    upper = largest(mesh.comm, x.max(axis=0, initial=-np.inf))
    sizes: dict[tuple[int, int], int] = {}
    for tags in (data.cell_tags, data.facet_tags, data.ridge_tags, data.peak_tags):
        if tags is not None:
            owned = tags.values[tags.indices < topology.index_map(tags.dim).size_local]
            values, counts = np.unique(
                np.concatenate(gather_all(mesh.comm, owned)), return_counts=True
            )
            sizes |= {(tags.dim, int(v)): int(n) for v, n in zip(values, counts, strict=True)}
    names = {name: (int(group[0]), int(group[1])) for name, group in data.physical_groups.items()}
    return {
        "kind": "mesh",
        "cell": topology.cell_name(),
        "dimension": topology.dim,
        "cells": topology.index_map(topology.dim).size_global,
        "vertices": topology.index_map(0).size_global,
        "extent": np.transpose([lower, upper]).tolist(),
        "groups": _groups(names, sizes),
    }


def _groups(
    names: dict[str, tuple[int, int]], sizes: dict[tuple[int, int], int]
) -> list[dict[str, Any]]:
    named = {key: name for name, key in names.items()}
    return [
        {"name": named.get(key), "dimension": key[0], "tag": key[1], "size": sizes.get(key)}
        for key in sorted({*named, *sizes}, key=lambda key: (-key[0], key[1]))
    ]


def operator_report(stored: operator_file.Stored) -> dict[str, Any]:
    """Levels, errors, origin and mesh of an operator, as JSON values."""
    cross = stored.average.cross
    coarse = stored.coarse
    dim = cell_type(stored.mesh["cell"]).dim
    refinements = stored.mesh["refinements"]
    return {
        "kind": "operator",
        "level": cross.level,
        "cut": cross.cut,
        "entries": cross.entries,
        "cells_by_level": list(cross.sizes),
        "errors": _errors(stored.average.errors),
        "solve_errors": _errors(stored.average.solve_errors),
        "can_solve": stored.correction is not None,
        "info": stored.average.info,
        "mesh": {
            "cell": stored.mesh["cell"],
            "dimension": dim,
            "cells": len(coarse.cells),
            "vertices": len(coarse.points),
            "extent": [[float(axis.min()), float(axis.max())] for axis in coarse.points.T],
            "groups": _groups(stored.mesh["groups"], {}),
            "refinements": refinements,
            "fine_cells": len(coarse.cells) * 2 ** (dim * refinements),
        },
    }


def _errors(errors: Errors | None) -> dict[str, Any] | None:
    return None if errors is None else {**asdict(errors), "total": errors.total}


def _mesh_lines(mesh: dict[str, Any]) -> Iterator[str]:
    yield f"Mesh of {mesh['cells']:,} {mesh['cell']} cells and {mesh['vertices']:,} vertices"
    if "refinements" in mesh:
        yield f"  refinements: {mesh['refinements']}, to {mesh['fine_cells']:,} cells"
    for axis, (low, high) in zip("xyz", mesh["extent"], strict=False):
        yield f"  {axis} from {low:.9g} to {high:.9g}"
    for group in mesh["groups"]:
        depth = mesh["dimension"] - group["dimension"]
        kind = {0: "zone", 1: "facets"}.get(depth, f"group of dimension {group['dimension']}")
        name = "" if group["name"] is None else f" {group['name']!r}"
        size = "" if group["size"] is None else f", size {group['size']:,}"
        yield f"  {kind}{name}: tag {group['tag']}{size}"
