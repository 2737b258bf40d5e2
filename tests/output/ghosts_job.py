"""Writes and probes functions on meshes with ghost cells, on all ranks of a job."""

from mpi4py import MPI

import pytest
from helpers.functions import CELLS, functions, on_a_submesh

import lodfenics as lod

for name in CELLS:
    pair = functions(name, MPI.COMM_WORLD)
    lod.write(f"{name}.xdmf", *pair)
    assert lod.probe(pair[0], [[0.3, 0, 0]]) == pytest.approx([1.3])
    lod.write(f"half-{name}.vtu", *on_a_submesh(name, 0, MPI.COMM_WORLD))
lod.write("skin.vtu", *on_a_submesh("hexahedron", 1, MPI.COMM_WORLD))
with pytest.raises(OSError, match="Cannot write"):
    lod.write("missing/u.vtu", *pair)
