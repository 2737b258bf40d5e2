"""Writes and probes functions on meshes with ghost cells, on all ranks of a job."""

from mpi4py import MPI

import pytest
from helpers.functions import CELLS, functions, on_a_submesh, vector_on

import lodfenics as lod

for name in CELLS:
    pair = functions(name, MPI.COMM_WORLD)
    lod.write(f"{name}.xdmf", *pair)
    assert lod.probe(pair[0], [[0.3, 0, 0]]) == pytest.approx([1.3])
    lod.write(f"half-{name}.vtu", *on_a_submesh(name, 0, MPI.COMM_WORLD))
    lod.write(f"flux-{name}.vtu", vector_on(pair[0].function_space.mesh))
flux = vector_on(functions("quadrilateral", MPI.COMM_WORLD)[0].function_space.mesh)
lod.write("flux.tif", flux)
assert lod.probe(flux, [[0.3, 0.1], [0.9, 0.9]]).ravel() == pytest.approx([1.25, 2.375, 1, 2.875])
with pytest.raises(ValueError, match="2D mesh"):
    lod.write("cube.tif", *pair)
lod.write("skin.vtu", *on_a_submesh("hexahedron", 1, MPI.COMM_WORLD))
with pytest.raises(OSError, match="Cannot write"):
    lod.write("missing/u.vtu", *pair)
