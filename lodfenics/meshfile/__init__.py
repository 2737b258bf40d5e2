"""Mesh files and grids: parse (`formats`), check (`prepare`), hand to DOLFINx (`distribute`)."""

from lodfenics.meshfile.distribute import file_cells
from lodfenics.meshfile.errors import MeshFileError, MeshFileNotFoundError, MeshFileWarning
from lodfenics.meshfile.grids import grid_mesh
from lodfenics.meshfile.reader import read_mesh
from lodfenics.meshfile.tags import split_tags

__all__ = [
    "MeshFileError",
    "MeshFileNotFoundError",
    "MeshFileWarning",
    "file_cells",
    "grid_mesh",
    "read_mesh",
    "split_tags",
]
