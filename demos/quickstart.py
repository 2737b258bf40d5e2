"""From a gmsh mesh to the expected solution operator. The ranks share the mesh between them.

mpirun -n 2 python demos/quickstart.py
"""

import argparse
import json
from pathlib import Path

from mpi4py import MPI

import numpy as np

import lodfenics as lod

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarser version")
parser.add_argument("--output", type=Path, default=Path("results"), metavar="DIR")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)
refinements, level = (2, 4) if options.quick else (3, 5)


def source(x: np.ndarray) -> np.ndarray:
    return x[0] > 0.5


# -div(A grad u) = f in a plate with a hole, u = 0 on its boundary, and A is random.
data = lod.read_mesh(Path(__file__).resolve().parent.parent / "meshes" / "plate.msh")
hierarchy = lod.Hierarchy(data, refinements=refinements)
coefficient = lod.fields.Uniform(0.5, 10.0, cell_size=1 / 32)
operator = lod.compress(hierarchy, coefficient, level=level)

# From here on, E[u] for any source needs no more samples.
mean = operator.solve(source)
piecewise = operator.apply(source)
piecewise.name = "cell_means"
check = operator.verify(coefficient, source)

lod.plot.solution(mean, options.output / "quickstart.png", title="Expected solution")
lod.write(options.output / "quickstart.xdmf", mean, piecewise)
if MPI.COMM_WORLD.rank == 0:
    print(operator)
    print("\nRelative L2 error against plain Monte Carlo with the same samples:")
    print(f"  solve: {check.solve_error:6.2%}  on the fine mesh")
    print(f"  apply: {check.error:6.2%}  the paper's object, constant on the level's cells")
    numbers = {
        "level": operator.level,
        "entries": operator.matrix.nnz,
        "solve_error": check.solve_error,
        "error": check.error,
        "cell_error": check.cell_error,
    }
    (options.output / "quickstart.json").write_text(json.dumps(numbers, indent=1) + "\n")
    print(f"Wrote quickstart.png, .json and .xdmf (for ParaView) to {options.output}")
