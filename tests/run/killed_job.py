"""A run with a checkpoint after every sample, which logs each sample as it begins."""

import sys
import time

from mpi4py import MPI

from helpers.jobs import ROOT

import lodfenics as lod
from lodfenics.multilevel import term

compute = term.compute_mean


def logged(engine, values, name):
    with open("log", "a") as log:
        log.write(name.removeprefix("Sample ") + "\n")
    time.sleep(0.01)
    return compute(engine, values, name)


term.compute_mean = logged
group = MPI.COMM_SELF if sys.argv[1] == "deal" else MPI.COMM_WORLD
lod.compress(
    lod.Hierarchy(lod.read_mesh(ROOT / "meshes" / "plate.msh", group)),
    lod.fields.Uniform(0.5, 10, cell_size=0.25),
    samples=int(sys.argv[2]),
    comm=MPI.COMM_WORLD,
    checkpoint="checkpoint.npz",
    checkpoint_interval=0,
    output="operator.npz",
)
