"""Objects that hold MPI's communicators: temporaries beside an error, and very many of them."""

import gc

import pytest
from helpers.jobs import run_code
from helpers.oracle import example

from lodfenics.support import lifetime

START = """
import gc, warnings
import lodfenics as lod, dolfinx, pytest, ufl
from mpi4py import MPI
from helpers.jobs import ROOT

warnings.simplefilter("ignore", lod.LodWarning)
WORLD = MPI.COMM_WORLD
PLATE = ROOT / "meshes" / "plate.msh"

# The many collections below need not search the libraries' objects.
lod.compress, lod.load
gc.freeze()

def square():
    return dolfinx.mesh.create_unit_square(WORLD, 4, 4)
"""

TYPOS = """
def used(thing, mesh=None):
    mesh = mesh or thing.mesh
    mesh.comm.bcast(1)  # As DOLFINx's compiler does, on two ranks or more.
    dolfinx.fem.form(1 * ufl.dx(domain=mesh))
    return thing

def operator():
    hierarchy = lod.Hierarchy(square())
    x = ufl.SpatialCoordinate(hierarchy.mesh)
    result = lod.compress(hierarchy, [1 + x[0]], method="exact", output="op.npz")
    result.solve(x[0])
    return result

for temporary in [
    lambda: used(lod.read_mesh(PLATE)),
    lambda: used(lod.Hierarchy(square())),
    lambda: lod.Hierarchy(used(lod.read_mesh(PLATE))),
    lambda: lod.Hierarchy(used(mesh := square(), mesh)),
    operator,
    lambda: operator().solve(1.0),
    lambda: used(lod.load("op.npz")),
]:
    with pytest.raises(NameError):
        lod.compress(temporary(), feild)
    with pytest.raises(TypeError):
        lod.compress(temporary(), [1.0], levl=3)
    gc.collect()
    mesh = square()
    assert mesh.comm.allreduce(1) == WORLD.size
"""

MANY = """
lod.compress(lod.Hierarchy(square()), [1.0, 2.0], method="exact", output="op.npz")
operator = lod.load("op.npz")
expected = operator.solve(1.0).x.array.copy()

def solved():
    loaded = lod.load("op.npz")
    loaded.solve(1.0)
    loaded.reconstruct(1.0)
    return loaded

# All but a few communicators are taken, so that the limit comes soon.
taken = []
with pytest.raises(MPI.Exception):
    while len(taken) < 70_000:
        taken.append(MPI.COMM_SELF.Dup())
for _ in range(76):
    taken.pop().Free()

makers = [lambda: lod.read_mesh(PLATE), lambda: lod.load("op.npz"), solved]
makers.append(lambda mesh=lod.read_mesh(PLATE): lod.Hierarchy(mesh))
if WORLD.size > 1:
    makers += [lambda: operator.apply(1.0), lambda: operator.solve(1.0)]
for make in makers:
    kept = []
    with pytest.raises(ValueError, match="run out of communicators"):
        while len(kept) < 200:
            kept.append(make())
    assert kept
    kept.clear()
    make()
for _ in range(10):
    assert solved().solve(1.0).x.array == pytest.approx(expected)
"""


def test_typos_are_only_typos_and_too_many_objects_are_refused_in_time(tmp_path):
    assert run_code(2, START + TYPOS + MANY, cwd=tmp_path).stderr == ""


@pytest.mark.long
def test_a_typo_beside_a_temporary_is_only_a_typo_on_one_rank(tmp_path):
    assert run_code(1, START + TYPOS, cwd=tmp_path).stderr == ""


def test_a_dropped_mesh_is_freed():
    hierarchy = example("plate", 0)
    key = id(hierarchy.mesh._cpp_object)
    gc.collect()
    assert key in lifetime._meshes
    del hierarchy
    gc.collect()
    assert key not in lifetime._meshes
