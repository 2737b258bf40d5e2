"""`--cells`: zones that a formula or a raster marks on the input mesh."""

import re
from collections.abc import Callable
from pathlib import Path

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup

import lodfenics as lod
from lodfenics.arrayfile.georeference import read_georeference
from lodfenics.cli.field_text import FieldReader
from lodfenics.cli.formula import Formula, number_or_formula
from lodfenics.cli.rasters import is_map
from lodfenics.support.parallel import anywhere, largest, together

type Place = Callable[[np.ndarray], np.ndarray]

_CODED = re.compile(r"(.*?)\s*==(.*)", re.DOTALL)


def place_of(text: str, reader: FieldReader) -> Place:
    """From a formula, from `FILE` for its pixels that are not 0, or from `FILE == NUMBER`."""
    if is_map(text):
        return _in_raster(reader.map_file(text), lambda values: np.nan_to_num(values) != 0)
    coded = _CODED.fullmatch(text)
    if not coded or not is_map(coded[1]):
        return Formula(text)
    code = number_or_formula(coded[2])
    if callable(code):
        raise ValueError(f"--cells compares a raster with a number, not with {coded[2].strip()!r}.")
    # The raster may hold the code in single precision.
    return _in_raster(reader.map_file(coded[1]), lambda v: (v == code) | (v == np.float32(code)))


def _in_raster(path: Path, holds: Place) -> Place:
    """Beyond the raster it is false, so a lake's file need not cover the mesh."""
    pixels = read_georeference(path).pixels
    assert pixels is not None
    marked = holds(lod.read_array(path))
    if marked.ndim > 2:
        raise ValueError(f"--cells needs a raster of one band, but {path} has {len(marked)}.")
    framed = np.pad(marked, 1)

    def place(x: np.ndarray) -> np.ndarray:
        indices = np.clip(np.floor(pixels.positions(x[:2].T)), -1, marked.shape[::-1])
        column, row = indices.astype(int).T + 1
        return framed[row, column]

    return place


def with_cells(data: MeshData, places: dict[str, Place]) -> MeshData:
    """The mesh with a new zone for each place: the cells whose midpoint is in it. Collective."""
    if not places:
        return data
    mesh = data.mesh
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    midpoints = dolfinx.mesh.compute_midpoints(mesh, dim, cells).T
    # A new tag is that of no other group, whatever its dimension, so a number stays unambiguous.
    tagged = filter(None, (data.cell_tags, data.facet_tags, data.ridge_tags, data.peak_tags))
    taken = [int(tags.values.max(initial=0)) for tags in tagged]
    taken += [group.tag for group in data.physical_groups.values()]
    groups = dict(data.physical_groups)
    rows = []
    if data.cell_tags is not None:
        rows.append(np.column_stack([data.cell_tags.indices, data.cell_tags.values]))
    for tag, (name, place) in enumerate(places.items(), largest(mesh.comm, max([0, *taken])) + 1):
        if name in groups:
            raise ValueError(f"The mesh has a group {name!r} already. Choose another name.")
        with together(mesh.comm):
            inside = cells[_checked(name, place(midpoints))]
        if not anywhere(mesh.comm, len(inside) > 0):
            raise ValueError(f"--cells {name} is empty: it holds at the midpoint of no cell.")
        rows.append(np.column_stack([inside, np.full(len(inside), tag)]))
        groups[name] = PhysicalGroup(dim, tag)
    indices, values = np.unique(np.concatenate(rows), axis=0).T.astype(np.int32, order="C")
    tags = dolfinx.mesh.meshtags(mesh, dim, indices, values)
    return data._replace(cell_tags=tags, physical_groups=groups)


def _checked(name: str, values: np.ndarray) -> np.ndarray:
    if (odd := (values != 0) & (values != 1)).any():
        raise ValueError(
            f"--cells {name} must be true or false, but gives {values[odd][0]:g}. Write a "
            "comparison."
        )
    return values == 1
