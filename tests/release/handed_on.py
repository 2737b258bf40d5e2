"""A run that release 0.1.0 began and release 0.2.0 went on with, and how its files were written.

    PYTHONPATH=<a checkout of 0.1.0>:tests python -m release.handed_on
    PYTHONPATH=<a checkout of 0.2.0>:tests python -m release.handed_on

The files have version 2, but sums of version 1, which do not keep the boundary's groups apart.
This is no part of recipe.py, since 0.1.0 could not import that.
"""

import shutil
import tempfile

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from release.problems import DATA, EXACT, by_position, sequence, source

import lodfenics as lod

CHECKPOINT = DATA / "release-0.2.0-handed-on-checkpoint.npz"
OPERATOR = DATA / "release-0.2.0-handed-on-operator.npz"
RESULTS = DATA / "release-0.2.0-handed-on-results.npz"

# The samples that the run had reached: in 0.1.0, in the two files, and when it was resumed again.
BEGUN = 5
STORED = 9
RESUMED = 12

# Neither head is 0, so that a wrong datum shows.
BOUNDARY = {"dirichlet": {"left": 7.0, "right": 3.0}, "flux": {"top": 0.5}}
SIDES = {"left": (0, 0.0), "right": (0, 1.0), "top": (1, 1.0)}  # The axis, and the place on it


def square_with_sides():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 3, 2)
    sides = [
        mesh.locate_entities(domain, 1, lambda x, axis=axis, at=at: np.isclose(x[axis], at))
        for axis, at in SIDES.values()
    ]
    facets = np.concatenate(sides)
    values = np.repeat(np.int32([1, 2, 3]), [*map(len, sides)])
    order = np.argsort(facets)
    tags = mesh.meshtags(domain, 1, facets[order], values[order])
    groups = {name: PhysicalGroup(1, tag) for tag, name in enumerate(SIDES, 1)}
    domain.geometry.x[:] = np.abs(domain.geometry.x) ** 1.2  # Unequal cells leave no tie.
    return lod.Hierarchy(MeshData(domain, None, tags, None, None, groups), refinements=2)


def run(samples, **options):
    return lod.compress(
        square_with_sides(), sequence(samples), estimate_errors=True, **BOUNDARY, **EXACT, **options
    )


def answers(operator):
    """For the stated boundary data, with a source and without."""
    results = {}
    for name, f in (("source", source), ("no source", 0.0)):
        results[f"solve, {name}"] = by_position(operator.solve(f))
        results[f"apply, {name}"] = by_position(operator.apply(f))
        for of in ("solve", "apply"):
            error = operator.standard_error(f, of=of)
            results[f"standard_error of {of}, {name}"] = by_position(error)
    return results


def results(case):
    """The `answers` of 0.2.0 in the case "stored" or "resumed"."""
    prefix = f"{case}/"
    with np.load(RESULTS) as file:
        return {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}


def hand_on(folder):
    run(STORED, checkpoint=CHECKPOINT, output=OPERATOR)
    operators = {
        "stored": lod.load(OPERATOR, MPI.COMM_SELF),
        "resumed": run(RESUMED, checkpoint=shutil.copy(CHECKPOINT, folder)),
    }
    arrays = {
        f"{case}/{name}": array
        for case, operator in operators.items()
        for name, array in answers(operator).items()
    }
    np.savez_compressed(RESULTS, **arrays)


if __name__ == "__main__":
    if RESULTS.exists():
        raise SystemExit("The files exist, and must stay as they are.")
    if lod.__version__ == "0.1.0":
        run(BEGUN, checkpoint=CHECKPOINT)
    elif lod.__version__ == "0.2.0" and CHECKPOINT.exists():
        with tempfile.TemporaryDirectory() as scratch:
            hand_on(scratch)
    else:
        raise SystemExit("Only releases 0.1.0 and 0.2.0 may write these files, in this order.")
