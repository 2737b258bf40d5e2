"""Read a mesh file on any number of ranks."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData

from lodfenics import memory
from lodfenics.meshfile.distribute import distribute
from lodfenics.meshfile.errors import MeshFileError, MeshFileWarning
from lodfenics.meshfile.formats import parse
from lodfenics.meshfile.prepare import prepare
from lodfenics.parallel import together

# The peak of checking and building a mesh, per node of each element.
_MEMORY_PER_NODE_USE = 300


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read and check a gmsh file, or a mesh in another format that meshio reads. Collective.

    Args:
        path: The file. Only rank 0 opens it.
        comm: The ranks over which the mesh is distributed.

    Returns:
        The mesh in the file's coordinates, its tags and its named groups. An entity in several
        groups is listed once for each, so `tags.find(tag)` gives all of a group.

    Raises:
        MeshFileError: On every rank, if the file is missing or holds no valid mesh.
        TooLargeError: On every rank, if the mesh does not fit in memory.

    Warns:
        MeshFileWarning: On rank 0, for each thing that is changed or left out.
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}.")
    prepared, failure = None, None
    with together(comm):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a string or a Path, not {type(path).__name__}.")
        if comm.rank == 0:
            try:
                contents = parse(Path(os.path.expanduser(path)))
                size = _MEMORY_PER_NODE_USE * sum(block.nodes.size for block in contents.blocks)
                memory.require(size, "the mesh", "Use a coarser one.")
                prepared = prepare(contents)
                del contents
            except (MeshFileError, memory.TooLargeError) as error:
                failure = type(error)(f"Cannot read the mesh {os.fspath(path)}: {error}")
                failure.__cause__ = error.__cause__
        # Inside the block, since a filter can turn a warning into an error.
        for notice in prepared.notices if prepared else []:
            warnings.warn(f"{os.fspath(path)}: {notice}", MeshFileWarning, stacklevel=2)
    # `together` would give the other ranks only a built-in class.
    if (received := comm.bcast(failure)) is not None:
        raise failure or received
    return distribute(comm, prepared, comm.bcast(prepared.labels if prepared else None))
