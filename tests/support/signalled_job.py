"""A user's whole script, which announces each stage by a file of that name, and never ends.

The argument is the layout: "deal" or "share".
"""

import sys
import time
from importlib import import_module
from pathlib import Path

import lodfenics as lod


def announce(module, name, stage):
    module = import_module(f"lodfenics.{module}")
    function = getattr(module, name)

    def announcing(*arguments, **options):
        Path(stage).touch()
        return function(*arguments, **options)

    setattr(module, name, announcing)


Path("imports").touch()
compress = lod.compress

from mpi4py import MPI  # noqa: E402

announce("multilevel.trials", "Pilots", "pilots")
announce("multilevel.term", "compute_mean", "sampling")
announce("accuracy.solve_error", "fit", "fit")
announce("storage.operator_file", "save", "saving")

Path("reading").touch()
group = MPI.COMM_SELF if sys.argv[1] == "deal" else MPI.COMM_WORLD
data = lod.read_mesh(Path(__file__).parents[2] / "meshes" / "plate.msh", group)
Path("hierarchy").touch()
hierarchy = lod.Hierarchy(data, refinements=1)
field = lod.fields.Uniform(0.5, 10, cell_size=0.25)
operator = compress(
    hierarchy,
    field,
    level=2,
    samples=48,
    comm=MPI.COMM_WORLD,
    estimate_errors=True,
    checkpoint="checkpoint.npz",
    output="operator.npz",
)
Path("solve").touch()
for _ in range(20):
    operator.solve(1.0)
Path("monte_carlo").touch()
lod.monte_carlo(hierarchy, field, 1.0, samples=20, comm=MPI.COMM_WORLD)
Path("waiting").touch()
if MPI.COMM_WORLD.rank == 0:
    time.sleep(100)
MPI.COMM_WORLD.Barrier()
