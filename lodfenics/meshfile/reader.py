"""Read a mesh file on any number of ranks."""

import os
import warnings
from pathlib import Path

from dolfinx.io.gmsh import MeshData

from lodfenics.meshfile.distribute import distribute
from lodfenics.meshfile.errors import MeshFileError, MeshFileWarning
from lodfenics.meshfile.formats import parse
from lodfenics.meshfile.prepare import prepare
from lodfenics.support import memory
from lodfenics.support.parallel import WORLD, Comm, checked_comm, together

# The peak of checking and building a mesh, per node of each element.
MEMORY_PER_NODE_USE = 300
_SPLIT_USES = {"wedge": 12, "pyramid": 8}  # The nodes of the tetrahedra that one becomes.


def read_mesh(path: str | os.PathLike[str], comm: Comm = WORLD) -> MeshData:
    """Read and check a mesh file of gmsh, VTK, Abaqus, Exodus or another format. Collective.

    Args:
        path: The file. Only rank 0 opens it.
        comm: The ranks over which the mesh is distributed.

    Returns:
        The mesh in the file's coordinates, its tags and its named groups. An entity in several
        groups is listed once for each, so `tags.find(tag)` gives all of a group. Pass such
        tags through `split_tags` before DOLFINx writes them.

    Raises:
        MeshFileError: On every rank, if the file is missing or holds no valid mesh.
        TooLargeError: On every rank, if the mesh does not fit in memory.

    Warns:
        MeshFileWarning: On rank 0, for each thing that is changed or left out, and for slits.
    """
    checked_comm(comm)
    prepared = None
    with together(comm):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a string or a Path, not {type(path).__name__}.")
        if comm.rank == 0:
            try:
                contents = parse(Path(os.path.expanduser(path)))
                uses = sum(
                    max(block.nodes.size, len(block.nodes) * _SPLIT_USES.get(block.shape, 0))
                    for block in contents.blocks
                )
                memory.require(MEMORY_PER_NODE_USE * uses, "the mesh", "Use a coarser one.")
                prepared = prepare(contents)
                del contents
            except (MeshFileError, memory.TooLargeError) as error:
                message = f"Cannot read the mesh {os.fspath(path)}: {error}"
                raise type(error)(message) from error.__cause__
        # Inside the block, since a filter can turn a warning into an error.
        for notice in prepared.notices if prepared else []:
            warnings.warn(f"{os.fspath(path)}: {notice}", MeshFileWarning, stacklevel=2)
    return distribute(comm, prepared)
